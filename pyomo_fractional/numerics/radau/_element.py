"""Radau's quadrature on one element: the roots of ``P_n - P_(n-1)``, for Legendre's polynomials.

These are the points of the Radau IIA method, and of pyomo.dae's LAGRANGE-RADAU scheme.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats


class Element(NamedTuple):
    """Radau's rule on [0, 1], whose last point is 1.

    `to_legendre` maps values at the points to Legendre coefficients. `joined` does so for one
    degree more, given the value at 0 first.
    """

    points: Floats
    weights: Floats
    to_legendre: Floats
    joined: Floats


@functools.cache
def element(count: int) -> Element:
    radau = legendre.Legendre([0] * (count - 1) + [-1, 1])
    roots = radau.roots().real
    roots = np.append((roots - radau(roots) / radau.deriv()(roots))[:-1], 1.0)
    to_legendre = np.linalg.inv(legendre.legvander(roots, count - 1))
    joined = np.linalg.inv(legendre.legvander(np.append(-1.0, roots), count))
    return Element((roots + 1) / 2, to_legendre[0], to_legendre, joined)


MAX_POINTS = 20  # on one element
