"""Hill's matrix H(s): the variational equations for a disturbance ``exp(s t) p(t)``.

    H(s)[j, k] = sum over terms of c(t_j) G(s + i k) exp(i k t_j)

Its columns are the harmonics k of p, from ``-top`` to ``top`` for each state. Its rows are the
equations at as many times. Floquet's exponents are the zeros of its determinant (Hill's method).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Complexes, Floats
from ._variational import Singular, TransferFunction, Variational
from ._zeros import Box, Uncountable

_BATCH, _MOST = 500_000, 500_000_000  # entries, at once and in one call
_RANK = 1e-11


class Hill:
    """A `disturbed` one differs by about as much as the matrix is uncertain."""

    def __init__(self, equations: Variational, top: int, disturbed: bool = False) -> None:
        # A mode that is an artefact of the matrix's edge moves with that edge.
        edge = top + 2 * bool(disturbed and top)
        self.harmonics = np.arange(-edge, edge + 1)
        self._terms, width = equations.dynamic, self.harmonics.size
        self._orders = equations.orders
        self.size = len(equations.states) * width
        waves = np.exp(2j * np.pi * np.outer(np.arange(width), self.harmonics) / width)
        coefficients = equations.coefficients(top, width, disturbed)
        self._blocks = np.einsum("jrt,jk->tjrk", coefficients, waves).reshape(-1, self.size, width)
        self._correction: Complexes | float = 0.0
        if equations.shift is not None and top:
            # The nodes keep the symmetry only nearly. This makes its exponent exactly 0.
            known = np.fft.fft(equations.shift[:, equations.states].T)
            held = 2 * np.abs(self.harmonics) < known.shape[1]
            shift = (known.take(self.harmonics, axis=1, mode="wrap") * held).ravel()
            shift /= np.linalg.norm(shift)
            self._correction = np.outer(self.at(np.zeros(1))[0] @ shift, shift.conj())

    def at(self, exponents: Complexes | Floats) -> Complexes:
        """Return the matrix at each exponent."""
        rates = exponents[:, None] + 1j * self.harmonics
        return self._assembled(rates, lambda symbol: symbol(rates)) - self._correction

    def logarithm(self, exponents: Complexes) -> Complexes:
        """Return that of the determinant."""
        parts = batches(exponents, self.size**2)
        return np.concatenate([log_determinant(self.at(part)) for part in parts])

    def response(self, exponent: complex, push: Complexes | Floats) -> Complexes:
        """Return a step of inverse iteration, which no scaling of the equations changes."""
        return np.linalg.solve(self.at(np.array([exponent]))[0], self._slope(exponent) @ push)

    def polish(self, start: complex, box: Box) -> tuple[complex, Complexes] | None:
        """Return a zero in the box and its vector, by Newton's method."""
        from scipy.linalg.lapack import zgetrf, zgetrs

        zero, before, vector = start, np.inf, np.random.default_rng(0).normal(size=self.size) + 0j
        for _ in range(60):
            factors, pivots, singular = zgetrf(self.at(np.array([zero]))[0])
            if singular:
                factors[np.diag_indices(self.size)] += 1e-30
            slope = self._slope(zero)
            for _ in range(3):
                image = zgetrs(factors, pivots, slope @ vector)[0]
                step = np.vdot(vector, vector) / np.vdot(vector, image)
                vector = image / np.linalg.norm(image)
            size = abs(step) / max(abs(zero), 1e-3 * (box.left < 0))
            if size < 1e-13 or before <= size < 1e-4:  # Rounding can be that large.
                return (zero, vector) if box.holds(zero) else None
            # Beside the origin a power of s is nearly linear in log s.
            past = box.left > 0 and (zero - step).real < 0
            zero, before = complex(zero * np.exp(-step / zero) if past else zero - step), size
            radius = max(box.right - box.left, box.top - box.bottom)
            if not (abs(zero - start) < 2 * radius and zero.real > min(2 * box.left, 0.0)):
                break
        return None

    def eigenpairs(self, vectors: bool = True) -> tuple[Complexes, Complexes]:
        """Return every zero, where all orders are whole, with its vector in a column."""
        fixed, rising, wanted = self._pencil()
        for axis in (1, 0):
            sizes = np.abs(rising).max(axis=axis, keepdims=True)
            sizes[sizes == 0] = 1.0
            fixed, rising = fixed / sizes, rising / sizes
        wanted = wanted / sizes
        # Each level of a DAE's index hides a constraint, and with it infinite eigenvalues.
        while rising.size and np.linalg.svd(rising, compute_uv=False)[-1] < _RANK:
            turn, values, _ = np.linalg.svd(rising)
            rank = int((values >= _RANK).sum())
            fixed, rising = turn.conj().T @ fixed, turn.conj().T @ rising
            lengths = np.linalg.norm(fixed[rank:], axis=1, keepdims=True)
            _, values, basis = np.linalg.svd(fixed[rank:] / np.maximum(lengths, 1e-300))
            if values[-1] < _RANK or lengths.min() < 1e-14 * np.abs(fixed).max():
                raise Singular
            basis = basis[values.size :].conj().T
            fixed, rising, wanted = fixed[:rank] @ basis, rising[:rank] @ basis, wanted @ basis
        matrix = -np.linalg.solve(rising, fixed)
        if not vectors:
            return np.linalg.eigvals(matrix), matrix[:0]
        zeros, columns = np.linalg.eig(matrix)
        return zeros, wanted @ columns

    def shares(self, vectors: Complexes) -> Floats:
        """Return each harmonic's share of the square of each column."""
        squares = np.abs(vectors.reshape(self.size // self.harmonics.size, self.harmonics.size, -1))
        squares = (squares**2).sum(axis=0)
        return squares / np.maximum(squares.sum(axis=0), 1e-300)

    def _assembled(
        self, rates: Complexes, of: Callable[[TransferFunction], Complexes]
    ) -> Complexes:
        width = self.harmonics.size
        symbols = {symbol: of(symbol)[:, None] for symbol in {t.symbol for t in self._terms}}
        result = np.zeros((len(rates), self.size, self.size), dtype=complex)
        for block, (state, symbol) in zip(self._blocks, self._terms, strict=True):
            result[:, :, state * width : (state + 1) * width] += block * symbols[symbol]
        return result

    def _slope(self, exponent: complex) -> Complexes:
        rates: Any = exponent + 1j * self.harmonics[None]

        def slope(symbol: TransferFunction) -> Complexes:
            step = 1e-6 / (
                1 / np.maximum(np.abs(rates), 1e-6 * bool(symbol.span) + 1e-290) + symbol.span
            )
            return (symbol(rates + step) - symbol(rates - step)) / (2 * step)

        return self._assembled(rates, slope)[0]

    def _pencil(self) -> tuple[Complexes, Complexes, Complexes]:
        """Return A and B, with H(s) equivalent to ``A + s B``, and what picks H's columns."""
        width, turning = self.harmonics.size, 1j * self.harmonics
        orders = np.array([round(order) for _, order in sorted(self._orders.items())])
        firsts = np.cumsum(orders) - orders
        columns = np.arange(orders.sum() * width).reshape(-1, width)  # a row for each derivative
        fixed, rising = np.zeros((2, columns.size, columns.size), dtype=complex)
        for block, (state, symbol) in zip(self._blocks, self._terms, strict=True):
            target = columns[firsts[state] + min(round(symbol.power), orders[state] - 1)]
            highest = symbol.power == orders[state]
            fixed[: self.size, target] += block * (turning if highest else 1)
            rising[: self.size, target] += block * highest
        fixed[: self.size, columns[firsts].ravel()] -= self._correction
        lower = np.delete(columns, firsts + orders - 1, axis=0).ravel()
        rows = np.arange(self.size, columns.size)
        fixed[rows, lower], fixed[rows, lower + width] = np.resize(turning, rows.size), -1
        rising[rows, lower] = 1
        return fixed, rising, np.eye(columns.size, dtype=complex)[columns[firsts].ravel()]


def batches(array: Complexes, entries: int) -> list[Complexes]:
    if len(array) * entries > _MOST:
        raise Uncountable
    return np.array_split(array, min(len(array), 1 + len(array) * entries // _BATCH))


def log_determinant(matrices: Complexes) -> Complexes:
    signs, sizes = np.linalg.slogdet(matrices)
    return sizes + 1j * np.angle(signs)
