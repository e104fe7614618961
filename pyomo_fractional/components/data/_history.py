"""What a user gives as a trajectory's values before the start."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base import SetData
from pyomo.core.expr import NumericValue
from pyomo.environ import Component, value
from pyomo.environ import units as pyomo_units

from ...numerics._arguments import real
from ...numerics._arrays import Floats
from ...numerics._feature_search import MOST_CHANGES, FeatureSearch
from ...numerics._tabulation import Table
from ...numerics._trace import Numbers
from ...numerics.radau._grading import narrowest
from ...operators._delay import History
from ...operators._quantity import Quantity
from ...pyomo_support._hierarchy import as_tuple, index_sets, position_of, split_index
from ...pyomo_support._messages import describe, listing
from ...pyomo_support._units import times
from ...pyomo_support._walker import parameters_in
from ..rules._traced import TracedFunction, final_number
from ..sets._axis import real_start
from ..sets._calendar import calendar_of
from ._rows import Rows, read_rows
from ._tabulated import table_of


def read_history(given: Any, state: Component, time: SetData) -> Any:
    """Check it, and read any table. A dict may have an entry for each of the other indices."""
    position = position_of(index_sets(state), time) or 0
    indices = () if given is None else state.index_set()
    return _read(given, list(dict.fromkeys(split_index(index, position)[1] for index in indices)))


def _read(given: Any, rests: list[tuple[Any, ...]]) -> Any:
    if isinstance(given, Mapping) and rests != [()]:
        entries = {as_tuple(key): entry for key, entry in given.items()}
        if not entries.keys().isdisjoint(rests):
            if odd := [key for key in [*rests, *entries] if (key in rests) != (key in entries)]:
                raise ValueError(
                    f"history and the state's other indices differ by {listing(odd)}. Give it an "
                    "entry for each of those. For a table, pass a Series."
                )
            return {rest: _read(entry, [()]) for rest, entry in entries.items()}
    if given is None or isinstance(given, NumericValue) or table_of(given) is not None:
        return given
    if isinstance(given, Component):
        raise TypeError(
            f"history is {describe(given)}. Pass a number, a single Param, a function or a table."
        )
    if isinstance(given, (Real, Decimal)):
        return _finite("history", given)
    return given if callable(given) else read_rows(given).distinct()


def history_of(given: Any, time: SetData, length: Quantity, shift: float, units: Any) -> History:
    """Return what `read_history` gave for one trajectory, from `shift` before the set's start."""
    if isinstance(given, float):
        return History(times(units, given))
    if isinstance(given, NumericValue):
        has_units = units is not None and str(pyomo_units.get_units(given)) != "dimensionless"
        return History(pyomo_units.convert(given, units) if has_units else times(units, given))
    if (table := table_of(given)) is not None:
        return History(function=table, breaks=table.breaks)
    first, start = float(time.first()), real_start(time, length)
    pace = length.value() / (time.last() - first)
    if not isinstance(given, Rows):
        function = TimeFunction(given, first, start, pace)
        return History(function=function, cuts=_Cuts(function, first - shift, first))
    at = placed(given, time, length)
    if shift and at[0] > first - shift + narrowest(abs(first) + shift):
        raise ValueError(
            f"history starts with {given.first}, but the delay reaches back to "
            f"{start - shift * pace:g}. Add a row for that time."
        )
    table = Table(at, given.values, "previous")
    return History(function=table, breaks=table.breaks)


def placed(rows: Rows, time: SetData, length: Quantity) -> Floats:
    """Return the real times or the dates of a history in the set's coordinate."""
    if rows.has_numbers:
        pace = length.value() / (time.last() - time.first())
        return time.first() + (rows.times - real_start(time, length)) / pace
    if not rows.has_dates or (calendar := calendar_of(time)) is None:
        raise ValueError(
            f"history starts with {rows.first}, which cannot be placed on '{time.name}'. Give it "
            "numbers for times, or dates after declaring a TabulatedParam with dates."
        )
    return calendar.times(rows.stamps)


@dataclass(frozen=True, eq=False)
class TimeFunction:
    """The user's function of real time, at times in the set's coordinate."""

    given: Callable[[float], Any]
    first: float
    start: float
    pace: float
    shift: float = 0.0

    def __call__(self, at: Floats) -> Floats:
        return np.array([self._one(time) for time in self._real(at).tolist()])

    def delayed(self, shift: float) -> TimeFunction:
        return replace(self, shift=shift)

    def search(
        self, low: float, high: float, dense: bool = False, most: int = MOST_CHANGES
    ) -> FeatureSearch:
        """Return its jumps, corners and narrow peaks between two times."""
        with np.errstate(all="ignore"):
            return FeatureSearch(TracedFunction(self._numbers), low, high, dense, most, False)

    def _real(self, at: Any) -> Any:
        return self.start + (at - self.shift - self.first) * self.pace

    def _numbers(self, at: Any) -> Numbers:
        result = self.given(self._real(at))
        if isinstance(result, NumericValue):
            result = result()
        number = final_number(result)
        if not math.isfinite(number):
            raise ValueError("the history is not finite")
        return {0: number}

    def _one(self, time: float) -> float:
        try:
            found = self.given(time)
        except Exception as error:
            raise ValueError(
                f"history fails at {time:g} ({error}). Make it a function of one time, which may "
                "be before the start."
            ) from error
        if isinstance(found, NumericValue):
            if found.is_potentially_variable() or parameters_in(found):
                raise TypeError(
                    f"history gives {found}, which can change. Return a number, or pass a Param."
                )
            found = value(found)
        if type(found) is float and math.isfinite(found):
            return found
        return _finite(f"history at {time:g}", found)


@dataclass(eq=False)
class _Cuts:
    """The times between `low` and `high` at which an integral of a function must be cut."""

    function: TimeFunction
    low: float
    high: float

    @cached_property
    def _times(self) -> list[float]:
        return self.function.search(self.low, self.high).cuts() if self.low < self.high else []

    def __iter__(self) -> Iterator[float]:
        """Search on the first use, since most readers of a history need none."""
        return iter(self._times)


def _finite(title: str, given: Any) -> float:
    if not math.isfinite(number := real(title, given)):
        raise ValueError(f"{title} is {number}. Give it a finite value.")
    return number
