"""The derivative on a Radau mesh, in Galerkin form, for orders from 0 to 1.

    w_i D[i] = integral over the element of l_i(t) D^a x(t) dt

Here l_i is Lagrange's polynomial for node i, and w_i its weight. An element acts on itself in
closed form. It acts on later ones through a sum of exponentials, whose values at an edge are the
history. On a periodic mesh, the last stage's history is given to the first. docs/method/meshes.md
derives it.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ._kernel import Kernel
from ._mesh import RadauMesh
from ._moments import of_a_step, on_itself


class Stage(NamedTuple):
    """Some elements in a row, whose first node is `first`.

    The columns are the node before the stage, the history that it is given, and its nodes.
    `rows` has a matrix for each order: the derivative at those nodes, times ``node_widths**order``.
    `carry` gives the history for the next stage. A constant has no derivative and no history.
    """

    first: int
    rows: Floats
    carry: Floats


def ordinary_stages(mesh: RadauMesh) -> list[Stage]:
    """Return the derivative of order 1, which is the Radau IIA scheme and has no history."""
    blocks = {
        rule: _anchored(rule.scales[:, None] * on_itself(rule, 1.0)[None], 0) for rule in mesh.kinds
    }
    return [
        Stage(first, blocks[rule], np.zeros((0, rule.count + 1)))
        for first, rule in zip(mesh.firsts.tolist(), mesh.elements, strict=False)
    ]


def fractional_stages(mesh: RadauMesh, orders: Floats, nodes: float) -> list[Stage]:
    """Return stages of about that many nodes. One history, compressed, serves all the `orders`."""
    kernel, total, parts = Kernel(mesh, orders), mesh.widths.size, _parts(mesh, nodes)
    nothing = np.zeros((kernel.rates.size, 0))
    if mesh.periodic and len(parts) == 1:
        rows, left = _stage(kernel, mesh, orders, parts[0], np.eye(kernel.rates.size))
        on_past, diagonal = np.split(rows, [kernel.rates.size], axis=-1)
        past = kernel.cycles[:, None] * left[:, kernel.rates.size :]
        past[:, -1] = -past[:, :-1].sum(axis=1)  # The node before is the last one again.
        return [Stage(1, _anchored(diagonal + on_past @ past, 0), np.zeros((0, mesh.size)))]
    stages, known = [], kernel.basis(0).expand if mesh.periodic else nothing
    for part in parts:
        rows, left = _stage(kernel, mesh, orders, part, known)
        given = known.shape[1]
        compress, known = (
            kernel.basis(part.stop) if mesh.periodic or part.stop < total else (nothing.T, nothing)
        )
        rows, carry = _anchored(rows, given), _anchored(compress @ left, given)
        stages.append(Stage(int(mesh.firsts[part.start]), rows, carry))
    return stages


def _parts(mesh: RadauMesh, nodes: float) -> list[range]:
    """Return the elements of each stage."""
    starts, filled = [0], 0.0
    for place, share in enumerate((1 / np.maximum(np.rint(nodes / mesh.points), 1)).tolist()):
        if filled > 1 - 1e-9:
            starts, filled = [*starts, place], 0.0
        filled += share
    return list(map(range, starts, [*starts[1:], mesh.widths.size]))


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


def solve_stages(stages: list[Stage], start: float, rows: Floats, mix: Floats) -> Floats:
    """Return the values on a horizon that give these `rows`. It undoes `run_stages`."""
    values = [np.array([start])]
    history: Floats = np.zeros(0)
    for stage in stages:
        on_past, own = np.split(np.tensordot(mix, stage.rows, 1)[:, 1:], [history.size], axis=1)
        wanted = rows[stage.first - 1 : stage.first - 1 + len(own)]
        changes = np.linalg.solve(own, wanted - on_past @ history)
        history = stage.carry[:, 1:] @ np.append(history, changes)
        values.append(values[-1][-1] + changes)
    return np.concatenate(values)


def _first_history(stages: list[Stage], changes: list[Floats]) -> Floats:
    """Return the history that a period brings back to itself. A horizon has none."""
    size = len(stages[-1].carry)
    lap = np.eye(size, size + 1)  # its last column is what the nodes add
    for stage, nodes in zip(stages, changes, strict=True) if size else ():
        lap = stage.carry[:, 1 : 1 + len(lap)] @ lap
        lap[:, -1] += stage.carry[:, -nodes.size :] @ nodes
    return np.linalg.solve(np.eye(size) - lap[:, :-1], lap[:, -1])


def _stage(
    kernel: Kernel, mesh: RadauMesh, orders: Floats, part: range, known: Floats
) -> tuple[Floats, Floats]:
    """Return the rows, and the exponentials at the end, without the column of the node before.

    The exponentials are those of the state less its latest value. At first they are `known` times
    the history.
    """
    given, age = known.shape[1], 0.0
    firsts = (mesh.firsts[part.start : part.stop + 1] - mesh.firsts[part.start]).tolist()
    known = np.hstack([known, np.zeros((len(known), firsts[-1]))])
    rows = np.zeros((orders.size, firsts[-1], known.shape[1]))
    for place, first in zip(part, firsts, strict=False):
        rule, width = mesh.elements[place], float(mesh.widths[place])
        (out, into, decay), count = kernel.on_element(rule, width), rule.count
        done, here = given + first, slice(first, first + count)
        rows[:, here, :done] = out @ known[:, :done]
        rows[:, here, done : done + count] = [on_itself(rule, order) for order in orders.tolist()]
        if age > width:
            # Late on, a row's large entries nearly cancel. This makes their sum exact.
            error = rows[:, here, given:].sum(axis=-1) - of_a_step(rule, orders, age / width)
            rows[:, here, done : done + count] -= error[..., None] * np.eye(count)
        rows[:, here] *= (rule.scales ** orders[:, None])[..., None]
        known[:, :done] *= decay[:, None]
        known[:, done : done + count] = into
        age += width
    before = np.exp(-kernel.rates * age) / kernel.rates
    known[:, -1] = -before - known[:, given:-1].sum(axis=1)
    return rows, known


def _anchored(rows: Floats, given: int) -> Floats:
    """Add the column of the node before."""
    return np.concatenate([-rows[..., given:].sum(axis=-1, keepdims=True), rows], axis=-1)
