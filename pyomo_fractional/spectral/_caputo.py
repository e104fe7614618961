"""The Caputo derivative on a Radau mesh, in Galerkin form, for orders from 0 to 1.

An element acts on itself in closed form. It acts on later ones through a sum of exponentials, whose
values at an edge are the history. docs/method.md has the formulas.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ._checks import Floats
from ._radau import RadauMesh, element

_STEP = 0.3  # of the trapezoid rule in the logarithm of the decay rate; its error is 1e-12
_SLOWEST, _FASTEST = 1e-7, 1e13  # over the horizon, and over the least gap between two nodes
_ROUNDING = 1e-14
_BY_PARTS = 60.0  # the decay over an element from which a moment is summed, not integrated


class Stage(NamedTuple):
    """Some elements in a row, whose first node is `first`.

    The columns are the history that the stage is given, its own nodes, and the node `anchor`.
    `rows` has a matrix for each order: the derivative at those nodes, times ``width**order``.
    `carry` gives the history for the next stage.
    """

    first: int
    anchor: int
    rows: Floats
    carry: Floats


def ordinary_stages(mesh: RadauMesh) -> list[Stage]:
    """Return the derivative of order 1, which is the Radau IIA scheme and has no history."""
    rows = _anchored(_on_itself(mesh.points, 1.0)[None], 0)
    carry = np.zeros((0, mesh.points + 1))
    return [Stage(first, first - 1, rows, carry) for first in range(1, mesh.size, mesh.points)]


def caputo_stages(mesh: RadauMesh, orders: Floats, elements: int) -> Iterator[Stage]:
    """Yield stages of that many elements. One history, compressed, serves all the `orders`."""
    kernel, count, least = _Kernel(mesh, orders), mesh.points, 1 / mesh.size
    own = np.array([_on_itself(count, order) for order in orders.tolist()])
    # The exponentials' values are `known` times the history, whose entries are in `units`.
    known, units = np.zeros((kernel.rates.size, 0)), np.zeros(0)
    step: Floats = np.zeros(0)  # the history of a unit step at the start
    for start in range(0, mesh.widths.size, elements):
        widths, given = mesh.widths[start : start + elements].tolist(), units.size
        size = len(widths) * count
        known = np.hstack([known, np.zeros((len(known), size))])
        rows = np.zeros((orders.size, size, given + size))
        step = np.append(step, np.ones(size))
        for place, width in enumerate(widths):
            out, into, decay = kernel.on_element(width)
            done, here = given + place * count, slice(place * count, (place + 1) * count)
            rows[:, here, :done] = out @ known[:, :done]
            rows[:, here, done : done + count] = own
            if (begins := mesh.fractions[(start + place) * count]) > width:
                # Late on, a row's large entries nearly cancel. This makes their sum exact.
                error = rows[:, here] @ step - _of_a_step(count, orders, begins / width)
                rows[:, here, done : done + count] -= error[..., None] * np.eye(count)
            known[:, :done] *= decay[:, None]
            known[:, done : done + count] = into
        first, carry = 1 + start * count, np.zeros((0, given + size))
        if start + elements < mesh.widths.size:
            # Keep the combinations, orthonormal in time, that anything later can tell apart.
            units = np.append(units, np.sqrt(mesh.weights[first : first + size]))
            seen = kernel.ahead(mesh.widths[start + elements], least) @ (known / units)
            _, sizes, directions = np.linalg.svd(seen, full_matrices=False)
            directions = directions[sizes > max(mesh.tol, _ROUNDING * sizes[0])]
            known, carry = known / units @ directions.T, directions * units
            units = np.linalg.norm(carry, axis=1)
            known, carry = known * units, carry / units[:, None]
        step = carry @ step
        yield Stage(first, 0, _anchored(rows, given), _anchored(carry, given))


def run_stages(stages: list[Stage], values: Floats, mix: Floats) -> tuple[Floats, Floats]:
    """Return the histories, and the rows combined by `mix`, for these values at the nodes."""
    histories: list[Floats] = [np.zeros(0)]
    results: list[Floats] = [np.zeros(1)]
    for first, anchor, rows, carry in stages:
        # Every row sums to zero, so the level is taken off to spare the digits.
        given = np.append(histories[-1], values[first : first + rows.shape[1]] - values[anchor])
        results.append(mix @ (rows[..., :-1] @ given))
        histories.append(carry[:, :-1] @ given)
    return np.concatenate(histories), np.concatenate(results)


def _anchored(rows: Floats, given: int) -> Floats:
    """Add the column that gives a constant no derivative and no history."""
    return np.concatenate([rows, -rows[..., given:].sum(axis=-1, keepdims=True)], axis=-1)


def _of_a_step(count: int, orders: Floats, age: float) -> Floats:
    """Return the rows' values on [0, 1] for a unit step at the time ``-age``, by order."""
    (times, weighted, _), rule = _moment_tables(count), element(count)
    factors = [(1 - order) / math.gamma(2 - order) for order in orders.tolist()]
    decays = np.array(factors)[:, None] * (age + times) ** -orders[:, None]
    return decays @ weighted @ rule.own / rule.weights


