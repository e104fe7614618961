"""From the members of a trajectory to its values and its interpolant."""

import math
from typing import Any

import numpy as np
from pyomo.core.base import VarData

from ..components.sets._axis import TimeAxis
from ..numerics._arrays import Floats
from ..numerics._grid import Shape
from ..pyomo_support._evaluation import evaluate, evaluated
from ..pyomo_support._values import present_value
from ._gain import Gains
from ._system import System, require_values


class Reader:
    """Reads what is indexed by one time set, at the model's present values."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._gains = Gains(system.block.model(), system.time)

    def values(self, members: list[Any]) -> Floats:
        """Return the nodal values, with NaN where there is none.

        A value at the start that the solver was free to leave anywhere is taken from the first
        element instead. On a cycle it is taken from the end.
        """
        system, numbers = self._system, evaluated(members)
        if system.on_mesh and not self.is_continuous(members):
            if not system.periodic:
                numbers[0] = evaluate(members[0], self._meaningful)
            elif np.isnan(numbers[0]) or not getattr(members[0], "fixed", True):
                numbers[0] = numbers[-1] - self._gains.of(members)
        return system.grid.filled(numbers)

    def solved(self, name: str, members: list[Any]) -> Floats:
        return require_values(name, self.values(members))

    def series(self, members: list[Any], values: Floats, axis: TimeAxis | None = None) -> Any:
        """Return the interpolant, in the physical time of `axis` or else on [0, 1]."""
        length, start = (1.0, 0.0) if axis is None else (axis.period.value(), axis.start)
        shape = Shape(self._gains.of(members), self.is_continuous(members))
        if self._system.on_mesh and not shape.continuous and isinstance(members[-1], VarData):
            bounds = np.array([member.bounds for member in members[1:]], dtype=float)
            lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
            shape = shape._replace(lower=lower.min(), upper=upper.max())
        return self._system.grid.series(values, length, start, shape)

    def is_continuous(self, members: list[Any]) -> bool:
        """Whether these are a state's, on a mesh. Anything else may jump at an edge."""
        system = self._system
        return system.on_mesh and system.places.get(id(members[0]), (None,))[0] in system.states

    def _meaningful(self, variable: VarData) -> float:
        return math.nan if id(variable) in self._system.start.idle else present_value(variable)
