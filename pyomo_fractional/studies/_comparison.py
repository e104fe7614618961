"""A solution with the numbers by which two grids can be compared."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.environ import Expression, value

from ..components._starting import start_from_states
from ..components.sets._trajectories import find_trajectories
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import Linearisation
from ..model._reading import Reader
from ..model._solution import Solution, parameters
from ..numerics._arrays import Floats
from ..pyomo_support._evaluation import evaluate
from ..pyomo_support._hierarchy import GeneratedBlock
from ..pyomo_support._values import present_value

_NOISE = 1e-9  # of each variable's scale
_FINER = 0.999


@dataclass(frozen=True, eq=False)
class _Reading:
    """A number, or the amplitudes of a trajectory. Below `zero` it is the solver's noise."""

    numbers: Floats
    size: float
    zero: float
    squared: bool

    def change_from(self, other: _Reading) -> float:
        if self.size <= self.zero and other.size <= other.zero:
            return 0.0
        old = np.pad(other.numbers, (0, max(0, self.numbers.size - other.numbers.size)))
        change = np.abs(self.numbers - old[: self.numbers.size]).max() / max(self.size, other.size)
        return float(change ** (2 if self.squared else 1))


class Comparison(Solution):
    def __init__(self, point: Linearisation) -> None:
        super().__init__(dynamic := point.dynamic)
        self.cost = math.nan if dynamic.objective is None else value(dynamic.objective)
        readers, scales = {system: Reader(system) for system in dynamic.systems}, point.scales
        self._gaps = _widest_gaps(dynamic)
        optimised, leaf = bool(scales.objective), point.perturbed(_NOISE)
        self._readings: dict[str, _Reading] = {}
        for member in _numbers(dynamic):
            level, *others = np.broadcast_to(evaluate(member, leaf), 9)
            noise = np.ptp(others) + _NOISE * scales.objective * (member is dynamic.objective) / 10
            self._add(member.name, [level], abs(level), noise, False)
        for variable in parameters(dynamic):
            size = point.magnitude_of([variable], 0.0)
            self._add(variable.name, [present_value(variable)], size, 0.0, optimised)
        for system in dynamic.systems:
            free = point.roles(system).controls if optimised and system.states else set()
            for t in system.unknowns:
                if t not in free and (series := self.series.get((system.time.name, t.name))):
                    size = point.magnitude_of(t.members[::-1], 0.0)
                    self._add(t.name, system.grid.signature(series), size, 0.0, optimised)
            for t in system.expressions:
                if np.isfinite(nodal := readers[system].values(t.members)).all():
                    series = system.grid.series(nodal, 1.0, 0.0, readers[system].shape(t.members))
                    numbers = system.grid.signature(series)
                    noise = max(np.ptp(evaluate(m, leaf)) for m in t.members[system.weighted])
                    self._add(t.name, numbers, np.abs(numbers).max(), noise, optimised)

    def is_coarser_than(self, dynamic: DynamicModel) -> bool:
        """Whether another model's grid is any finer. The user's points can keep it as it was."""
        return bool((_widest_gaps(dynamic) < _FINER * self._gaps).any())

    def change_from(self, other: Comparison) -> float:
        shared = self._readings.keys() & other._readings.keys()
        return max((self._readings[k].change_from(other._readings[k]) for k in shared), default=0.0)

    def misfit(self, dynamic: DynamicModel) -> float:
        """Return how badly this solution, once loaded, fits a finer grid's equations and sums."""
        start_from_states(d for s in dynamic.systems if s.grid.uniform for d in s.definitions)
        point = Linearisation.of(dynamic)
        misses = np.where(point.program.equality, point.residuals, 0.0)
        row_of = point.program.row_of
        # On a mesh an interpolant is poor beside a singular point, so the mean miss is taken.
        means = [
            sum(
                w * misses[row_of[id(c)]]
                for w, c in zip(system.grid.weights, e.members, strict=True)
                if id(c) in row_of
            )
            for system in dynamic.systems
            if not system.grid.uniform
            for e in system.constraints
        ]
        worst = max(means) if means else misses.max(initial=0.0)
        return max(worst, Comparison(point).change_from(self))

    def _add(self, name: str, numbers: Any, size: float, zero: float, squared: bool) -> None:
        if np.isfinite(numbers).all():
            self._readings[name] = _Reading(np.asarray(numbers), size, zero, squared)


def _widest_gaps(dynamic: DynamicModel) -> Floats:
    return np.array([system.grid.weights.max() for system in dynamic.systems])


def _numbers(dynamic: DynamicModel) -> list[ComponentData]:
    """Return the objective, and the user's means and Expressions that time does not index."""
    timed = {
        id(member)
        for system in dynamic.systems
        for trajectory in find_trajectories(dynamic.block, system.time, Expression)
        for member in trajectory.present
    }
    components = [
        c
        for c in dynamic.components(Expression)
        if not isinstance(c.parent_block(), GeneratedBlock)
    ]
    return dynamic.objectives + [m for c in components for m in c.values() if id(m) not in timed]
