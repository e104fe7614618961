"""Stand-ins for a time, which Pyomo's indices take for one of the set's points.

With one, a rule runs at any time, and the model gains no member.
"""

from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.expr import NumericValue, native_numeric_types

from ...components.rules._real_time import StandIn
from ...pyomo_support._evaluation import value_or_nan


class Label(StandIn):
    """A time that can only be an index, or be compared. It notes what it is compared with."""

    def __init__(self, time: float, point: float, limits: list[float]) -> None:
        self._time, self._point, self._limits = time, point, limits

    def __hash__(self) -> int:
        return hash(self._point)

    def __eq__(self, other: object) -> bool:
        return other is self or (type(other) is float and other == self._point)

    def _compared(self, relation: Callable[[Any, Any], Any], other: Any) -> Any:
        if type(other) in native_numeric_types:
            self._limits.append(other)
        elif isinstance(other, NumericValue) and other.is_fixed():
            self._limits.append(value_or_nan(other))
        return relation(self._time, other)


class Time(Label, float):
    """The same, and a number too."""

    def __new__(cls, time: float, *rest: Any) -> "Time":
        return float.__new__(cls, time)


RegisterNumericType(Time)  # Pyomo would do so by itself, with a warning.
