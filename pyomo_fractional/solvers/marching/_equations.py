"""Newton's method on some rows and columns of a program. No step depends on their units."""

import numpy as np

from ...numerics._arrays import Floats, Indices, finite, sums_at
from ...numerics._sparse import Sparse
from ...pyomo_support._program import NonlinearProgram

_SOLVED, _STALLED = 1e-14, 1e-9  # a residual, over the terms of its row
_MOST_STEPS, _MOST_HALVINGS = 30, 30


class Equations:
    """The equalities `rows`, in the unknowns `columns`. There may be more of either."""

    def __init__(self, problem: NonlinearProgram, rows: Indices, columns: Indices) -> None:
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
        limits = (problem.lower[columns], problem.upper[columns]) if bounded else (-np.inf, np.inf)
        x[columns] = np.clip(x[columns], *limits)
        residuals, before, count = self._residuals(x), np.inf, 0
        for _ in range(_MOST_STEPS):
            entries = finite(problem.jacobian(x)[self._entries])
            miss = self._misses(x, sizes, entries, residuals).max()
            # A row such as log(x) waits while the others give x a value.
            defined = np.isfinite(residuals)
            stuck = not defined.all() and defined.sum() <= count
            if miss <= _SOLVED or before / 2 <= miss <= _STALLED or stuck:
                return bool(miss <= _STALLED)
            start, before, count = x[columns], miss, defined.sum()
            slopes = entries[self._own] * defined[self._at[0]]
            matrix = Sparse(*self._at, slopes, (self._rows.size, columns.size))
            step = matrix.solve(finite(residuals), np.maximum(np.abs(start), sizes))
            # The last element's values are a close start, so only a function's domain cuts a step.
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                x[columns] = np.clip(start - share * step, *limits)
                if np.isfinite(residuals := self._residuals(x))[defined].all():
                    break
        return False

    def misses(self, x: Floats, sizes: Floats) -> Floats:
        """Return each residual over the terms of its row; infinity where it is undefined."""
        entries = finite(self._problem.jacobian(x)[self._entries])
        return self._misses(x, sizes, entries, self._residuals(x))

    def overshoot(self, x: Floats) -> Floats:
        """Return how far each unknown lies past its bounds."""
        own, problem = x[self._columns], self._problem
        return np.abs(
            own - np.clip(own, problem.lower[self._columns], problem.upper[self._columns])
        )

    def _misses(self, x: Floats, sizes: Floats, entries: Floats, residuals: Floats) -> Floats:
        larger, residuals = np.abs(x), np.abs(residuals)
        larger[self._columns] = np.maximum(larger[self._columns], sizes)
        terms = sums_at(
            self._entry_rows, np.abs(entries) * larger[self._entry_columns], self._rows.size
        )
        misses = np.where(residuals == 0, 0.0, residuals / np.maximum(terms, residuals))
        return np.where(np.isnan(misses), np.inf, misses)

    def _residuals(self, x: Floats) -> Floats:
        return (self._problem.bodies(x) - self._problem.row_upper)[self._rows]
