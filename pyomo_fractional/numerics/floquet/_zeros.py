"""The zeros of an analytic function f in a rectangle, by the argument principle.

Their number is the change in ``arg f`` around the boundary, over 2 pi. Halving the rectangle
isolates each, as in Delves and Lyness's method.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._arrays import Complexes, Floats, Indices

_TURN, _BEND = 1.2, 0.7  # the most that the phase, and the logarithm's slope, change in a step
_SHORTEST = 1e-11, 1e-7  # steps, along a horizontal side and along a vertical one
_MOST_SAMPLES, _MOST_SPLITS = 200_000, 400
_CLUSTER = 1e-4  # of their size; zeros that are nearer than this are one multiple zero

Logarithm = Callable[[Complexes], Complexes]  # of the function, on any branch


class Uncountable(Exception):
    """The function turns too often, or is lost in rounding."""


class OnTheEdge(Uncountable):
    """A zero lies on the boundary."""


class Box(NamedTuple):
    """A rectangle, which may span many powers of ten. No side may lie on an axis."""

    left: float
    right: float
    bottom: float
    top: float

    def holds(self, point: complex) -> bool:
        return self.left < point.real < self.right and self.bottom < point.imag < self.top

    def inner(self, share: float) -> complex:
        """Return a point inside. Along the longer side, `share` is of the powers of ten."""
        unit = min(self.right - self.left, self.top - self.bottom)
        unit = min(unit, max(min(abs(self.bottom), abs(self.top)), abs(self.left)))
        low, high = np.arcsinh(np.reshape(self, (2, 2)).T / unit)
        return complex(*(unit * np.sinh(low + share * (high - low))))

    def halves(self, share: float) -> tuple[Box, Box]:
        """Return the right half and the left, or the lower and the upper."""
        cut = self.inner(share)
        if self.right - self.left > self.top - self.bottom:
            return self._replace(left=cut.real), self._replace(right=cut.real)
        return self._replace(top=cut.imag), self._replace(bottom=cut.imag)


def count_zeros(logarithm: Logarithm, box: Box) -> int:
    """Return the number of zeros inside, from the phase along the boundary."""
    boundary = _Boundary(box)
    places = boundary.first_places()
    values = logarithm(boundary.at(places))
    for round_ in range(60):
        if places.size > _MOST_SAMPLES or not np.isfinite(values).all():
            break
        steps, changes = np.diff(places), np.diff(values)
        changes = changes.real + 1j * np.angle(np.exp(1j * changes.imag))
        bends = np.abs(np.diff(changes / steps)) * ~np.isin(places[1:-1], boundary.corners)
        bends = np.maximum(np.append(bends, 0), np.append(0, bends))
        coarse = np.flatnonzero((np.abs(changes.imag) > _TURN) | (bends * steps > _BEND))
        if not coarse.size:
            if (turns := round(changes.imag.sum() / math.tau)) < 0:
                break
            return turns
        if (steps[coarse] < np.take(_SHORTEST, boundary.side(places[coarse]) % 2)).any():
            raise OnTheEdge
        if round_ > 8:  # An oscillation that was stepped over comes to light only from its ends.
            radius = min(round_ - 8, 4 + coarse.size // 100)
            coarse = np.unique(
                np.clip(coarse[:, None] + np.arange(-radius, radius + 1), 0, steps.size - 1)
            )
        middles = places[coarse] + steps[coarse] / 2
        places = np.insert(places, coarse + 1, middles)
        values = np.insert(values, coarse + 1, logarithm(boundary.at(middles)))
    raise Uncountable


def locate(
    logarithm: Logarithm, polish: Callable[[complex, Box], complex | None], box: Box, number: int
) -> Iterator[complex]:
    """Yield the `number` zeros inside, each as often as it counts.

    ``polish(start, box)`` returns a zero in the box, or None.
    """
    waiting = [(box, number)] * bool(number)
    for _ in range(_MOST_SPLITS):
        if not waiting:
            return
        box, number = waiting.pop()
        zero = polish(box.inner(0.5), box) if number == 1 or _is_squat(box) else None
        if zero is not None and (number == 1 or _multiplicity(logarithm, zero, box) == number):
            yield from [zero] * number
        else:
            first, second, inside = _split(logarithm, box, number)
            waiting += [pair for pair in ((second, number - inside), (first, inside)) if pair[1]]
    raise Uncountable


def _is_squat(box: Box) -> bool:
    return 0.1 < (box.right - box.left) / (box.top - box.bottom) < 10


def _multiplicity(logarithm: Logarithm, zero: complex, box: Box) -> int:
    radius, x, y = _CLUSTER * abs(zero), zero.real, zero.imag
    near = Box(max(x - radius, box.left), x + radius, y - radius, y + radius)
    with suppress(Uncountable):
        return count_zeros(logarithm, near) if radius else 0
    return 0


def _split(logarithm: Logarithm, box: Box, number: int) -> tuple[Box, Box, int]:
    for share in (0.4817, 0.5639, 0.3713):  # Zeros favour round places.
        first, second = box.halves(share)
        with suppress(OnTheEdge):
            if (inside := count_zeros(logarithm, first)) <= number:
                return first, second, inside
    raise Uncountable


class _Boundary:
    """The sides, anticlockwise. A step of 1 along one is about the distance from the origin."""

    def __init__(self, box: Box) -> None:
        left, right, bottom, top = box
        self._levels = np.array([bottom, right, top, left])
        ends = np.array([[left, right], [bottom, top], [right, left], [top, bottom]])
        self._starts, stops = np.arcsinh(ends / np.abs(self._levels)[:, None]).T
        self._spans = stops - self._starts
        # A short side is stretched, so that a step is short only beside a zero.
        self._lengths = np.maximum(np.abs(self._spans), 1.0)
        self.corners = np.append(0, np.cumsum(self._lengths))

    def first_places(self) -> Floats:
        counts = np.clip(np.ceil(self._lengths), 4, 40).astype(int)
        sides = zip(self.corners, self.corners[1:], counts, strict=False)
        return np.concatenate(
            [*(np.linspace(*side, endpoint=False) for side in sides), [self.corners[-1]]]
        )

    def side(self, places: Floats) -> Indices:
        return np.minimum(np.searchsorted(self.corners, places, "right") - 1, 3)

    def at(self, places: Floats) -> Complexes:
        side = self.side(places)
        shares, levels = (places - self.corners[side]) / self._lengths[side], self._levels[side]
        along = np.abs(levels) * np.sinh(self._starts[side] + shares * self._spans[side])
        return np.where(side % 2, levels + 1j * along, along + 1j * levels)
