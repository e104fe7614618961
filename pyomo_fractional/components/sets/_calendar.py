"""The dates that the numbers of a set stand for, where a table has given some."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.base import SetData
from pyomo.core.base.param import IndexedParam
from pyomo.environ import Param

from ...numerics._arrays import Floats
from ...pyomo_support._hierarchy import EVERYWHERE
from ._elapsed import elapsed


@dataclass(frozen=True)
class Calendar:
    """The set's member `first` is the Timestamp `origin`, and its unit is so many `seconds`."""

    origin: Any
    first: float
    seconds: float

    def dates(self, times: Floats) -> Any:
        """Return a pandas Index. Rising times stay at least a nanosecond apart."""
        import pandas

        ticks = np.rint((times - self.first) * self.seconds * 1e9).astype(np.int64)
        # Far from the origin, a float misses a whole microsecond by some nanoseconds.
        whole = (ticks + 500) // 1000 * 1000
        ticks = np.where(np.abs(ticks - whole) <= 1e-15 * np.abs(ticks), whole, ticks)
        if (np.diff(times) > 0).all():
            ticks = np.maximum.accumulate(ticks - np.arange(ticks.size)) + np.arange(ticks.size)
        return self.origin + pandas.to_timedelta(ticks, unit="ns")

    def times(self, dates: Any) -> Floats:
        """Return the set's numbers for a pandas Index of dates."""
        if not hasattr(dates, "tz") or (dates.tz is None) != (self.origin.tz is None):
            raise ValueError(
                f"{dates[0]} cannot be counted from {self.origin}, the date of the set's start. "
                "Pass dates, with a time zone if and only if that one has one."
            )
        elapsed = np.asarray((dates - self.origin) / np.timedelta64(1, "s"), dtype=float)
        return self.first + elapsed / self.seconds


class DatedParam(IndexedParam):
    """A Param that may say which dates its set stands for."""

    _calendar: Calendar | None = None


def dated_params(time: SetData) -> list[Any]:
    """Return those on a set, in the order of their declaration."""
    model = time.model()
    found = () if model is None else model.component_objects(Param, descend_into=EVERYWHERE)
    along = (p for p in found if isinstance(p, DatedParam) and p.index_set() is time)
    return [param for param in along if param.is_constructed()]


def calendar_of(time: SetData) -> Calendar | None:
    """Return it for the horizon as it is now."""
    found = next(filter(None, (param._calendar for param in dated_params(time))), None)
    return found and replace(found, first=found.first - elapsed(time).coordinate)
