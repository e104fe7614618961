"""Readings in time, as people have them, with their standard deviations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...components.data._rows import Rows, has_values, read_rows
from ...components.data._tabulated import placed_durations
from ...components.sets._axis import TimeAxis
from ...numerics._arrays import Floats
from ...pyomo_support._messages import describe, prefixed
from ._sigma import checked_sigma, sigma_by_column

if TYPE_CHECKING:
    import pandas


class Column(NamedTuple):
    """Readings of the trajectory `name`, in the order of time, from the column at `place`."""

    name: str
    place: int
    rows: Rows
    sigma: Floats


def as_table(readings: Any) -> pandas.DataFrame:
    """Return the readings as a DataFrame with at least one column."""
    import pandas

    if isinstance(readings, pandas.Series):
        readings = pandas.DataFrame(readings)
    elif isinstance(readings, Mapping) and all(
        isinstance(column, (pandas.Series, Mapping)) for column in readings.values()
    ):
        readings = _joined({header: _as_series(cells) for header, cells in readings.items()})
    if not isinstance(readings, pandas.DataFrame):
        raise TypeError(
            f"readings is {describe(readings)[:80]}. Pass a pandas DataFrame with the times as its "
            "index, and a column for each trajectory, named as in to_dataframe."
        )
    if not readings.shape[1]:
        raise ValueError("readings has no column. If it comes from a file, check the separator.")
    return readings


def _as_series(cells: pandas.Series | Mapping[Any, Any]) -> pandas.Series:
    """Return a column as a Series. The keys of a dict are times, and never row numbers."""
    import pandas

    return cells if isinstance(cells, pandas.Series) else pandas.Series(cells).rename_axis("time")


def _joined(columns: dict[Any, pandas.Series]) -> pandas.DataFrame:
    import pandas

    for header, cells in columns.items():
        # Joining would turn one column's row numbers into an index that passes for times.
        if isinstance(cells.index, pandas.RangeIndex) and has_values(cells):
            with prefixed(f"the readings of {header!r}"):
                read_rows(cells)
    try:
        return pandas.DataFrame(columns)
    except ValueError:  # Replicates cannot be aligned, so each column gets rows of its own.
        return pandas.concat([cells.to_frame(header) for header, cells in columns.items()])


def read_columns(table: pandas.DataFrame, sigma: Any, names: dict[int, str]) -> list[Column]:
    """Read the columns that have any value, among those whose trajectory `names` gives by place."""
    names = {place: name for place, name in names.items() if has_values(table.iloc[:, place])}
    rows = {}
    for place in names:
        with prefixed(f"the readings of {table.columns[place]!r}"):
            rows[place] = read_rows(table.iloc[:, place])
    deviations = sigma_by_column(table, sigma, names)
    return [
        Column(name, place, rows[place], checked_sigma(deviations[place][rows[place].places]))
        for place, name in names.items()
    ]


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
