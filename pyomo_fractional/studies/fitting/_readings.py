"""Readings in time, as people have them, with their standard deviations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...components.data._rows import Rows, has_values, read_rows
from ...components.data._tabulated import placed_durations
from ...components.sets._axis import TimeAxis
from ...numerics._arrays import Floats
from ...pyomo_support._messages import describe, listing, prefixed


class Column(NamedTuple):
    """The readings of one trajectory, in the order of time. It is the table's column at `place`."""

    name: str
    place: int
    rows: Rows
    sigma: Floats


def read_table(readings: Any, sigma: Any) -> tuple[Any, list[Column]]:
    """Return them as a DataFrame, and each column that has a value."""
    import pandas

    if isinstance(readings, pandas.Series) or (
        isinstance(readings, Mapping)
        and all(isinstance(c, (pandas.Series, Mapping)) for c in readings.values())
    ):
        readings = pandas.DataFrame(readings)
    if not isinstance(readings, pandas.DataFrame):
        raise TypeError(
            f"readings is {describe(readings)[:80]}. Pass a pandas DataFrame with the times as its "
            "index, and a column for each trajectory, named as in to_dataframe."
        )
    if not readings.shape[1]:
        raise ValueError("readings has no column. If it comes from a file, check the separator.")
    deviations, columns = _deviations(readings, sigma), []
    for place, name in enumerate(map(str, readings.columns)):
        if has_values(cells := readings.iloc[:, place]):
            with prefixed(f"the readings of {name!r}"):
                rows = read_rows(cells)
            columns.append(Column(name, place, rows, checked_sigma(deviations[rows.places, place])))
    return readings, columns


def _deviations(table: Any, sigma: Any) -> Floats:
    """Return one for each cell."""
    import pandas

    if isinstance(sigma, Mapping):
        sigma = pandas.Series(sigma)
    if isinstance(sigma, (pandas.Series, pandas.DataFrame)):
        by_column = set(table.columns) <= set(sigma.keys())
        if by_column and (sigma.ndim == 1 or sigma.index.equals(table.index)):
            sigma = sigma[list(table.columns)]
        elif by_column and sigma.index.is_unique:
            sigma = sigma.reindex(table.index)[list(table.columns)]
        elif isinstance(sigma, pandas.Series) and sigma.index.equals(table.index):
            sigma = sigma.to_frame()
        else:
            raise ValueError(
                f"sigma has {listing(sigma.keys(), 3)}, but the readings have the columns "
                f"{listing(table.columns)}. Give it an entry for each, or the readings' rows too."
            )
    try:
        found = np.array(1.0 if sigma is None else sigma, dtype=float)
        return np.broadcast_to(
            found[:, None] if table.shape[1] == found.ndim == 1 else found, table.shape
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"sigma does not suit readings of the shape {table.shape}. Pass a number, one for each "
            "column, or one for each cell."
        ) from None


def checked_sigma(sigma: Floats) -> Floats:
    if (odd := sigma[~(np.isfinite(sigma) & (sigma > 0))]).size:
        raise ValueError(f"sigma has {odd[0]:g} for a reading. Pass finite numbers above 0.")
    return sigma


def real_times(column: Column, axis: TimeAxis) -> Floats:
    """Return a column's times, which must lie on the horizon."""
    rows, time = column.rows, axis.discretization.time
    times, length, span = rows.times, axis.length.value(), time.last() - time.first()
    if not rows.has_numbers:
        if rows.has_dates:
            at = None if axis.calendar is None else axis.calendar.times(rows.stamps)
        else:
            at = placed_durations(time, rows.stamps)
        if at is None:
            raise ValueError(
                f"the readings of {column.name!r} start with {rows.first}, which cannot be placed "
                f"on '{time.name}'. Give them numbers for times, or give a TabulatedParam times of "
                "the same kind, and their unit."
            )
        times = axis.start + (at - time.first()) * (length / span)
    rounding = 1e-9 * length + 4 * np.spacing(abs(axis.start))
    if (
        outside := np.abs(times - (inside := times.clip(axis.start, axis.start + length)))
        > rounding
    ).any():
        raise ValueError(
            f"row {rows.places[outside.argmax()]} of {column.name!r} is at the time "
            f"{times[outside][0]:g}, outside the horizon from {axis.start:g} to "
            f"{axis.start + length:g}. Drop it, or lengthen '{time.name}'."
        )
    return inside
