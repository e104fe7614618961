"""The delay on a mesh: the projection of the shifted piecewise polynomial.

    w_i D[i] = integral over the element of l_i(t) x(t - shift) dt

Here l_i is Lagrange's polynomial for node i, and w_i its weight. Unlike values at the shifted
nodes, that gives every node of x its own weight, which an optimiser cannot then exploit.
"""

import bisect
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, nearest_among
from ._element import gauss_jacobi, local_coordinate
from ._grading import narrowest
from ._mesh import RadauMesh
from ._pieces import Piece, pieces_of

_STEP, _REACH = 1 / 24, 4.4  # of the double exponential rule
_EARLY_POINTS = 40  # of the Gaussian rule for a part of an element, where the history is a function


class Shifted(NamedTuple):
    """The image on one element.

    `blocks` has a matrix for the values on each element, by its number. The matrix `early` is for
    those at the `times` before the first element.
    """

    blocks: dict[int, Floats]
    times: Floats
    early: Floats


def shifted(
    pieces: Sequence[Piece], target: Piece, shift: float, cuts: Iterable[float] = ()
) -> Shifted:
    """Return the image on `target` of what is given on the `pieces`.

    What comes before those is smooth only between the rising times `cuts`.
    """
    rule, reach = target.rule, max(abs(target.start), abs(target.end), shift)
    ulps, blocks = min(8 * float(np.spacing(reach)), target.width / 4), dict[int, Floats]()
    close = max(ulps, min(narrowest(reach), 1e-6 * target.width))

    def moved(time: float) -> float:
        """An edge that misses the target's only by rounding is that edge."""
        time += shift
        return next((e for e in target[:2] if abs(time - e) <= close), time)

    place = bisect.bisect_right(pieces, target.start, key=lambda piece: moved(piece.end))
    while place < len(pieces) and (start := moved(pieces[place].start)) < target.end:
        source = pieces[place]._replace(start=start, end=moved(pieces[place].end))
        if source == target:
            blocks[place] = np.eye(rule.count)
        elif source.width > 0:
            low, high = max(source.start, target.start), min(source.end, target.end)
            since, until, tests = _tested(target, low, high, source)
            blocks[place] = tests @ _basis(source, low, high, since, until)
        place += 1
    end = min(moved(pieces[0].start), target.end)
    if end <= target.start:
        return Shifted(blocks, np.zeros(0), np.zeros((rule.count, 0)))
    inside = [cut + shift for cut in cuts if target.start + 2 * ulps < cut + shift < end - 2 * ulps]
    times, matrices = [], []
    for low, high in itertools.pairwise([target.start, *inside, end]):
        if (low, high) == (target.start, target.end):
            since, tests = target.width * rule.points, np.eye(rule.count)
        else:
            since, _, tests = _tested(target, low, high, Piece(low, high, _EARLY_POINTS))
        # The data may jump at either edge.
        times.append(np.clip(low + since, low + ulps, high - ulps) - shift)
        matrices.append(tests)
    return Shifted(blocks, np.minimum(np.concatenate(times), pieces[0].start), np.hstack(matrices))


def on_edges(mesh: RadauMesh, times: Floats) -> Floats:
    """Replace each time that misses an edge only by rounding, as pyomo.dae's do, by that edge."""
    edges, nearest = mesh.edges, nearest_among(mesh.edges, times)
    reach = max(np.abs(times).max(), np.abs(edges).max())
    close = max(8 * np.spacing(reach), min(2e-6, 1e-2 * np.diff(edges).min()))
    return np.where(np.abs(times - nearest) <= close, nearest, times)


def moved_on(mesh: RadauMesh, table: Floats, by: float) -> Floats:
    """Return each row of nodal values as it is so much later. The last value is held."""
    edges, firsts, pieces = mesh.edges, mesh.firsts, pieces_of(mesh)
    later = on_edges(mesh, edges + by)
    found = np.repeat(table[:, -1:], mesh.size, axis=1)
    if later[0] < edges[-1]:
        owner = bisect.bisect_left(edges, later[0]) - 1
        old = table[:, slice(*firsts[owner : owner + 2])]
        found[:, 0] = old[:, -1]
        if later[0] < pieces[owner].end:
            basis = _basis(pieces[owner], later[0], later[0], np.zeros(1), np.zeros(1))
            found[:, 0] += (old - old[:, -1:]) @ basis[0]
    for place, (start, end) in enumerate(itertools.pairwise(later.tolist())):
        points, low = pieces[place].rule.points, bisect.bisect_right(edges, start) - 1
        high = max(bisect.bisect_left(edges, end) - 1, low)
        owners = (np.searchsorted(edges, start + (end - start) * points) - 1).clip(low, high)
        for owner in set(owners.tolist()) - {len(pieces)}:
            inside, old = (
                np.flatnonzero(owners == owner),
                table[:, slice(*firsts[owner : owner + 2])],
            )
            since, until = (end - start) * points[inside], (end - start) * (1 - points[inside])
            basis = _basis(pieces[owner], start, end, since, until)
            found[:, firsts[place] + inside] = old[:, -1:] + (old - old[:, -1:]) @ basis.T
    return found


def _tested(target: Piece, low: float, high: float, source: Piece) -> tuple[Floats, Floats, Floats]:
    """Return a rule's distances from `low` and `high`, and the map from values there to nodes."""
    if target.rule.stretch == source.rule.stretch == 1:
        points, weights = gauss_jacobi(max(target.points, source.points), 0, 0)
        since, until = points, 1 - points
    else:
        since, until, weights = _double_exponential()
    since, until, share = (high - low) * since, (high - low) * until, (high - low) / target.width
    basis = _basis(target, low, high, since, until)
    return since, until, (share * weights * basis.T) / target.rule.weights[:, None]


def _basis(piece: Piece, low: float, high: float, since: Floats, until: Floats) -> Floats:
    distances = (low - piece.start) + since, (piece.end - high) + until
    return piece.rule.lagrange(local_coordinate(*distances, piece.rule.stretch))


@functools.cache
def _double_exponential() -> tuple[Floats, Floats, Floats]:
    """Takahasi and Mori's rule on [0, 1], for which an integrand may be singular near both ends."""
    steps = _STEP * np.arange(-round(_REACH / _STEP), round(_REACH / _STEP) + 1)
    since = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    return since, since[::-1], _STEP * np.pi * np.cosh(steps) * since * since[::-1]
