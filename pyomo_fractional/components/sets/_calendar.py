"""The dates and durations that the numbers of a time set stand for.

A set has one origin, which all its tables share. The first table with dates or durations sets it,
and nothing moves it afterwards. A Record beside the set keeps it, so that a saved model has it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base import SetData
from pyomo.core.base.param import IndexedParam
from pyomo.environ import Param

from ...numerics._arrays import Floats
from ...pyomo_support._hierarchy import EVERYWHERE
from ...pyomo_support._record import add_record_beside, record_beside
from ._elapsed import elapsed

if TYPE_CHECKING:
    import pandas

_RECORD = "origin"


@dataclass(frozen=True)
class Calendar:
    """The set's number `first` stands for the Timestamp `origin`. Its unit is so many `seconds`."""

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
        return self.first + _in_seconds(dates - self.origin) / self.seconds


@dataclass(frozen=True)
class Origin:
    """What a set's numbers stand for, as they were before any `advance`.

    Attributes
    ----------
    seconds
        The length of the set's unit.
    first
        The set's first member.
    duration
        The duration at that member, in seconds.
    calendar
        The dates, once a table has had any.
    """

    seconds: float
    first: float
    duration: float = 0.0
    calendar: Calendar | None = None

    def times(self, stamps: pandas.Index) -> Floats:
        """Return the set's numbers for durations, or for dates if there is a calendar."""
        if stamps.dtype.kind == "m":
            return self.first + (_in_seconds(stamps) - self.duration) / self.seconds
        assert self.calendar is not None
        return self.calendar.times(stamps)

    def label(self, time: float, as_date: bool) -> str:
        """Return the date or the duration that one of the set's numbers stands for, as text."""
        import pandas

        if as_date and self.calendar is not None:
            return str(self.calendar.dates(np.array([time]))[0])
        return str(pandas.Timedelta(seconds=self.duration + (time - self.first) * self.seconds))


def origin_for(time: SetData, earliest: Any, seconds: float) -> Origin:
    """Return the origin for a table that starts at the date or duration `earliest`.

    That is the set's origin if it has one. Otherwise the table's start becomes the set's start.
    Nothing is stored, since the table may yet be refused.
    """
    import pandas

    first, advanced = float(time.first()), elapsed(time).coordinate
    origin = origin_of(time)
    if origin is None:
        origin = Origin(seconds, first)
        # After an advance, the set's original start has long been the duration 0.
        if isinstance(earliest, pandas.Timedelta) and not advanced:
            duration = float(_in_seconds(earliest))
            if duration < 0:  # Whoever counts backwards has put the zero where they mean it.
                duration = max(duration, first * seconds)
            origin = replace(origin, duration=duration)
    if isinstance(earliest, pandas.Timestamp) and origin.calendar is None:
        origin = replace(origin, calendar=Calendar(earliest, first + advanced, origin.seconds))
    return origin


def origin_of(time: SetData) -> Origin | None:
    """Return a set's origin, or None if no table has had dates or durations."""
    record = record_beside(time, _RECORD)
    stored = None if record is None else record.read()
    if stored is None:
        return None
    origin = Origin(stored["seconds"], float(time.first()), stored["duration"])
    if "date" not in stored:
        return origin

    import pandas

    date = pandas.Timestamp(stored["date"])
    if stored["zone"] is not None:
        date = date.tz_convert(stored["zone"])
    return replace(origin, calendar=Calendar(date, stored["time"], origin.seconds))


def store_origin(time: SetData, origin: Origin | None) -> None:
    """Keep a set's origin. The Record is added even for None, so that a saved one can be loaded."""
    record = add_record_beside(time, _RECORD)
    if origin is None:
        return
    stored: dict[str, Any] = {"seconds": origin.seconds, "duration": origin.duration}
    if origin.calendar is not None:
        date = origin.calendar.origin
        # A zone's name is its `key` in zoneinfo, and its `zone` in pytz. A mere offset has none.
        zone = getattr(date.tz, "key", None) or getattr(date.tz, "zone", None)
        stored |= {"date": date.isoformat(), "zone": zone, "time": origin.calendar.first}
    record.write(stored)


def calendar_of(time: SetData) -> Calendar | None:
    """Return the dates of the horizon as it is now, if the set stands for any."""
    origin = origin_of(time)
    if origin is None or origin.calendar is None:
        return None
    return replace(origin.calendar, first=origin.calendar.first - elapsed(time).coordinate)


def _in_seconds(durations: Any) -> Floats:
    return np.asarray(durations / np.timedelta64(1, "s"), dtype=float)


class DatedParam(IndexedParam):
    """The base of `TabulatedParam`, by which the modules below it recognise one."""


def dated_params(time: SetData) -> list[Any]:
    """Return each TabulatedParam on a set, in the order of declaration."""
    model = time.model()
    params = () if model is None else model.component_objects(Param, descend_into=EVERYWHERE)
    along = (p for p in params if isinstance(p, DatedParam) and p.index_set() is time)
    return [param for param in along if param.is_constructed()]
