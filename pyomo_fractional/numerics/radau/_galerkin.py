"""The derivative on a Radau mesh, in Galerkin form, for orders from 0 to 1.

    w_i D[i] = integral over the element of l_i(t) D^a x(t) dt

Here l_i is Lagrange's polynomial for node i, and w_i its weight. An element acts on itself in
closed form. It acts on later ones through a sum of exponentials, whose values at an edge are the
history. On a periodic mesh, the last stage's history is given to the first. docs/method/meshes.md
derives it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ._element import element
from ._kernel import Kernel, moment_tables
from ._mesh import RadauMesh


class Stage(NamedTuple):
    """Some elements in a row, whose first node is `first`.

    The columns are the node before the stage, the history that it is given, and its nodes.
    `rows` has a matrix for each order: the derivative at those nodes, times ``width**order``.
    `carry` gives the history for the next stage. A constant has no derivative and no history.
    """

    first: int
    rows: Floats
    carry: Floats


def ordinary_stages(mesh: RadauMesh) -> list[Stage]:
    """Return the derivative of order 1, which is the Radau IIA scheme and has no history."""
    rows = _anchored(on_itself(mesh.points, 1.0)[None], 0)
    carry = np.zeros((0, mesh.points + 1))
    return [Stage(first, rows, carry) for first in range(1, mesh.size, mesh.points)]


def fractional_stages(mesh: RadauMesh, orders: Floats, elements: int) -> list[Stage]:
    """Return stages of that many elements. One history, compressed, serves all the `orders`."""
    kernel, total = Kernel(mesh, orders), mesh.widths.size
    nothing = np.zeros((kernel.rates.size, 0))
    if mesh.periodic and elements >= total:
        rows, left = _stage(kernel, mesh, orders, mesh.widths, np.eye(kernel.rates.size))
        on_past, diagonal = np.split(rows, [kernel.rates.size], axis=-1)
        past = kernel.cycles[:, None] * left[:, kernel.rates.size :]
        past[:, -1] = -past[:, :-1].sum(axis=1)  # The node before is the last one again.
        return [Stage(1, _anchored(diagonal + on_past @ past, 0), np.zeros((0, mesh.size)))]
    stages, known = [], kernel.basis(0).expand if mesh.periodic else nothing
    for start in range(0, total, elements):
        end = min(start + elements, total)
        rows, left = _stage(kernel, mesh, orders, mesh.widths[start:end], known)
        given = known.shape[1]
        compress, known = (
            kernel.basis(end) if mesh.periodic or end < total else (nothing.T, nothing)
        )
        rows, carry = _anchored(rows, given), _anchored(compress @ left, given)
        stages.append(Stage(1 + start * mesh.points, rows, carry))
    return stages


def run_stages(stages: list[Stage], values: Floats, mix: Floats) -> tuple[Floats, Floats]:
    """Return the histories, and the rows combined by `mix`, for these values at the nodes."""
    # Every row sums to zero, so the level is taken off to spare the digits.
    changes = [values[s.first : s.first + s.rows.shape[1]] - values[s.first - 1] for s in stages]
    histories, results = [_first_history(stages, changes)], [np.zeros(1)]
    for stage, nodes in zip(stages, changes, strict=True):
        given = np.append(histories[-1], nodes)
        results.append(mix @ (stage.rows[..., 1:] @ given))
        histories.append(stage.carry[:, 1:] @ given)
    return np.concatenate(histories[1:]), np.concatenate(results)


def _first_history(stages: list[Stage], changes: list[Floats]) -> Floats:
    """Return the history that a period brings back to itself. A horizon has none."""
    size = len(stages[-1].carry)
    lap = np.eye(size, size + 1)  # its last column is what the nodes add
    for stage, nodes in zip(stages, changes, strict=True) if size else ():
        lap = stage.carry[:, 1 : 1 + len(lap)] @ lap
        lap[:, -1] += stage.carry[:, -nodes.size :] @ nodes
    return np.linalg.solve(np.eye(size) - lap[:, :-1], lap[:, -1])


def _stage(
    kernel: Kernel, mesh: RadauMesh, orders: Floats, widths: Floats, known: Floats
) -> tuple[Floats, Floats]:
    """Return the rows, and the exponentials at the end, without the column of the node before.

    The exponentials are those of the state less its latest value. At first they are `known` times
    the history.
    """
    count, given, age = mesh.points, known.shape[1], 0.0
    diagonal = np.array([on_itself(count, order) for order in orders.tolist()])
    known = np.hstack([known, np.zeros((len(known), widths.size * count))])
    rows = np.zeros((orders.size, widths.size * count, known.shape[1]))
    for place, width in enumerate(widths.tolist()):
        out, into, decay = kernel.on_element(width)
        done, here = given + place * count, slice(place * count, (place + 1) * count)
        rows[:, here, :done] = out @ known[:, :done]
        rows[:, here, done : done + count] = diagonal
        if age > width:
            # Late on, a row's large entries nearly cancel. This makes their sum exact.
            error = rows[:, here, given:].sum(axis=-1) - _of_a_step(count, orders, age / width)
            rows[:, here, done : done + count] -= error[..., None] * np.eye(count)
        known[:, :done] *= decay[:, None]
        known[:, done : done + count] = into
        age += width
    before = np.exp(-kernel.rates * age) / kernel.rates
    known[:, -1] = -before - known[:, given:-1].sum(axis=1)
    return rows, known


def _anchored(rows: Floats, given: int) -> Floats:
    """Add the column of the node before."""
    return np.concatenate([-rows[..., given:].sum(axis=-1, keepdims=True), rows], axis=-1)


def _of_a_step(count: int, orders: Floats, age: float) -> Floats:
    """Return the rows' values on [0, 1] for a unit step at the time ``-age``, by order."""
    (times, weighted, _), rule = moment_tables(count), element(count)
    factors = [(1 - order) / math.gamma(2 - order) for order in orders.tolist()]
    decays = np.array(factors)[:, None] * (age + times) ** -orders[:, None]
    return decays @ weighted @ rule.to_legendre / rule.weights


@functools.lru_cache(maxsize=256)
def on_itself(count: int, order: float) -> Floats:
    """Return an element's diagonal block on [0, 1], from Weber and Schafheitlin's integral."""
    a, products = order, np.empty((count, count))
    for m in range(count):
        for n in range(m + 1):
            above = math.gamma((m - n + a) / 2) * math.gamma((m + n + 1 + a) / 2)
            below = math.gamma(1 + (m - n - a) / 2) * math.gamma((m + n + 3 - a) / 2)
            products[n, m] = 4 ** (a - 1) * above / below / math.gamma(a)
            products[m, n] = (-1) ** (m - n) * products[n, m]
    rule = element(count)
    return rule.to_legendre.T @ products @ rule.to_legendre / rule.weights[:, None]
