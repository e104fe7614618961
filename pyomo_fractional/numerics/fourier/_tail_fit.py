"""A Chebyshev fit of what a finite memory takes from the symbol.

With ``phase = omega memory``, ``m = ceil(order)`` and E the envelope of the memory's tail,

    symbol = omega^order (exp(i pi order / 2) - exp(-i phase) F)
    F = i^(m - 1) phase^(m - order - 1) E

The oscillation is outside F, so a few dozen terms in the order and in ``log(memory / period)``
reach rounding error however many periods the memory spans.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebpts2, chebvander

from .._arrays import Complexes, Floats
from ._symbol import envelope

Span = tuple[float, float]

_MOST_TERMS = (32, 48)


def tail_terms(orders: Span, ratios: Span) -> tuple[int, int]:
    """Return how many terms each axis needs; the first harmonic needs the most."""
    most = [n if a < b else 1 for n, (a, b) in zip(_MOST_TERMS, (orders, ratios), strict=True)]
    coefficients, _ = fit_tail(orders, ratios, 1, (most[0], most[1]))
    rows, columns, _ = np.nonzero(np.abs(coefficients) > 1e-14)
    # At least six terms on a varying axis let its bounds move a little afterwards.
    return min(most[0], int(rows.max(initial=3)) + 3), min(most[1], int(columns.max(initial=3)) + 3)


def fit_tail(
    orders: Span, ratios: Span, harmonics: int, terms: tuple[int, int]
) -> tuple[Complexes, float]:
    """Fit F for harmonics 1 to `harmonics`, over orders with one ceiling and memory / period.

    Return coefficients indexed by (order term, ratio term, harmonic - 1), and the largest error
    between the fitted points, relative to the symbol's size ``omega^order min(1, phase^b)``.
    """
    used = [n if a < b else 1 for n, (a, b) in zip(terms, (orders, ratios), strict=True)]
    points = [chebpts1(n) for n in used]
    inverses = [np.linalg.inv(chebvander(x, x.size - 1)) for x in points]
    fitted = _along_axes(inverses, _sample(orders, ratios, harmonics, points)[0])

    # Interpolation errs most at the extrema of the next Chebyshev polynomial.
    checks = [chebpts2(n + 1) if n > 1 else np.zeros(1) for n in used]
    exact, size = _sample(orders, ratios, harmonics, checks)
    found = _along_axes([chebvander(x, n - 1) for x, n in zip(checks, used, strict=True)], fitted)
    coefficients = np.zeros((*terms, harmonics), dtype=complex)
    coefficients[: used[0], : used[1]] = fitted
    return coefficients, float(np.max(np.abs(found - exact) / size))


def _along_axes(matrices: Sequence[Floats], array: Complexes) -> Complexes:
    return np.einsum("ai,bj,ijk->abk", *matrices, array, optimize=True)


def _sample(
    orders: Span, ratios: Span, harmonics: int, points: Sequence[Floats]
) -> tuple[Complexes, Floats]:
    """Return F and the symbol's relative size on a grid of points in [-1, 1]."""
    whole = math.ceil(orders[1])
    gaps = whole - np.interp(points[0], (-1, 1), orders)
    ratio = np.exp(np.interp(points[1], (-1, 1), np.log(ratios)))
    phase = 2 * math.pi * np.outer(ratio, np.arange(1, harmonics + 1))
    values = [1j ** (whole - 1) * phase ** (gap - 1) * envelope(gap, phase) for gap in gaps]
    return np.array(values), np.minimum(1.0, phase ** gaps[:, None, None])
