"""Follow a curve of solutions of ``F(y) = 0``, whose last unknown is the parameter.

This is Keller's pseudo-arclength continuation: predict along the tangent t, and correct by Newton's
method on ``F(y) = 0`` and ``t . (y - prediction) = 0``, which stays regular at a fold.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Floats, Indices, reduced
from ._newton import Iterate, newton
from ._sparse import Sparse

_MOST_STEPS, _CONVERGED, _STALLED = 9, 1e-10, 1e-6
_FAILS = "Newton's method fails beyond, as where the equations are singular or jump"
_MOST_TURN = 0.25  # radians in a step
_LEAST = 1e-7  # of the longest step
_CLOSE = 2e-3  # likewise; how near a limit, or a crossing of two curves, is approached


class Stuck(Exception):
    """The curve cannot be followed further. The message says why."""


class Point(NamedTuple):
    """A solution, the direction onward, and the sign of the determinant with that direction."""

    y: Floats
    tangent: Floats
    sign: int


class Curve:
    """Lengths are measured in `units`, which the caller may change between steps.

    ``equations(y)`` returns the residuals and the Jacobian.
    """

    def __init__(
        self, equations: Callable[[Floats], tuple[Floats, Sparse]], units: Floats, longest: float
    ) -> None:
        self._equations, self.units = equations, units
        self._longest, self._step = longest, longest / 2

    def start(self, y: Floats, direction: float) -> Point:
        """Return the solution at about `y`, headed so that the parameter moves in `direction`."""
        try:
            return self._corrected(y, np.append(np.zeros(y.size - 1), direction))
        except Stuck:  # At a fold the parameter cannot be held.
            point = self._corrected(y, np.random.default_rng(0).normal(size=y.size))
            return self._corrected(
                point.y, self._heading(point) * math.copysign(1, direction * point.tangent[-1])
            )

    def advance(
        self, point: Point, ends: tuple[float, float], obstacle: Callable[[Floats], str | None]
    ) -> list[Point]:
        """Return the next point, after a fold if one lies between. None is beyond the `ends`."""
        while True:
            try:
                found, turn = self._attempt(point, ends)
            except Stuck:
                if self._step < _LEAST * self._longest:
                    raise
            else:
                if not (reason := obstacle(found[-1].y)):
                    self._step = min(self._step * (1.5 if turn < 0.5 else 1), self._longest)
                    return found
                if self._step < _CLOSE * self._longest:
                    raise Stuck(reason)
            self._step /= 2

    def between(self, first: Point, second: Point, share: float) -> Point:
        """Return the point that far from one to the next."""
        return self._corrected(first.y + share * (second.y - first.y), self._heading(first))

    def passes(self, first: Point, second: Point, other: Point) -> bool:
        """Whether a step goes through another point of the curve."""
        before, after = ((end.y - other.y) / self.units for end in (first, second))
        heading = self._heading(other)
        if not before @ heading < 0 <= after @ heading or self._heading(first) @ heading < 0.9:
            return False
        share = float(before @ heading / ((before - after) @ heading))
        try:
            miss = (self.between(first, second, share).y - other.y) / self.units
        except Stuck:
            return False
        return bool(np.linalg.norm(miss) < 0.02 * np.linalg.norm(after - before))

    def _attempt(self, point: Point, ends: tuple[float, float]) -> tuple[list[Point], float]:
        """Take a step, and return with it the share of the allowed turn that it made."""
        heading = normal = self._heading(point)
        move = self._step * heading * self.units
        guess, last = point.y + move, float(np.clip(point.y[-1] + 1.01 * move[-1], *ends))
        if last in ends and move[-1]:
            guess = point.y + move * (last - point.y[-1]) / move[-1]
            guess[-1], normal = last, np.append(np.zeros(move.size - 1), np.sign(move[-1]))
        new = self._corrected(guess, normal)
        onward, chord = self._heading(new), (new.y - point.y) / self.units
        length = float(np.linalg.norm(chord))
        turn = max(
            np.linalg.norm(onward - heading),
            np.linalg.norm(chord - length * heading) / max(length, _STALLED) * 2,
        )
        folds = heading[-1] * onward[-1] < 0 and max(abs(heading[-1]), abs(onward[-1])) > 1e-9
        # It may have jumped to another curve, or over two folds that lie close together.
        doubtful = new.sign != point.sign or (
            not folds and _dips(heading[-1], onward[-1], chord[-1] / length)
        )
        if turn > _MOST_TURN or (doubtful and self._step > _CLOSE * self._longest):
            raise Stuck("it turns a corner, or jumps")
        found = [self._fold(point, new), new] if folds else [new]
        if not all(ends[0] <= p.y[-1] <= ends[1] for p in found):
            raise Stuck("it turns back there")
        return found, float(turn) / _MOST_TURN

    def _fold(self, first: Point, second: Point) -> Point:
        from scipy.optimize import brentq

        known = {0.0: first, 1.0: second}

        def slope(share: float) -> float:
            if share not in known:
                known[share] = self.between(first, second, share)
            return float(self._heading(known[share])[-1])

        # The parameter's error is the square of this one.
        return known[brentq(slope, 0.0, 1.0, xtol=1e-8)]

    def _heading(self, point: Point) -> Floats:
        heading = point.tangent / self.units
        return heading / np.linalg.norm(heading)

    def _corrected(self, guess: Floats, normal: Floats) -> Point:
        """Return the solution in the plane through the guess."""
        factors, step, length = None, np.zeros(guess.size), 1.0

        def linearised(y: Floats) -> Iterate:
            nonlocal factors, step, length
            factors, residuals = self._factorised(y, normal)
            step, before = self.units * factors.solve(residuals), min(length, 1.0)
            step[-1] *= normal[:-1].any()  # A parameter that is held keeps every digit.
            length = float(np.linalg.norm(step / self.units))
            return length, lambda: step if length < before else None

        noise = 1e-14 * float(np.linalg.norm(guess / self.units))
        y, converged = newton(
            linearised,
            guess,
            _CONVERGED + noise,
            rounding=_STALLED + 100 * noise,
            steps=_MOST_STEPS,
        )
        if factors is None or not converged:
            raise Stuck(_FAILS)
        tangent = self.units * factors.solve(np.append(np.zeros(y.size - 1), 1.0))
        swaps = _swaps(factors.perm_r) + _swaps(factors.perm_c)
        return Point(y - step, tangent, (-1) ** int(swaps + (factors.U.diagonal() < 0).sum()))

    def _factorised(self, y: Floats, normal: Floats) -> tuple[Any, Floats]:
        """Return the LU factors of the scaled Jacobian with the plane's row, and the residuals."""
        try:
            residuals, (rows, columns, entries, _) = self._equations(y)
        except ValueError as error:
            raise Stuck(str(error).rstrip(".")) from None
        if not np.isfinite(np.append(residuals, entries)).all():
            raise Stuck("an equation is undefined beyond")
        entries, last = entries * self.units[columns], y.size - 1
        sizes = np.maximum(reduced(np.maximum, rows, np.abs(entries), last), 1e-300)
        places = np.append(rows, np.full(y.size, last)), np.append(columns, np.arange(y.size))
        matrix = Sparse(*places, np.append(entries / sizes[rows], normal), (y.size, y.size))
        if (factors := matrix.factorised()) is None:
            raise Stuck(_FAILS)
        return factors, np.append(residuals / sizes, 0.0)


def _dips(first: float, last: float, mean: float) -> bool:
    """Whether the parabola with these ends and this mean falls to near zero between them."""
    if min(abs(first), abs(last)) < 1e-9:
        return False
    shares = np.linspace(0, 1, 9)
    slopes = (
        first + (last - first) * shares + 6 * (mean - (first + last) / 2) * shares * (1 - shares)
    )
    return bool((slopes * np.sign(first)).min() < 0.5 * min(abs(first), abs(last)))


def _swaps(order: Indices) -> int:
    """Return how many exchanges make up a permutation."""
    places, count = order.tolist(), 0
    for place in range(len(places)):
        while (other := places[place]) != place:
            places[place], places[other], count = places[other], other, count + 1
    return count
