"""Least squares with a sparse Jacobian, which may have dependent rows.

The augmented system ``[[a I, C'], [C, -a I]]`` gives the solution with Tikhonov's regularisation,
without forming ``C' C``.
"""

from typing import Any

import numpy as np

from ..numerics._arrays import Floats
from ..numerics._newton import Iterate, newton
from ..numerics._sparse import Sparse
from ..numerics.fourier._compression import ACCURACY
from ._linearisation import Linearisation

# Measured so that a factorisation takes seconds. With a finite memory's cut-off it fills in.
_MOST_ENTRIES, _MOST_WITH_CUTOFF = 4_000_000, 450_000


class Undecided(Exception):
    """A check could not be finished. The message says why."""


class Projection:
    """Solves with ``C = J diag(weights)``, by one factorisation of ``[[a I, C'], [C, -a I]]``.

    A singular value below `a` counts as zero.
    """

    def __init__(
        self, point: Linearisation, weights: Floats, extra_row: Floats | None = None
    ) -> None:
        from scipy.sparse.linalg import splu

        jacobian, self.small = point.jacobian, _negligible(point)
        (height, width), join = jacobian.shape, np.concatenate
        rows, columns, entries, _ = jacobian
        if extra_row is not None:
            rows, height = join([rows, np.full(width, height)]), height + 1
            columns, entries = join([columns, np.arange(width)]), join([entries, extra_row])
        entries = entries * weights[columns]
        kept = entries != 0
        self.weights, self._width, self._rows = weights, width, jacobian.shape[0]
        scaled = Sparse(rows[kept], columns[kept], entries[kept], (height, width))
        self._matrix = scaled.augmented(self.small).csc()
        self._factors = splu(self._matrix)
        self.work: int = self._factors.nnz  # of one solve

    def project(self, vectors: Floats) -> Floats:
        """Return the part of each vector that lies in the null space of C."""
        return self.small * self._solve(vectors, 0)[: self._width]

    def fit(self, vector: Floats) -> Floats:
        """Return the least y that brings ``C' y`` nearest to `vector`."""
        return self._solve(vector, 0)[self._width :][: self._rows]

    def step(self, residuals: Floats) -> Floats:
        """Return the least d that brings ``C d`` nearest to `residuals`."""
        return self._solve(residuals, self._width)[: self._width]

    def _solve(self, given: Floats, first: int) -> Floats:
        right = np.zeros((self._matrix.shape[0], *given.shape[1:]))
        right[first : first + len(given)] = given
        solution = self._factors.solve(right)
        return solution + self._factors.solve(right - self._matrix @ solution)


def newton_step(point: Linearisation, tangent: Projection) -> Floats:
    """Return the least scaled step that, taken backward, meets the linearised equalities."""
    return tangent.weights * tangent.step(_residuals(point))


def square_step(point: Linearisation, weights: Floats) -> Floats | None:
    """Return that step if the columns that have weights are a square matrix, far from singular."""
    (rows, columns, entries, _), small = point.jacobian, _negligible(point)
    entries = entries * weights[columns]
    rows, columns, entries = (array[entries != 0] for array in (rows, columns, entries))
    (used, rows), free = np.unique(rows, return_inverse=True), np.flatnonzero(weights)
    if not 0 < used.size == free.size:
        return None
    matrix = Sparse(rows, np.searchsorted(free, columns), entries, (free.size, free.size))
    whole = matrix.factorised()
    if not (_is_regular(whole, small) or _is_regular(matrix.diagonal_blocks().factorised(), small)):
        return None
    step, residuals = np.zeros(weights.size), _residuals(point)[used]
    if whole is not None and residuals.any():
        step[free] = whole.solve(residuals)
    return weights * step


def along_constraints(point: Linearisation, tangent: Projection, move: Floats) -> Floats | None:
    """Bend a scaled step so that it leaves every row as it was. Return None if that fails."""
    program, width = point.program, point.x.size
    start, direction = program.bodies(point.x), move / np.linalg.norm(move)

    def linearised(move: Floats) -> Iterate:  # The chord method keeps the Jacobian at `point`.
        residuals = (program.bodies(point.x + point.units * move[:width]) - start) / point.row_units
        residuals[point.slack_rows] -= move[width:]

        def step() -> Floats | None:
            correction = tangent.weights * tangent.step(residuals)
            across = correction - direction * (correction @ direction)
            return across if np.linalg.norm(correction) <= np.linalg.norm(move) else None

        return float(np.linalg.norm(residuals)), step

    move, converged = newton(linearised, move, tangent.small)
    return move if converged else None


def _is_regular(factors: Any, small: float) -> bool:
    if factors is None:
        return False
    vector: Floats = np.random.default_rng(0).normal(size=factors.shape[0])
    for side in "NTN":  # Inverse iteration: the length tends to 1 over the least singular value.
        vector = factors.solve(vector / np.linalg.norm(vector), side)
        with np.errstate(over="ignore"):
            if not 10 * small * np.linalg.norm(vector) < 1:
                return False
    return True


def _residuals(point: Linearisation) -> Floats:
    program = point.program
    misses = np.where(program.equality, program.offsets(point.x), 0.0)
    return misses * (np.abs(misses) > point.rounding) / point.row_units


def _negligible(point: Linearisation) -> float:
    """Return the singular value that counts as zero, or refuse a Jacobian too large to factorise.

    It lies above the error of a compressed derivative.
    """
    entries = point.jacobian.entries
    cutoff = any(data.form.cutoff for data in point.grouping.defined)
    most = _MOST_WITH_CUTOFF if cutoff else _MOST_ENTRIES
    if entries.size > most:
        raise Undecided(f"its Jacobian has {entries.size:,} entries, past the limit of {most:,}")
    return float(1e-8 + ACCURACY * np.abs(entries).max(initial=0.0))
