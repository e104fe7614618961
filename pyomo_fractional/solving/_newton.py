"""Newton's method on some rows and columns of a Problem. No step depends on their units."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from ..analysis._arrays import Sparse, finite, reduced, sums_at
from ..analysis._problem import Problem
from ..spectral._checks import Floats, Indices

_SOLVED, _STALLED = 1e-14, 1e-9  # a residual, over the terms of its row
_MOST_STEPS, _MOST_HALVINGS, _MOST_DENSE = 50, 20, 150


class Equations:
    """The equalities `rows`, in the unknowns `columns`. There may be more of either."""

    def __init__(self, problem: Problem, rows: Indices, columns: Indices) -> None:
        self._problem, self._rows, self._columns = problem, rows, columns
        row_at, column_at = np.full(problem.shape[0], -1), np.full(problem.shape[1], -1)
        row_at[rows], column_at[columns] = np.arange(rows.size), np.arange(columns.size)
        self._entries = np.flatnonzero(row_at[problem.jacobian_at[0]] >= 0)
        self._entry_rows = row_at[problem.jacobian_at[0][self._entries]]
        self._entry_columns = problem.jacobian_at[1][self._entries]
        self._own = np.flatnonzero(column_at[self._entry_columns] >= 0)
        self._at = self._entry_rows[self._own], column_at[self._entry_columns[self._own]]

    def solve(self, x: Floats, sizes: Floats, bounded: bool) -> bool:
        """Move `x` to a solution, and say if that worked. `sizes` are the unknowns' so far."""
        problem, columns = self._problem, self._columns
        lower, upper = (problem.lower[columns], problem.upper[columns]) if bounded else (None, None)
        clip = partial(np.clip, a_min=lower, a_max=upper) if bounded else np.asarray
        x[columns] = clip(x[columns])
        residuals = self._residuals(x)
        for _ in range(_MOST_STEPS):
            entries = finite(problem.jacobian(x)[self._entries])
            if not np.isfinite(residuals).all():
                return False
            if (np.abs(residuals) <= _SOLVED * self._terms(entries, x)).all():
                return True
            start = x[columns]
            inverse = self._inverse(entries[self._own], np.maximum(np.abs(start), sizes))
            step = inverse(residuals)
            scale = np.maximum(np.maximum(np.abs(start), np.abs(start - step)), sizes)
            weights = np.divide(1.0, scale, out=np.zeros(scale.size), where=scale > 0)
            length = np.linalg.norm(step * weights)
            # Deuflhard's test: the next step, by the same matrix, must be shorter.
            for share in 0.5 ** np.arange(_MOST_HALVINGS if length > _STALLED else 1):
                x[columns] = clip(start - share * step)
                trial = self._residuals(x)
                if np.linalg.norm(inverse(trial) * weights) < (1 - share / 4) * length:
                    break
            else:
                x[columns] = start
                break
            residuals = trial
        return bool(self.misses(x, sizes).max() <= _STALLED)

    def misses(self, x: Floats, sizes: Floats) -> Floats:
        """Return each residual over the terms of its row; infinity where it is undefined."""
        larger = np.abs(x)
        larger[self._columns] = np.maximum(larger[self._columns], sizes)
        terms = self._terms(finite(self._problem.jacobian(x)[self._entries]), larger)
        residuals = np.abs(self._residuals(x))
        misses = np.where(residuals == 0, 0.0, residuals / np.maximum(terms, residuals))
        return np.where(np.isnan(misses), np.inf, misses)

    def _residuals(self, x: Floats) -> Floats:
        return (self._problem.bodies(x) - self._problem.row_upper)[self._rows]

    def _terms(self, entries: Floats, x: Floats) -> Floats:
        return sums_at(self._entry_rows, np.abs(entries * x[self._entry_columns]), self._rows.size)

    def _inverse(self, entries: Floats, sizes: Floats) -> Callable[[Floats], Floats]:
        """Return the map from residuals to a step: the least, if there is a choice."""
        from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
        from scipy.sparse import bmat, csc_array, identity
        from scipy.sparse.linalg import splu

        (rows, columns), (height, width) = self._at, (self._rows.size, self._columns.size)
        across, down = np.where(sizes > 0, sizes, 1.0), np.ones(height)
        for _ in range(3):
            scaled = np.abs(entries) * across[columns]
            down = 1 / _positive(reduced(np.maximum, rows, scaled, height))
            across = across / _positive(reduced(np.maximum, columns, scaled * down[rows], width))
        matrix = Sparse(rows, columns, entries * down[rows] * across[columns], (height, width))
        if height == width <= _MOST_DENSE:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", LinAlgWarning)
                factors = lu_factor(matrix.dense(), check_finite=False)
            if np.diag(factors[0]).all():
                return lambda given: across * lu_solve(factors, down * given, check_finite=False)
        sparse = csc_array((matrix.entries, (rows, columns)), matrix.shape)
        if height == width > _MOST_DENSE:
            try:
                square = splu(sparse)
                return lambda given: across * square.solve(down * given)
            except RuntimeError:  # exactly singular
                pass
        blocks = [[1e-9 * identity(width), sparse.T], [sparse, -1e-9 * identity(height)]]
        least = splu(bmat(blocks, format="csc"))
        return lambda given: across * least.solve(np.append(np.zeros(width), down * given))[:width]


def _positive(numbers: Floats) -> Floats:
    return np.where(numbers > 0, numbers, 1.0)
