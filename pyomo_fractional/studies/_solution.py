"""A solution by name, free of its grid, so that two grids can be compared."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import VarData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Expression, Var, value

from ..components._starting import start_derivatives
from ..components.sets._trajectories import find_trajectories
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import Linearisation
from ..model._reading import Reader
from ..model._roles import controls
from ..numerics._arrays import Floats
from ..numerics.fourier._series import FourierSeries, resample
from ..pyomo_support._evaluation import evaluate
from ..pyomo_support._hierarchy import GeneratedBlock
from ..pyomo_support._values import present_value

_NOISE = 1e-9  # of each variable's scale
_TIMES = 32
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


class Solution:
    def __init__(self, point: Linearisation) -> None:
        view, scales = point.view, point.scales
        self.cost = math.nan if view.objective is None else value(view.objective)
        readers = {system: Reader(system) for system in view.systems}
        self._gaps = _widest_gaps(view)
        self._series = {
            (system.time.name, t.name): reader.series(t.members, numbers)
            for system, reader in readers.items()
            for t in system.used
            if np.isfinite(numbers := reader.values(t.members)).all()
        }
        self._scalars = {v.name: v.value for v in _scalars(view) if v.value is not None}

        optimised, leaf = bool(scales.objective), point.shaken(_NOISE)
        self._readings: dict[str, _Reading] = {}
        for member in _numbers(view):
            level, *others = np.broadcast_to(evaluate(member, leaf), 9)
            noise = np.ptp(others) + _NOISE * scales.objective * (member is view.objective) / 10
            self._add(member.name, [level], abs(level), noise, False)
        for variable in _scalars(view):
            size = point.of_variables(scales.variable_sizes, [variable], 0.0)
            self._add(variable.name, [present_value(variable)], size, 0.0, optimised)
        for system in view.systems:
            free = controls(point.grouping, system) if optimised and system.states else set()
            for t in system.unknowns:
                if t not in free and (series := self._series.get((system.time.name, t.name))):
                    size = point.of_variables(scales.variable_sizes, t.members[::-1], 0.0)
                    self._add(t.name, _summary(series), size, 0.0, optimised)
            for t in system.expressions:
                if np.isfinite(nodal := readers[system].values(t.members)).all():
                    numbers = _summary(readers[system].series(t.members, nodal))
                    noise = max(np.ptp(evaluate(m, leaf)) for m in t.members[system.weighted])
                    self._add(t.name, numbers, np.abs(numbers).max(), noise, optimised)

    def is_coarser_than(self, view: DynamicModel) -> bool:
        """Whether another model's grid is any finer. A user's own points can keep it as it was."""
        return bool((_widest_gaps(view) < _FINER * self._gaps).any())

    def load(self, view: DynamicModel) -> None:
        """Start another grid's model from this solution."""
        pairs = [(v, self._scalars[v.name]) for v in _scalars(view) if v.name in self._scalars]
        for system in view.systems:
            for t in system.used:
                if (series := self._series.get((system.time.name, t.name))) is None:
                    continue
                if isinstance(series, FourierSeries) and not system.on_mesh:
                    numbers = resample(series, system.nodes)
                    numbers = np.append(numbers, numbers[0] + series.drift)
                else:
                    numbers = series(system.grid.fractions)
                pairs += zip(t.present, numbers.tolist(), strict=False)
        for variable, number in pairs:
            if not variable.fixed and variable.is_continuous():
                variable.set_value(number, skip_validation=True)

    def change_from(self, other: Solution) -> float:
        shared = self._readings.keys() & other._readings.keys()
        return max((self._readings[k].change_from(other._readings[k]) for k in shared), default=0.0)

    def misfit(self, view: DynamicModel) -> float:
        """Return how badly this solution, once loaded, fits a finer grid's equations and sums."""
        start_derivatives(d for d in view.definitions if not d.operator.on_mesh)
        point = Linearisation.of(view)
        misses = np.where(point.problem.equality, point.residuals, 0.0)
        row_of = point.problem.row_of
        # On a mesh an interpolant is poor beside a singular point, so the mean miss is taken.
        means = [
            sum(
                w * misses[row_of[id(c)]]
                for w, c in zip(system.grid.weights, e.members, strict=True)
                if id(c) in row_of
            )
            for system in view.systems
            if system.on_mesh
            for e in system.equations
        ]
        worst = max(means) if means else misses.max(initial=0.0)
        return max(worst, Solution(point).change_from(self))

    def _add(self, name: str, numbers: Any, size: float, zero: float, squared: bool) -> None:
        if np.isfinite(numbers).all():
            self._readings[name] = _Reading(np.asarray(numbers), size, zero, squared)


def _widest_gaps(view: DynamicModel) -> Floats:
    return np.array([system.grid.weights.max() for system in view.systems])


def _summary(series: Any) -> Floats:
    """Return the mean, then what compares grids: amplitudes, which no shift changes, or values."""
    if not isinstance(series, FourierSeries):
        return np.append(series.mean, series(np.arange(1, _TIMES + 1) / _TIMES))
    return np.concatenate([[series.mean, series.drift], series.amplitudes[1:]])


def _numbers(view: DynamicModel) -> list[ComponentData]:
    """Return the objective, and the user's means and Expressions that time does not index."""
    timed = {
        id(member)
        for system in view.systems
        for trajectory in find_trajectories(view.block, system.time, Expression)
        for member in trajectory.present
    }
    components = [
        c for c in view.components(Expression) if not isinstance(c.parent_block(), GeneratedBlock)
    ]
    return view.objectives + [m for c in components for m in c.values() if id(m) not in timed]


def _scalars(view: DynamicModel) -> list[VarData]:
    """Return the user's free variables that time does not index."""
    return [
        variable
        for component in view.components(Var)
        if not isinstance(component.parent_block(), GeneratedBlock)
        for variable in component.values()
        if not variable.fixed and not any(id(variable) in s.places for s in view.systems)
    ]
