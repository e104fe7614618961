"""A time that is no point of the set, at which a rule can run all the same."""

from __future__ import annotations

from numbers import Real
from typing import Any

from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.expr import NumericValue
from pyomo.core.expr.numeric_expr import ARG_TYPE, register_arg_type


class StandInTime(float):
    """A float that computes as its own value, but as an index names the set's `point`.

    So a rule gives the numbers of that time, in the variables of the point, and the model gains no
    member. Call the rule at the point itself first, so that no cache keeps a stand-in's result.
    """

    point: Any

    def __new__(cls, time: float, point: Any) -> StandInTime:
        stand_in = super().__new__(cls, time)
        stand_in.point = point
        return stand_in

    def __hash__(self) -> int:
        return hash(self.point)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, NumericValue):
            return self.value == other
        if isinstance(other, StandInTime):
            return self.point == other.point
        return isinstance(other, Real) and self.point == other

    def __ne__(self, other: object) -> Any:
        return not self == other

    @property
    def value(self) -> float:
        return float.__float__(self)

    def is_constant(self) -> bool:
        return True


def register_stand_in(kind: type) -> None:
    """Let Pyomo's operators take a stand-in as a constant Param, and use its `value`.

    Taken as a float, the stand-in for the point 1 would equal 1, and be dropped from a product.
    """
    RegisterNumericType(kind)
    register_arg_type(kind, ARG_TYPE.PARAM)


register_stand_in(StandInTime)
