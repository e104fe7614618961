"""Pyomo's ``MaxExpression`` and ``MinExpression``, in forms that its solver interfaces take."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo.core import expr as nodes
from pyomo.core.base.component import ComponentData
from pyomo.core.expr import native_types
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.environ import value

from ._walker import DESCEND, walk

EXTREMA = (MaxExpression, MinExpression)

# Writes the larger of two expressions, or the smaller if its last argument is false.
PairWriter = Callable[[Any, Any, bool], Any]


def by_condition(first: Any, second: Any, larger: bool) -> Any:
    """Write the extreme of two expressions with ``Expr_if``, which loses no digits."""
    low, high = (second, first) if larger else (first, second)
    return nodes.Expr_ifExpression((nodes.InequalityExpression((low, high), False), first, second))


def by_distance(first: Any, second: Any, larger: bool) -> Any:
    """Write the extreme of two expressions as ``(a + b ± abs(a - b)) / 2``."""
    return _from_distance(first, second, abs(_difference(first, second)), larger)


def by_named_distance(first: Any, second: Any, larger: bool) -> Any:
    """Write it as `by_distance` does, with a function named "abs" for the ``AbsExpression``."""
    distance = nodes.UnaryFunctionExpression((_difference(first, second),), "abs", abs)
    return _from_distance(first, second, distance, larger)


def _difference(first: Any, second: Any) -> Any:
    # Pyomo would merge two linear sums. If their constants cancel, APPSI writes an invalid file.
    return nodes.SumExpression([first, -second])


def _from_distance(first: Any, second: Any, distance: Any, larger: bool) -> Any:
    return nodes.SumExpression([first, second, distance if larger else -distance]) / 2


def lead(extremum: Any) -> Any:
    """Return how far the deciding argument is ahead of the next one. It is 0 at a kink."""
    arguments, leads = list(extremum.args), []
    for place, argument in enumerate(arguments):
        others = arguments[:place] + arguments[place + 1 :]
        if isinstance(extremum, MaxExpression):
            leads.append(argument - MaxExpression(others))
        else:
            leads.append(MinExpression(others) - argument)
    return MaxExpression(leads)


@contextmanager
def extrema_rewritten(owners: Iterable[ComponentData], write_pair: PairWriter) -> Iterator[None]:
    """Give constraints and objectives equivalent expressions with no extremum, for a while.

    They stay the same components, so their duals are the user's. No named Expression is changed.
    """
    with ExitStack() as stack:
        for owner in owners:
            original = owner.expr
            stack.callback(owner.set_value, original)
            owner.set_value(_without_extrema(original, write_pair))
        yield


def _without_extrema(expression: Any, write_pair: PairWriter) -> Any:
    rewritten: dict[int, Any] = {}
    # The arguments of each extremum, so that one of the same kind around it can take them over.
    candidates: dict[int, list[Any]] = {}

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if type(node) in native_types or not node.is_expression_type():
            return False, node
        return (False, rewritten[id(node)]) if id(node) in rewritten else DESCEND

    def combine(node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, EXTREMA):
            larger = isinstance(node, MaxExpression)
            kind, listed = MaxExpression if larger else MinExpression, []
            for original, argument in zip(node.args, arguments, strict=True):
                listed += candidates[id(original)] if isinstance(original, kind) else [argument]
            candidates[id(node)] = listed
            result = _extreme_of(listed, larger, write_pair)
        elif all(new is old for new, old in zip(arguments, node.args, strict=True)):
            result = node
        elif node.is_named_expression_type():
            result = arguments[0]
        else:
            result = node.create_node_with_local_data(tuple(arguments))
        rewritten[id(node)] = result
        return result

    return walk(expression, before, combine)


def _extreme_of(arguments: Sequence[Any], larger: bool, write_pair: PairWriter) -> Any:
    """Return the extreme of expressions. Those with no free variable become one number."""
    moving = [argument for argument in arguments if not nodes.is_fixed(argument)]
    numbers = [value(argument) for argument in arguments if nodes.is_fixed(argument)]
    if numbers:
        limit = max(numbers) if larger else min(numbers)
        if not moving or limit != (-math.inf if larger else math.inf):
            moving.append(limit)
    return _in_pairs(moving, larger, write_pair)


def _in_pairs(arguments: Sequence[Any], larger: bool, write_pair: PairWriter) -> Any:
    """Pair them as in a tournament. A pair repeats its arguments, so a chain would be huge."""
    if len(arguments) == 1:
        return arguments[0]
    middle = len(arguments) // 2
    first = _in_pairs(arguments[:middle], larger, write_pair)
    second = _in_pairs(arguments[middle:], larger, write_pair)
    return write_pair(first, second, larger)
