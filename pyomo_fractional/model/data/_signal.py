"""One rule as a function of time: the numbers that it writes into its expression."""

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.expr import Expr_ifExpression, is_fixed, native_numeric_types, native_types
from pyomo.environ import value

from ...numerics._arrays import Floats
from ...numerics._singularities import singular_points
from ...pyomo_support._evaluation import value_or_nan
from ...pyomo_support._walker import DESCEND, SKIP, walk
from ._labels import Label, Time

_SAMPLES = 1024  # of a rule that computes with the time
_MOST_COMPARED = 20_000
Rule = Callable[[Any], Any]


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
            rule(Label(point, point, self._limits))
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
            self.times = first + (last - first) * (np.arange(_SAMPLES) + 0.3819) / _SAMPLES
        edges = np.array([first, *compared, last])
        times = np.append(self.times, (edges[:-1] + edges[1:]) / 2 if compared else [])
        readings = [self._read(time) for time in times.tolist()]
        self._choose_mixtures(readings)
        self.values = np.array([self._mixed(*reading) for reading in readings[: self.times.size]])
        found = [time for time in compared if self._is_singular(time)]
        if self.times.size and np.ptp(self.values):
            slope = np.median(np.abs(np.diff(self.values))) * _SAMPLES / (last - first)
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
                    self._rule(Label(middle, self._point, self._limits))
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
            result = self._rule(Time(float(time), self._point, self._limits))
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
