"""Array types, and reductions over labelled entries."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


def sums_at(places: Indices, numbers: Floats, size: int) -> Floats:
    """Return the sum of the numbers at each place."""
    return np.bincount(places, numbers, size).astype(float, copy=False)


def reduced(operation: np.ufunc, places: Indices, numbers: Floats | Indices, size: int) -> Floats:
    """Return the maximum or minimum at each place; minus or plus infinity where there is none."""
    result = np.full(size, -np.inf if operation is np.maximum else np.inf)
    operation.at(result, places, np.asarray(numbers, dtype=float))
    return result


def largest_by_label(labels: Indices, numbers: Floats) -> Floats:
    """Return, for each number, the largest of those that have its label."""
    return reduced(np.maximum, labels, numbers, labels.size)[labels]


def numbered(keys: Iterable[Hashable]) -> Indices:
    """Return a label for each key, counting distinct keys from 0 in order of appearance."""
    labels: dict[Hashable, int] = {}
    return np.array([labels.setdefault(key, len(labels)) for key in keys], dtype=np.intp)


def nearest_among(rising: Floats, numbers: Floats) -> Floats:
    """Return, for each number, the nearest of the `rising` ones."""
    return rising[np.searchsorted((rising[1:] + rising[:-1]) / 2, numbers)]


def finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def ratio(above: Floats, below: Floats | float) -> Floats:
    """Return the quotient where both are positive. Elsewhere it says nothing, and is infinite."""
    with np.errstate(all="ignore"):
        return np.where((above > 0) & (below > 0), above / below, np.inf)
