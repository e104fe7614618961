"""The equations with every trajectory constant, and each operator its gain at zero frequency."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...model._roles import Roles
from ...model.equations._equations import Equations
from ...model.equations._rows import EquationRow
from ...numerics._arrays import Flags, Floats, Indices, finite, largest_by_label, sums_at
from ...numerics._newton import Iterate, newton
from ...numerics._sparse import Sparse

# A residual over the terms of its row: where it is rounding, and where it may stall at worst.
_SOLVED, _STALLED = 1e-14, 1e-9
_UNDERFLOW = 1e-290  # near which floats lose their digits
_SINGULAR = 1e-11  # a singular value of the equilibrated Jacobian that is taken for 0
_LOOSE = 1e-6  # an entry of a null vector that is more than what the damping leaves


class SteadyEquations:
    """Some rows at a steady state. A point has a value for each column, in the declared units.

    Parameters
    ----------
    unknowns
        The columns to solve for. Each is a parameter, or a trajectory that no operator defines.

    Attributes
    ----------
    bases, gains
        Each column is that gain times that column. One that no operator defines is its own base.
    """

    def __init__(
        self, equations: Equations, roles: Roles, rows: list[EquationRow], unknowns: Sequence[int]
    ) -> None:
        self.equations, self.rows, symbols = equations, rows, equations.symbols
        self.unknowns = np.array(unknowns, dtype=np.intp)
        self.algebra = equations.functions(rows).at_last_node()
        self.bases, self.gains = np.arange(len(symbols.subjects)), np.ones(len(symbols.subjects))
        for trajectory, source in roles.sources.items():
            members = trajectory.members[equations.system.weighted]
            if source.steps and not all(member.fixed for member in members):
                column = symbols.column(trajectory)
                self.bases[column] = symbols.column(source.base)
                self.gains[column] = math.prod(step.operator.dc_gain for step in source.steps)
        self.bounds = symbols.bounds(unknowns)

    def completed(self, point: Floats) -> Floats:
        """Return the point with the image that each operator has at a steady state."""
        return np.where(self.gains == 0, 0.0, self.gains * point[self.bases])

    def by_newton(self, start: Floats, held: Sequence[int] = ()) -> Floats | None:
        """Return the steady state that Newton's method finds, if any, with some unknowns `held`."""
        point = self.completed(start)
        if not self.rows:
            return point
        moves = ~np.isin(self.unknowns, held)
        columns, bounds = self.unknowns[moves], (self.bounds[0][moves], self.bounds[1][moves])
        was_defined = np.zeros(len(self.rows), dtype=bool)

        def placed(values: Floats) -> Floats:
            point[columns] = values
            return self.completed(point)

        def linearised(values: Floats) -> Iterate:
            nonlocal was_defined
            trial = placed(values)
            residuals, slopes = (
                self.algebra.values(trial),
                finite(self.algebra.jacobian(trial, mended=True)),
            )
            sizes, is_defined = np.maximum(np.abs(trial), np.abs(start)), np.isfinite(residuals)
            # A row such as log(x) waits while the others give x a value.
            can_step = is_defined.all() or is_defined.sum() > was_defined.sum()
            was_defined = is_defined

            def step() -> Floats | None:
                if not can_step or not columns.size:
                    return None
                usable = slopes * is_defined[self.algebra.structure.jacobian_at[0]]
                return self._jacobian(usable, columns).solve(finite(residuals), sizes[columns])

            return self._largest_miss(residuals, slopes, sizes), step

        def stays_defined(values: Floats) -> bool:
            return bool(np.isfinite(self.algebra.values(placed(values)))[was_defined].all())

        first = np.clip(start[columns], *bounds)
        with np.errstate(all="ignore"):
            values, is_solved = newton(
                linearised, first, _SOLVED, rounding=_STALLED, bounds=bounds,
                is_defined=stays_defined,
            )  # fmt: skip
        return placed(values) if is_solved else None

    def loose(self, point: Floats) -> Flags:
        """Say which unknowns can change without changing any row, whatever their units."""
        matrix = self._jacobian(finite(self.algebra.jacobian(point, mended=True)), self.unknowns)
        entries, (height, width) = matrix.entries, matrix.shape
        for labels in (matrix.columns, matrix.rows) * 5:
            largest = largest_by_label(np.unique(labels, return_inverse=True)[1], np.abs(entries))
            entries = entries / np.sqrt(np.where(largest > 0, largest, 1.0))
        factors = matrix._replace(entries=entries).augmented(_SINGULAR).factorised()
        if factors is None:
            return np.ones(width, dtype=bool)
        # Each solve keeps the part of a vector along singular values below the threshold, and damps
        # the rest by the square of their ratio to it.
        vector = np.random.default_rng(0).normal(size=width)
        for _ in range(2):
            vector = factors.solve(np.append(_SINGULAR * vector, np.zeros(height)))[:width]
        return np.abs(vector) > _LOOSE

    def _jacobian(self, slopes: Floats, unknowns: Indices) -> Sparse:
        """Return the rows' derivatives with respect to some unknowns, given those by column."""
        rows, columns = self.algebra.structure.jacobian_at
        places = np.full(self.bases.size, -1)
        places[unknowns] = np.arange(len(unknowns))
        places = np.where(self.gains == 0, -1, places[self.bases])
        entries = rows, places[columns], slopes * self.gains[columns]
        return Sparse.of((len(self.rows), len(unknowns)), entries)

    def _largest_miss(self, residuals: Floats, slopes: Floats, sizes: Floats) -> float:
        """Return the largest residual over the terms of its row; infinity if one is undefined."""
        rows, columns = self.algebra.structure.jacobian_at
        terms = sums_at(rows, np.abs(slopes) * finite(sizes[columns]), residuals.size)
        residuals = np.abs(residuals)
        misses = np.where(residuals < _UNDERFLOW, 0.0, residuals / np.maximum(terms, residuals))
        return float(np.where(np.isnan(misses), np.inf, misses).max())
