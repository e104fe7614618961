"""The modes that grow, for equations ``F(z, t) = 0`` and ``z_r = D^a z_s`` with t held.

By Matignon's criterion they are the eigenvalues in ``s^q`` whose argument is below ``q pi / 2``.
Time runs from 0 to 1. docs/method/checks.md has the reasons.
"""

import math

import numpy as np

from .._arrays import Complexes, Floats, Indices
from .._sparse import Sparse
from ._stepping import Derivatives

_MOST_STEPS, _MOST_CHAIN = 12, 400  # of the common order, in one derivative and in all
_SHIFTS = 0.7319, 1.6173  # An eigenvalue that rounding made is not the same for both.


class FrozenModes:
    """The modes ``exp(s t)`` with the coefficients held. The `unit` is a typical 1 / s.

    Each order is taken as a multiple of one order q, so that they are eigenvalues in ``s^q``.
    """

    def __init__(self, derivatives: Derivatives, sizes: Floats, unit: float) -> None:
        self._delays = [
            (derivatives.rates[place], derivatives.states[place], shift)
            for place, shift in derivatives.delays.items()
        ]
        columns = [column[derivatives.orders > 0] for column in derivatives[:4]]
        orders, self._unit = columns[2], unit
        most = int(np.clip(_MOST_CHAIN // orders.size, 1, _MOST_STEPS))
        common = orders.max() / np.arange(1, most + 1)[:, None]
        steps = np.maximum(np.rint(orders / common), 1).astype(int)
        errors = np.abs(steps * common / orders - 1).max(axis=1).round(9)
        best = errors.argmin()
        self._order, self._margin = common[best, 0], min(2 * errors[best], 1.5) + 1e-6
        # A derivative becomes a chain of steps, from its state through new unknowns to its rate.
        sources, targets, weights, self._sizes = [], [], [], sizes.tolist()
        for (state, rate, order, factor), count in zip(
            zip(*columns, strict=True), steps[best], strict=True
        ):
            inner = list(range(len(self._sizes), len(self._sizes) + count - 1))
            self._sizes += [sizes[state]] * len(inner)
            sources += [state, *inner]
            targets += [*inner, rate]
            weights += [1.0] * len(inner) + [factor * unit**order]
        self._sources, self._targets, self._weights = map(np.array, (sources, targets, weights))
        self.size = len(sources)

    def growing(
        self, rows: Indices, columns: Indices, entries: Floats, least: float, instant: float = 0.0
    ) -> Complexes:
        """Return the exponents that grow over the horizon, of a modulus above `least`.

        A delay of less than an `instant` counts as none, and a longer one feeds nothing back.
        """
        first = len(self._sizes) - self.size - len(self._delays)
        for row, (target, source, shift) in enumerate(self._delays, first):
            rows, columns = np.append(rows, [row, row]), np.append(columns, [target, source])
            entries = np.append(entries, [1.0, -float(shift < instant)])
        powers = self._eigenvalues(rows, columns, entries, _SHIFTS[0])
        angles, moduli = np.angle(powers) / self._order, np.abs(powers) ** (1 / self._order)
        moduli = np.minimum(moduli / self._unit, 1e300)
        found = (np.abs(angles) < math.pi / 2 - self._margin) & (moduli > least)
        found &= moduli * np.cos(angles) > 1
        if found.any():
            again = self._eigenvalues(rows, columns, entries, _SHIFTS[1])
            found &= np.abs(again / powers[:, None] - 1).min(axis=1, initial=1.0) < 1e-3
        return moduli[found] * np.exp(1j * angles[found])

    def _eigenvalues(
        self, rows: Indices, columns: Indices, entries: Floats, shift: float
    ) -> Complexes:
        """Shift and invert, which takes algebraic equations of any index."""
        size = len(self._sizes)
        chain = np.arange(size - self.size, size)
        matrix = Sparse.of(
            (size, size),
            (rows, columns, entries),
            (chain, self._targets, self._weights),
            (chain, self._sources, -shift),
        )
        picks = np.eye(size, self.size, self.size - size)
        inverse = matrix.solve(picks, np.array(self._sizes))[self._sources]
        inverted = np.linalg.eigvals(np.nan_to_num(inverse) * (self._sources >= 0)[:, None])
        return shift + 1 / inverted[inverted != 0].astype(complex)
