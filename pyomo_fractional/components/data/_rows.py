"""Read a table as people have it: in any order, with gaps and repeats, and any kind of time."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...numerics._arrays import Floats
from ...numerics.radau._grading import narrowest
from ...pyomo_support._messages import describe

_FORMS = "Pass a pandas Series, a dict, or a pair of sequences: the times and the values."
_KINDS = {"date": "a date with no time zone", "zoned": "a date with a time zone"}


class Rows(NamedTuple):
    """The rows with a value, in the order of time, and how a message names the `first`.

    For dates and durations, `stamps` is a pandas Index, and `times` are seconds from the earliest.
    That is `late` if an empty row comes before it. `empty` names the first such row anywhere, and
    `places` are the rows' numbers.
    """

    times: Floats
    values: Floats
    first: str
    stamps: Any = None
    late: bool = False
    empty: str = ""
    places: Any = None

    @property
    def has_dates(self) -> bool:
        return hasattr(self.stamps, "tz")


def read_rows(data: Any) -> Rows:
    """Return them, or refuse a row by its number, from 0, and its time."""
    labels, cells = _columns(data)

    def row(place: int) -> str:
        return f"row {place} (at {labels[place]})"

    read = [_number(cell) for cell in cells]
    if None in read:
        place = read.index(None)
        raise ValueError(
            f"{row(place)} has {cells[place]!r} where a finite number belongs. Correct it, or "
            "empty the cell. For decimal commas, read the file with decimal=','."
        )
    values = np.array(read, dtype=float)
    if not (places := np.flatnonzero(~np.isnan(values)).tolist()):
        raise ValueError("the table has no row with a value. Give it at least one.")
    kinds, moments = zip(*(_moment(labels[place]) for place in places), strict=True)
    for place, kind in zip(places, kinds, strict=True):
        if kind is None:
            raise ValueError(
                f"row {place} has {labels[place]!r} where a time belongs. Give it a number, a "
                "duration or a date. For dates as text, use pandas.to_datetime with their format."
            )
        if kind != kinds[0]:
            this, that = (_KINDS.get(k, f"a {k}") for k in (kind, kinds[0]))
            raise ValueError(f"{row(place)} has {this}, but {row(places[0])} {that}. Use one kind.")
    times, stamps = _times(kinds[0], moments)
    earliest, empty = min(moments), (labels[place] for place in np.flatnonzero(np.isnan(values)))
    late = any(kind == kinds[0] != "number" and at < earliest for kind, at in map(_moment, empty))
    order = np.argsort(times, kind="stable")
    times, rows = times[order], np.array(places)[order]
    new = np.append(True, np.diff(times) > narrowest(np.abs(times).max()))
    for place in np.flatnonzero(~new[1:] & (np.diff(values[rows]) != 0))[:1].tolist():
        one, other = rows[place : place + 2].tolist()
        raise ValueError(
            f"{row(one)} has {cells[one]}, but row {other} has {cells[other]} for the same time. "
            "Keep one."
            + " If the clocks went back there, give the dates a zone."
            * (kinds[0] == "date")
        )
    gap = "".join(map(row, np.flatnonzero(np.isnan(values))[:1].tolist()))
    kept = None if stamps is None else stamps[order[new]]
    return Rows(times[new], values[rows[new]], row(int(rows[0])), kept, late, gap, rows[new])


def has_values(data: Any) -> bool:
    """Whether any cell is not empty."""
    return any(
        number is None or not math.isnan(number) for number in map(_number, _columns(data)[1])
    )


def _columns(data: Any) -> tuple[list[Any], list[Any]]:
    import pandas

    if isinstance(data, pandas.DataFrame):
        if data.shape[1] != 1:
            raise TypeError(
                f"the table has the columns {list(data)}. Pass one, with the times as its index, "
                "as in table.set_index('time')['value']."
            )
        data = data.iloc[:, 0]
    if isinstance(data, (pandas.Series, Mapping)):
        return list(data.keys()), [cell for _, cell in data.items()]
    try:
        labels, cells = map(list, [] if isinstance(data, str) else data)
    except (TypeError, ValueError):
        raise TypeError(f"the table is {describe(data)[:80]}. {_FORMS}") from None
    if len(labels) != len(cells):
        raise ValueError(f"the table has {len(labels)} times but {len(cells)} values. {_FORMS}")
    return labels, cells


def _number(cell: Any) -> float | None:
    """Return NaN for an empty cell, and None for one that holds anything but a finite number."""
    import pandas

    if isinstance(cell, (Real, Decimal, str, np.bool_)) and not isinstance(cell, np.timedelta64):
        with suppress(ValueError):
            number = float(cell.strip() or "nan" if isinstance(cell, str) else cell)
            return None if math.isinf(number) else number
        return None
    return math.nan if pandas.isna(cell) is True or cell is np.ma.masked else None


def _moment(label: Any) -> tuple[str | None, Any]:
    """Return the kind of a time, and it as a float, a Timedelta or a Timestamp."""
    import pandas

    if (number := _number(label)) is not None:
        return None if math.isnan(number) else "number", number
    if isinstance(label, datetime.time):
        label = label.replace(tzinfo=None).isoformat()
    if isinstance(label, pandas.Period):
        label = label.to_timestamp()
    if isinstance(label, str):  # Only a form that can be read in one way will do.
        text = label.strip()
        with suppress(ValueError):
            is_date = text[:4].isdigit() and text[4:5] in "-/"
            if is_date or ":" in text:
                label = (
                    pandas.to_datetime(text, format="ISO8601")
                    if is_date
                    else pandas.Timedelta(text)
                )
    if isinstance(label, (datetime.timedelta, np.timedelta64)):
        return "duration", pandas.Timedelta(label)
    if isinstance(label, (datetime.date, np.datetime64)):
        return "date" if (stamp := pandas.Timestamp(label)).tz is None else "zoned", stamp
    return None, None


def _times(kind: str, moments: tuple[Any, ...]) -> tuple[Floats, Any]:
    import pandas

    if kind == "number":
        return np.array(moments), None
    if kind == "duration":
        stamps = pandas.TimedeltaIndex(moments)
    else:
        stamps = pandas.to_datetime(list(moments), utc=kind == "zoned")
        if kind == "zoned":
            stamps = stamps.tz_convert(moments[stamps.argmin()].tz)
    return np.asarray((stamps - stamps.min()) / np.timedelta64(1, "s"), dtype=float), stamps
