"""The standard deviations that a user gives for the readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...numerics._arrays import Floats
from ...pyomo_support._messages import listing, prefixed
from ._headers import match

if TYPE_CHECKING:
    import pandas


def as_numbers(sigma: Any) -> np.ndarray:
    """Return an array that is complex only if `sigma` is."""
    numbers = np.array(sigma, dtype=complex)
    return numbers if np.iscomplexobj(sigma) or numbers.imag.any() else numbers.real


def checked_sigma(sigma: Floats, subject: str = "sigma") -> Floats:
    unusable = sigma[~(np.isfinite(sigma) & (sigma > 0))]
    if unusable.size:
        raise ValueError(
            f"{subject} has {unusable[0]:g} for a reading. Pass finite numbers above 0."
        )
    return sigma


def sigma_by_column(
    table: pandas.DataFrame, sigma: Any, measured: dict[int, str]
) -> dict[int, Floats]:
    """Return a standard deviation for every row of each measured column, by the column's place.

    `measured` has the name of the trajectory at each of those places.
    """
    import pandas

    if isinstance(sigma, Mapping) and list(sigma) == list(table.index):
        sigma = pandas.Series(sigma)
    is_series = isinstance(sigma, pandas.Series)
    if is_series and (sigma.index.equals(table.index) or sigma.index.inferred_type != "string"):
        entries = dict.fromkeys(measured, sigma)
    elif is_series or isinstance(sigma, (Mapping, pandas.DataFrame)):
        entries = _by_key(table, list(sigma.items()), measured)
    else:
        entries = _by_position(table, _real(table, 1.0 if sigma is None else sigma), measured)
    return {place: _for_each_row(table, entries[place]) for place in measured}


def _by_key(
    table: pandas.DataFrame, items: list[tuple[Any, Any]], measured: dict[int, str]
) -> dict[int, Any]:
    """Give each column the entry for its header, or else the entry for its trajectory."""
    headers, keys = list(map(str, table.columns)), [str(key) for key, _ in items]
    if keys == headers:  # They may repeat.
        return {place: items[place][1] for place in measured}
    with prefixed("sigma"):
        key_headers = [match(key, headers) for key in keys]
        key_names = [match(key, list(measured.values())) for key in keys]
    entries = {}
    for place, name in measured.items():
        exact = [number for number, key in enumerate(keys) if key == headers[place]]
        similar = [number for number, header in enumerate(key_headers) if header == headers[place]]
        shared = [number for number, key_name in enumerate(key_names) if key_name == name]
        candidates = exact or similar or shared
        if len(candidates) != 1:
            raise ValueError(
                f"sigma has {listing(keys)}, and {len(candidates)} of those name the column "
                f"{headers[place]!r}. Give it one entry for each column of readings."
            )
        entries[place] = items[candidates[0]][1]
    return entries


def _by_position(
    table: pandas.DataFrame, numbers: Floats, measured: dict[int, str]
) -> dict[int, Any]:
    """The numbers may be for all the columns of the table, or for the measured ones alone."""
    if numbers.ndim > 2:
        raise _unsuitable(table)
    count = numbers.shape[-1] if numbers.ndim else 1
    if count == 1:
        return dict.fromkeys(measured, numbers.ravel())
    if count == table.shape[1]:
        return {place: numbers[..., place] for place in measured}
    if count == len(measured):
        return {place: numbers[..., number] for number, place in enumerate(measured)}
    if len(measured) == 1:
        return dict.fromkeys(measured, numbers)
    raise _unsuitable(table)


def _for_each_row(table: pandas.DataFrame, entry: Any) -> Floats:
    import pandas

    if isinstance(entry, Mapping):
        entry = pandas.Series(entry)
    if isinstance(entry, pandas.Series) and not entry.index.equals(table.index):
        has_row_numbers = isinstance(entry.index, pandas.RangeIndex) and entry.index.name is None
        if has_row_numbers or not entry.index.is_unique:
            raise ValueError(
                "the index of sigma is not that of the readings, and has row numbers or repeats a "
                "time, so their rows cannot be paired. Give both the same index, in the same order."
            )
        entry = entry.reindex(table.index)
    if isinstance(entry, pandas.Series):
        entry = entry.to_numpy(na_value=np.nan) if entry.hasnans else entry.to_numpy()
    numbers = _real(table, entry)
    if numbers.shape not in [(), (1,), (len(table),)]:
        raise _unsuitable(table)
    return np.broadcast_to(numbers, len(table))


def _real(table: pandas.DataFrame, sigma: Any) -> Floats:
    try:
        numbers = as_numbers(sigma)
    except (TypeError, ValueError):
        raise _unsuitable(table) from None
    if np.iscomplexobj(numbers):
        raise ValueError(
            f"sigma has the complex number {numbers.flat[0]:g}, but readings in time are real. "
            "Pass real numbers above 0."
        )
    return numbers


def _unsuitable(table: pandas.DataFrame) -> ValueError:
    return ValueError(
        f"sigma does not suit readings of the shape {table.shape}. Pass a number, one for each "
        "column, or one for each cell."
    )
