"""One element, [0, 1], with polynomials in a coordinate that may be stretched towards one end.

With the stretch q, ``t = tau^q``; with -q, ``1 - t = tau^q``. A power of t that is singular at that
end is q times as smooth in tau. The points are those of Radau's rule for the weight
``tau^(q - 1)``, and the last is t = 1. With q = 1 they are the roots of ``P_n - P_(n-1)``, as in
the Radau IIA method and pyomo.dae's LAGRANGE-RADAU scheme.
"""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats, finite

MAX_POINTS, MAX_STRETCH = 20, 8  # on one element
RICHER = 2  # more points on each element, in the mesh that estimates an error


@functools.lru_cache(maxsize=512)
def gauss_jacobi(count: int, alpha: float, beta: float) -> tuple[Floats, Floats]:
    """Return Gauss's rule on [0, 1] for ``(1 - s)^alpha s^beta``, with weights that sum to 1.

    It is Golub and Welsch's method. Unlike SciPy's, it takes the limit ``alpha = -1``.
    """
    n, both = np.arange(1.0, count), alpha + beta
    s = 2 * n + both
    diagonal = np.append((beta - alpha) / (both + 2), (beta**2 - alpha**2) / (s * (s + 2)))
    shares = np.append(1.0, (n[1:] + both) / (s[1:] - 1))[: n.size]
    beside = 2 / s * np.sqrt(n * (n + alpha) * (n + beta) * shares / (s + 1))
    roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (roots + 1) / 2, vectors[0] ** 2


@dataclass(frozen=True)
class Element:
    """`count` points. The local coordinate, in which values are polynomials, runs from -1 to 1."""

    count: int
    stretch: int = 1

    @cached_property
    def roots(self) -> Floats:
        """The points in the local coordinate."""
        count, q = self.count, abs(self.stretch)
        if q == 1:  # Saved models rest on these very digits.
            radau = legendre.Legendre([0] * (count - 1) + [-1, 1])
            roots = radau.roots().real
            return np.append((roots - radau(roots) / radau.deriv()(roots))[:-1], 1.0)
        exponents = (1, q - 1) if self.stretch > 0 else (q, 0)
        return np.append(2 * gauss_jacobi(count - 1, *exponents)[0] - 1 if count > 1 else [], 1.0)

    @cached_property
    def points(self) -> Floats:
        return self.time(self.roots)

    @cached_property
    def weights(self) -> Floats:
        if self.stretch == 1:
            return self.to_legendre[0]
        local, weights = self.quadrature
        return weights @ self.lagrange(local) ** 2

    @cached_property
    def scales(self) -> Floats:
        """The width of a plain element that would give each point its weight, or 1 if less."""
        return np.minimum(self.weights / element(self.count).weights, 1.0)

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """A much finer rule for integrals over time, in the local coordinate."""
        tau, weights = gauss_jacobi(80, 0, abs(self.stretch) - 1)
        return np.sign(self.stretch) * (2 * tau - 1), weights

    @cached_property
    def to_legendre(self) -> Floats:
        """The map from values at the points to Legendre coefficients."""
        return np.linalg.inv(legendre.legvander(self.roots, self.count - 1))

    @cached_property
    def joined(self) -> Floats:
        """The same for one degree more, given the value at the start first."""
        return np.linalg.inv(legendre.legvander(np.append(-1.0, self.roots), self.count))

    @cached_property
    def to_modes(self) -> Floats:
        """The map from those coefficients to ones of polynomials that are orthogonal in time.

        The first is the mean. With no stretch they are Legendre's again.
        """
        if self.stretch == 1:
            return np.eye(self.count + 1)
        local, weights = self.quadrature
        table = np.sqrt(weights)[:, None] * legendre.legvander(local, self.count)
        upper = np.linalg.qr(table)[1]
        return (np.sign(upper.diagonal()) * np.sqrt(2 * np.arange(self.count + 1) + 1) * upper.T).T

    def time(self, local: Floats) -> Floats:
        if self.stretch > 0:
            return ((local + 1) / 2) ** self.stretch
        return 1 - ((1 - local) / 2) ** -self.stretch

    def lagrange(self, local: Floats) -> Floats:
        """Return the polynomial of each point, along a new last axis.

        Beyond the crowded points they are large, and only the product keeps their digits.
        """
        factors = (local[..., None] - self.roots)[..., None, :] / self._gaps
        factors[..., range(self.count), range(self.count)] = 1.0
        return factors.prod(axis=-1)

    def projected(self, nodal: Floats, local: Floats, weights: Floats, between: Floats) -> Floats:
        """Return the projections of functions on the polynomials, as values at the points.

        The functions are `nodal` there, and `between` on a finer rule with those `weights`. For the
        interpolant p of f, the values are ``p_i + (1 / w_i) * integral of l_i (f - p)``.
        """
        basis, nodal = self.lagrange(local), finite(nodal)
        return nodal + (weights * basis.T / self.weights[:, None]) @ finite(between - basis @ nodal)

    @cached_property
    def slopes(self) -> Floats:
        """The map from values at the points to derivatives there, in the local coordinate."""
        products = self._gaps.prod(axis=1)
        matrix = products[:, None] / products / self._gaps - np.eye(self.count)
        return matrix - np.diag(matrix.sum(axis=1))

    @cached_property
    def _gaps(self) -> Floats:
        return self.roots[:, None] - self.roots + np.eye(self.count)


@functools.cache
def _element(count: int, stretch: int) -> Element:
    return Element(count, stretch)


def element(count: int, stretch: int = 1) -> Element:
    """Return the one element of that kind. A single point cannot crowd."""
    return _element(int(count), int(stretch) if count > 1 and stretch != -1 else 1)


def local_coordinate(since: Floats, until: Floats, stretch: Any) -> Floats:
    """Return it for the times that lie so far after an element's start and before its end."""
    tau = (np.where(stretch > 0, since, until) / (since + until)).clip(0, 1) ** (1 / abs(stretch))
    return np.sign(stretch) * (2 * tau - 1)
