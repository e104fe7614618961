"""Find what a rule's numbers depend on, by running it and watching what it reads."""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base import SetData
from pyomo.core.expr import ExpressionBase, NumericValue
from pyomo.environ import Component

from ...pyomo_support._hierarchy import join_index, split_index
from ...pyomo_support._patches import watching_reads
from ...pyomo_support._threads import quiet_pyomo
from ._kinds import BlockRule, ExpressionRule, Rule
from ._patterns import Pattern, pattern_of
from ._real_time import Comparison, RealTime, Shift, StandIn


def values_read_by(rule: Rule) -> list[Component]:
    """Return the Params, Vars and Expressions whose values a rule reads.

    A rule that only puts one of those into its expression does not read it.
    """
    key = _reads_key(rule)
    if key not in _traces(rule):
        with noting_reads(rule):
            for index in rule.indices():
                with suppress(Exception):  # It need not suit points that it never had.
                    rule.run(index)
    return list(_traces(rule)[key])


@contextmanager
def noting_reads(rule: Rule) -> Iterator[None]:
    """Add the values that the body reads to those which a rule is known to read."""
    with watching_reads() as read:
        yield
    known = _traces(rule).setdefault(_reads_key(rule), ComponentSet())
    known.update(component for component in read if component.model() is not None)


def _reads_key(rule: Rule) -> tuple[Any, ...]:
    # On a finer mesh, or once a Var is fixed, a rule can take a branch that it never took before.
    return rule.role, "values", len(rule.indices())


@dataclass(frozen=True)
class TimeUse:
    """What a rule does with the time, other than to index and to test for an end of the set.

    Attributes
    ----------
    matters
        Whether its numbers may depend on the time.
    doubt
        Why it has no clear meaning at the real time, if it has none.
    """

    matters: bool
    doubt: str | None = None


def time_use(rule: Rule) -> TimeUse:
    """Return how a rule uses the time. That is traced once, so call it before the rule is moved."""
    traces, key = _traces(rule), (rule.role, "time")
    if key not in traces:
        if rule.position is None or not rule.indices():
            return TimeUse(False)
        traces[key] = _traced_time_use(rule)
    return traces[key]


def needs_a_number(run: Callable[[Any], Any], time: SetData, point: float) -> bool:
    """Whether a function of time does more with a point than to index, and to test for an end."""
    ends, comparisons = (time.first(), time.last()), list[tuple[Comparison, Any]]()
    try:
        result = run(_Point(point, comparisons))
    except Exception:
        return True
    return holds_a(_Point, result) or any(limit not in ends for _, limit in comparisons)


def holds_a(kind: type, result: Any) -> bool:
    """Whether a rule's result has a probe in it. Pyomo builds some nodes without a look at it."""
    waiting = list(result) if type(result) is tuple else [result]
    while waiting:
        node = waiting.pop()
        if isinstance(node, kind) or node is NotImplemented:  # as `inequality` returns for one
            return True
        if isinstance(node, ExpressionBase):
            waiting += node.args
    return False


def _traces(rule: Rule) -> dict[Any, Any]:
    """Return what is known of a component's rules. Running them all costs as much as a build."""
    known = rule.time.model().private_data(__name__).setdefault("traces", ComponentMap())
    return known.setdefault(rule.component, {})


def _traced_time_use(rule: Rule) -> TimeUse:
    ends = Shift(0.0, (rule.time.first(), rule.time.last()))
    position, comparisons = rule.position or 0, list[tuple[Comparison, Any]]()
    computes = False
    for index in _one_index_for_each_branch(rule):
        point, rest = split_index(index, position)
        # The point itself comes first, so that no Param makes a member under a stand-in.
        expected = _numbers(rule, index)
        if expected is None:
            continue
        # This probe is a working number, so the rule runs to its end and shows every comparison.
        comparing = RealTime(_Point(point, comparisons, is_number=True), ends)
        _numbers(rule, join_index(comparing, rest, position))
        # This one makes any arithmetic fail, which Pyomo would log inside a Block's rule.
        with quiet_pyomo():
            if _numbers(rule, join_index(_Point(point, []), rest, position)) != expected:
                computes = True

    limits = [limit for test, limit in comparisons if not ends.tests_an_end(test, limit)]
    if not (computes or limits):
        return TimeUse(False)
    looks_ahead = any(limit > rule.time.last() for limit in limits)
    if not looks_ahead and _only_selects_variables(rule):
        return TimeUse(False)
    return TimeUse(True, _doubt(rule, comparisons))


