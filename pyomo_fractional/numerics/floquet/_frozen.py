"""The equations with their coefficients held, which show where on the plane modes can be.

At each time they have the characteristic function ``det(sum over terms of c G(s))``. A mode that is
fast beside the period is near one of its zeros.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from .._arrays import Complexes, Floats
from ._hill import batches, log_determinant
from ._variational import Variational
from ._zeros import Box, Uncountable, count_zeros

RUNAWAY = 2.137  # a growth rate that the coefficients' variation is too slow to undo
_TIMES, _ALL_TIMES = 6, 48


class Frozen:
    """`far` is a rate beyond every mode."""

    def __init__(self, equations: Variational) -> None:
        self._equations, self._terms = equations, equations.dynamic
        self._coefficients = equations.frozen(_TIMES if equations.bandwidth else 1)
        self._owners = np.eye(len(equations.states))[[term.unknown for term in self._terms]]
        self.far = self._beyond_all_modes()

    def has_modes_above(self, frequency: float, left: float | None = None) -> bool:
        """Whether an oscillation faster than that lies to the right of `left`, at some time.

        By default that is one which decays so little that the variation might make it grow.
        """
        left = left or -1 / max(0.4871, 4.137 * self._equations.span)
        with suppress(Uncountable):
            return count_zeros(self.logarithm, Box(left, self.far, frequency, self.far)) > 0
        return True

    def runs_away(self) -> bool:
        """Whether as many modes grow quickly at each time, and at least one."""
        box, counts = Box(RUNAWAY, self.far, -self.far, self.far), {0}
        with suppress(Uncountable):
            held = self._equations.frozen(_ALL_TIMES)
            counts = {
                count_zeros(partial(self.logarithm, coefficients=time[None]), box) for time in held
            }
        return len(counts) == 1 and 0 not in counts

    def logarithm(self, rates: Complexes, coefficients: Floats | None = None) -> Complexes:
        """Return that of a function with the turns of the product of the times' determinants."""
        held = self._coefficients if coefficients is None else coefficients
        with np.errstate(all="ignore"):
            parts = (self._matrices(held, part) for part in batches(rates, held.size))
            return np.concatenate([log_determinant(part).sum(axis=1) for part in parts])

    def _matrices(self, held: Floats, rates: Complexes) -> Complexes:
        """A delay, or a memory's end, ripples without end. It is left out where it is too weak.

        By Rouché's theorem that changes no count.
        """
        known = {symbol: symbol(rates) for symbol in {term.symbol for term in self._terms}}
        symbols = np.array([known[term.symbol] for term in self._terms]).T[:, None, None]
        if not self._equations.span:
            return np.matmul(held * symbols, self._owners)
        smooth = np.array([rates**s.order * (not s.delay) for _, s in self._terms]).T[:, None, None]
        main, ripples = held * smooth @ self._owners, held * (symbols - smooth)
        regular = np.isfinite(log_determinant(main))[..., None, None]
        loop = np.abs(np.linalg.solve(np.where(regular, main, np.eye(main.shape[-1])), ripples))
        loop, vector = loop @ self._owners, np.ones((*main.shape[:-1], 1))
        for _ in range(8):  # Collatz and Wielandt's bound on the gain around the loop
            image = loop @ vector
            gain = (image / vector).max(axis=-2, keepdims=True)
            vector = (image + 1e-3 * vector) / (image + 1e-3 * vector).max(axis=-2, keepdims=True)
        near = 2 - np.abs(rates)[:, None, None, None] * self._equations.span / 20  # the branch cut
        share = np.clip(np.maximum(20 * (gain - 0.94), near), 0, 1)
        return main + np.where(regular & np.isfinite(share), share, 1.0) * (ripples @ self._owners)

    def _beyond_all_modes(self) -> float:
        """Return a rate at which each equation's highest order outweighs the others by far."""
        orders = np.array([term.symbol.order for term in self._terms])
        sizes = np.abs(self._coefficients).reshape(-1, orders.size)
        leading = np.where(sizes > 1e-40, orders, 0.0).max(axis=1, keepdims=True)
        ratios = sizes / (sizes * (orders == leading)).max(axis=1, keepdims=True)
        lower = (orders < leading) & (sizes > 0)
        powers = np.log10(ratios[lower]) / (leading - orders)[lower]
        highest = max(orders.max(), 0.4)
        return 1.0371 * 10 ** min(powers.max(initial=0.0) + max(8 / highest, 4), 100 / highest)
