"""Solve a few rows of a program for a few of its columns. No step depends on their units."""

import numpy as np
from pyomo.core.base import ConstraintData

from ...numerics._arrays import Floats, Indices, finite, sums_at
from ...numerics._newton import Iterate, newton
from ...numerics._sparse import Sparse
from ...pyomo_support._program import NonlinearProgram

_SOLVED, _NEARLY, _STALLED = 1e-14, 1e-13, 1e-9  # a residual, over the terms of its row
_UNDERFLOW = 1e-290  # near which floats lose their digits


class Rows:
    """A program's rows, arranged so that those of one element cost only their share to evaluate.

    Given a point to expand them `about`, they are all taken as linear.
    """

    def __init__(self, program: NonlinearProgram, about: Floats | None = None) -> None:
        self.program, (rows, columns) = program, program.jacobian_at
        origin = np.zeros(program.shape[1]) if about is None else about
        order, entries = np.argsort(rows, kind="stable"), program.jacobian(origin)
        self.linear = program.linear | (about is not None)
        self._columns, self._entries = columns[order], entries[order]
        self._starts = np.searchsorted(rows[order], np.arange(program.shape[0] + 1))
        self.constants = program.offsets(origin)
        if about is not None:
            self.constants -= sums_at(rows, entries * about[columns], program.shape[0])

    def linear_entries(self, rows: Indices) -> tuple[Indices, Indices, Floats]:
        """Return the linear rows' entries: the places among `rows`, the columns and the values."""
        lengths = (self._starts[rows + 1] - self._starts[rows]) * self.linear[rows]
        places = np.repeat(np.arange(rows.size), lengths)
        entries = (self._starts[rows] - np.cumsum(lengths) + lengths)[places] + np.arange(
            places.size
        )
        return places, self._columns[entries], self._entries[entries]


def is_solution(
    program: NonlinearProgram, constraints: list[ConstraintData], x: Floats, sizes: Floats
) -> bool:
    """Whether those equalities hold, beside the terms that variables of these `sizes` make."""
    (rows, columns), wanted = program.jacobian_at, program.rows(constraints)
    terms = sums_at(rows, np.abs(program.jacobian(x)) * sizes[columns], program.shape[0])
    return bool((np.abs(program.offsets(x)) <= _NEARLY * terms)[wanted].all())


class Equations:
    """Some equalities, in the unknowns `columns`. There may be more of either."""

    def __init__(self, source: Rows, constraints: list[ConstraintData], columns: Indices) -> None:
        program = source.program
        rows, self._columns = program.rows(constraints), columns
        self._bounds = program.lower[columns], program.upper[columns]
        self._constants, self._linear = source.constants[rows], source.linear_entries(rows)
        self._curved = np.flatnonzero(~source.linear[rows])
        self._levels, places, used = program.row_upper[rows[self._curved]], rows[:0], rows[:0]
        if self._curved.size:
            self._nonlinear = program.nonlinear_bodies(rows[self._curved])
            places, used = self._nonlinear.structure.jacobian_at
        self._entry_rows = np.append(self._linear[0], self._curved[places])
        self._entry_columns = np.append(self._linear[1], used)
        self._unknown = _places(self._entry_columns, columns)

    def solve(self, x: Floats, sizes: Floats, bounded: bool) -> bool:
        """Move `x` to a solution, and say if that worked. `sizes` are the unknowns' so far."""
        columns, defined = self._columns, np.zeros(self._constants.size, dtype=bool)

        def linearised(y: Floats) -> Iterate:
            nonlocal defined
            x[columns] = y
            residuals, entries = self._residuals(x), self._entries(x)
            before, defined = defined.sum(), np.isfinite(residuals)

            def step() -> Floats | None:
                # A row such as log(x) waits while the others give x a value.
                if not defined.all() and defined.sum() <= before:
                    return None
                part = self._entry_rows, self._unknown, entries * defined[self._entry_rows]
                matrix = Sparse.of((defined.size, columns.size), part)
                return matrix.solve(finite(residuals), np.maximum(np.abs(y), sizes))

            return self._misses(x, sizes, entries, residuals).max(), step

        def is_defined(y: Floats) -> bool:  # The last element is a close start, so this is enough.
            x[columns] = y
            return bool(np.isfinite(self._residuals(x))[defined].all())

        bounds = self._bounds if bounded else (-np.inf, np.inf)
        start = np.clip(x[columns], *bounds)
        return newton(
            linearised, start, _SOLVED, rounding=_STALLED, bounds=bounds, is_defined=is_defined
        )[1]

    def misses(self, x: Floats, sizes: Floats) -> Floats:
        """Return each residual over the terms of its row; infinity where it is undefined."""
        return self._misses(x, sizes, self._entries(x), self._residuals(x))

    def overshoot(self, x: Floats) -> Floats:
        """Return how far each unknown lies past its bounds."""
        return np.abs(x[self._columns] - np.clip(x[self._columns], *self._bounds))

    def _misses(self, x: Floats, sizes: Floats, entries: Floats, residuals: Floats) -> Floats:
        larger = np.maximum(np.abs(x[self._entry_columns]), np.append(sizes, 0.0)[self._unknown])
        terms, residuals = (
            sums_at(self._entry_rows, np.abs(entries) * larger, residuals.size),
            np.abs(residuals),
        )
        misses = np.where(residuals < _UNDERFLOW, 0.0, residuals / np.maximum(terms, residuals))
        return np.where(np.isnan(misses), np.inf, misses)

    def _residuals(self, x: Floats) -> Floats:
        places, columns, entries = self._linear
        residuals = self._constants + sums_at(places, entries * x[columns], self._constants.size)
        if self._curved.size:
            residuals[self._curved] = self._nonlinear.values(x) - self._levels
        return residuals

    def _entries(self, x: Floats) -> Floats:
        if not self._curved.size:
            return self._linear[2]
        return np.append(self._linear[2], finite(self._nonlinear.jacobian(x)))


def _places(numbers: Indices, among: Indices) -> Indices:
    """Return where each number stands among those, or -1."""
    order = np.append(np.argsort(among), -1)
    found = order[np.searchsorted(among, numbers, sorter=order[:-1])]
    return np.where(np.append(among, -1)[found] == numbers, found, -1)
