"""Least squares in any units, by SciPy's trust region method, and the errors of its estimates.

Each unknown p moves in ``u = asinh((p - centre) / knee)``. With a centre of 0 that is its logarithm
down to a tenth of its start, which straightens the valleys that products make, and yet it can
change its sign. An unknown that is a level, such as a temperature in kelvin, is centred on its own
value instead. The covariance is ``(J' J)^-1``, as in SciPy's ``curve_fit``.

Every threshold is relative to how much the data vary. Their level only sets their rounding.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Flags, Floats

ROUNDING = 1e-14  # the error that Newton's method leaves in a prediction, relative to its level
# The least and the greatest steps in u. Between them a step balances rounding against curvature.
_FORWARD, _CENTRAL = (1e-5, 1e-2), (1e-3, 3e-2)
_MOST_TRIALS, _MOST_RESTARTS = 150, 4
_SINGULAR, _NO_EFFECT = 2e-6, 1e-9  # beside the columns' sizes, and beside the data's variation
# An unknown is a level if a change of 1% moves the predictions by more than the data vary. An
# activation energy, which is among the sharpest coefficients, reaches about a third of that.
_LEVEL = 100
_FAR_OFF = 10  # a misfit, over the data's variation, that only a wrong level explains


class Scale(NamedTuple):
    """The norm of the weighted data's `variation`, and of the `rounding` in their predictions."""

    variation: float
    rounding: float

    @classmethod
    def of(cls, data: Floats, variation: float) -> Scale:
        """Return the scale of weighted `data`. If they are constant, their level stands in."""
        level = float(np.linalg.norm(data))
        return cls(variation if variation > 100 * ROUNDING * level else level, ROUNDING * level)


def spread(readings: Floats, sigma: Floats) -> float:
    """Return the norm of the weighted readings about their weighted mean."""
    mean = np.average(readings, weights=(sigma.min() / sigma) ** 2)
    return float(np.linalg.norm((readings - mean) / sigma))


class Problem(NamedTuple):
    """``residuals(p, near)`` are weighted, or None where the model fails.

    A point is `near` if it only serves a difference from the last one that was not, so that it must
    have the same mesh. `scale` describes the data near the latest point. An unknown that moves the
    mesh has its own absolute `steps`, and the misfit has a kink in it after each of its `spacings`.
    """

    residuals: Callable[[Floats, bool], Floats | None]
    start: Floats
    lower: Floats
    upper: Floats
    scale: Callable[[], Scale]
    delays: Flags
    steps: Floats
    spacings: Floats


class Estimate(NamedTuple):
    """The `covariance` is for residuals of the variance 1, and infinite for the `undetermined`.

    Each group of those changes the residuals only together. `bounds` is -1 or 1 for one on a bound.
    The `leverages` are the diagonal of the hat matrix: how closely the fit follows each reading.
    """

    values: Floats
    residuals: Floats
    covariance: Floats
    undetermined: list[Flags]
    bounds: Floats
    converged: bool
    leverages: Floats


def least_squares(problem: Problem, first: Floats) -> Estimate:
    """Return the best near the start, where the residuals are `first`."""
    search = _Search(problem, first)
    u = search.recentred(search.at_the_level(search.to_u(problem.start)))
    for place in np.flatnonzero(problem.delays & (problem.start > 0)).tolist():
        u = search.scanned(u, place)
    u = search.settled(u)
    for _ in range(_MOST_RESTARTS):
        if (better := search.past_a_kink(u)) is None:
            break
        u = search.settled(better)
    return search.estimate(u)


