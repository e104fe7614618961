"""Read the times of a table: numbers, durations, dates, or text that is an ISO 8601 date.

Nothing is guessed. A time that can be read in two ways is refused, with the call that converts it.
"""

from __future__ import annotations

import datetime
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ...numerics._arrays import Flags

if TYPE_CHECKING:
    import pandas

_NUMBER, _DURATION = "a number", "a duration"
_DATE, _ZONED_DATE = "a date with no time zone", "a date with a time zone"

_CONVERT_NUMBERS = (
    "It is text. Convert numbers with pandas.to_numeric(index), and dates such as 20260504 with "
    "pandas.to_datetime(index, format='%Y%m%d')."
)
_CONVERT_TEXT = (
    "Text is read only if it is an ISO date, such as '2026-05-04 06:00'. Convert other dates with "
    "pandas.to_datetime(index, format=...), and elapsed times with pandas.to_timedelta(index). "
    "Times of day need their date, in case they pass midnight."
)
_ADD_THE_DATE = (
    "A time of day does not say which day it is, so add the date. If it is an elapsed time, "
    "convert it with pandas.to_timedelta(index.astype(str))."
)
_GIVE_A_TIME = "Give it a number, a duration or a date."


def read_times(labels: pandas.Index, needed: Flags) -> pandas.Index:
    """Return a table's labels as an Index of floats, of durations or of dates.

    The rows that are not `needed` have no value. Their labels may be anything, such as a footnote,
    and those that are not times are returned as missing.
    """
    import pandas

    if isinstance(labels, pandas.PeriodIndex):
        times = labels.to_timestamp()
    elif isinstance(labels, (pandas.DatetimeIndex, pandas.TimedeltaIndex)):
        times = labels
    elif labels.dtype.kind in "iuf":
        numbers = labels.to_numpy(dtype=float, na_value=np.nan)
        times = pandas.Index(np.where(np.isfinite(numbers), numbers, np.nan))
    else:
        times = _read_one_by_one(list(labels), needed)

    unreadable = np.flatnonzero(needed & times.isna())
    if unreadable.size:
        raise _not_a_time(unreadable[0], labels[unreadable[:1]].tolist()[0])
    return times


def _read_one_by_one(labels: list[Any], needed: Flags) -> pandas.Index:
    """Read labels that pandas holds as text or as objects, which must all be of one kind."""
    import pandas

    times = [_parsed(label) for label in labels]
    kinds = [_kind_of(time) for time in times]
    places = np.flatnonzero(needed).tolist()
    first, kind = places[0], kinds[places[0]]
    for place in places:
        if kinds[place] is None:
            raise _not_a_time(place, labels[place])
        if kinds[place] != kind:
            raise ValueError(
                f"row {place} (at {labels[place]}) has {kinds[place]}, but row {first} (at "
                f"{labels[first]}) has {kind}. Use one kind."
            )

    times = [time if its == kind else None for time, its in zip(times, kinds, strict=True)]
    if kind == _NUMBER:
        return pandas.Index(np.array(times, dtype=float))
    if kind == _DURATION:
        return pandas.TimedeltaIndex(times)
    if kind == _DATE:
        return pandas.to_datetime(times)
    # The offsets differ where the clocks change, so UTC is the one zone that has them all.
    dates = pandas.to_datetime(times, utc=True)
    return dates.tz_convert(times[dates.argmin()].tzinfo)


def _parsed(label: Any) -> Any:
    """Return the date for text that is an ISO date, and any other label as it is."""
    from dateutil.parser import isoparse

    if not isinstance(label, str) or _is_number(label):  # "1500" is a year, to ISO 8601.
        return label
    try:
        return isoparse(label.strip())
    except ValueError:
        return label


def _kind_of(time: Any) -> str | None:
    """Return which kind of time this is, or None if it is not a time."""
    import pandas

    if pandas.isna(time) is True:
        return None
    if isinstance(time, (datetime.timedelta, np.timedelta64)):
        return _DURATION
    if isinstance(time, (datetime.date, np.datetime64)):
        return _DATE if getattr(time, "tzinfo", None) is None else _ZONED_DATE
    if isinstance(time, (Real, Decimal)) and np.isfinite(float(time)):
        return _NUMBER
    return None


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _not_a_time(place: int, label: Any) -> ValueError:
    if isinstance(label, str):
        remedy = _CONVERT_NUMBERS if _is_number(label) else _CONVERT_TEXT
    elif isinstance(label, datetime.time):
        remedy = _ADD_THE_DATE
    else:
        remedy = _GIVE_A_TIME
    return ValueError(f"row {place} has {label!r} where a time belongs. {remedy}")
