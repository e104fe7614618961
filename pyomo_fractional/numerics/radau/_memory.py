"""All that a derivative of an order up to 1 needs of the time before the start, at 0.

    y(r) = integral over s < 0 of exp(r s) x'(s) ds

    D^a x(t) gains sin(pi a) / pi * integral over r > 0 of r^(a - 1) y(r) exp(-r t) dr

That is the diffusive representation, from Euler's integral for the gamma function. The trapezoid
rule in ``log r`` leaves a fixed set of rates, which serves every order.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Complexes, Floats
from ._element import Element
from ._moments import moments
from ._past import Past

LONGEST = 1e14  # in horizons: the slowest rate stands for all that take longer
_STEP, _RATES = 0.3, 277  # They reach down to 1e-22 of the horizon.


@dataclass(frozen=True, eq=False)
class Memory:
    """The `values` of y, for the rates ``exp(0.3 k)`` from ``k = slowest`` on, in real time."""

    slowest: int
    values: Floats

    @classmethod
    def at_rest(cls, duration: float) -> Memory:
        """Return zeros, for the rates that suit a horizon of that length."""
        return cls(round(-math.log(LONGEST * duration) / _STEP), np.zeros(_RATES))

    @property
    def rates(self) -> Floats:
        return _rates(self.slowest)

    def like(self, other: Memory) -> Memory:
        """Return it for the rates of another. Beyond its own, y is as at the nearest."""
        places = np.arange(_RATES) + other.slowest - self.slowest
        return Memory(other.slowest, self.values[places.clip(0, _RATES - 1)])

    def after(self, past: Past) -> Memory:
        """Return it at the end of a stretch that begins now."""
        rates, end, level = self.rates, past.end, past.last
        found = (self.values + (level - past.before)) * np.exp(-rates * (end - past.start))
        for piece, values in zip(past.pieces, past.values, strict=True):
            left = _left_by(self.slowest, piece.rule, piece.width) @ (level - values)
            found += left * np.exp(-rates * (end - piece.end))
        return Memory(self.slowest, found)

    def of_cycle(self, period: Past) -> Memory:
        """Return it, for these rates, at the end of a period that has always repeated."""
        lap = Memory(self.slowest, np.zeros(_RATES)).after(period._replace(before=period.last))
        return Memory(
            self.slowest, lap.values / -np.expm1(-self.rates * (period.end - period.start))
        )

    def of_harmonics(self, omega: Floats, amplitudes: Complexes) -> Memory:
        """Return it, for these rates, for the real part of ``amplitudes exp(i omega t)``."""
        values = [(1j * omega / (rate + 1j * omega) @ amplitudes).real for rate in self.rates]
        return Memory(self.slowest, np.array(values))

    def derivative(self, rule: Element, since: float, width: float, orders: Floats) -> Floats:
        """Return what it adds to the rows of an element, times ``width**order``, by order."""
        weights, tests = _felt_by(self.slowest, rule, width, tuple(orders.tolist()))
        return (weights * (self.values * np.exp(-self.rates * since))) @ tests


@functools.lru_cache(maxsize=16)
def _rates(slowest: int) -> Floats:
    return np.exp(_STEP * (slowest + np.arange(_RATES)))


@functools.lru_cache(maxsize=256)
def _left_by(slowest: int, rule: Element, width: float) -> Floats:
    decays = _rates(slowest) * width
    return decays[:, None] * moments(rule, decays, True)


@functools.lru_cache(maxsize=256)
def _felt_by(
    slowest: int, rule: Element, width: float, orders: tuple[float, ...]
) -> tuple[Floats, Floats]:
    a, decays = np.array(orders)[:, None], _rates(slowest) * width
    weights = _STEP * np.sin(np.pi * np.minimum(a, 1 - a)) / np.pi * decays**a
    weights[:, :1] /= -np.expm1(-_STEP * a)  # The slower ones make a geometric series.
    return weights, moments(rule, decays, False) / rule.weights
