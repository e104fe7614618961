"""Run the user's rules at a time that is no node.

Each runs with a stand-in time, which as an index names one `anchor` node. So it gives that time's
numbers, in the anchor's variables.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

from pyomo.core.base import BlockData, ExpressionData, ParamData, VarData
from pyomo.core.base.component import ComponentData
from pyomo.core.expr import RangedExpression
from pyomo.environ import Block, ComponentUID, Constraint, Expression

from ...components.rules._kinds import (
    BlockRule,
    ExpressionRule,
    Rule,
    as_relation,
    rules_of,
)
from ...components.rules._read_data import FunctionOfTime, ReadData
from ...components.rules._stand_in import StandInTime
from ...components.rules._tracing import needs_a_number, time_use
from ...numerics._arrays import Flags
from ...pyomo_support._folding import Folding
from ...pyomo_support._hierarchy import lineage, split_index
from ...pyomo_support._walker import nodes_in
from ._symbols import NodeFolder, Symbols

_CHECKED = 8  # of the members that a stand-in time does not reproduce, which are built again


class RuleAlong(NamedTuple):
    """A rule along one trajectory, which has the other indices `rest`."""

    rule: Rule
    rest: tuple[Any, ...]

    def index_at(self, time: Any) -> Any:
        return self.rule.index_at(time, self.rest)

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
        self._functions: dict[RuleAlong, FunctionOfTime] = {}
        self._needs_time: dict[RuleAlong, bool] = {}

    @cached_property
    def _indexed_by_time(self) -> list[Rule]:
        rules = rules_of(self._system.block.model(), self._system.time)
        return [rule for rule in rules if rule.position is not None]

    @cached_property
    def _by_component(self) -> dict[int, list[Rule]]:
        rules: dict[int, list[Rule]] = {}
        for rule in self._indexed_by_time:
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

        return needs_a_number(self.function(source), self._system.time, self.point)

    def timed_parts(self, expression: Any) -> list[RuleAlong]:
        """Return the rules of an expression's named parts, where their numbers depend on the time.

        Those are its Expressions, and the Params and Expressions of Blocks that time indexes.
        """
        if not self._has_named_parts:
            return []
        parts = (n for n in nodes_in(expression) if isinstance(n, (ExpressionData, ParamData)))
        return [source for source in map(self.timed_source, parts) if source is not None]

    def timed_source(self, member: ComponentData) -> RuleAlong | None:
        """Return an Expression's rule, or that of a Block around a member, if it uses the time."""
        sources = [s for s in self.sources(member) if isinstance(s.rule, ExpressionRule)]
        is_now = bool(sources) and sources[0].index_at(self.point) == member.index()
        enclosing = None if sources else self.enclosing(member)
        if enclosing is not None:
            sources, block = [enclosing[0]], enclosing[1]
            is_now = sources[0].index_at(self.point) == block.index()
        return sources[0] if is_now and self.needs_time(sources[0]) else None

    @cached_property
    def has_timed_blocks(self) -> bool:
        blocks = (rule for rule in self._indexed_by_time if isinstance(rule, BlockRule))
        return any(time_use(rule).matters for rule in blocks)

    @cached_property
    def _has_named_parts(self) -> bool:
        return any(rule.component.ctype in (Expression, Block) for rule in self._indexed_by_time)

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

    def function(self, source: RuleAlong) -> FunctionOfTime:
        """Return a rule as a function of a stand-in time, with the data that it reads."""
        if source not in self._functions:
            self._functions[source] = self._read_data.followed(source.run)
        return self._functions[source]

    @cached_property
    def _read_data(self) -> ReadData:
        return ReadData(self._indexed_by_time, self._system.time, self.point)

    def folder_at(self, time: float) -> TimeFolder:
        """Return a folder for what the rules give at that time."""
        return TimeFolder(self, StandInTime(time, self.point))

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
                    return partial(self._value_at, self.function(source))
        in_block = None if self.sources(members[-1]) else self.timed_source(members[self.anchor])
        if in_block is not None:
            run = partial(_value_in_block, in_block, members[self.anchor], self.point)
            with suppress(Exception):
                if all(run(label) == read(member) for label, member in pairs):
                    return partial(self._value_at, run)
        return None

    def of_limits(self) -> list[RuleAlong]:
        """Return the rules of the active constraints, and those of the bounds of free variables.

        The equalities that hold at most nodes are left out.
        """
        sources = []
        for rule in self._indexed_by_time:
            component = rule.component
            is_limit = rule.role == "bounds" or component.ctype is Constraint
            if is_limit and all(
                part.active for part in (component, *lineage(component.parent_block()))
            ):
                sources += [RuleAlong(rule, rest) for rest in rule.courses()]
        return list(filter(self._applies, sources))

    def _applies(self, source: RuleAlong) -> bool:
        """Whether a rule still sets a limit, judged by its member at the anchor."""
        index, component = source.index_at(self.point), source.rule.component
        if index not in component:
            return component.ctype is Constraint  # Its rule skips the anchor.
        member = component[index]
        if source.rule.role == "bounds":
            return not member.fixed
        is_equation = member.equality and len(component) >= len(component.index_set()) / 2
        return member.active and not is_equation

    def relation(self, source: RuleAlong, time: float) -> Any:
        """Return the relation that the rule of a constraint or of bounds gives, or else None."""
        index = source.index_at(self.point)
        if source.rule.is_overwritten(index):
            return None
        result = self.function(source)(StandInTime(time, self.point))
        if source.rule.role != "bounds":
            return as_relation(result)
        lower = -math.inf if result[0] is None else result[0]
        upper = math.inf if result[1] is None else result[1]
        return RangedExpression((lower, source.rule.component[index], upper), (False, False))

    def _value_at(self, run: FunctionOfTime, time: float) -> float:
        try:
            return float(run(StandInTime(time, self.point)))
        except Exception:  # A rule need not be defined between the nodes.
            return math.nan


