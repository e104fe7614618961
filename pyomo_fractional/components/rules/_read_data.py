"""Let a rule that takes plain numbers from time-indexed data have those of a stand-in time.

As an index, a stand-in names one point. So ``value(m.table[t])``, or ``m.p[t]`` for an immutable
Param, would give that point's number at every time. While such a rule runs, the members at the
point hold the numbers of the stand-in's time instead.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

from pyomo.core.base import SetData
from pyomo.environ import Component, Expression, Param

from ...numerics._tabulation import Table
from ...pyomo_support._patches import watching_reads
from ...pyomo_support._private import stored_value
from ..data._tabulated import table_of
from ..sets._calendar import dated_params
from ._block_numbers import BlockNumbers, Cell, cell_of, cells_in
from ._kinds import BlockRule, BoundsRule, Rule
from ._tracing import holds_a, needs_a_number, time_use

# A longer table has an edge at each of so many rows that little can hide between them.
_MOST_ROWS = 500

FunctionOfTime = Callable[[Any], Any]


class _Datum(NamedTuple):
    """A `cell` of the model at the point, and the `function` that gives it its content."""

    cell: Cell
    function: FunctionOfTime


class _Unusable:
    """What no rule can compute with, compare or test."""

    def __bool__(self) -> NoReturn:
        raise TypeError("this stands for a number")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("this stands for a number")


class ReadData:
    """The tables and the `rules` along a set, for stand-ins that name its inner `point`."""

    def __init__(self, rules: Sequence[Rule], time: SetData, point: Any) -> None:
        self._time, self._point = time, point
        self._rules = [rule for rule in rules if _gives_data(rule)]
        self._data: dict[int, list[_Datum]] = {}
        self._unwatched: list[_Datum] = []  # the attributes and immutable Params of Blocks
        self._blocks = [r for r in rules if isinstance(r, BlockRule) and time_use(r).matters]
        for rule in self._blocks:
            for rest in rule.courses():
                with suppress(Exception):  # It may have no member at the point.
                    self._add_block(rule.component, BlockNumbers(rule, rest))

    def _add_block(self, blocks: Component, numbers: BlockNumbers) -> None:
        """Note the numbers on the Block at the point, unless the user has changed them."""
        index = numbers.index_at(self._point)
        for key, cell in cells_in(blocks[index]).items() if index in blocks else ():
            datum, owner = _Datum(cell, partial(numbers.number, key)), cell.component
            with suppress(KeyError):
                if datum.function(self._point) != cell.read():
                    continue
                if owner is None or (owner.ctype is Param and not owner.mutable):
                    self._unwatched.append(datum)
                else:
                    self._data.setdefault(id(owner), []).append(datum)

    def followed(self, run: FunctionOfTime) -> FunctionOfTime:
        """Return a rule as a function of time, with whatever data it reads at that time too."""
        if not (self._rules or self._tables or self._blocks):
            return run
        with watching_reads(contents=True) as read, suppress(Exception):
            run(self._point)
        data = [datum for component in read for datum in self._data_of(component)]
        if self._immutable and self._fails_without(run, self._immutable):
            data += self._immutable
        return partial(_run_with, run, data) if data else run

    @cached_property
    def _tables(self) -> dict[int, Table]:
        """Those that change between their edges, by the id of the Param."""
        tables = {id(param): table_of(param) for param in dated_params(self._time)}
        return {
            key: table
            for key, table in tables.items()
            if table is not None and table.degree and table.times.size <= _MOST_ROWS
        }

    @cached_property
    def _immutable(self) -> list[_Datum]:
        """Pyomo hands out these numbers without a call that could be watched."""
        self._immutable = self._unwatched  # for as long as the Params' own rules are tried
        params = (rule.component for rule in self._rules if rule.role == "rule")
        for param in [p for p in params if isinstance(p, Param) and not p.mutable]:
            self._immutable = self._immutable + self._data_of(param)
        return self._immutable

    def _fails_without(self, run: FunctionOfTime, data: list[_Datum]) -> bool:
        """Whether a rule uses any of those numbers."""
        try:
            with _holding(data, [_Unusable()] * len(data)):
                return holds_a(_Unusable, run(self._point))
        except Exception:
            return True

    def _data_of(self, component: Component) -> list[_Datum]:
        """Return a component's members at the point, if their numbers follow the time."""
        if id(component) not in self._data:
            self._data[id(component)] = []  # A rule may read another member of its own component.
            if id(component) in self._tables:
                function = partial(_table_at, self._tables[id(component)])
                data = [_Datum(cell_of(component, self._point), function)]
            else:
                rules = (rule for rule in self._rules if rule.component is component)
                data = [datum for rule in rules for datum in self._ruled(rule)]
            self._data[id(component)] = data
        return self._data[id(component)]

    def _ruled(self, rule: Rule) -> Iterator[_Datum]:
        for rest, run in zip(rule.courses(), rule.functions_of_time(), strict=True):
            index = rule.index_at(self._point, rest)
            with suppress(Exception):  # It may have no member there.
                if _holds_its_result(rule, index):
                    function = self.followed(run)
                    if needs_a_number(function, self._time, self._point):
                        yield _Datum(cell_of(rule.component, index), function)


def _gives_data(rule: Rule) -> bool:
    if rule.position is None or isinstance(rule, (BlockRule, BoundsRule)):
        return False
    if rule.role == "initialize":
        return any(member.fixed for member in rule.component.values())
    return rule.component.ctype in (Param, Expression)


def _holds_its_result(rule: Rule, index: Any) -> bool:
    """Whether a member has what its rule gives. One that draws random numbers has not."""
    if rule.component.ctype is Expression:
        return not rule.is_overwritten(index)
    return bool(stored_value(rule.component, index) == rule.run(index))


def _run_with(run: FunctionOfTime, data: list[_Datum], time: Any) -> Any:
    contents = []
    for datum in data:
        try:
            contents.append(datum.function(time))
        except (TypeError, LookupError):  # It takes no stand-in, as where the time indexes a list.
            if not isinstance(time, float):
                raise  # This probe is meant to fail wherever a number is needed.
            contents.append(datum.cell.read())
    with _holding(data, contents):
        return run(time)


@contextmanager
def _holding(data: list[_Datum], contents: list[Any]) -> Iterator[None]:
    stored = [datum.cell.read() for datum in data]
    try:
        for datum, content in zip(data, contents, strict=True):
            datum.cell.write(content)
        yield
    finally:
        for datum, content in zip(data, stored, strict=True):
            datum.cell.write(content)


def _table_at(table: Table, time: Any) -> Any:
    """Return a table's value by plain arithmetic, so that a traced time stays traced."""
    place = bisect.bisect_left(table.times.tolist(), time)
    since, total = time - float(table.times[max(place - 1, 0)]), 0.0
    for coefficient in table.coefficients(place)[::-1]:
        total = total * since + coefficient
    return total
