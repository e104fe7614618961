"""A model's data as functions of time: the numbers that its rules write into their expressions.

A rule is called with a time that Pyomo's indices take for one of the set's points. So it runs at
any time, and the model gains no member.
"""

import bisect
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.base import BlockData, SetData
from pyomo.core.base.block import IndexedBlock
from pyomo.core.expr import Expr_ifExpression, is_fixed, native_numeric_types, native_types
from pyomo.environ import Block, Component, Constraint, Expression, Param, value

from ..components._mean import integrand_rule, quadratures, summed_set
from ..numerics._arrays import Floats, sums_at
from ..numerics._grid import Grid, Shape, Truncation
from ..numerics._singularities import singular_points
from ..pyomo_support._evaluation import value_or_nan
from ..pyomo_support._hierarchy import (
    EVERYWHERE,
    VARIABLES,
    GeneratedBlock,
    as_tuple,
    follows,
    index_sets,
    join_index,
    position_of,
    split_index,
    temporary,
)
from ..pyomo_support._private import time_rules
from ..pyomo_support._walker import DESCEND, SKIP, walk

SAMPLES = 1024  # of a rule that computes with the time
_MOST_SAMPLED = 16  # of one component's other indices
_MOST_COMPARED = 20_000
Rule = Callable[[Any], Any]


class _Label:
    """A time that can only be an index, or be compared. It notes what it is compared with."""

    def __init__(self, time: float, point: float, limits: list[float]) -> None:
        self._time, self._point, self._limits = time, point, limits

    def __hash__(self) -> int:
        return hash(self._point)

    def __eq__(self, other: object) -> bool:
        return other is self or (type(other) is float and other == self._point)

    def _compared(self, relation: Callable[[Any, Any], Any], other: Any) -> Any:
        if type(other) in native_numeric_types:
            self._limits.append(other)
        return relation(self._time, other)

    def __lt__(self, other: Any) -> Any:
        return self._compared(operator.lt, other)

    def __le__(self, other: Any) -> Any:
        return self._compared(operator.le, other)

    def __gt__(self, other: Any) -> Any:
        return self._compared(operator.gt, other)

    def __ge__(self, other: Any) -> Any:
        return self._compared(operator.ge, other)


class _Time(_Label, float):
    """The same, and a number too."""

    def __new__(cls, time: float, *rest: Any) -> "_Time":
        return float.__new__(cls, time)


RegisterNumericType(_Time)  # Pyomo would do so by itself, with a warning.


