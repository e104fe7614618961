"""Interpolatory quadrature at the shifted Gegenbauer-Gauss points, as in Elgindy, arXiv:2304.04454.

The points are the roots of Gegenbauer's polynomial, mapped to [0, 1]. Each weight is the integral
of that point's Lagrange polynomial.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from .._arguments import count, real
from .._arrays import Floats

_MAX_POINTS = 20_000


@dataclass(frozen=True)
class GegenbauerRule:
    """Interpolatory quadrature on [0, 1] at the shifted Gegenbauer-Gauss points.

    ``weights @ f(nodes)`` approximates the plain, unweighted integral of ``f``, and is exact
    for polynomials of degree below `points`. Index 0 gives Fejer's first rule, and index 1/2
    the Gauss-Legendre rule.

    Parameters
    ----------
    points
        The number of points, from 1 to 20,000.
    index
        The Gegenbauer index, above -1/2. Beyond about 2 the weights alternate in sign and grow
        with `points`; a rule whose weights would lose ten digits to rounding is refused.

    Attributes
    ----------
    nodes, weights
        Read-only arrays, by increasing node.
    """

    points: int
    index: float = 0.0
    nodes: Floats = field(init=False, repr=False, compare=False)
    weights: Floats = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        points = count("GegenbauerRule: points", self.points, 1, _MAX_POINTS)
        index = real("GegenbauerRule: index", self.index)
        if not -0.5 < index < math.inf:
            raise ValueError(f"GegenbauerRule: index is {index:g}. Pass a number above -1/2.")
        with np.errstate(all="ignore"):
            roots, weights = _rule(points, index)
        if not np.abs(weights).sum() < 1e10:
            raise ValueError(
                f"GegenbauerRule: with index {index:g} and {points} points the weights are so "
                "large that rounding swamps their sum. Use fewer points, or an index below 2."
            )
        nodes = (1 + roots) / 2
        nodes.flags.writeable = weights.flags.writeable = False
        checked = {"points": points, "index": index, "nodes": nodes, "weights": weights}
        for name, item in checked.items():
            object.__setattr__(self, name, item)


def _rule(points: int, index: float) -> tuple[Floats, Floats]:
    """Return the roots in (-1, 1) and weights that sum to 1, in O(points^2) work.

    With orthonormal polynomials p_k, the cardinal function of a root x is
    ``sum_k p_k(x) p_k / sum_k p_k(x)^2``, and the mean of p_k over [-1, 1] is known:
    ``p_k(1) (2 index - 1) / ((k + 1) (k + 2 index - 1))`` for even k > 0.
    """
    if points == 1:
        return np.zeros(1), np.ones(1)
    from scipy.linalg import eigvalsh_tridiagonal

    k = np.arange(2.0, points + 1)
    squares = k * (k + 2 * index - 1) / (4 * (k + index) * (k + index - 1))
    steps = np.sqrt(np.r_[0.0, 0.5 / (1 + index), squares])
    growth = (k + index) * (k + 2 * index - 1) / (k * (k + index - 1))
    at_one = np.cumprod(np.sqrt(np.r_[1.0, 2 * (1 + index), growth]))
    means = np.r_[1.0, 0.0, at_one[2:] * (2 * index - 1) / ((k + 1) * (k + 2 * index - 1))]
    means[1::2] = 0.0

    # Extended precision, where the platform has it, keeps the crowded end points accurate.
    roots = eigvalsh_tridiagonal(np.zeros(points), steps[1:points])
    half = roots[points // 2 :].astype(np.longdouble)
    for _ in range(2):
        before, current = np.zeros_like(half), np.ones_like(half)
        total, norm = np.zeros_like(half), np.zeros_like(half)
        for degree in range(points):
            total += means[degree] * current
            norm += current * current
            before, current = current, (half * current - steps[degree] * before) / steps[degree + 1]
        # A Newton step; the Christoffel-Darboux formula gives the slope at a root.
        half = half - steps[points] * current * before / norm
    weights = (total / norm).astype(float)
    upper = half.astype(float)
    odd = points % 2
    return np.r_[-upper[odd:][::-1], upper], np.r_[weights[odd:][::-1], weights]
