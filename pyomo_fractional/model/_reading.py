"""From the members of a trajectory to its values and its interpolant."""

import math
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base import VarData

from ..components._drift import drift_value, drifts
from ..components.sets._trajectories import require_values
from ..numerics._arrays import Floats
from ..numerics._grid import Shape
from ..pyomo_support._evaluation import evaluate, evaluated
from ..pyomo_support._values import present_value, rescaling
from ._horizon import Horizon
from ._system import System


class Reader:
    """Reads what is indexed by one time set, at the model's present values."""

    def __init__(self, system: System) -> None:
        self._system = system
        found = drifts(system.block.model(), system.time)
        self._drifts = {key: drift_value(drift) for key, drift in found.items()}

    def values(self, members: list[Any]) -> Floats:
        """Return the nodal values, with NaN where there is none.

        A value at the start that the solver was free to leave anywhere is taken from the first
        element instead. On a cycle it is taken from the end.
        """
        system, numbers = self._system, evaluated(members)
        if not self._is_continuous(members):
            if isinstance(system, Horizon) and id(members[0]) in system.idle:
                numbers[0] = system.limit(system.trajectory(members))
            elif isinstance(system, Horizon):
                numbers[0] = evaluate(
                    members[0], lambda v: math.nan if id(v) in system.idle else present_value(v)
                )
            elif np.isnan(numbers[0]) or not getattr(members[0], "fixed", True):
                numbers[0] = numbers[-1] - self.gain(members)
        return system.grid.filled(numbers)

    def solved(self, name: str, members: list[Any]) -> Floats:
        return require_values(name, self.values(members))

    def shape(self, members: list[Any]) -> Shape:
        shape = Shape(self.gain(members), self._is_continuous(members))
        if shape.continuous or not isinstance(members[-1], VarData):
            return shape
        bounds = np.array([member.bounds for member in members[1:]], dtype=float)
        lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        return shape._replace(lower=lower.min(), upper=upper.max())

    def gain(self, members: list[Any]) -> float:
        """Return what these nodal members gain in a period.

        An expression gains what its variables' drifts make it gain, unless its data drift with
        them, as in ``angle - speed * t``. Whichever leaves it smoother is taken.
        """
        if not self._drifts:
            return 0.0
        gain = float(evaluate(members[0], self._a_period_on) - evaluate(members[0], present_value))
        if not gain or not np.isfinite([gain, *(numbers := evaluated(members))]).all():
            return 0.0
        if isinstance(members[0], VarData):
            return self._drifts[id(members[0])] * rescaling(members[0])
        return min((gain, 0.0), key=partial(self._system.grid.aperiodicity, numbers))

    def _a_period_on(self, variable: VarData) -> float:
        return present_value(variable) + self._drifts.get(id(variable), 0.0) * rescaling(variable)

    def _is_continuous(self, members: list[Any]) -> bool:
        system = self._system
        return (
            system.discretization.continuous_inputs
            or system.places.get(id(members[0]), (None,))[0] in system.states
        )
