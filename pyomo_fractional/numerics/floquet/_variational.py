"""The variational equations, which a small disturbance z of a cycle obeys. The period is 2 pi.

    sum over terms of c(t) G(d/dt) z = 0

Each c is an entry of the model's Jacobian along the cycle, and each G an operator's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Complexes, Floats, Indices
from ..fourier._grid import highest
from ..fourier._symbol import transfer

_NOISE = 1e-9  # of an equation's largest coefficient
_WEAK = 1e-6  # likewise; a variation below it may be as rough as a solver's noise is


class Singular(Exception):
    """The equations do not determine the disturbance."""


class TransferFunction(NamedTuple):
    """What derivatives and delays, one after another, multiply ``exp(rate t)`` by.

    `power` sums the orders that are whole or have infinite memory. `windows` has the order and the
    memory of each of the others.
    """

    power: float = 0.0
    windows: tuple[tuple[float, float], ...] = ()
    delay: float = 0.0

    @property
    def order(self) -> float:
        return self.power + sum(order for order, _ in self.windows)

    @property
    def span(self) -> float:
        """How far back it looks, apart from an infinite memory."""
        return self.delay + sum(memory for _, memory in self.windows)

    def after(self, inner: TransferFunction) -> TransferFunction:
        power = round(self.power + inner.power, 14)
        return TransferFunction(power, self.windows + inner.windows, self.delay + inner.delay)

    def __call__(self, rates: Complexes) -> Complexes:
        result = rates**self.power if self.power else np.ones_like(rates)
        for window in self.windows:
            result = result * transfer(rates, *window)
        return result * np.exp(-self.delay * rates) if self.delay else result


class Term(NamedTuple):
    unknown: int
    symbol: TransferFunction


@dataclass(frozen=True, eq=False)
class Variational:
    """As many equations as unknowns, each a sum of terms with periodic coefficients.

    Attributes
    ----------
    rows, columns, entries
        The equation and the term of each coefficient, and its value at each node.
    shift
        Where a shift in time is a solution too: by node, the rate of change of each unknown.
    """

    terms: list[Term]
    rows: Indices
    columns: Indices
    entries: Floats
    shift: Floats | None = None

    @cached_property
    def states(self) -> list[int]:
        """The unknowns that have a derivative or a delay."""
        return sorted({term.unknown for term in self.terms if term.symbol != TransferFunction()})

    @cached_property
    def dynamic(self) -> list[Term]:
        """The terms of the states, which are numbered from 0."""
        places = {unknown: place for place, unknown in enumerate(self.states)}
        return [Term(places[u], symbol) for u, symbol in self.terms if u in places]

    @cached_property
    def orders(self) -> dict[int, float]:
        """The highest order of each state."""
        return {
            t.unknown: t.symbol.order for t in sorted(self.dynamic, key=lambda t: t.symbol.order)
        }

    @property
    def has_cuts(self) -> bool:
        return not all(float(term.symbol.power).is_integer() for term in self.terms)

    @property
    def span(self) -> float:
        return max((term.symbol.span for term in self.terms), default=0.0)

    @cached_property
    def bandwidth(self) -> int:
        """The highest harmonic in the coefficients."""
        present = np.abs(self._harmonics).max(axis=1, initial=0.0) > _NOISE
        return int(np.flatnonzero(present).max(initial=0))

    def roughness(self, top: int) -> tuple[float, int]:
        """Return the largest tail of a coefficient, with harmonics up to `top`, and its row."""
        sizes = np.abs(self._harmonics)
        amplitudes = sizes[1:].max(axis=0)
        tails = sizes[self._tail(top)].max(axis=0) / np.where(
            amplitudes > _WEAK, amplitudes, np.inf
        )
        return float(tails.max()), int(self.rows[tails.argmax()])

    def coefficients(self, top: int, size: int, disturbed: bool) -> Floats:
        """Return those of the `dynamic` terms, by equation, at `size` equispaced times.

        They keep harmonics up to `top`. If `disturbed` they lose the highest, and some digits.
        """
        harmonics = self._harmonics[: top + 1].copy()
        if disturbed:
            harmonics[self._tail(top)] = 0.0
            harmonics *= 1 + 1e-13 * np.random.default_rng(0).normal(size=harmonics.shape)
        return self.reduced(size * np.fft.irfft(harmonics, size, axis=0))

    def frozen(self, times: int) -> Floats:
        """Return the same at a few of the nodes."""
        nodes = np.linspace(0, len(self.entries), times, endpoint=False).astype(int)
        return self.reduced(self._scaled[np.unique(nodes)])

    def reduced(self, entries: Floats) -> Floats:
        """Eliminate the algebraic unknowns at each time."""
        from scipy.linalg import lu, solve_triangular

        states = set(self.states)
        kept = np.array([term.unknown in states for term in self.terms])
        results, others = [], int((~kept).sum())
        for at_one_time in entries:
            matrix = np.zeros((len(states) + others, kept.size))
            np.add.at(matrix, (self.rows, self.columns), at_one_time)
            rest = matrix[:, kept]
            if others:
                # Unlike a rotation, elimination keeps the zeros that make a DAE's index.
                order, lower, upper = lu(matrix[:, ~kept], p_indices=True)
                if (np.abs(np.diag(upper)) <= 1e-13 * np.abs(upper).max(axis=0)).any():
                    raise Singular
                pivots, rest = np.split(rest[np.argsort(order)], [others])
                factors = solve_triangular(lower[:others].T, lower[others:].T).T
                sizes = np.abs(rest) + np.abs(factors) @ np.abs(pivots)
                rest = rest - factors @ pivots
                rest[np.abs(rest) <= 1e-12 * sizes] = 0.0
            if not (sizes := np.abs(rest).max(axis=1, keepdims=True, initial=0.0)).all():
                raise Singular
            results.append(rest / sizes)
        return np.array(results)

    def free_levels(self, entries: Floats) -> int:
        """Count the constant disturbances that change nothing, given one time's `entries`."""
        [coefficients], size = self.reduced(entries[None] / self._row_sizes), len(self.states)
        matrix = np.zeros((size, size))
        for column, (state, symbol) in zip(coefficients.T, self.dynamic, strict=True):
            matrix[:, state] += column * (symbol.order == 0)
        matrix[np.abs(matrix) < 1e-14] = 0.0
        for axis in (0, 1):
            matrix /= np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-300)
        return size - int(np.linalg.matrix_rank(matrix, 1e-11))

    @cached_property
    def _row_sizes(self) -> Floats:
        sizes = np.zeros(self.rows.max() + 1)
        np.maximum.at(sizes, self.rows, np.abs(self.entries).max(axis=0))
        return np.where(sizes > 0, sizes, 1.0)[self.rows]

    @cached_property
    def _scaled(self) -> Floats:
        return self.entries / self._row_sizes

    @cached_property
    def _harmonics(self) -> Complexes:
        harmonics = np.fft.rfft(self._scaled, axis=0) / len(self.entries)
        harmonics[-1] /= 2 - len(self.entries) % 2  # On a finer grid a sawtooth is two waves.
        harmonics[1:, np.ptp(self._scaled, axis=0) == 0] = 0.0
        return harmonics

    def _tail(self, top: int) -> slice:
        nodes = min(len(self.entries), 2 * top + 1)
        return slice(max(highest(nodes).start, nodes // 2 - 1, 1), None)
