"""Separate an expression's numbers from its form, to compare the members at different times."""

from dataclasses import dataclass
from typing import Any

from pyomo.core.base import SetData
from pyomo.core.expr import native_numeric_types, native_types
from pyomo.core.expr.numvalue import NumericConstant
from pyomo.environ import value

from ...pyomo_support._evaluation import value_or_nan
from ...pyomo_support._hierarchy import locate
from ...pyomo_support._walker import DESCEND, SKIP, walk


@dataclass(frozen=True)
class Pattern:
    """An expression, taken apart.

    Attributes
    ----------
    form
        Its operations and components, from left to right, without the time in any index.
    numbers
        Its literal numbers, and the values of the Params that time does not index.
    times
        The points at which it uses a component that time indexes.
    variables
        The id of each variable that time indexes or that is free, with its point or None.
    """

    form: tuple[Any, ...]
    numbers: tuple[float, ...]
    times: frozenset[float]
    variables: frozenset[tuple[int, float | None]]

    def variables_not_at(self, point: float) -> frozenset[int]:
        return frozenset(variable for variable, at in self.variables if at != point)


def pattern_of(expression: Any, time: SetData) -> Pattern:
    """Take apart an expression, a number, or a tuple of them."""
    form: list[Any] = []
    numbers: list[float] = []
    times: set[float] = set()
    variables: set[tuple[int, float | None]] = set()

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if type(node) in native_numeric_types or type(node) is NumericConstant:
            numbers.append(float(value(node)))
            return SKIP
        if type(node) in native_types or not hasattr(node, "is_component_type"):
            form.append(node)  # such as True, or Constraint.Skip
            return SKIP
        if not node.is_component_type():
            form.append(type(node))
            return DESCEND if node.is_expression_type() else SKIP
        trajectory, point = locate(node, time)
        if point is not None:
            times.add(point)
        if node.is_variable_type() and (point is not None or not node.fixed):
            variables.add((id(node), point))
        if point is None and node.is_parameter_type():
            numbers.append(value_or_nan(node))
        else:
            form.append(trajectory)
        return SKIP

    for part in expression if type(expression) is tuple else [expression]:
        walk(part, before)
    return Pattern(tuple(form), tuple(numbers), frozenset(times), frozenset(variables))
