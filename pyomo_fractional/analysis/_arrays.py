"""Small operations on arrays that the analysis shares."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..spectral._checks import Floats, Indices


def among_kin(kin: Indices, numbers: Floats) -> Floats:
    """Return the largest number among the kin of each group or family."""
    return reduced(np.maximum, kin, numbers, kin.size)[kin]


def sums_at(places: Indices, numbers: Floats, size: int) -> Floats:
    """Return the sum of the numbers at each place."""
    return np.bincount(places, numbers, size).astype(float, copy=False)


def reduced(operation: np.ufunc, places: Indices, numbers: Floats, size: int) -> Floats:
    """Return the maximum or minimum at each place; minus or plus infinity where there is none."""
    result = np.full(size, -np.inf if operation is np.maximum else np.inf)
    operation.at(result, places, numbers)
    return result


def finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def ratio(above: Floats, below: Floats | float) -> Floats:
    """Return the quotient where both are positive. Elsewhere it says nothing, and is infinite."""
    return np.where((above > 0) & (below > 0), above / below, np.inf)


class Sparse(NamedTuple):
    """A matrix by its entries. SciPy's classes take longer to make than a small model to check."""

    rows: Indices
    columns: Indices
    entries: Floats
    shape: tuple[int, int]

    def combine_rows(self, weights: Floats) -> Floats:
        """Return ``weights @ matrix``."""
        return sums_at(self.columns, weights[self.rows] * self.entries, self.shape[1])

    def dense(self) -> Floats:
        places = self.rows * self.shape[1] + self.columns
        return sums_at(places, self.entries, math.prod(self.shape)).reshape(self.shape)
