"""Call a rule at the real time of a horizon that has moved, while the set keeps its points."""

from __future__ import annotations

import bisect
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pyomo.core.base import BlockData
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.expr import ExpressionBase, NumericValue
from pyomo.environ import Component

from ...pyomo_support._hierarchy import join_index, split_index
from ...pyomo_support._walker import DESCEND, walk
from ._stand_in import StandInTime, register_stand_in

Comparison = Callable[[Any, Any], Any]

# Sums of steps such as 0.1 miss the number that the user wrote by this many spacings of a float.
_ROUNDING = 4


@dataclass(frozen=True)
class Shift:
    """A horizon that has moved on `by` so much. `points` are those that the user gave it."""

    by: float
    points: Sequence[float]

    def real(self, point: float) -> float:
        """Return the real time of a point, with 2.7 + 0.3 exactly 3."""
        return _tidied(point + self.by, point + self.by)

    def point(self, real: float) -> float:
        """Return where a real time now lies on the set, with 3 - 2.7 exactly the point 0.3."""
        time = real - self.by
        place = bisect.bisect(self.points, time)
        for point in self.points[max(place - 1, 0) : place + 1]:
            if abs(point - time) < _ROUNDING * math.ulp(max(abs(real), self.by)):
                return point
        return time

    def tests_an_end(self, comparison: Comparison, limit: float) -> bool:
        """Whether comparing the time with `limit` singles out the start or the end of the set.

        ``t > last`` does not. It is false on the whole set, so it can only mean a later time.
        """
        if limit == self.points[0]:
            return True
        return limit == self.points[-1] and comparison in (operator.lt, operator.ge)


def _tidied(number: float, real: float) -> float:
    """Return the decimal that a number is, but for the rounding of a `real` time."""
    decimal = float(f"{number:.12g}")
    return decimal if abs(decimal - number) <= _ROUNDING * math.ulp(real) else number


class StandIn:
    """A stand-in for the time in a rule, whose four comparisons all go to `_compared`."""

    def _compared(self, comparison: Comparison, limit: Any) -> Any:
        raise NotImplementedError

    def __lt__(self, other: Any) -> Any:
        return self._compared(operator.lt, other)

    def __le__(self, other: Any) -> Any:
        return self._compared(operator.le, other)

    def __gt__(self, other: Any) -> Any:
        return self._compared(operator.gt, other)

    def __ge__(self, other: Any) -> Any:
        return self._compared(operator.ge, other)


class RealTime(StandIn, float):
    """A float with the real time of a point, which as an index still names that `point`."""

    point: Any
    _shift: Shift

    def __new__(cls, point: Any, shift: Shift) -> RealTime:
        time = super().__new__(cls, shift.real(float(point)))
        time.point, time._shift = point, shift
        return time

    def __reduce__(self) -> tuple[Any, ...]:
        return RealTime, (self.point, self._shift)

    def __hash__(self) -> int:
        return hash(self.point)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, NumericValue):
            return self.value == other
        return self.point == set_point(other)

    def __ne__(self, other: object) -> Any:
        return not self == other

    def __bool__(self) -> bool:
        return bool(self.point)  # ``if t`` tests for the start.

    def __mod__(self, period: Any) -> Any:
        """Take whole periods from the shift, since as floats 32.1 % 24 is not 8.1."""
        if not isinstance(period, Real):
            return self.value % period
        laps: Any = self.value // period
        return self._moved(self._shift.by - laps * period) % period

    def _moved(self, by: float) -> Any:
        real = float.__float__(self)
        if abs(by) <= _ROUNDING * math.ulp(real):  # The point need not be a decimal.
            return float(self.point)
        return _tidied(float(self.point) + by, real)

    def _compared(self, comparison: Comparison, limit: Any) -> Any:
        """Compare on the set, where floats can tell the points just after the start from it."""
        if not isinstance(limit, Real):
            return comparison(self.value, limit)
        if isinstance(limit, RealTime) or self._shift.tests_an_end(comparison, float(limit)):
            return comparison(self.point, set_point(limit))
        return comparison(self.point, self._shift.point(float(limit)))

    @property
    def value(self) -> float:
        return float.__float__(self)

    def is_constant(self) -> bool:
        return True


class _RealStandIn(RealTime):
    """The real time of a stand-in. Arithmetic goes through the stand-in, which may be traced."""

    @property
    def value(self) -> Any:
        return self._moved(self._shift.by)

    def _moved(self, by: float) -> Any:
        # It must be the very float that a node gets, or a jump would be found on its other side.
        return self.point + by + (super()._moved(by) - (float(self.point) + by))


def _through_the_point(name: str) -> Callable[..., Any]:
    def method(time: RealTime, *others: Any) -> Any:
        return getattr(time.value, name)(*others)

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(_RealStandIn, _method, _through_the_point(_method))

# As a float, the RealTime of the point 1 equals 1, so Pyomo would drop it from a product. Taken for
# a constant Param, it gives Pyomo's operators its `value` instead.
register_stand_in(RealTime)
register_stand_in(_RealStandIn)


def set_point(time: Any) -> Any:
    """Return the point of the set that a time names."""
    return time.point if isinstance(time, RealTime) else time


class MovedRule(InitializerBase):
    """A component's `original` rule, called with the real time at `position` in its index.

    It takes the place of that rule, so the new points of a later mesh get the real time too.
    """

    def __init__(self, component: Component, original: Any, position: int, shift: Shift) -> None:
        self.component, self.original = component, original
        self.position, self.shift = position, shift

    def __call__(self, block: BlockData, *index: Any) -> Any:
        # Pyomo passes an index whole, and an Integral passes its parts.
        time, rest = split_index(index[0] if len(index) == 1 else index, self.position)
        kind = _RealStandIn if isinstance(time, StandInTime) else RealTime
        real = kind(set_point(time), self.shift)
        return plain(self.original(block, join_index(real, rest, self.position)))

    def __getitem__(self, index: Any) -> Any:
        """Serve as a Param's default in Pyomo 6.10, which indexes one that is not a function."""
        return self(self.component.parent_block(), index)


def plain(result: Any) -> Any:
    """Return what a rule gave, with a float in the place of each RealTime."""
    if type(result) is tuple:
        return tuple(map(plain, result))

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if isinstance(node, RealTime):
            return False, node.value
        is_operation = isinstance(node, ExpressionBase) and not node.is_named_expression_type()
        return DESCEND if is_operation else (False, node)

    def combine(node: Any, arguments: list[Any]) -> Any:
        unchanged = all(map(operator.is_, arguments, node.args))
        return node if unchanged else node.create_node_with_local_data(tuple(arguments))

    return walk(result, before, combine)
