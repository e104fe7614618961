"""The integrals of an element's polynomials against the derivative's kernel, and exponentials.

With ``t = tau^q``, the derivative of a polynomial in tau that starts at t = 0 is

    t^a D^a f = (f(0) + tau * integral over s in [0, 1] of (1 - s^q)^-a f'(tau s) ds) / Gamma(1 - a)

which is a polynomial again. Gauss-Jacobi rules integrate both that and its products.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats
from ._element import Element, element, gauss_jacobi

_DEPTH = 40.0  # the decay after which an exponential is rounding
_TERMS = 32  # of the series in the part of an element that a fast exponential reaches


@functools.lru_cache(maxsize=1024)
def on_itself(rule: Element, order: float) -> Floats:
    """Return an element's diagonal block on [0, 1]."""
    products = _plain(rule, order) if rule.stretch == 1 else _stretched(rule, order)
    # Turning time round transposes the matrix.
    return (products if rule.stretch > 0 else products.T) / rule.weights[:, None]


def _plain(rule: Element, a: float) -> Floats:
    """Weber and Schafheitlin's integral."""
    products = np.empty((rule.count, rule.count))
    for m in range(rule.count):
        for n in range(m + 1):
            above = math.gamma((m - n + a) / 2) * math.gamma((m + n + 1 + a) / 2)
            below = math.gamma(1 + (m - n - a) / 2) * math.gamma((m + n + 3 - a) / 2)
            products[n, m] = 4 ** (a - 1) * above / below / math.gamma(a)
            products[m, n] = (-1) ** (m - n) * products[n, m]
    return rule.to_legendre.T @ products @ rule.to_legendre


def _stretched(rule: Element, a: float) -> Floats:
    q, sign, gamma = abs(rule.stretch), np.sign(rule.stretch), math.gamma(2 - a)
    tau, outer = gauss_jacobi(rule.count, 0, q * (1 - a))
    s, inner = gauss_jacobi(32, -a, 0)
    outer = outer * q / (q * (1 - a) + 1)
    inner = inner * np.polynomial.polynomial.polyval(s, np.ones(q)) ** -a
    first, values, behind = (
        rule.lagrange(sign * (2 * at - 1)) for at in (np.zeros(()), tau, np.outer(tau, s))
    )
    changes = 2 * sign * (inner @ behind) @ rule.slopes
    of_a_step = first + (1 - a) * (outer / tau) @ (values - first)
    return (np.outer(of_a_step, first) + (outer * values.T) @ changes) / gamma


def of_a_step(rule: Element, orders: Floats, age: float) -> Floats:
    """Return the rows' values on [0, 1] for a unit step at the time ``-age``, by order."""
    times, weighted = _tables(rule)
    factors = [(1 - order) / math.gamma(2 - order) for order in orders.tolist()]
    decays = np.array(factors)[:, None] * (age + times) ** -orders[:, None]
    return decays @ weighted / rule.weights


def moments(rule: Element, decays: Floats, from_end: bool) -> Floats:
    """Return each polynomial's integral with ``exp(-decay t)``, a row for each decay, in order.

    The time t is counted from the start of the element, or back from its end.
    """
    (times, weighted), slow = _tables(rule), decays < 2 * _DEPTH
    times, fast = 1 - times if from_end else times, decays[~slow]
    power, series = _near_an_end(rule, from_end)
    reach = (2 * _DEPTH / fast) ** (1 / power)
    near = np.cos(np.outer(np.arccos(2 * reach - 1), np.arange(_TERMS))) @ series / fast[:, None]
    return np.vstack([np.exp(-decays[slow, None] * times) @ weighted, near])


@functools.cache
def _tables(rule: Element) -> tuple[Floats, Floats]:
    local, weights = rule.quadrature
    return rule.time(local), weights[:, None] * rule.lagrange(local)


@functools.cache
def _near_an_end(rule: Element, from_end: bool) -> tuple[int, Floats]:
    """Return a power, and ``decay * moments`` as a series in that root of ``1 / decay``."""
    q, side = abs(rule.stretch), 1 if from_end else -1
    crowded = q == 1 or from_end == (rule.stretch < 0)
    power = q if crowded else 1
    reach, (local, weights) = (chebyshev.chebpts1(_TERMS) + 1) / 2, element(2, power).quadrature
    s = (local + 1) / 2
    distance = np.outer(reach, s) / 2 ** (1 / power)  # in tau at a crowded end, and else in time
    distance = distance if crowded else -np.expm1(np.log1p(-distance) / q)
    values = (_DEPTH * weights * np.exp(-_DEPTH * s**power)) @ rule.lagrange(
        side * (1 - 2 * distance)
    )
    return power, np.linalg.solve(chebyshev.chebvander(2 * reach - 1, _TERMS - 1), values)
