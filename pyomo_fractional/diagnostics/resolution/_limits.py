"""How far each bound and each inequality is from holding, at the nodes and between them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.component import ComponentData

from ...components.sets._trajectories import Trajectory, values
from ...model._system import System
from ...model.equations._between import sample_between
from ...model.equations._course import Course
from ...model.equations._data import with_start
from ...model.equations._equations import Equations
from ...numerics._arrays import Floats
from ...numerics._grid import SAMPLES
from ...pyomo_support._values import rescaling, rescalings


@dataclass(frozen=True, eq=False)
class Limit:
    """Positive values are violations, and negative ones are slack.

    Attributes
    ----------
    at_samples
        The values at the grid's samples. On a mesh, each is multiplied by its error weight.
    overshoot
        The largest violation between the nodes: at the samples, or in a narrow feature.
    members
        The constraints, or the variables whose bounds these are.
    """

    name: str
    at_nodes: Floats
    at_samples: Floats
    overshoot: float
    trajectories: frozenset[Trajectory]
    members: Sequence[ComponentData]


def inequalities(equations: Equations) -> Iterator[Limit]:
    """Yield the inequalities that hold at each instant. A ranged one comes once for each side."""
    rows = [row for row in equations.limits if row.can_be_sampled]
    if not rows:
        return
    grid, functions, course = equations.system.grid, equations.functions(rows), Course(equations)
    between = sample_between(functions, course, (grid.sample_places(), grid.sample_weights))
    by_element = grid.error_weights[grid.element_ends] if grid.element_ends.any() else np.ones(1)
    in_features = by_element[between.places.elements[between.count :]]
    weights = np.append(grid.sample_error_weights(), in_features)
    factors = np.abs([rescaling(row.members[-1]) for row in rows])
    excess = between.values * weights[:, None] * factors
    excess[~np.isfinite(excess)] = -math.inf
    excess[: grid.weighted.start] = -math.inf  # The start of a mesh may have no such limit.
    nodal = with_start(grid, functions.at_nodes().values(course.at_nodes())) * factors
    for number, row in enumerate(rows):
        used = frozenset(equations.trajectories_in(row))
        overshoot = float(excess[:, number].max(initial=0.0))
        at_samples = excess[: between.count, number]
        yield Limit(row.name, nodal[:, number], at_samples, overshoot, used, row.members)


def bounds(system: System) -> Iterator[Limit]:
    """Yield the bounds of each trajectory that has any."""
    grid = system.grid
    for trajectory in system.used:
        pairs = [(None, None) if m.fixed else m.bounds for m in trajectory.members]
        if pairs.count((None, None)) == len(pairs):
            continue
        limits = np.array(pairs, dtype=float).T
        factors = rescalings(trajectory.members)
        limits = np.where(np.isnan(limits), [[-math.inf], [math.inf]], limits)
        lower, upper = np.sort(limits / factors, axis=0)
        nodal = grid.filled(values(trajectory) / factors)
        drift = 0.0 if grid.holds_ramps else system.gain(trajectory) / factors[0]
        fine = grid.sampled(nodal - drift * grid.fractions, trajectory in system.states)
        fine += drift * grid.samples
        # Between two nodes, the looser of their bounds applies.
        low = np.repeat(np.minimum(lower, np.roll(lower, -1)), SAMPLES)[: fine.size]
        high = np.repeat(np.maximum(upper, np.roll(upper, -1)), SAMPLES)[: fine.size]
        size = abs(factors[0])
        at_samples = size * np.maximum(fine - high, low - fine) * grid.sample_error_weights()
        yield Limit(
            f"the bounds of {trajectory.name}",
            size * np.maximum(nodal - upper, lower - nodal),
            at_samples,
            float(np.fmax.reduce(at_samples, initial=0.0)),
            frozenset([trajectory]),
            trajectory.members,
        )
