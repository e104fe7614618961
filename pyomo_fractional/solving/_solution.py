"""A solution by name, free of its grid, so that two grids can be compared."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData
from pyomo.environ import Expression, Var, value

from ..analysis._feasibility import relative_residuals
from ..analysis._gain import Gains
from ..analysis._linearisation import Linearisation
from ..analysis._structure import controls
from ..analysis._system import values
from ..analysis._view import ModelView
from ..components._evaluation import evaluate, present_value
from ..components._starting import start_derivatives
from ..components._trajectories import find_trajectories
from ..formulations._formulation import OwnBlock
from ..spectral._checks import Floats
from ..spectral._fourier import FourierSeries, resample

_NOISE = 1e-9  # of each variable's scale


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
        self._series = {
            t.name: FourierSeries(values(t), 1.0, drift=system.gain(t))
            for system in view.systems
            for t in system.used
            if np.isfinite(values(t)).all()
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
                if t not in free and t.name in self._series:
                    size = point.of_variables(scales.variable_sizes, t.members, 0.0)
                    self._add(t.name, _amplitudes(self._series[t.name]), size, 0.0, optimised)
            gains = Gains(view.block.model(), system.time)
            for t in system.expressions:
                table = np.array([np.broadcast_to(evaluate(m, leaf), 9) for m in t.members])
                if np.isfinite(table).all():
                    numbers = _amplitudes(
                        FourierSeries(table[:, 0], 1.0, drift=gains.of(t.members))
                    )
                    noise = np.ptp(table, axis=1).max()
                    self._add(t.name, numbers, np.abs(numbers).max(), noise, optimised)

    def load(self, view: ModelView) -> None:
        """Start another grid's model from this solution."""
        pairs = [(v, self._scalars[v.name]) for v in _scalars(view) if v.name in self._scalars]
        for system in view.systems:
            for t in system.used:
                if t.name in self._series:
                    numbers = resample(self._series[t.name], system.nodes).tolist()
                    pairs += zip(
                        t.present, [*numbers, numbers[0] + self._series[t.name].drift], strict=False
                    )
        for variable, number in pairs:
            if not variable.fixed and variable.is_continuous():
                variable.set_value(number, skip_validation=True)

    def change_from(self, other: Solution) -> float:
        shared = self._readings.keys() & other._readings.keys()
        return max((self._readings[k].change_from(other._readings[k]) for k in shared), default=0.0)

    def misfit(self, view: ModelView) -> float:
        """Return how badly this solution, once loaded, fits a finer grid's equations and sums."""
        start_derivatives(view.derivatives)
        point = Linearisation.of(view)
        misses = relative_residuals(point, point.x)[point.problem.equality]
        return max(misses.max(initial=0.0), Solution(point).change_from(self))

    def _add(self, name: str, numbers: Any, size: float, zero: float, squared: bool) -> None:
        if np.isfinite(numbers).all():
            self._readings[name] = _Reading(np.asarray(numbers), size, zero, squared)


def _amplitudes(series: FourierSeries) -> Floats:
    """Return the signed mean, the drift and the amplitudes. A shift in time changes none."""
    return np.concatenate([[series.mean, series.drift], series.amplitudes[1:]])


def _numbers(view: ModelView) -> list[ComponentData]:
    """Return the objective, and the user's means and Expressions that time does not index."""
    timed = {
        id(member)
        for system in view.systems
        for trajectory in find_trajectories(view.block, system.time, Expression)
        for member in trajectory.present
    }
    components = [
        c for c in view.components(Expression) if not isinstance(c.parent_block(), OwnBlock)
    ]
    return view.objectives + [m for c in components for m in c.values() if id(m) not in timed]


def _scalars(view: ModelView) -> list[VarData]:
    """Return the user's free variables that time does not index."""
    return [
        variable
        for component in view.components(Var)
        if not isinstance(component.parent_block(), OwnBlock)
        for variable in component.values()
        if not variable.fixed and not any(id(variable) in s.places for s in view.systems)
    ]