class Signal:
    """One rule's data at one of its other indices, mixed into a number with a range of about 1.

    Attributes
    ----------
    computes
        Whether the rule does more with the time than to index and to compare.
    """

    def __init__(self, name: str, rule: Rule, point: float, ends: tuple[float, float]) -> None:
        self.name, self._rule, self._point, self._ends = name, rule, point, ends
        self._limits: list[float] = []
        self._mixtures: dict[Any, tuple[Floats, Floats]] = {}
        rule(point)  # A cache inside the rule must not keep another time's value under this one.
        try:
            rule(_Label(point, point, self._limits))
        except Exception:
            self.computes = True
        else:
            self.computes = False
        self.times = self.values = np.zeros(0)
        self._noise = 1e-13

    def __call__(self, time: float) -> float:
        return self._mixed(*self._read(time))

    def scan(self, densely: bool) -> list[float]:
        """Return where it jumps or turns a corner. It is first sampled, `densely` or not at all."""
        (first, last), compared = self._ends, self._compared()
        if densely and self.computes:
            self.times = first + (last - first) * (np.arange(SAMPLES) + 0.3819) / SAMPLES
        edges = np.array([first, *compared, last])
        times = np.append(self.times, (edges[:-1] + edges[1:]) / 2 if compared else [])
        readings = [self._read(time) for time in times.tolist()]
        self._choose_mixtures(readings)
        self.values = np.array([self._mixed(*reading) for reading in readings[: self.times.size]])
        found = [time for time in compared if self._is_singular(time)]
        if self.times.size and np.ptp(self.values):
            slope = np.median(np.abs(np.diff(self.values))) * SAMPLES / (last - first)
            self._noise += 4 * np.spacing(max(abs(first), abs(last))) * slope
            # The first and last windows reach to the ends.
            times, margin = self.times.copy(), 1e-9 * (last - first)
            times[[0, -1]] = first + margin, last - margin
            values = np.r_[self(times[0]), self.values[1:-1], self(times[-1])]
            points = singular_points(self, times, values, self._noise)
            found += [p for p in points if first + 2 * margin < p < last - 2 * margin]
        return found

    def changes_early(self, time: float, step: float) -> bool:
        """Whether at that time it has jumped already, from its value a step before."""
        before, near, at, after = (self(time + steps * step) for steps in (-3, -1, 0, 1))
        return bool(abs(at - near) > 100 * (abs(near - before) + abs(after - at) + self._noise))

    def wraps(self) -> bool:
        """Whether its end meets its start, with the same slope."""
        (first, last), step = self._ends, 1e-6 * (self._ends[1] - self._ends[0])
        values = [self(t) for t in (last - 3 * step, last - step, first + step, first + 3 * step)]
        return bool(np.abs(np.diff(values, 2)).max() <= self._bend(step))

    def _bend(self, step: float) -> float:
        """Return the second difference that it would have at most, were it smooth."""
        if not self.times.size:
            return 10 * self._noise
        usual = np.quantile(np.abs(np.diff(self.values, 2)), 0.9)
        return float(100 * usual * (step / (self.times[1] - self.times[0])) ** 2 + 10 * self._noise)

    def _is_singular(self, time: float) -> bool:
        step = 1e-7 * (self._ends[1] - self._ends[0])
        values = [self(time + side * step) for side in (-3, -1, 1, 3)]
        return bool(np.abs(np.diff(values, 2)).max() > self._bend(step))

    def _compared(self) -> list[float]:
        """Return the times that it is compared with. Each interval between them may add more."""
        known, waiting = list(self._ends), [self._ends] * bool(self._limits or self.computes)
        while waiting and len(known) < _MOST_COMPARED:
            (low, high), self._limits = waiting.pop(), []
            middle = (low + high) / 2
            if not self.computes:
                try:
                    self._rule(_Label(middle, self._point, self._limits))
                except Exception:
                    self.computes = True
            if self.computes:
                self._read(middle)
            if inside := sorted({float(t) for t in self._limits if low < t < high}):
                waiting += zip([low, *inside], [*inside, high], strict=True)
                place = bisect.bisect(known, low)
                known[place:place] = inside
        return known[1:-1]

    def _read(self, time: float) -> tuple[Any, list[float]]:
        """Return the form of what the rule gives, and the numbers in it."""
        form: list[Any] = []
        numbers: list[float] = []

        def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
            if type(node) in native_numeric_types or isinstance(node, float):
                numbers.append(float(node))
            elif type(node) in native_types or not hasattr(node, "is_expression_type"):
                form.append(node is None)
            elif node.is_component_type() and not node.is_parameter_type():
                form.append(node.local_name if node.index() is None else id(node))
            elif not node.is_potentially_variable():
                numbers.append(float(value_or_nan(node)))
            else:
                form.append(type(node))
                if type(node) is Expr_ifExpression and is_fixed(node.args[0]):
                    form.append(bool(value(node.args[0])))
                return DESCEND
            return SKIP

        try:
            result = self._rule(_Time(float(time), self._point, self._limits))
            for part in result if type(result) in (tuple, list) else [result]:
                walk(part, before)
        except Exception:
            return None, []
        return (*form, len(numbers)), numbers

    def _choose_mixtures(self, readings: list[tuple[Any, list[float]]]) -> None:
        tables: dict[Any, list[list[float]]] = {}
        for form, numbers in readings:
            tables.setdefault(form, []).append(numbers)
        for form, rows in tables.items():
            table = np.nan_to_num(np.array(rows), posinf=0, neginf=0)
            ranges, sizes = np.ptp(table, axis=0), np.abs(table).max(axis=0)
            varies = ranges > 1e-12 * sizes
            # No two numbers have the same weight, so their changes do not cancel.
            weights = varies / np.where(varies, ranges, 1) / np.sqrt(1 + np.arange(ranges.size))
            self._mixtures[form] = weights, table[0]
            self._noise += 4e-16 * float(weights @ sizes)
        self._levels = {form: math.pi * place for place, form in enumerate(tables)}

    def _mixed(self, form: Any, numbers: list[float]) -> float:
        if form not in self._mixtures:
            return -math.pi
        weights, origin = self._mixtures[form]
        level = self._levels[form] + float(weights @ (numbers - origin))
        return level if math.isfinite(level) else -math.pi


