"""The one walk over an expression, and what it finds there.

It keeps its own stack, so it has no limit on depth. Pyomo's ``StreamBasedExpressionVisitor`` takes
longer to start than most rows take to walk, and ``identify_variables`` shares one between threads.
"""

from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core import expr as nodes
from pyomo.core.base import ParamData, VarData
from pyomo.core.expr import native_types

# ``before(parent, node, place)`` says whether to descend, and if not, gives the node's result.
Before = Callable[[Any, Any, int], tuple[bool, Any]]
DESCEND, SKIP = (True, None), (False, None)


def walk(
    expression: Any, before: Before, combine: Callable[[Any, list[Any]], Any] = lambda *_: None
) -> Any:
    """Return ``combine(node, results of its arguments)`` for the root. Walks may be nested."""
    descend, result = before(None, expression, 0)
    if not descend:
        return result
    node, arguments, results = expression, _arguments(expression), list[Any]()
    above: list[tuple[Any, Any, list[Any]]] = []
    while True:
        for place in range(len(results), len(arguments)):
            child = arguments[place]
            descend, result = before(node, child, place)
            if descend:
                above.append((node, arguments, results))
                node, arguments, results = child, _arguments(child), []
                break
            results.append(result)
        else:
            result = combine(node, results)
            if not above:
                return result
            node, arguments, results = above.pop()
            results.append(result)


def _arguments(node: Any) -> Sequence[Any]:
    return getattr(node, "args", ())


def nodes_in(expression: Any) -> list[Any]:
    """Return its operations, variables, parameters and numbers, each once, from left to right."""
    nodes_by_id, waiting = dict[int, Any](), [expression]
    while waiting:
        node = waiting.pop()
        if id(node) not in nodes_by_id:
            nodes_by_id[id(node)] = node
            if type(node) not in native_types and node.is_expression_type():
                waiting += node.args[::-1]
    return list(nodes_by_id.values())


def variables_in(expression: Any) -> list[VarData]:
    """Return its variables, each once."""
    found: dict[int, VarData] = {}
    seen: set[int] = set()

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if type(node) is nodes.MonomialTermExpression:
            node = node.args[1]
        elif type(node) in native_types or not node.is_potentially_variable() or id(node) in seen:
            return SKIP
        elif not node.is_variable_type():
            seen.add(id(node))
            return DESCEND
        found[id(node)] = node
        return SKIP

    walk(expression, before)
    return list(found.values())


def free_variables_in(expression: Any) -> list[VarData]:
    return [variable for variable in variables_in(expression) if not variable.fixed]


def parameters_in(expression: Any) -> list[ParamData]:
    """Return its mutable parameters, each once."""
    return [n for n in nodes_in(expression) if isinstance(n, ParamData) and not n.is_constant()]


def terms_of(
    expression: Any,
    as_factor: Callable[[Any], float | None],
    is_term: Callable[[Any], bool] = lambda node: False,
) -> list[tuple[float, Any]]:
    """Return an expression as a sum of terms, each with its factor. A relation is a difference.

    ``as_factor(node)`` is the value of a node that may be multiplied out, or else None. A node for
    which `is_term` is true stays whole.
    """
    found: list[tuple[float, Any]] = []
    factors: dict[int, list[float | None]] = {id(None): [1.0]}  # of each open node's arguments

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if (factor := factors[id(parent)][place]) is None or node is None:
            return SKIP
        whole = type(node) in native_types or not node.is_expression_type() or is_term(node)
        if whole or (shares := _distributed(node, factor, as_factor)) is None:
            found.append((factor, node))
            return SKIP
        factors[id(node)] = shares
        return DESCEND

    walk(expression, before)
    return found


def linear(coefficients: Sequence[Any], variables: Sequence[VarData]) -> nodes.LinearExpression:
    """Return the sum of products, without the cost of operator overloading."""
    terms = zip(coefficients, variables, strict=True)
    return nodes.LinearExpression(list(map(nodes.MonomialTermExpression, terms)))


def _distributed(
    node: Any, factor: float, as_factor: Callable[[Any], float | None]
) -> list[float | None] | None:
    """Return each argument's factor if the node is linear, with None for a factor itself."""
    if isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
        return [factor] * node.nargs()
    if isinstance(node, nodes.RelationalExpression):
        return [factor, -factor, factor]
    if isinstance(node, nodes.NegationExpression):
        return [-factor]
    if isinstance(node, nodes.DivisionExpression) and (divisor := as_factor(node.args[1])):
        return [factor / divisor, None]
    if isinstance(node, nodes.ProductExpression):
        if (number := as_factor(node.args[0])) is not None:
            return [None, factor * number]
        if (number := as_factor(node.args[1])) is not None:
            return [factor * number, None]
    return None
