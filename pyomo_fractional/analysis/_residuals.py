"""How far each constraint and bound is from holding, at the nodes and between them.

A constraint exists only at the nodes, with its time-dependent data already folded into numbers.
To evaluate it at another time, each node's expression is given the trajectories' values at that
time, and the results are interpolated across the nodes. That interpolates the data alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import NegationExpression, SumExpression
from pyomo.core.expr.numvalue import NumericValue

from ..components._evaluation import evaluate, excess, present_value
from ..components._mean import summed_set
from ..components._trajectories import Trajectory
from ..spectral import FourierSeries
from ..spectral._checks import Floats
from ..spectral._fourier import resample
from ._system import System, values

SAMPLES = 4  # for each interval between two nodes
_REACH = 64  # nodes; longer grids interpolate their data locally, to keep the work linear


@dataclass(frozen=True, eq=False)
class Residual:
    """Positive values are violations. An inequality's negative values are its slack."""

    name: str
    equality: bool
    at_nodes: Floats
    scale: float
    between: Floats | None = None
    trajectories: frozenset[Trajectory] = frozenset()

    @property
    def error(self) -> float:
        return math.inf if np.isnan(self.at_nodes).any() else float(self.at_nodes.max(initial=0.0))

    @property
    def error_between(self) -> float:
        return 0.0 if self.between is None else float(np.nanmax(self.between, initial=0.0))


def residuals(system: System) -> list[Residual]:
    """Return the residuals, with each derivative recomputed from its state."""
    reader = _Reader(system)
    found = [reader.equation(trajectory) for trajectory in system.equations]
    found += [reader.single(constraint) for constraint in system.loose]
    for trajectory in system.used:
        found.extend(reader.variable(trajectory))
    return found


class _Reader:
    def __init__(self, system: System) -> None:
        self.system = system
        self.points = SAMPLES * system.nodes
        self.fine = {
            trajectory: resample(s, self.points)
            for trajectory, s in system.implied_series().items()
        }
        self.offsets, self.weights = _stencil(system.nodes)
        self.means = {
            id(member): evaluate(member, self._nodal)
            for component in system.view.quadratures
            if summed_set(component) is system.time
            for member in component.values()
        }

    def equation(self, trajectory: Trajectory) -> Residual:
        at_nodes = np.array([self._at_node(member) for member in trajectory.members])
        first = trajectory.present[0]
        if not trajectory.complete:
            return Residual(
                trajectory.name, first.equality, at_nodes, self._scale(first, self._nodal)
            )
        between = np.zeros((2, self.points))
        touched: set[Trajectory] = set()
        try:
            for node, member in enumerate(trajectory.members):
                window = (SAMPLES * node + self.offsets) % self.points
                with np.errstate(invalid="ignore"):
                    leaf = self._around(node, window, touched)
                    between[:, window] += self.weights * excess(member, leaf, self.means)
        except _SpansNodes:
            return Residual(
                trajectory.name, first.equality, at_nodes, self._scale(first, self._nodal)
            )
        scale = self._scale(first, self._around(0, np.arange(self.points), touched))
        worst = np.where(np.isfinite(between), between, -math.inf).max(axis=0)
        equality = all(member.equality for member in trajectory.members)
        return Residual(trajectory.name, equality, at_nodes, scale, worst, frozenset(touched))

    def single(self, constraint: ConstraintData) -> Residual:
        error = np.array([self._at_node(constraint)])
        return Residual(
            constraint.name, constraint.equality, error, self._scale(constraint, self._nodal)
        )

    def variable(self, trajectory: Trajectory) -> Iterator[Residual]:
        fine, nodal = self.fine[trajectory], values(trajectory)
        size = float(np.abs(fine).max())
        if trajectory in self.system.rates:
            yield Residual(
                f"the definition of {trajectory.name}", True, np.abs(nodal - fine[::SAMPLES]), size
            )
        if trajectory.end is not None and trajectory.end.value is not None and trajectory.end.fixed:
            yield Residual(
                f"the periodicity of {trajectory.name}",
                True,
                np.abs(nodal[:1] - trajectory.end.value),
                size,
            )
        lower = np.array(
            [-math.inf if m.lb is None or m.fixed else m.lb for m in trajectory.members]
        )
        upper = np.array(
            [math.inf if m.ub is None or m.fixed else m.ub for m in trajectory.members]
        )
        if np.isfinite(np.r_[lower, upper]).any():
            # Between two nodes, the looser of their bounds applies.
            low = np.repeat(np.minimum(lower, np.roll(lower, -1)), SAMPLES)
            high = np.repeat(np.maximum(upper, np.roll(upper, -1)), SAMPLES)
            yield Residual(
                f"the bounds of {trajectory.name}",
                False,
                np.maximum(nodal - upper, lower - nodal),
                float(np.ptp(fine)),
                np.maximum(fine - high, low - fine),
                frozenset([trajectory]),
            )

    def _at_node(self, constraint: ConstraintData) -> float:
        return (
            -math.inf if constraint is None else excess(constraint, self._nodal, self.means).max()
        )

    def _nodal(self, variable: VarData) -> float:
        trajectory, node = self.system.places.get(id(variable), (None, 0))
        if trajectory is not None and trajectory in self.system.rates:
            return self.fine[trajectory][SAMPLES * node]
        return present_value(variable)

    def _around(self, node: int, window: Any, touched: set[Trajectory]) -> Any:
        def leaf(variable: VarData) -> Any:
            trajectory, own = self.system.places.get(id(variable), (None, 0))
            if trajectory is None:
                return present_value(variable)
            if own != node or trajectory not in self.fine:
                raise _SpansNodes
            touched.add(trajectory)
            return self.fine[trajectory][window]

        return leaf

    def _scale(self, constraint: ConstraintData, leaf: Any) -> float:
        """Return the size of the largest term that the constraint adds up."""
        sizes = [np.abs(evaluate(term, leaf, self.means)).max() for term in _terms(constraint.body)]
        return float(np.nanmax([0.0, *sizes]))


class _SpansNodes(Exception):
    """The constraint joins different nodes, so it has no meaning between them."""


def _terms(expression: NumericValue) -> Iterator[Any]:
    if isinstance(expression, (SumExpression, NegationExpression)):
        for argument in expression.args:
            yield from _terms(argument)
    else:
        yield expression


def _stencil(nodes: int) -> tuple[Any, Floats]:
    """Return the samples that one node's data reach, and its cardinal function at them."""
    if nodes <= 2 * _REACH + 1:
        cardinal = FourierSeries(np.eye(nodes)[0], 1.0)
        return np.arange(SAMPLES * nodes), resample(cardinal, SAMPLES * nodes)
    offsets = np.arange(-SAMPLES * _REACH, SAMPLES * _REACH + 1)
    distance = offsets / SAMPLES
    return offsets, np.sinc(distance) * np.exp(-0.5 * (8 * distance / _REACH) ** 2)
