"""When a control on a mesh reaches or leaves a limit, and how well the mesh knows that time.

A switch from one limit to the other is at the root of the switching function, by Pontryagin's
principle. Where conditions at later times fix it instead, it is the step that has the control's
integral.
"""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._grid import Shape
from ._mesh import RadauMesh
from ._truncation import AFTER_A_SWITCH

_AT_A_LIMIT = 1e-4  # of the range
_PASSING = 2  # nodes of some weight that a switch may pass through


class Kind(Enum):
    """A control's corner, or its switch as a root or as the step of equal integral.

    The others are in the equations or the cost: a kink, and an edge at or beside a smooth peak.
    """

    CORNER, ROOT, STEP, KINK, PEAK = range(5)


class Junction(NamedTuple):
    """It lies after the node `before`, and up to `after`, at about that share of the horizon.

    For a switch, `between` is the share of time for which the control lies between its limits.
    """

    fraction: float
    before: int
    after: int
    switch: bool = False
    between: float = 0.0


def junctions(mesh: RadauMesh, values: Floats) -> Iterator[Junction]:
    """Yield a control's. A limit is a level that it holds for several nodes, and never passes."""
    levels = (values - values[1:].min()) / np.ptp(values[1:])
    sides = (levels > 1 - _AT_A_LIMIT).astype(int) - (levels < _AT_A_LIMIT)
    sides[0] = sides[1]
    starts = np.flatnonzero(np.diff(sides, prepend=2)).tolist()
    runs = [(a, b - 1) for a, b in zip(starts, [*starts[1:], mesh.size], strict=True)]
    held = [(a, b) for a, b in runs if sides[a] and mesh.weights[a + 1 : b + 1].sum() > 1e-3]
    borders, last = np.cumsum(mesh.weights), None
    for (first, end), following in zip(held, [*held[1:], None], strict=False):
        if first > 1 and last != first:
            yield _corner(mesh, levels, first, -1)
        last = None
        if following is not None and sides[following[0]] != sides[end]:
            passing = slice(end + 1, following[0])
            weights, shares = mesh.weights[passing], np.abs(levels[passing] - (sides[end] < 0))
            if (weights > 1e-5).sum() <= _PASSING:
                last, between = following[0], weights @ np.minimum(shares, 1 - shares)
                yield Junction(borders[end] + weights @ shares, end, last, True, between)
        if last is None and end < mesh.size - 1:
            yield _corner(mesh, levels, end, 1)


def root(mesh: RadauMesh, values: Floats, junction: Junction) -> float | None:
    """Return where a smooth function changes sign, near a switch."""
    from scipy.optimize import brentq

    nodes = np.arange(max(junction.before - 1, 1), min(junction.after + 2, mesh.size))
    changes = nodes[:-1][values[nodes[:-1]] * values[nodes[1:]] < 0]
    if changes.size != 1:
        return None
    series = mesh.series(mesh.filled(values), 1.0, 0.0, Shape(continuous=True))
    low, high = mesh.fractions[changes[0] : changes[0] + 2]
    return brentq(series, low, high, xtol=1e-15) if series(low) * series(high) < 0 else None


def slope_jump(mesh: RadauMesh, states: Floats, switch: Junction) -> float:
    """Return the largest in any row. It is the rate at which that row changes with the switch."""
    times = switch.fraction + AFTER_A_SWITCH * np.array([-2, -1, 1, 2])
    jumps = (np.interp(times, mesh.fractions, row) @ [1, -1, -1, 1] for row in states)
    return max(map(abs, jumps), default=0.0) / AFTER_A_SWITCH


def _corner(mesh: RadauMesh, levels: Floats, node: int, side: int) -> Junction:
    """Carry the control on from its free `side` of a node at a limit, until it meets that limit."""
    before, after = sorted((node, node + side))
    free = node + side * np.arange(1, 5)
    free = free[(free > 0) & (free < mesh.size)]
    low, high = mesh.fractions[[before, after]]
    times, found = (mesh.fractions[free] - low) / max(high - low, 1e-300), 0.5
    if free.size > 1 and np.ptp(times) < 1e3 * np.abs(np.diff(times)).min():
        roots = np.roots(np.linalg.solve(np.vander(times), levels[free] - levels[node]))
        inside = roots.real[(roots.imag == 0) & (np.abs(roots.real - 0.5) < 1)]
        found = inside[np.abs(inside - 0.5).argmin()] if inside.size else found
    return Junction(low + found * (high - low), before, after)