@contextmanager
def _built_again(
    source: RuleAlong, member: ComponentData, point: Any, time: Any
) -> Iterator[tuple[BlockData, Any]]:
    """Yield a Block as its rule fills it at a time, and there a `member` of that at the `point`."""
    assert isinstance(source.rule, BlockRule)
    block = source.rule.component[source.index_at(point)]
    with source.rule.trial(source.index_at(time)) as trial:
        yield trial, ComponentUID(member, context=block).find_component_on(trial)


def _value_in_block(source: RuleAlong, member: ComponentData, point: Any, time: Any) -> float:
    with _built_again(source, member, point, time) as (_, counterpart):
        return counterpart.value


class TimeFolder(NodeFolder):
    """Folds what a rule gives at a stand-in `time`, with each named Expression at that time too."""

    def __init__(self, rules: TimeRules, time: StandInTime) -> None:
        super().__init__(rules.symbols, rules.anchor)
        self._rules, self.time = rules, time
        self._trials: dict[int, tuple[BlockData, BlockData]] = {}
        self._contents: dict[int, Any] = {}  # what the rule of each named Expression gives

    def signature(self, sides: Sequence[Any]) -> tuple[Hashable, list[float]] | None:
        # What a Block's rule declares lasts only while it is folded.
        if self._rules.has_timed_blocks:
            return None
        try:
            return super().signature(sides)
        except Exception:  # A named Expression's rule need not be defined at this time.
            return None

    def contents(self, named: Any) -> Any:
        source = self._rules.timed_source(named)
        if source is not None and id(named) not in self._contents:
            self._contents[id(named)] = self._rules.function(source)(self.time)
        return self._contents[id(named)] if source else super().contents(named)

    def named(self, expression: Any) -> Folding | None:
        source = self._rules.timed_source(expression)
        if source is None:
            return super().named(expression)
        if isinstance(source.rule, BlockRule):
            with self.in_block(source, expression) as counterpart:
                return self.part(counterpart.arg(0))
        return self._known.setdefault(id(expression), self.part(self.contents(expression)))

    def datum(self, node: Any) -> Folding | None:
        source = self._rules.timed_source(node) if isinstance(node, ParamData) else None
        if source is None:
            return super().datum(node)
        return float(_value_in_block(source, node, self._rules.point, self.time))

    @contextmanager
    def in_block(self, source: RuleAlong, member: ComponentData) -> Iterator[Any]:
        """Yield what a Block's rule declares at this time in the place of an anchor's `member`."""
        point = self._rules.point
        with _built_again(source, member, point, self.time) as (trial, counterpart):
            self._trials[id(trial)] = trial, source.rule.component[source.index_at(point)]
            yield counterpart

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
