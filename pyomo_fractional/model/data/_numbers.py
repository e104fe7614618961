"""The numbers that a rule writes into its expression, each under a key that says where."""

import math
import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base import SetData
from pyomo.core.expr import native_numeric_types, native_types

from ...components.rules._traced import Traced, final_number
from ...numerics._trace import Numbers
from ...pyomo_support._evaluation import value_or_nan
from ...pyomo_support._hierarchy import locate
from ...pyomo_support._walker import DESCEND, walk

_CONSTANT = 0  # the key of a term without variables
_MOST_PRODUCTS = 64  # terms, up to which a product of two sums is multiplied out
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "abs": abs, "floor": math.floor, "ceil": math.ceil,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
}  # fmt: skip


class NumberReader:
    """Reads what rules give as sums of terms, with a coefficient for each.

    Pyomo drops a term whose factor is 0, and a factor of 1. As coefficients, those are no change of
    form. What has no variable in it is evaluated here, so that a traced time stays traced in it.
    """

    def __init__(self, time: SetData) -> None:
        self._time, self._model = time, time.model()
        self._leaves: dict[int, tuple[Any, Any]] = {}  # each component, and what it stands for

    def __call__(self, result: Any) -> Numbers:
        if type(result) in (tuple, list):
            numbers = _side_by_side(None, [walk(part, self._before, _combined) for part in result])
        else:
            numbers = _terms(walk(result, self._before, _combined))
        if math.isfinite(sum(numbers.values())):
            return numbers
        # An infinite bound is a form of its own.
        finite = {key: number for key, number in numbers.items() if math.isfinite(number)}
        return finite | {(key, str(numbers[key])): 1.0 for key in numbers if key not in finite}

    def _before(self, parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        kind = type(node)
        if kind in native_numeric_types or kind is bool:
            return False, node
        if kind in _OPERATIONS:
            return DESCEND
        if id(node) in self._leaves:
            return False, self._leaves[id(node)][1]
        if kind in native_types or not hasattr(node, "is_component_type"):
            return False, {str(node): 1.0}  # such as None, or Constraint.Skip
        if node.is_component_type():
            return False, self._leaf(node)
        return DESCEND if node.is_expression_type() else (False, value_or_nan(node))

    def _leaf(self, member: Any) -> Any:
        """Return the value of a member that is the same at all times, or else a term for it."""
        is_given = member.is_parameter_type() or (member.is_variable_type() and member.fixed)
        if member.model() is not self._model:  # A Block's rule has just made it.
            return value_or_nan(member) if is_given else {member.local_name: 1.0}
        is_constant = is_given and locate(member, self._time).time is None
        leaf = value_or_nan(member) if is_constant else {id(member): 1.0}
        self._leaves[id(member)] = member, leaf
        return leaf


def _terms(part: Any) -> Numbers:
    return part if type(part) is dict else {_CONSTANT: final_number(part)}


def _combined(node: Any, parts: list[Any]) -> Any:
    """Return an operation's value if its arguments are numbers, or else its terms."""
    kind = type(node)
    if kind not in _OPERATIONS:
        matches = (operation for base, operation in _BY_BASE if isinstance(node, base))
        _OPERATIONS[kind] = next(matches, _nonlinear)
    try:
        if dict in map(type, parts) or isinstance(node, nodes.ExternalFunctionExpression):
            return _OPERATIONS[kind](node, parts)
        number = _evaluated(node, parts)
    except (ArithmeticError, ValueError):  # It may be on the branch that an Expr_if leaves out.
        return math.nan
    return math.nan if isinstance(number, complex) else number


def _sum(node: Any, parts: list[Any]) -> Numbers:
    total: Numbers = {}
    for part in parts:
        for key, number in _terms(part).items():
            total[key] = total.get(key, 0.0) + number
    return total


def _side_by_side(node: Any, parts: list[Any]) -> Numbers:
    sides = enumerate(map(_terms, parts))
    return {(place, key): number for place, terms in sides for key, number in terms.items()}


def _quotient(node: Any, parts: list[Any]) -> Numbers:
    if type(parts[1]) is not dict:
        return _product(parts[0], 1 / parts[1])
    return _product(parts[0], _whole("reciprocal", parts[1:]))


def _chosen(node: Any, parts: list[Any]) -> Any:
    if type(parts[0]) is dict:
        return _nonlinear(node, parts)
    return parts[1] if parts[0] else parts[2]


def _nonlinear(node: Any, parts: list[Any]) -> Numbers:
    return _whole(node.getname(), parts)


def _evaluated(node: Any, arguments: list[Any]) -> Any:
    if isinstance(node, nodes.UnaryFunctionExpression) and isinstance(arguments[0], Traced):
        name = node.getname()
        return (_FUNCTIONS.get(name) or getattr(np, name))(arguments[0])
    if isinstance(node, nodes.InequalityExpression):
        return (operator.lt if node.strict else operator.le)(*arguments)
    if isinstance(node, nodes.RangedExpression):
        low, high = (operator.lt if strict else operator.le for strict in node.strict)
        return low(*arguments[:2]) and high(*arguments[1:])
    # Some nodes, such as a multiple of a fixed Var, come back as a number already.
    rebuilt = node.create_node_with_local_data(tuple(arguments))
    return rebuilt() if isinstance(rebuilt, nodes.ExpressionBase) else rebuilt


def _product(left: Any, right: Any) -> Numbers:
    if type(left) is not dict:
        left, right = right, left
    if type(right) is not dict:
        factor = final_number(right)
        return {key: factor * number for key, number in left.items()}
    if len(left) * len(right) > _MOST_PRODUCTS:
        return _whole("product", [left, right])
    return {hash((a, b)): left[a] * right[b] for a in left for b in right}


def _whole(name: str, parts: list[Any]) -> Numbers:
    """Return a term for an operation that is not linear, and the numbers inside it."""
    arguments = list(map(_terms, parts))
    form: Hashable = hash((name, *(frozenset(terms) - {_CONSTANT} for terms in arguments)))
    numbers = {form: 1.0}
    for place, terms in enumerate(arguments):
        for key, number in terms.items():
            numbers[hash((form, place, key))] = number
    return numbers


_Operation = Callable[[Any, list[Any]], Any]
_BY_BASE: list[tuple[type, _Operation]] = [
    (nodes.SumExpression, _sum),
    (nodes.ProductExpression, lambda node, parts: _product(*parts)),
    (nodes.NegationExpression, lambda node, parts: _product(parts[0], -1.0)),
    (nodes.DivisionExpression, _quotient),
    (nodes.RelationalExpression, _side_by_side),
    (nodes.Expr_ifExpression, _chosen),
]
_OPERATIONS: dict[type, _Operation] = {}  # for each class of node that has been met
