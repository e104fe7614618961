"""The modes of equations with a memory or a delay: the zeros of ``det H(s)``, for Hill's matrix.

H is not a polynomial in s there, so they are counted by the argument principle.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from .._arrays import Complexes
from ._frozen import Frozen
from ._hill import Hill
from ._modes import CERTAIN, MARGINAL, RESOLVED, Modes, folded, tails
from ._variational import Variational
from ._zeros import Box, Logarithm, OnTheEdge, Uncountable, count_zeros, locate

# The strip that holds one of each conjugate pair. Real multipliers lie at 0 and at 1 / 2.
_BOTTOM, _TOP = -0.0713, 0.5713
_BESIDE_NEUTRAL = 1e-5  # nearer to a neutral exponent, the determinant is mostly rounding
_MOST_LISTED, _FEW = 24, 4


class Contours:
    """The search among equations that have `neutral` exponents at 0."""

    def __init__(self, equations: Variational, frozen: Frozen, neutral: int) -> None:
        self._equations, self._frozen, self._neutral = equations, frozen, neutral
        self._edge = _BESIDE_NEUTRAL if neutral else MARGINAL

    def confirmed(self, top: int, guess: complex) -> Modes | None:
        """Return one growing mode, if there is one near the guess."""
        hill = Hill(self._equations, top)
        with np.errstate(all="ignore"):
            found = hill.polish(guess, self._box(top, self._edge))
            modes = None if found is None else self._described(hill, [found])
        return modes if modes is not None and modes.stable is False else None

    def growing(self, top: int) -> Modes:
        hill = Hill(self._equations, top)
        with np.errstate(all="ignore"):
            try:
                try:
                    modes = self._within(hill, self._box(top, self._edge))
                except OnTheEdge:
                    modes = self._within(hill, self._box(top, 1e-3))
                    modes.marginal = True
            except Uncountable:
                return self._slowest(hill)
            self._look_at_the_origin(hill, modes)
            # A mode that the matrix distorts may have left the box.
            if top and modes.stable and not _is_settled(hill, Hill(self._equations, top + 2)):
                modes.distrust(hill)
        modes.neutral = 0 if self._equations.has_cuts else self._neutral
        return modes

    def add_decaying(self, top: int, modes: Modes) -> None:
        """Give a stable cycle its slowest modes, as far as they can be found."""
        hill, span = Hill(self._equations, top), self._equations.span
        clear, crowded, depth = 0.0, math.inf, min(0.2713 / span, 0.0371)
        with np.errstate(all="ignore"), suppress(Uncountable):
            for _ in range(40):
                box = self._box(top, -depth)._replace(right=depth)  # Nothing lies beyond.
                if depth * span > 12 or (top and self._frozen.has_modes_above(top / 2, -depth)):
                    number = _MOST_LISTED
                else:
                    number = count_zeros(self._logarithm(hill, box), box) - self._neutral
                if 0 < number <= _FEW:
                    found = self._within(hill, box)
                    slow = np.argsort(np.abs(found.exponents))[self._neutral :]
                    if not found.doubt:
                        modes.exponents, modes.errors = found.exponents[slow], found.errors[slow]
                        clear = depth
                    break
                clear, crowded = (clear, depth) if number > 0 else (depth, crowded)
                if crowded < 1.001 * clear:
                    break
                depth = min(2 * depth, (clear + crowded) / 2)
        modes.unlisted = -clear

    def _slowest(self, hill: Hill) -> Modes:
        """Where endless modes grow, as behind a delay with a gain above 1, show the first few."""
        modes, span = Modes(), self._equations.span
        if span and hill.harmonics.size == 1:
            with suppress(Uncountable):
                modes = self._within(hill, self._box(0, self._edge)._replace(top=20 / span))
        modes.doubt = "its modes are too many to count, or are lost in rounding"
        return modes

    def _box(self, top: int, left: float) -> Box:
        return Box(left, self._frozen.far, _BOTTOM, _TOP if top else self._frozen.far)

    def _logarithm(self, hill: Hill, box: Box) -> Logarithm:
        if hill.harmonics.size == 1:
            return self._frozen.logarithm
        order = sum(self._equations.orders.values())
        roots = 1j * hill.harmonics + 1 - min(box.left, 0)
        # Without its growth, which has no zeros in the box, it takes far fewer samples.
        return lambda s: hill.logarithm(s) - order * np.log(s[:, None] + roots).sum(axis=1)

    def _within(self, hill: Hill, box: Box) -> Modes:
        vectors: dict[complex, Complexes] = {}

        def polish(start: complex, part: Box) -> complex | None:
            found = hill.polish(start, part)
            vectors.update([found] if found else [])
            return found and found[0]

        logarithm = self._logarithm(hill, box)
        number, located = count_zeros(logarithm, box), []

        def pairs() -> Iterator[tuple[complex, Complexes]]:
            try:
                for zero in itertools.islice(locate(logarithm, polish, box, number), _MOST_LISTED):
                    located.append(zero)
                    yield zero, vectors[zero]
            except Uncountable:
                if not located:
                    raise

        modes = self._described(hill, pairs()) if number else Modes()
        if len(located) < number and not modes.doubt:
            modes.doubt = f"only {len(located)} of {number} modes were located"
        return modes

    def _described(self, hill: Hill, found: Iterable[tuple[complex, Complexes]]) -> Modes:
        """Take one or more zeros until one is not resolved, and complete the conjugate pairs."""
        top, modes, rows = hill.harmonics[-1], Modes(), []
        other = Hill(self._equations, top, True)
        for zero, vector in found:
            [rough] = tails(hill.shares(vector))
            radius = 0.1 + abs(zero)
            left = (
                zero.real / 100 if zero.real > 0 and self._equations.has_cuts else zero.real - 0.1
            )
            moved = other.polish(
                zero, Box(left, zero.real + radius, zero.imag - radius, zero.imag + radius)
            )
            if rough > RESOLVED or moved is None or abs(moved[0] - zero) > CERTAIN + 1e-9 * radius:
                modes.distrust(hill)
                modes.unlisted = zero.real
                break
            error = abs(moved[0] - zero)
            slack = min(MARGINAL * radius + 3 * error + rough, 1e-3)
            modes.sharp &= bool(max(error, rough**2) < 1e-10 * radius)
            if -slack < zero.imag and (zero.imag < 0.5 + slack or not top):
                single = zero.imag < slack or (top and zero.imag > 0.5 - slack)
                rows += [
                    (z, error, slack / 3) for z in [zero, zero.conjugate()][: 2 - bool(single)]
                ]
        zeros, errors, slacks = np.array(rows, dtype=complex).reshape(-1, 3).T
        modes.exponents, modes.errors = folded(zeros, slacks.real), errors.real
        if not rows and not modes.doubt:
            modes.doubt = "a mode was found without its conjugate"
        return modes

    def _look_at_the_origin(self, hill: Hill, modes: Modes) -> None:
        """Allow for the zeros between it and the box."""
        at_origin, at_edge, beyond = hill.logarithm(np.array([0, 1, 2 + 0j]) * self._edge)
        if not self._equations.has_cuts:
            modes.marginal |= not (beyond - at_edge).real / math.log(2) < self._neutral + 0.5
        elif self._neutral:
            [nearer] = hill.logarithm(np.array([MARGINAL + 0j]))
            modes.marginal |= math.cos((nearer - at_edge).imag) < 0
        elif not (at_origin - at_edge).real > -30:
            modes.marginal = True
        elif math.cos((at_origin - at_edge).imag) < 0:
            # Under a low order, a weak instability has an exponent many powers of ten smaller.
            low, high = math.log(1e-300), math.log(self._edge)
            for _ in range(60):
                middle = (low + high) / 2
                turn = hill.logarithm(np.exp([middle + 0j]))[0] - at_origin
                low, high = (middle, high) if math.cos(turn.imag) > 0 else (low, middle)
            modes.exponents = np.append(modes.exponents, math.exp(low))
            modes.errors = np.append(modes.errors, -MARGINAL / 3)  # Its sign is certain.


def _is_settled(hill: Hill, larger: Hill) -> bool:
    """Whether both respond alike, beside the axis, to a push in the lower harmonics."""
    top, random = hill.harmonics[-1], np.random.default_rng(0)
    push = random.normal(size=(hill.size // hill.harmonics.size, hill.harmonics.size))
    push *= np.abs(hill.harmonics) <= top / 2
    margins = (0, 0), (larger.harmonics[-1] - top,) * 2
    for beside in (0.03 + 0.07j, 0.03 + 0.43j):
        first = np.pad(hill.response(beside, push.ravel()).reshape(push.shape), margins)
        second = larger.response(beside, np.pad(push, margins).ravel())
        if not np.linalg.norm(first.ravel() - second) <= CERTAIN * np.linalg.norm(second):
            return False
    return True
