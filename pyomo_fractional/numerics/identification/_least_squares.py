"""Least squares in any units, by SciPy's trust region method, and the errors of its estimates.

Each unknown p moves in ``u = asinh(p / knee)``. That is its logarithm down to a tenth of its start,
which straightens the valleys that products make, and yet it can change its sign. The covariance is
``(J' J)^-1``, as in SciPy's ``curve_fit``.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Flags, Floats

_FORWARD, _CENTRAL = 1e-5, 1e-3  # steps in u
_MOST_TRIALS, _MOST_RESTARTS = 150, 4
_SINGULAR, _NO_EFFECT = 2e-6, 1e-9  # beside the columns' sizes, and beside the data's


class Problem(NamedTuple):
    """``residuals(p, near)`` are weighted, or None where the model fails.

    A point is `near` if it only serves a difference from the last one that was not, so that it must
    have the same mesh. The weighted data have the norm `size`. An unknown that moves the mesh has
    its own absolute `steps`, and the misfit has a kink in it after each of its `spacings`.
    """

    residuals: Callable[[Floats, bool], Floats | None]
    start: Floats
    lower: Floats
    upper: Floats
    size: float
    delays: Flags
    steps: Floats
    spacings: Floats


class Estimate(NamedTuple):
    """The `covariance` is for residuals of the variance 1, and infinite for the `undetermined`.

    Each group of those changes the residuals only together. `bounds` is -1 or 1 for one on a bound.
    """

    values: Floats
    residuals: Floats
    covariance: Floats
    undetermined: list[Flags]
    bounds: Floats
    converged: bool


def least_squares(problem: Problem, first: Floats) -> Estimate:
    """Return the best near the start, where the residuals are `first`."""
    search = _Search(problem, first)
    u = search.to_u(problem.start)
    for place in np.flatnonzero(problem.delays & (problem.start > 0)).tolist():
        u = search.scanned(u, place)
    u = search.descend(u)
    for _ in range(_MOST_RESTARTS):
        if (better := search.past_a_kink(u)) is None:
            break
        u = search.descend(better)
    return search.estimate(u)


class _Search:
    def __init__(self, problem: Problem, first: Floats) -> None:
        self._problem, self._size = problem, problem.size or float(np.linalg.norm(first)) or 1.0
        self._knees = 0.1 * np.array([self._scale(k, first) for k in range(problem.start.size)])
        self._lower, self._upper = self.to_u(problem.lower), self.to_u(problem.upper)
        self._last: tuple[Any, Floats] = None, first
        self._best: tuple[Floats, Floats] = self.to_u(problem.start), first

    def to_u(self, values: Floats) -> Floats:
        return np.arcsinh(values / self._knees)

    def _to_p(self, u: Floats) -> Floats:
        problem, values = self._problem, self._knees * np.sinh(u)
        values = np.where(u <= self._lower, problem.lower, values)
        return np.where(u >= self._upper, problem.upper, values).clip(problem.lower, problem.upper)

    def _scale(self, place: int, first: Floats) -> float:
        """One that starts from 0 gets the change that would make up for the misfit."""
        problem = self._problem
        if problem.start[place]:
            return float(abs(problem.start[place]))
        room = float(max(problem.upper[place], -problem.lower[place]))
        if problem.spacings[place]:
            return min(10 * float(problem.spacings[place]), room)
        step, sign = min(1e-4, room / 2), 1 if problem.upper[place] > 0 else -1
        for _ in range(8):
            moved = problem.start + sign * step * (np.arange(problem.start.size) == place)
            found = problem.residuals(moved, True)
            change = np.inf if found is None else np.linalg.norm(found - first) / self._size
            if 1e-7 < change < 1:
                return min(step / change * max(np.linalg.norm(first) / self._size, 1e-3), room)
            step = min(step * (1e5 if change < 1 else 1e-5), room / 2)
        return min(1.0, room)

    def _at(self, u: Floats) -> Floats:
        """Return the residuals, which are NaN where the model fails."""
        if not np.array_equal(u, self._last[0]):
            found = self._problem.residuals(self._to_p(u), False)
            self._last = u.copy(), np.full(self._best[1].size, np.nan) if found is None else found
        return self._last[1]

    def _jacobian(self, u: Floats, central: bool, others: Flags | bool = True) -> Floats:
        base, steps = self._at(u), self._problem.steps
        columns = np.zeros((u.size, base.size))
        wanted = np.flatnonzero(np.broadcast_to(others, u.shape))
        for place in sorted(wanted.tolist(), key=steps.item):  # The mesh stays until the last.
            step = steps[place] / (self._knees[place] * np.cosh(u[place]))
            step = step or (_CENTRAL if central else _FORWARD)
            found = list(itertools.islice(self._quotients(u, base, place, step), 1 + central))
            if len(found) == 2:  # The parabola's slope.
                (one, first), (other, second) = found
                columns[place] = (other * first - one * second) / (other - one)
            elif found:
                columns[place] = found[0][1]
        if steps[wanted].any():
            self._last = None, base
        return columns.T

    def _quotients(
        self, u: Floats, base: Floats, place: int, step: float
    ) -> Iterator[tuple[float, Floats]]:
        """Yield each step that the bounds and the model allow, with its difference quotient."""
        low, high, near = self._lower[place], self._upper[place], not self._problem.steps[place]
        for offset in min(step, (high - low) / 4) * np.array([1, -1, 2, -2]):
            moved = self._to_p(u + offset * (np.arange(u.size) == place))
            is_inside = low < u[place] + offset < high
            if is_inside and (found := self._problem.residuals(moved, near)) is not None:
                yield offset, (found - base) / offset

    def scanned(self, u: Floats, place: int) -> Floats:
        """Return the start whose delay leaves the least for the other unknowns to make up.

        From one that is too long, they would rather run off than wait for it to shorten.
        """
        problem, best, least = self._problem, u, np.inf
        factors = [1 / 6, 0.4, 2.5] if problem.steps[place] else np.geomspace(1 / 8, 8, 40).tolist()
        for factor in (1.0, *factors):
            moved = self.to_u(self._to_p(u) * np.where(np.arange(u.size) == place, factor, 1.0))
            moved = moved.clip(self._lower, self._upper)
            if np.isfinite(found := self._at(moved)).all():
                others = self._jacobian(moved, False, ~problem.delays)
                step = np.linalg.lstsq(others, -found, rcond=_SINGULAR)[0]
                if (cost := np.sum((found + others @ step) ** 2) * (1 + (factor != 1) / 5)) < least:
                    best, least = moved, float(cost)
        return best

    def descend(self, u: Floats) -> Floats:
        from scipy.optimize import least_squares

        # A start on a bound would stay close to it for many steps.
        margin = np.minimum(1e-2, (self._upper - self._lower) / 4)
        inside = u.clip(self._lower + margin, self._upper - margin)
        u = inside if np.isfinite(self._at(inside)).all() else u
        # A gain of this share of the residuals' variance moves an estimate by its root, in errors.
        gain = 1e-3 if self._problem.spacings.any() else 1e-7
        found = least_squares(
            lambda change: self._at(u + change) / self._size,
            np.zeros(u.size),
            lambda change: self._jacobian(u + change, False) / self._size,
            (self._lower - u, self._upper - u),
            ftol=gain / self._best[1].size, xtol=1e-7, gtol=1e-14, max_nfev=_MOST_TRIALS,
        )  # fmt: skip
        self._best, self._slopes = (u + found.x, found.fun * self._size), found.jac * self._size
        return self._best[0]

    def past_a_kink(self, u: Floats) -> Floats | None:
        """Return a better start beyond the shallow minimum between two kinks, if there is one."""
        residuals, values, better = self._best[1], self._to_p(u), None
        least = residuals @ residuals * (1 - 0.01 / residuals.size)
        for place in np.flatnonzero(self._problem.spacings).tolist():
            others = self._slopes * (np.arange(u.size) != place) * self._is_inside(u)
            for count in (-1.5, -0.7, 0.7, 1.5):
                shift = count * self._problem.spacings[place] * (np.arange(u.size) == place)
                moved = self.to_u(values + shift).clip(self._lower, self._upper)
                if np.isfinite(found := self._at(moved)).all():
                    step = np.linalg.lstsq(others, -found, rcond=_SINGULAR)[0]
                    if (cost := np.sum((found + others @ step) ** 2)) < least:
                        least, better = cost, moved + step.clip(-0.3, 0.3)
        if (
            better is None
            or not np.isfinite(self._at(better := better.clip(self._lower, self._upper))).all()
        ):
            return None
        return better if np.sum(self._at(better) ** 2) < residuals @ residuals else None

    def _is_inside(self, u: Floats) -> Flags:
        return np.minimum(u - self._lower, self._upper - u) > _CENTRAL

    def estimate(self, u: Floats) -> Estimate:
        # The method stays inside the bounds, so one that it is pressed against is taken.
        gradient = self._best[1] @ self._slopes
        sides = np.where(u - self._lower < self._upper - u, -1.0, 1.0)
        gaps = np.minimum(u - self._lower, self._upper - u)
        curvatures = np.sum(self._slopes**2, axis=0)
        bounds = sides * (
            (gaps < 1e-7) | ~self._is_inside(u) & (-sides * gradient > gaps * curvatures)
        )
        on_them = np.select([bounds < 0, bounds > 0], [self._lower, self._upper], u)
        u = on_them if np.isfinite(self._at(on_them)).all() else u
        residuals, jacobian = self._at(u), self._jacobian(u, True)
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths = np.where(lengths > _NO_EFFECT * self._size, lengths, np.inf)
        _, sizes, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
        regular = sizes > _SINGULAR
        root = right[regular] / sizes[regular, None] / lengths * self._knees * np.cosh(u)
        covariance, joined = root.T @ root, np.abs(right[~regular].T @ right[~regular]) > 1e-4
        lost = joined.diagonal()
        covariance[lost, :] = covariance[:, lost] = np.nan
        covariance[lost, lost] = np.inf
        groups = list(np.unique(joined[lost], axis=0))
        # It has converged if Gauss and Newton's step is far below the errors, or gains nothing.
        free = jacobian / lengths * (bounds == 0)
        gain = np.sum((free @ np.linalg.lstsq(free, residuals, rcond=10 * _SINGULAR)[0]) ** 2)
        slack = 1.0 if self._problem.spacings.any() else 0.01  # It may have ended on a kink.
        enough = max(slack * residuals @ residuals / residuals.size, (1e-6 * self._size) ** 2)
        return Estimate(self._to_p(u), residuals, covariance, groups, bounds, bool(gain <= enough))