class _Search:
    def __init__(self, problem: Problem, first: Floats) -> None:
        self._problem, self._centres = problem, np.zeros(problem.start.size)
        self._fallback_size = float(np.linalg.norm(first)) or 1.0
        self._knees = 0.1 * np.array([self._scale(k, first) for k in range(problem.start.size)])
        self._lower, self._upper = self.to_u(problem.lower), self.to_u(problem.upper)
        self._last: tuple[Any, Floats] = None, first
        self._best: tuple[Floats, Floats] = self.to_u(problem.start), first

    @property
    def _size(self) -> float:
        return self._problem.scale().variation or self._fallback_size

    @property
    def _rounding(self) -> float:
        """The error in the residuals, from the level of the data or from that of an unknown."""
        of_unknowns = ROUNDING * self._size * np.abs(self._centres / self._knees).max()
        return max(self._problem.scale().rounding, float(of_unknowns))

    def _step(self, central: bool) -> float:
        noise = self._rounding / self._size
        return float(
            np.clip(np.cbrt(noise), *_CENTRAL) if central else np.clip(noise**0.5, *_FORWARD)
        )

    def to_u(self, values: Floats) -> Floats:
        return np.arcsinh((values - self._centres) / self._knees)

    def _to_p(self, u: Floats) -> Floats:
        problem, values = self._problem, self._centres + self._knees * np.sinh(u)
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
        size, misfit = self._size, float(np.linalg.norm(first))
        visible = max(1e-7 * size, 100 * problem.scale().rounding)
        for _ in range(8):
            moved = problem.start + sign * step * (np.arange(problem.start.size) == place)
            found = problem.residuals(moved, True)
            change = np.inf if found is None else float(np.linalg.norm(found - first))
            is_small = change < max(size, misfit, 1e6 * visible)
            if is_small and change > visible:
                return min(step / change * max(misfit, 1e-3 * size), room)
            step = min(step * (1e5 if is_small else 1e-5), room / 2)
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
            step = step or self._step(central)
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

    def at_the_level(self, u: Floats) -> Floats:
        """Return a start at the level of the data, by moving one unknown at a time.

        While the level is far off, any step that mends it is accepted, however it spoils the rest.
        """
        for _ in range(u.size):
            residuals = self._at(u)
            misfit = np.linalg.norm(residuals)
            if not misfit > _FAR_OFF * self._size:
                break
            slopes = self._jacobian(u, False, ~self._problem.delays)
            lengths = np.linalg.norm(slopes, axis=0)
            explained = np.abs(residuals @ slopes) / np.where(lengths > 0, lengths, np.inf)
            u = self._descend(u, np.arange(u.size) == explained.argmax())
        return u

    def recentred(self, u: Floats) -> Floats:
        """Return the same point, with each unknown that is a level now centred there."""
        for _ in range(_MOST_RESTARTS):  # A step that was far too long understates the slope.
            moved = self._recentre(u, self._jacobian(u, False, ~self._problem.delays), self._at(u))
            if moved is None:
                break
            u = moved
        return u

    def _recentre(self, u: Floats, slopes: Floats, residuals: Floats) -> Floats | None:
        """Centre the unknowns that are levels and return the new `u`, or None if there are none."""
        lengths = np.linalg.norm(slopes, axis=0)
        reference = max(self._size, float(np.linalg.norm(residuals)))
        levels = (lengths > _LEVEL * reference) & ~self._problem.delays
        if not levels.any():
            return None
        values = self._to_p(u)
        self._centres[levels] = values[levels]
        self._knees[levels] *= np.cosh(u[levels]) * reference / lengths[levels]
        self._lower, self._upper = self.to_u(self._problem.lower), self.to_u(self._problem.upper)
        self._last = None, residuals
        return np.where(levels, 0.0, u)

    def settled(self, u: Floats) -> Floats:
        """Descend, and go on from there if an unknown has turned out to be a level."""
        u = self._descend(u)
        for _ in range(_MOST_RESTARTS):
            moved = self._recentre(u, self._slopes, self._best[1])
            if moved is None:
                break
            u = self._descend(moved)
        return u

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

    def _descend(self, u: Floats, moving: Flags | bool = True) -> Floats:
        from scipy.optimize import least_squares

        # A start on a bound would stay close to it for many steps.
        margin = np.where(moving, np.minimum(1e-2, (self._upper - self._lower) / 4), 0.0)
        inside = u.clip(self._lower + margin, self._upper - margin)
        u = inside if np.isfinite(self._at(inside)).all() else u
        # A gain of this share of the residuals' variance moves an estimate by its root, in errors.
        gain = 1e-3 if self._problem.spacings.any() else 1e-7
        size = self._size
        found = least_squares(
            lambda change: self._at(u + change) / size,
            np.zeros(u.size),
            lambda change: self._jacobian(u + change, False, moving) / size,
            (self._lower - u, self._upper - u),
            ftol=gain / self._best[1].size, xtol=1e-7, gtol=1e-14, max_nfev=_MOST_TRIALS,
        )  # fmt: skip
        self._best, self._slopes = (u + found.x, found.fun * size), found.jac * size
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
        return np.minimum(u - self._lower, self._upper - u) > _CENTRAL[0]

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
        noise = self._rounding / self._step(central=True)
        lengths = np.where(lengths > max(_NO_EFFECT * self._size, noise), lengths, np.inf)
        left, sizes, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
        resolution = np.maximum(_SINGULAR, np.linalg.norm(right * noise / lengths, axis=1))
        regular = sizes > resolution
        root = right[regular] / sizes[regular, None] / lengths * self._knees * np.cosh(u)
        covariance, joined = root.T @ root, np.abs(right[~regular].T @ right[~regular]) > 1e-4
        lost = joined.diagonal()
        covariance[lost, :] = covariance[:, lost] = np.nan
        covariance[lost, lost] = np.inf
        groups = list(np.unique(joined[lost], axis=0))
        # It has converged if Gauss and Newton's step is far below the errors, or gains nothing.
        free = jacobian / lengths * (bounds == 0)
        cutoff = max(10 * _SINGULAR, resolution[~regular].max(initial=0))
        gain = np.sum((free @ np.linalg.lstsq(free, residuals, rcond=cutoff)[0]) ** 2)
        slack = 1.0 if self._problem.spacings.any() else 0.01  # It may have ended on a kink.
        accuracy = max(1e-6 * self._size, self._rounding)
        converged = bool(gain <= max(slack * residuals @ residuals / residuals.size, accuracy**2))
        leverages = np.sum(left[:, regular] ** 2, axis=1)
        return Estimate(self._to_p(u), residuals, covariance, groups, bounds, converged, leverages)
