"""Find a sum that a loop over the set wrote before there was a mesh."""

import itertools
from collections import defaultdict
from typing import Any

from pyomo.core.expr import NPV_SumExpression, RelationalExpression

from ...pyomo_support._messages import listing
from ...pyomo_support._walker import nodes_in
from ._points import Points
from ._shapes import Shapes, Term

# Two or three values with opposite signs are a difference, as in x[T] - x[0]. More are a loop.
_LONGEST_DIFFERENCE = 3
# Terms at two neighbouring points may be two targets. At this many they are a window of time.
_SHORTEST_WINDOW = 3

SUM_REMEDY = (
    "For a sum over time, use an Integral or a PeriodicMean. If those times alone are meant, give "
    "the terms a name, as in m.terms = Expression([those times], rule=...), and use "
    "sum(m.terms.values())."
)


def describe_sum(
    name: str, expression: Any, points: Points, own_time: float | None = None
) -> str | None:
    """Return the refusal for an expression that sums over the old points, at any depth.

    If a rule of time wrote it, its terms at that `own_time` are no part of a sum, as in
    ``u[t] - mean``.
    """
    shapes = Shapes(points)
    is_relation = isinstance(expression, RelationalExpression)
    waiting = list(expression.args) if is_relation else [expression]
    # A sum of a table's members may be a mere factor, which no term would show.
    waiting += [node for node in nodes_in(expression) if isinstance(node, NPV_SumExpression)]
    while waiting:
        by_form = defaultdict(list)
        for term in shapes.terms(waiting.pop()):
            earliest, latest = term.shape.span
            if term.shape.form is not None and latest != own_time:
                by_form[term.shape.form].append(term)
            if earliest < latest:
                waiting.extend(term.node.args)
        for terms in by_form.values():
            if _is_loop(terms, points):
                return (
                    f"{name}: it sums over the points that '{points.time.name}' had before there "
                    f"was a mesh ({listing(points.old, 4)}), so it would miss every time between "
                    f"them. {SUM_REMEDY}"
                )
    return None


def _is_loop(terms: list[Term], points: Points) -> bool:
    """Whether terms of one form run over the old points, and are no misfit to readings there."""
    data_at = defaultdict(set)
    for term in terms:
        data_at[term.shape.span[-1]].add(term.shape.data)
    if len(data_at) < 2 or not data_at.keys() <= points.old_set:
        return False
    has_readings = len({frozenset(data) for data in data_at.values()}) > 1
    if has_readings and not points.had_only_ends:
        return False
    if len(data_at) > _LONGEST_DIFFERENCE:
        return _runs_over(set(data_at), points)
    added = {term.shape.span[-1] for term in terms if not term.weight < 0}
    subtracted = {term.shape.span[-1] for term in terms if not term.weight > 0}
    return _runs_over(added, points) or _runs_over(subtracted, points)


def _runs_over(times: set[float], points: Points) -> bool:
    """Whether the times have every old point but perhaps an end, or a window of them."""
    if not points.gaps_within(times):
        return False
    runs = itertools.groupby(points.old, times.__contains__)
    longest = max(len(list(run)) for is_summed, run in runs if is_summed)
    return longest >= min(len(points.old) - 1, _SHORTEST_WINDOW)
