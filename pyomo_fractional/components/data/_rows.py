"""Read a table as people have it: in any order, and with empty cells and repeated rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ...numerics._arrays import Floats, Indices
from ...numerics.radau._grading import narrowest
from ...pyomo_support._messages import describe
from ._times import read_times

if TYPE_CHECKING:
    import pandas

_FORMS = (
    "Pass a pandas Series, a dict, or a pair of sequences: the times and the values. For a list "
    "of (time, value) rows, pass dict(rows)."
)


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a table that have a value, in the order of time.

    Attributes
    ----------
    values, places
        Each row's value, and its number in the table, counting from 0.
    index
        The time of every row of the table, with or without a value, in the table's own order.
    empty
        The numbers of the rows that have no value.
    """

    values: Floats
    places: Indices
    index: pandas.Index
    empty: Indices

    @property
    def has_numbers(self) -> bool:
        """Whether the times are plain numbers, rather than dates or durations."""
        return self.index.dtype.kind == "f"

    @property
    def has_dates(self) -> bool:
        return self.index.dtype.kind == "M"

    @property
    def stamps(self) -> pandas.Index:
        """The rows' times as the table has them: numbers, dates or durations."""
        return self.index[self.places]

    @property
    def times(self) -> Floats:
        """The rows' times as floats. Dates and durations are in seconds from the first."""
        stamps = self.stamps
        if self.has_numbers:
            return stamps.to_numpy()
        return np.asarray((stamps - stamps[0]) / np.timedelta64(1, "s"), dtype=float)

    @property
    def first(self) -> str:
        """The earliest row with a value, as a message names it."""
        return self.describe(self.places[0])

    def describe(self, place: int) -> str:
        time = f"{self.index[place]:.15g}" if self.has_numbers else self.index[place]
        return f"row {place} (at {time})"

    def distinct(self) -> Rows:
        """Return one row for each time, or refuse two different values for one time."""
        times = self.times
        repeats_time = np.diff(times) <= narrowest(np.abs(times).max())
        conflicts = np.flatnonzero(repeats_time & (np.diff(self.values) != 0))
        if conflicts.size:
            one, other = conflicts[0], conflicts[0] + 1
            message = (
                f"{self.describe(self.places[one])} has {self.values[one]:.15g}, but row "
                f"{self.places[other]} has {self.values[other]:.15g} for the same time. Keep one."
            )
            if self.has_dates and self.index.tz is None:
                message += " If the clocks went back there, give the dates a zone."
            raise ValueError(message)
        kept = np.append(True, ~repeats_time)
        return replace(self, values=self.values[kept], places=self.places[kept])


def read_rows(data: Any) -> Rows:
    """Return every row of a table that has a value, including any that share a time."""
    column = _as_series(data)
    values = _values(column)
    has_value = ~np.isnan(values)
    if not has_value.any():
        raise ValueError("the table has no row with a value. Give it at least one.")
    index = read_times(column.index, has_value)
    places = np.flatnonzero(has_value)
    places = places[index[places].argsort(kind="stable")]
    return Rows(values[places], places, index, np.flatnonzero(~has_value))


def has_values(column: pandas.Series) -> bool:
    """Whether any cell of a column is not empty."""
    return not all(map(_is_empty, column))


def _as_series(data: Any) -> pandas.Series:
    """Return a table in any of its forms as a Series whose index holds its times."""
    import pandas

    if isinstance(data, pandas.DataFrame):
        if not data.shape[1]:
            raise ValueError("the table has no column. If it is from a file, check the separator.")
        filled = data.notna().any().to_numpy()
        if filled.any():  # A separator at the end of each line adds an empty column.
            data = data.loc[:, filled]
        if data.shape[1] != 1:
            raise TypeError(
                f"the table has the columns {list(data)}. Pass one, with the times as its index, "
                "as in table.set_index('time')['value']."
            )
        data = data.iloc[:, 0]
    if isinstance(data, pandas.Series):
        _refuse_row_numbers(data.index)
        return data
    labels, cells = (data.keys(), data.values()) if isinstance(data, Mapping) else _pair(data)
    return pandas.Series(_listed(cells), pandas.Index(_listed(labels), tupleize_cols=False))


def _refuse_row_numbers(index: pandas.Index) -> None:
    """Refuse the index that pandas gives a table when nobody has said which column is the time."""
    import pandas

    if isinstance(index, pandas.RangeIndex) and index.step == 1 and index.name is None:
        raise ValueError(
            f"the table's index is {index!r}, which looks like row numbers and not like times. "
            "Make the times its index, with table.set_index('time') or read_csv(..., index_col=0). "
            "If these numbers are the times, say so with table.rename_axis('time')."
        )


def _pair(data: Any) -> tuple[Any, Any]:
    """Return the times and the values of a pair of sequences."""
    try:
        labels, cells = data
        lengths = len(labels), len(cells)
    except (TypeError, ValueError):
        lengths = None
    if lengths is None or isinstance(labels, str):
        raise TypeError(f"the table is {describe(data)[:80]}. {_FORMS}")
    if lengths[0] != lengths[1]:
        raise ValueError(f"the table has {lengths[0]} times but {lengths[1]} values. {_FORMS}")
    # Nobody writes rows as ``([0, 4], [1, 2])``. Any other table of two by two could be either.
    plainly_columns = isinstance(data, tuple) and not isinstance(labels, tuple)
    if lengths == (2, 2) and not plainly_columns:
        raise ValueError(
            f"the table is two pairs, {labels!r} and {cells!r}, which could be two rows, or the "
            "times and the values. Pass a dict from each time to its value."
        )
    return labels, cells


def _listed(column: Any) -> Any:
    """Return a column in a form that pandas takes by position. An array stays one, for speed."""
    import pandas

    if isinstance(column, pandas.Series):
        return column.array
    return column if isinstance(column, (np.ndarray, pandas.Index)) else list(column)


def _values(column: pandas.Series) -> Floats:
    """Return the cells as floats, with NaN for an empty one. Anything else is refused."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = np.array([_number(cell) for cell in column], dtype=float)
    unreadable = np.flatnonzero(np.isinf(values))
    if unreadable.size:
        place = unreadable[0]
        raise ValueError(
            f"row {place} (at {column.index[place]}) has {column.tolist()[place]!r} where a finite "
            "number belongs. Correct it, or empty the cell. If it is from a file, check the "
            "options decimal=, thousands= and skiprows= of read_csv."
        )
    return values


def _number(cell: Any) -> float:
    """Return a cell's number, NaN if it is empty, or infinity if it holds anything else."""
    if _is_empty(cell):
        return math.nan
    if not isinstance(cell, (Real, Decimal, str, np.bool_)) or isinstance(cell, np.timedelta64):
        return math.inf
    try:
        return float(cell)
    except ValueError:
        return math.inf


def _is_empty(cell: Any) -> bool:
    import pandas

    if isinstance(cell, str):
        return not cell.strip()
    return pandas.isna(cell) is True or cell is np.ma.masked
