"""Run the user's rules at a time that is no node.

Each runs with a stand-in time, which as an index names one `anchor` node. So it gives that time's
numbers, in the anchor's variables.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

from pyomo.core.base import BlockData, ExpressionData, VarData
from pyomo.core.base.component import ComponentData
from pyomo.environ import ComponentUID, Expression, Param

from ...components.rules._kinds import (
    BlockRule,
    ExpressionRule,
    ParamRule,
    Rule,
    rules_of,
)
from ...components.rules._stand_in import StandInTime
from ...components.rules._tracing import needs_a_number, time_use
from ...numerics._arrays import Flags
from ...pyomo_support._folding import Folding
from ...pyomo_support._hierarchy import join_index, lineage, split_index
from ...pyomo_support._private import overwrite_value
from ...pyomo_support._walker import nodes_in
from ._symbols import NodeFolder, Symbols

_CHECKED = 8  # of the members that a stand-in time does not reproduce, which are built again


class RuleAlong(NamedTuple):
    """A rule along one trajectory, which has the other indices `rest`."""

    rule: Rule
    rest: tuple[Any, ...]

    def index_at(self, time: Any) -> Any:
        return join_index(time, self.rest, self.rule.position or 0)

    def run(self, time: Any) -> Any:
        return self.rule.run(self.index_at(time))


class TimeRules:
    """The rules along one set."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self._system = symbols, symbols.system
        self._labels = labels = self._system.discretization.labels
        # A rule is most likely to single out the ends, and round numbers.
        inner = range(max(len(labels) // 2 - 2, 1), len(labels))
        self.anchor = next((node for node in inner if labels[node] % 0.25), inner[0])
        self.point = labels[self.anchor]
        self._needs_time: dict[RuleAlong, bool] = {}

    @cached_property
    def _by_component(self) -> dict[int, list[Rule]]:
        rules: dict[int, list[Rule]] = {}
        for rule in rules_of(self._system.block.model(), self._system.time):
            if rule.position is not None:
                rules.setdefault(id(rule.component), []).append(rule)
        return rules

    def sources(self, member: ComponentData) -> list[RuleAlong]:
        """Return the rules of a member's component, along the member's trajectory."""
        rules = self._by_component.get(id(member.parent_component()), [])
        return [
            RuleAlong(rule, split_index(member.index(), rule.position or 0)[1]) for rule in rules
        ]

    def rule_of(self, total: ExpressionData) -> Rule | None:
        """Return the rule of a sum's integrand."""
        return next(iter(self._by_component.get(id(total.parent_component()), [])), None)

    def enclosing(self, member: ComponentData) -> tuple[RuleAlong, BlockData] | None:
        """Return the rule of the time-indexed Block around a member, and that Block."""
        for block in lineage(member.parent_block()):
            for source in self.sources(block):
                return source, block
        return None

    def needs_time(self, source: RuleAlong) -> bool:
        """Whether a rule's numbers may depend on the time, other than through an index."""
        if source not in self._needs_time:
            self._needs_time[source] = self._probe(source)
        return self._needs_time[source]

    def _probe(self, source: RuleAlong) -> bool:
        if isinstance(source.rule, BlockRule):
            return time_use(source.rule).matters
        try:
            source.run(self.point)  # No cache or default must keep what a stand-in gave.
        except Exception:
            return False

        def run(time: Any) -> Any:
            with self._params_restored():
                for param in self._timed_params:  # So a rule that reads one needs a number too.
                    self._set_at_anchor(param, time)
                return source.run(time)

        return needs_a_number(run, self._system.time, self.point)

    def timed_expressions(self, expression: Any) -> list[RuleAlong]:
        """Return the rules of the named Expressions in one, whose numbers depend on the time."""
        if not self._has_expression_rules:
            return []
        named = (node for node in nodes_in(expression) if isinstance(node, ExpressionData))
        sources = (source for member in named for source in self.sources(member))
        return [s for s in sources if isinstance(s.rule, ExpressionRule) and self.needs_time(s)]

    @cached_property
    def _has_expression_rules(self) -> bool:
        rules = (rule for listed in self._by_component.values() for rule in listed)
        return any(rule.component.ctype is Expression for rule in rules)

    def is_in_force(self, source: RuleAlong, doubted: Flags) -> bool:
        """Whether a Constraint or an Expression holds what its rule gives at those nodes."""
        rule = source.rule
        if not isinstance(rule, ExpressionRule):
            return True
        labels = list(itertools.compress(self._labels[self._system.weighted], doubted))
        indices = map(source.index_at, spread(labels))
        try:
            return all(rule.is_stored(index, rule.expression(index)) for index in indices)
        except Exception:
            return False

    @cached_property
    def _timed_params(self) -> list[RuleAlong]:
        """The immutable Params whose rules use the time. Other rules take their plain numbers."""
        timed = []
        for rule in (rule for listed in self._by_component.values() for rule in listed):
            param = rule.component
            if type(rule) is ParamRule and isinstance(param, Param) and not param.mutable:
                position = rule.position or 0
                rests = dict.fromkeys(split_index(i, position)[1] for i in param.sparse_keys())
                sources = (RuleAlong(rule, rest) for rest in rests)
                timed += [source for source in sources if self._follows_time(source)]
        return timed

    def _follows_time(self, source: RuleAlong) -> bool:
        try:
            is_pure = source.run(self.point) == source.rule.component[source.index_at(self.point)]
        except Exception:
            return False
        return bool(is_pure) and needs_a_number(source.run, self._system.time, self.point)

    @contextmanager
    def _params_restored(self) -> Iterator[None]:
        """Give the timed Params their own numbers at the anchor again afterwards."""
        stored = [param.rule.component[param.index_at(self.point)] for param in self._timed_params]
        try:
            yield
        finally:
            for param, number in zip(self._timed_params, stored, strict=True):
                self._set_at_anchor(param, number)

    def _set_at_anchor(self, param: RuleAlong, number: Any) -> None:
        overwrite_value(param.rule.component, param.index_at(self.point), number)

    @contextmanager
    def at(self, time: float) -> Iterator[TimeFolder]:
        """Yield a folder for what the rules give at that time."""
        stand_in = StandInTime(time, self.point)
        if not self._timed_params:
            yield TimeFolder(self, stand_in)
            return
        with self._params_restored():
            for source in self._timed_params:  # in their order, since one may read another
                with suppress(Exception):  # such as a list that it indexes by the time
                    self._set_at_anchor(source, source.run(stand_in))
            yield TimeFolder(self, stand_in)

    def value_rule(
        self, members: list[Any], read: Callable[[Any], float]
    ) -> Callable[[float], float] | None:
        """Return the rule that gave a Param or a fixed Var its values, if that uses the time."""
        labels = self._labels[self._system.weighted]
        pairs = list(zip(labels, members[self._system.weighted], strict=True))
        for source in self.sources(members[-1]):
            if source.rule.role == "bounds" or not self.needs_time(source):
                continue
            with suppress(Exception):
                if all(source.run(label) == read(member) for label, member in pairs):
                    return partial(self._value_at, source)
        return None

    def _value_at(self, source: RuleAlong, time: float) -> float:
        try:
            with self.at(time) as folder:
                return float(source.run(folder.time))
        except Exception:  # A rule need not be defined between the nodes.
            return float("nan")


class TimeFolder(NodeFolder):
    """Folds what a rule gives at a stand-in `time`, with each named Expression at that time too."""

    def __init__(self, rules: TimeRules, time: StandInTime) -> None:
        super().__init__(rules.symbols, rules.anchor)
        self._rules, self.time = rules, time
        self._trials: dict[int, tuple[BlockData, BlockData]] = {}

    def named(self, expression: Any) -> Folding | None:
        for source in self._rules.sources(expression):
            is_now = source.index_at(self._rules.point) == expression.index()
            if (
                isinstance(source.rule, ExpressionRule)
                and is_now
                and self._rules.needs_time(source)
            ):
                return self.part(source.run(self.time))
        return super().named(expression)

    @contextmanager
    def in_block(self, source: RuleAlong, member: ComponentData, block: BlockData) -> Iterator[Any]:
        """Yield what a Block's rule declares at this time in the place of a `member` of `block`."""
        assert isinstance(source.rule, BlockRule)
        at_anchor = source.rule.component[source.index_at(self._rules.point)]
        with source.rule.trial(source.index_at(self.time)) as trial:
            self._trials[id(trial)] = trial, at_anchor
            yield ComponentUID(member, context=block).find_component_on(trial).expr

    def variable(self, variable: VarData) -> Folding:
        for block in lineage(variable.parent_block()) if self._trials else ():
            if id(block) in self._trials:
                trial, at_anchor = self._trials[id(block)]
                counterpart = ComponentUID(variable, context=trial).find_component_on(at_anchor)
                return super().variable(counterpart)
        return super().variable(variable)


def spread(items: Sequence[Any]) -> Sequence[Any]:
    """Return a few items from all along a sequence."""
    return items[:: -(-len(items) // _CHECKED)]