@functools.lru_cache(maxsize=256)
def _on_itself(count: int, order: float) -> Floats:
    """Return an element's own block on [0, 1], from Weber and Schafheitlin's integral."""
    a, products = order, np.empty((count, count))
    for m in range(count):
        for n in range(m + 1):
            above = math.gamma((m - n + a) / 2) * math.gamma((m + n + 1 + a) / 2)
            below = math.gamma(1 + (m - n - a) / 2) * math.gamma((m + n + 3 - a) / 2)
            products[n, m] = 4 ** (a - 1) * above / below / math.gamma(a)
            products[m, n] = (-1) ** (m - n) * products[n, m]
    rule = element(count)
    return rule.own.T @ products @ rule.own / rule.weights[:, None]


class _Kernel:
    """``t^(-order - 1) / Gamma(-order)`` as a sum of exponentials, on a horizon of 1.

    The slowest stands for all that are slower. The last stands for all that are faster, and joins
    only the end of one element to the start of the next.
    """

    def __init__(self, mesh: RadauMesh, orders: Floats) -> None:
        self._rule, self._orders = mesh.element, orders[:, None]
        fastest = _FASTEST * mesh.points**2 / mesh.widths.min()
        self.rates = rates = np.exp(np.arange(math.log(_SLOWEST), math.log(fastest), _STEP))
        a = self._orders
        self._weights = -_STEP * np.sin(np.pi * np.minimum(a, 1 - a)) / np.pi * rates ** (1 + a)
        self._weights[:, :1] /= -np.expm1(-_STEP * (1 + a))
        gap = _STEP * np.maximum(1 - a, 1e-300)
        self._weights[:, -1:] = np.sinc(1 - a) * gap / np.expm1(-gap) * rates[-1] ** (1 + a)
        self.on_element = functools.lru_cache(maxsize=32)(self._on_element)
        self.ahead = functools.lru_cache(maxsize=32)(self._ahead)

    def _on_element(self, width: float) -> tuple[Floats, Floats, Floats]:
        """Return the maps from the exponentials to the rows, from the nodes to them, and on."""
        moments = _moments(self._rule.points.size, self.rates * width)
        signs = (-1.0) ** np.arange(moments.shape[1])
        out = (moments @ self._rule.own / self._rule.weights).T
        out = out * (self._weights * width**self._orders)[:, None, :]
        return out, width * (moments * signs) @ self._rule.own, np.exp(-self.rates * width)

    def _ahead(self, width: float, least: float) -> Floats:
        """Return what the exponentials do to the next element and after it, weighted by time."""
        some = slice(None, None, max(1, self._orders.size // 8))
        shares = np.sqrt(np.maximum(width * self._rule.weights, least))
        near = self.on_element(width)[0][some] / width ** self._orders[some, None] * shares[:, None]
        times = np.exp(np.arange(math.log(width), 0.0, _STEP))[:, None]
        later = np.sqrt(np.maximum(times, least)) * np.exp(-self.rates * times)
        return np.hstack([near, later * self._weights[some, None]]).reshape(-1, self.rates.size)


def _moments(count: int, decays: Floats) -> Floats:
    """Return the integrals over [0, 1] of ``exp(-decay t) P_n(2t - 1)``, a row for each decay."""
    times, weighted, slopes = _moment_tables(count)
    slow = decays < _BY_PARTS
    powers = decays[~slow, None] ** -np.arange(1.0, count + 1)
    return np.vstack([np.exp(-decays[slow, None] * times) @ weighted, powers @ slopes])


@functools.cache
def _moment_tables(count: int) -> tuple[Floats, Floats, Floats]:
    """Return Radau points, the weighted polynomials at them, and their derivatives at 0."""
    rule = element(48)
    values = legendre.legvander(2 * rule.points - 1, count - 1)
    slopes = [
        [(-1) ** (n + k) * math.perm(n, k) * math.comb(n + k, k) for n in range(count)]
        for k in range(count)
    ]
    return rule.points, values * rule.weights[:, None], np.array(slopes, dtype=float)
