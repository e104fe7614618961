"""Solve a few equalities to rounding by Newton's method. No step depends on their units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Flags, Floats, Indices, finite, largest_by_label, sums_at
from ._newton import Iterate, newton
from ._sparse import Sparse

# A miss is a residual over the terms of its row. A row of a hundred terms rounds to `_SOLVED`.
_SOLVED = 2e-14
_STALLED = 1e-9  # A miss that stops falling below this is the rounding of an ill-conditioned row.
UNDERFLOW = 1e-280  # Below this, a product with a coefficient may lose digits.
_FAINT = 1e-6  # of a trajectory's values: the size at a node where it is 0 but for rounding
_AT_A_BOUND = 1e-10  # of its size: an iterate that a bound lets move no further is stuck there

UNBOUNDED = (-np.inf, np.inf)


class Residuals(NamedTuple):
    """The `values` of some rows at a point, and their `jacobian` with respect to the unknowns.

    `known_terms` is the size of each row's terms that have no unknown.
    """

    values: Floats
    jacobian: Sparse
    known_terms: Floats

    def terms(self, sizes: Floats) -> Floats:
        """Return the size of the terms in each row that unknowns of these `sizes` make."""
        rows, columns, entries, (height, _) = self.jacobian
        return sums_at(rows, np.abs(entries) * sizes[columns], height)

    def misses(self, sizes: Floats) -> Floats:
        """Return each value over the terms of its row; infinity where it is undefined."""
        values = np.abs(self.values)
        terms = np.maximum(self.terms(sizes) + self.known_terms, values)
        misses = np.where(values < UNDERFLOW, 0.0, values / terms)
        return np.where(np.isnan(misses), np.inf, misses)


class Outcome(NamedTuple):
    """Where Newton's method ended, and the miss of each row there."""

    solved: bool
    unknowns: Floats
    misses: Floats


def solve_equalities(
    evaluate: Callable[[Floats], Residuals],
    guess: Floats,
    sizes: Floats,
    bounds: tuple[Any, Any] = UNBOUNDED,
    *,
    owners: Indices | None = None,
    acceptable: float = _STALLED,
    steps: int = 30,
) -> Outcome:
    """Take full Newton steps from a `guess`, unless it is a solution. There may be a choice.

    `sizes` are those that the unknowns have had so far, and `owners` number their trajectories. A
    miss that is `acceptable` need not fall to rounding. A row that is undefined, such as a
    logarithm of 0, waits until the others have given its unknowns values.
    """
    with np.errstate(all="ignore"):
        iteration = _Iteration(evaluate, np.clip(guess, *bounds), sizes, bounds, owners)
        unknowns, _ = newton(
            iteration.linearised,
            iteration.point,
            _SOLVED,
            rounding=acceptable,
            steps=steps,
            bounds=bounds,
            is_defined=iteration.move_to,
        )
    return Outcome(bool(iteration.misses.max() <= acceptable), unknowns, iteration.misses)


class _Iteration:
    """The state of one solve: the latest `point`, with the rows' residuals and `misses` there."""

    def __init__(
        self,
        evaluate: Callable[[Floats], Residuals],
        point: Floats,
        sizes: Floats,
        bounds: tuple[Any, Any],
        owners: Indices | None,
    ) -> None:
        self._owners = owners
        self._evaluate, self._sizes, self._bounds = evaluate, sizes, bounds
        self.point = point
        self._residuals = evaluate(point)
        self._defined: Flags = np.zeros(self._residuals.values.size, dtype=bool)

    def move_to(self, point: Floats) -> bool:
        """Evaluate the rows at a point, and say if those that were defined still are."""
        self.point, self._residuals = point, self._evaluate(point)
        return bool(np.isfinite(self._residuals.values[self._defined]).all())

    def linearised(self, point: Floats) -> Iterate:
        sizes = np.maximum(np.abs(point), self._sizes)
        if self._owners is not None:
            sizes = np.maximum(sizes, _FAINT * largest_by_label(self._owners, sizes))
        self.misses = self._residuals.misses(sizes)
        return float(self.misses.max()), lambda: self._correction(sizes)

    def _correction(self, sizes: Floats) -> Floats | None:
        if not sizes.size:
            return None
        values, jacobian, _ = self._residuals
        defined_before, self._defined = self._defined.sum(), np.isfinite(values)
        if not self._defined.all():
            if self._defined.sum() <= defined_before:
                return None
            jacobian = jacobian._replace(entries=jacobian.entries * self._defined[jacobian.rows])
            values = finite(values)
        # An elimination would spread one row's rounding to unknowns that are far smaller.
        values = np.where(self.misses <= np.finfo(float).eps, 0.0, values)
        correction = newton_correction(jacobian, values, sizes)
        if not np.isfinite(correction).all() or self._is_stuck(correction, sizes):
            return None
        return correction

    def _is_stuck(self, correction: Floats, sizes: Floats) -> bool:
        if self._bounds is UNBOUNDED:
            return False
        wanted = self.point - correction
        allowed = np.clip(wanted, *self._bounds)
        is_still = np.abs(allowed - self.point) <= _AT_A_BOUND * sizes
        return bool(is_still.all() and (np.abs(wanted - allowed) > _AT_A_BOUND * sizes).any())


def newton_correction(jacobian: Sparse, right: Floats, sizes: Floats) -> Floats:
    """Solve the linearised rows for one right side, or for each column of several.

    In the first solution, an unknown that has been 0 so far stays exactly 0 unless it is driven.
    """
    solution = jacobian.solve(right, np.where(sizes < UNDERFLOW, 0.0, sizes))
    if not sizes.all():  # as during a dead time
        first_right, first = (right, solution) if right.ndim == 1 else (right[:, 0], solution[:, 0])
        first[jacobian.at_rest(first_right, sizes == 0)] = 0.0
    return solution
