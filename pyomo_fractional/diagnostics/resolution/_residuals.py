"""How far each constraint and bound is from holding, at the nodes and between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyomo.core.base import ConstraintData
from pyomo.core.base.component import ComponentData

from ...components.sets._trajectories import Trajectory, values
from ...model._sampling import Sampler, SpansNodes
from ...numerics._arrays import Floats
from ...numerics._grid import SAMPLES
from ...pyomo_support._evaluation import excess


@dataclass(frozen=True, eq=False)
class Residual:
    """Positive values are violations. An inequality's negative values are its slack.

    `members` are the constraints, or the variables whose bounds these are. On a mesh, a value
    `between` the nodes is multiplied by its error weight.
    """

    name: str
    equality: bool
    at_nodes: Floats
    between: Floats | None = None
    trajectories: frozenset[Trajectory] = frozenset()
    members: Sequence[ComponentData] = ()

    @property
    def error(self) -> float:
        return math.inf if np.isnan(self.at_nodes).any() else float(self.at_nodes.max(initial=0.0))

    @property
    def error_between(self) -> float:
        return 0.0 if self.between is None else float(np.nanmax(self.between, initial=0.0))


def residuals(sampler: Sampler) -> list[Residual]:
    """Return every residual, with each derivative recomputed from its state."""
    system = sampler.system
    found = [equation_residual(sampler, equation) for equation in system.constraints]
    found += [_at_nodes(sampler, constraint.name, [constraint]) for constraint in system.unindexed]
    for trajectory in system.used:
        nodal, end = system.grid.filled(values(trajectory)), trajectory.last
        if trajectory in system.rates:
            implied = sampler.fine[trajectory][::SAMPLES] * sampler.factors[trajectory]
            name = f"the definition of {trajectory.name}"
            found.append(Residual(name, True, np.abs(nodal - implied)))
        if end is None or end.value is None:
            continue
        if end.fixed if end is trajectory.end else trajectory in system.states:
            jump = np.abs(nodal[:1] + system.gain(trajectory) - end.value)
            found.append(Residual(f"the periodicity of {trajectory.name}", True, jump))
    return found + bound_residuals(sampler)


def equation_residual(sampler: Sampler, equation: Trajectory) -> Residual:
    """Return the residual of a time-indexed constraint. One that joins nodes has none between."""
    if not sampler.system.holds_throughout(equation):
        return _at_nodes(sampler, equation.name, equation.members)
    members = equation.present
    try:
        nodal, fine, touched = sampler.across([partial(excess, c) for c in members], True)
    except SpansNodes:
        return _at_nodes(sampler, equation.name, equation.members)
    return Residual(
        equation.name,
        all(member.equality for member in members),
        nodal.max(axis=1),
        np.where(np.isfinite(fine), fine, -math.inf).max(axis=0)
        * sampler.grid.sample_error_weights(),
        frozenset(touched),
        members,
    )


def bound_residuals(sampler: Sampler) -> list[Residual]:
    found = []
    for trajectory in sampler.system.used:
        bounds = [(None, None) if m.fixed else m.bounds for m in trajectory.members]
        limits = np.array(bounds, dtype=float).T
        if np.isnan(limits).all():
            continue
        factors = sampler.factors[trajectory]
        limits = np.where(np.isnan(limits), [[-math.inf], [math.inf]], limits)
        lower, upper = np.sort(limits / factors, axis=0)
        fine = sampler.fine[trajectory] + sampler.ramp(trajectory, sampler.points)
        size = abs(factors[0])
        nodal = sampler.values(trajectory)
        # Between two nodes, the looser of their bounds applies.
        low = np.repeat(np.minimum(lower, np.roll(lower, -1)), SAMPLES)[: sampler.points]
        high = np.repeat(np.maximum(upper, np.roll(upper, -1)), SAMPLES)[: sampler.points]
        found.append(
            Residual(
                f"the bounds of {trajectory.name}",
                False,
                size * np.maximum(nodal - upper, lower - nodal),
                size * np.maximum(fine - high, low - fine) * sampler.grid.sample_error_weights(),
                frozenset([trajectory]),
                trajectory.members,
            )
        )
    return found


def _at_nodes(sampler: Sampler, name: str, members: list[ConstraintData]) -> Residual:
    errors = [-math.inf if c is None else excess(c, sampler.nodal).max() for c in members]
    return Residual(name, all(c is None or c.equality for c in members), np.array(errors))
