"""Find what a rule's numbers depend on, by running it and watching what it reads."""

from __future__ import annotations

import operator
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base import SetData
from pyomo.core.expr import NumericValue
from pyomo.environ import Param

from ...pyomo_support._hierarchy import EVERYWHERE, follows, join_index, split_index
from ...pyomo_support._patches import watching_reads
from ._kinds import BlockRule, ExpressionRule, Rule
from ._patterns import Pattern, pattern_of
from ._real_time import Comparison, RealTime, Shift, StandIn


def data_read_by(rules: list[Rule], time: SetData) -> list[tuple[Rule, list[Param]]]:
    """Return each rule with the mutable Params along time whose values it reads.

    A rule that only puts such a Param into its expression does not read it.
    """
    # On a finer mesh, or once a Var is fixed, a rule can take a branch that it never took before.
    keys = [(rule.role, "data", len(rule.indices())) for rule in rules]
    unknown = [(r, key) for r, key in zip(rules, keys, strict=True) if key not in _traces(r)]
    if unknown:
        params = time.model().component_objects(Param, descend_into=EVERYWHERE)
        data = [param for param in params if param.mutable and follows(param, time)]
        with watching_reads(data) as read:
            for rule, key in unknown:
                read.clear()
                for index in rule.indices():
                    with suppress(Exception):  # It need not suit points that it never had.
                        rule.run(index)
                _traces(rule)[key] = list(read)
    return [(rule, _traces(rule)[key]) for rule, key in zip(rules, keys, strict=True)]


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
        try:
            rule.run(index)  # A Param's missing member must not be stored under a stand-in.
        except Exception:
            continue
        number = RealTime(_Point(point, comparisons, is_number=True), ends)
        with suppress(Exception):
            rule.run(join_index(number, rest, position))
        # Pyomo would log the failure of each component in a Block, so its members are compared.
        if not isinstance(rule, BlockRule):
            computes |= _computes_with(rule, _Point(point, comparisons), rest)

    limits = [limit for test, limit in comparisons if not ends.tests_an_end(test, limit)]
    if not (computes or limits):
        return TimeUse(False)
    looks_ahead = any(limit > rule.time.last() for limit in limits)
    if not looks_ahead and _only_selects_variables(rule):
        return TimeUse(False)
    return TimeUse(True, _doubt(rule, comparisons))


def _one_index_for_each_branch(rule: Rule) -> list[Any]:
    """Return those at the ends and at one inner point. To tell others apart, a rule needs time."""
    position, indices = rule.position or 0, rule.indices()
    points = sorted({split_index(index, position)[0] for index in indices})
    chosen = {points[0], points[len(points) // 2], points[-1]}
    return [index for index in indices if split_index(index, position)[0] in chosen]


def _computes_with(rule: Rule, point: _Point, rest: tuple[Any, ...]) -> bool:
    """Whether a rule needs the time as a number, which this `point` refuses to be."""
    try:
        index = join_index(point, rest, rule.position or 0)
        result = rule.function(rule.component.parent_block(), index)
    except Exception:
        return True
    parts = result if type(result) is tuple else (result,)
    return any(part is point for part in parts)


def _only_selects_variables(rule: Rule) -> bool:
    """Whether the time merely picks variables, as the held move ``moves[ceil(t)]`` does."""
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
            with suppress(Exception):  # A Skip has no pattern.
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
                f"real time. Write t == {last:g} for the first, or t <= {last:g} for the second."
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