class Data:
    """The rules along a set. `point` is a member inside it, at which the model is expanded.

    Attributes
    ----------
    breaks
        Where the data jump or turn a corner, each with the name of a component that does.
    sampled
        The signals that vary between those.
    """

    def __init__(self, model: BlockData, time: SetData, point: float, periodic: bool) -> None:
        first, last = ends = self._ends = float(time.first()), float(time.last())
        self.breaks: dict[float, str] = {}
        self.sampled: list[Signal] = []
        step = 8 * float(np.spacing(max(abs(first), abs(last))))
        for name, rules in _rules(model, time):
            signals = []
            for rule in rules:
                with suppress(Exception):  # The expansion will say what is wrong with it.
                    signals.append(Signal(name, rule, point, ends))
            computing = [signal for signal in signals if signal.computes]
            dense = set(map(id, computing[:: -(-len(computing) // _MOST_SAMPLED) or 1]))
            for signal in signals:
                found = signal.scan(id(signal) in dense)
                self.sampled += [signal] * bool(signal.values.size and np.ptp(signal.values))
                if not (found or signal.times.size):
                    continue
                # An edge belongs to the element before it, so it needs the value from before.
                found = [t - step * signal.changes_early(t, step) for t in found]
                found += [last - step] * signal.changes_early(last, step)
                found += [first] * (periodic and not signal.wraps())
                self.breaks |= dict.fromkeys(found, name)

    def missed(self, grid: Grid) -> tuple[tuple[str, float], Truncation]:
        """Return the component whose samples a grid misses most, with the mean error, and where."""
        (first, last), widths = self._ends, grid.widths
        # A rule can give another form at a round number, as by dropping a factor of 1.
        times = first + (last - first) * np.abs(grid.fractions - 1e-11 * grid.weights)
        tables = [np.zeros((3, widths.size))]
        for signal in self.sampled:
            values = np.array([signal(time) for time in times.tolist()])
            values[: grid.weighted.start] = values[1]
            series = grid.series(values, last - first, first, Shape())
            misses = np.abs(series(signal.times) - signal.values) / signal.times.size
            owners = np.searchsorted(
                np.cumsum(widths)[:-1], (signal.times - first) / (last - first)
            )
            errors = sums_at(owners, misses, widths.size)
            tails, rates, sides = grid.truncation(values[None], np.array([False])).row(0)
            seen = errors < 30 * tails * widths
            tables.append(
                np.array([errors * widths.size, np.where(seen, rates, 0.9), sides * seen])
            )
        means = [float(table[0].mean()) for table in tables]
        names = ["", *(signal.name for signal in self.sampled)]
        return (names[int(np.argmax(means))], max(means)), Truncation.worst(tables)


def _rules(model: BlockData, time: SetData) -> Iterator[tuple[str, list[Rule]]]:
    """Yield each component's rule as functions of the time, one for each of its other indices."""
    sums = quadratures(model)
    for total in (total for total in sums if summed_set(total) is time):
        yield total.name, [integrand_rule(total, as_tuple(index)) for index in total.index_set()]
    kinds = (Block, Constraint, Expression, Param, *VARIABLES)
    for component in model.component_objects(kinds, descend_into=EVERYWHERE):
        generated = isinstance(component.parent_block(), GeneratedBlock)
        if isinstance(component, Block) and type(component) is not IndexedBlock:
            continue  # Another library builds it.
        if not follows(component, time) or (generated and component.ctype not in VARIABLES):
            continue
        sets = [time if _derives_from(s, time) else s for s in index_sets(component)]
        position = position_of(sets, time) or 0
        rests = dict.fromkeys(split_index(index, position)[1] for index in component.index_set())
        for rule in time_rules(component):
            rule = partial(_contents, component, rule) if component.ctype is Block else rule
            yield component.name, [partial(_at, rule, rest, position) for rest in rests]


def _contents(component: Component, rule: Callable[..., Any], index: Any) -> list[Any]:
    """Return what a Block's rule declares: its expressions, its Params and its fixed values."""
    with temporary(component.parent_block(), "trial", Block()) as block:
        rule(index, block)
        found = [member.expr for member in block.component_data_objects((Constraint, Expression))]
        found += [value(member) for member in block.component_data_objects(Param)]
        variables = block.component_data_objects(VARIABLES)
        return found + [n for v in variables for n in (*v.bounds, v.value if v.fixed else None)]


def _derives_from(factor: SetData, time: SetData) -> bool:
    return any(part is time for part in factor.subsets(True))


def _at(rule: Rule, rest: tuple[Any, ...], position: int, time: Any) -> Any:
    return rule(join_index(time, rest, position))