def _one_index_for_each_branch(rule: Rule) -> list[Any]:
    """Return the indices at the two ends and at one inner point.

    Those suffice, since a rule can treat two inner points differently only by using the time.
    """
    position, indices = rule.position or 0, rule.indices()
    points = sorted({split_index(index, position)[0] for index in indices})
    chosen = {points[0], points[len(points) // 2], points[-1]}
    return [index for index in indices if split_index(index, position)[0] in chosen]


def _numbers(rule: Rule, index: Any) -> tuple[Any, ...] | None:
    """Return the numbers in what a rule gives, and the size of its form, or None if it fails."""
    try:
        pattern = pattern_of(rule.run(index), rule.time)
    except Exception:
        return None
    return pattern.numbers, len(pattern.form)


def _only_selects_variables(rule: Rule) -> bool:
    """Whether the time merely picks variables, as the held move ``moves[ceil(t)]`` does.

    Fixed variables do not count, since to pick among those is to pick among numbers.
    """
    numbers, selections = defaultdict(set), defaultdict(set)
    for point, rest, pattern in _inner_patterns(rule):
        numbers[rest].add(pattern.numbers)
        selections[rest].add(pattern.variables_not_at(point))
    same_numbers = all(len(found) == 1 for found in numbers.values())
    return same_numbers and any(len(found) > 1 for found in selections.values())


def _inner_patterns(rule: Rule) -> list[tuple[float, tuple[Any, ...], Pattern]]:
    """Return each index between the ends, as its point and its rest, with what the rule gives."""
    patterns = []
    for index in [] if isinstance(rule, BlockRule) else rule.indices():
        point, rest = split_index(index, rule.position or 0)
        if rule.time.first() < point < rule.time.last():
            with suppress(Exception):  # It need not suit points that it never had.
                patterns.append((point, rest, pattern_of(rule.run(index), rule.time)))
    return patterns


def _doubt(rule: Rule, comparisons: list[tuple[Comparison, Any]]) -> str | None:
    """Say why a rule that uses the time could be misread at the real time, if it could."""
    ends = {rule.time.first(), rule.time.last()}
    if any(pattern.times - {point} - ends for point, _, pattern in _inner_patterns(rule)):
        return (
            "It also joins different points of the set, whose distance would no longer be the "
            "difference of their times. Put what depends on the time in an Expression of its own."
        )
    last = rule.time.last()
    if any(limit == last and test in (operator.lt, operator.ge) for test, limit in comparisons):
        at_end = [i for i in rule.indices() if split_index(i, rule.position or 0)[0] == last]
        # A rule that skips the last point plainly means the end of each horizon.
        if not isinstance(rule, ExpressionRule) or any(i in rule.component for i in at_end):
            return (
                f"It compares the time with {last:g}, which could be the end of each horizon or a "
                "real time. Compare by == or != for the first, and by <= or > for the second."
            )
    return None


class _Point(StandIn):
    """A point of the set that notes its `comparisons`. Any arithmetic with it is a TypeError."""

    def __init__(
        self, point: float, comparisons: list[tuple[Comparison, Any]], is_number: bool = False
    ) -> None:
        self._point, self._comparisons, self._is_number = point, comparisons, is_number

    def __float__(self) -> float:
        if not self._is_number:
            raise TypeError("the time is used as a number")
        return float(self._point)

    def __hash__(self) -> int:
        return hash(self._point)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, NumericValue):
            raise TypeError("the time is used in a relation")
        return other is self or self._point == other

    def __bool__(self) -> bool:
        return bool(self._point)

    def _compared(self, comparison: Comparison, limit: Any) -> bool:
        if isinstance(limit, NumericValue):
            raise TypeError("the time is used in a relation")
        self._comparisons.append((comparison, float(limit)))
        return comparison(self._point, limit)
