"""Split an expression into terms, and describe each so that a loop over time is recognised.

A loop writes the same term at each point, but for its numbers. Pyomo drops a factor of 1 and a
summand of 0, so a term's form leaves out all constant factors and summands.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

from pyomo.core import expr as nodes
from pyomo.core.base import ExpressionData, ParamData
from pyomo.core.expr import native_types

from ...pyomo_support._evaluation import value_or_nan
from ...pyomo_support._walker import DESCEND, parameters_in, terms_of, walk
from ._points import Points

_PRODUCTS = (nodes.ProductExpression, nodes.NegationExpression)
_FUNCTIONS = (nodes.UnaryFunctionExpression, nodes.ExternalFunctionExpression)


class Shape(NamedTuple):
    """An expression with its time left out. Equal codes stand for equal things.

    Attributes
    ----------
    form
        A code for its operations and trajectories, or None if it has no variable.
    numbers
        A code for all its numbers and Params.
    data
        A code for those that do more than to weigh it, as the reading in ``(x - 3)**2`` does.
    span
        The earliest and the latest time in it, or nothing if it has no time.
    """

    form: int | None
    numbers: int
    data: int | None
    span: tuple[float, ...] = ()


class Term(NamedTuple):
    """One summand, ``weight * node``, and the shape of that node."""

    weight: float
    node: Any
    shape: Shape


class Shapes:
    """Reads expressions along one set. Only shapes from the same instance can be compared."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self._codes: dict[Hashable, int] = {}

    def terms(self, expression: Any) -> list[Term]:
        """Return the summands that have a time. Those of a relation are left side minus right."""
        terms = []
        for weight, node in terms_of(expression, self._as_weight, self.is_opaque):
            shape = walk(node, self._leaf, self._combined)
            if isinstance(node, ParamData) and shape.span:  # A table itself is being summed.
                shape = shape._replace(form=self._trajectory_code(node))
            if shape.span:
                terms.append(Term(weight, node, shape))
        return terms

    def is_opaque(self, node: Any) -> bool:
        """Whether a node is a named Expression that time does not index.

        To name a value at one time is how a user says that this time alone is meant.
        """
        return isinstance(node, ExpressionData) and self._points.locate(node) is None

    def _as_weight(self, node: Any) -> float | None:
        if type(node) in native_types:
            return node
        if node.is_potentially_variable():
            return None
        if any(map(self._points.locate, parameters_in(node))):
            return 1.0  # A price may change its sign from one time to the next.
        return value_or_nan(node)

    def _code(self, *description: Hashable) -> int:
        return self._codes.setdefault(description, len(self._codes))

    def _trajectory_code(self, member: Any) -> int:
        location = self._points.locate(member)
        return self._code("member", id(member) if location is None else location.path)

    def _leaf(self, parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if type(node) in native_types:
            return False, Shape(None, self._code("number", node), None)
        if node.is_expression_type() and not self.is_opaque(node):
            return DESCEND
        if not (node.is_potentially_variable() or isinstance(node, ParamData)):
            return False, Shape(None, self._code("constant", str(node)), None)
        location = self._points.locate(node)
        span = () if location is None else (location.time, location.time)
        if isinstance(node, ParamData):
            return False, Shape(None, self._code("param", id(node)), None, span)
        return False, Shape(self._trajectory_code(node), self._code(), None, span)

    def _combined(self, node: Any, arguments: list[Shape]) -> Shape:
        if node.is_named_expression_type():
            return arguments[0]
        times = [time for argument in arguments for time in argument.span]
        span = (min(times), max(times)) if times else ()
        numbers = self._code("numbers", *(argument.numbers for argument in arguments))
        forms = [argument.form for argument in arguments if argument.form is not None]
        if not forms:
            return Shape(None, numbers, None, span)

        by_constant = arguments[-1].form is None
        data = numbers
        if isinstance(node, nodes.SumExpression):
            form = forms[0] if len(set(forms)) == 1 else self._code("sum", frozenset(forms))
        elif isinstance(node, _PRODUCTS) or (
            isinstance(node, nodes.DivisionExpression) and by_constant
        ):
            form = forms[0] if len(forms) == 1 else self._code("product", *sorted(forms))
            data = self._code("data", *(part.data for part in arguments if part.data is not None))
        elif isinstance(node, nodes.PowExpression) and by_constant:
            form = self._code("power", forms[0], arguments[1].numbers)
            data = self._code("data", arguments[0].data)
        else:
            name = node.getname() if isinstance(node, _FUNCTIONS) else type(node).__name__
            form = self._code(name, *(argument.form for argument in arguments))
        return Shape(form, numbers, data, span)
