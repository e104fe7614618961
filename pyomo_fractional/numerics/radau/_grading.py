"""Where the edges of a mesh go: ``t_k = t_0 + h / 4^k`` beside a singular point t_0.

On such a geometric mesh, polynomials converge exponentially to a power of ``t - t_0``, as in hp
finite element methods.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Flags, Floats, nearest_among

_RATIO = 4  # of the widths of two layers
_ROOM = 1e5 * np.finfo(float).eps  # floats tell the points of an element this wide apart


def narrowest(time: float) -> float:
    """Return the least width of an element at that time."""
    return float(_ROOM * abs(time))


def at_precision_limit(edges: Floats, singular: Sequence[float]) -> Flags:
    """Say which elements touch a singular point, and are too narrow for floats to divide."""
    touches = np.isin(edges[:-1], singular) | np.isin(edges[1:], singular)
    return touches & (np.diff(edges) <= _RATIO * _ROOM * np.abs(edges[1:]))


def equal_edges(given: Sequence[float], elements: int) -> Floats:
    """Divide each gap equally, so that no element is wider than one of that many equal ones."""
    span, edges = given[-1] - given[0], [given[0]]
    for first, last in itertools.pairwise(given):
        count = max(1, math.ceil((last - first) / span * elements - 1e-9))
        edges += [first + (last - first) * place / count for place in range(1, count)] + [last]
    return np.array(edges, dtype=float)


def with_edges(edges: Floats, times: Sequence[float]) -> Floats:
    """Add rising times. An inner edge that is one of them but for rounding gives way."""
    known, inner = np.array(times, dtype=float), edges[1:-1]
    if not known.size:
        return edges
    nearest = nearest_among(known, inner)
    kept = inner[np.abs(nearest - inner) > 2 * _ROOM * np.abs(edges).max()]
    return np.unique(np.r_[edges[[0, -1]], kept, known])


def graded_edges(
    edges: Floats, after: Sequence[float], before: Sequence[float], layers: int
) -> Floats:
    """Add layers that shrink towards each singular edge, on its later or its earlier side."""
    added: list[float] = []
    singular = {*after, *before}
    for sign, points in ((1, after), (-1, before)):
        for point in points if layers else ():
            place = int(np.searchsorted(edges, point))
            ahead = edges[place + 1 :] if sign > 0 else edges[:place][::-1]
            distances = [abs(ahead[0] - point) / _RATIO**layer for layer in range(1, layers + 1)]
            # The user's points may leave a wide element just beyond a narrow one.
            for near, far in itertools.pairwise(ahead):
                if near in singular:
                    break
                low, high = abs(near - point), abs(far - point)
                count = math.ceil(math.log(high / low, _RATIO) - 1e-9)
                distances += [low * (high / low) ** (step / count) for step in range(1, count)]
            added += [point + sign * d for d in distances if d > narrowest(point)]
    joined = np.union1d(edges, added)
    # Layers from two sides can meet.
    close = np.append(np.diff(joined) <= _ROOM * np.abs(joined[1:]), False)
    return joined[~((close | np.roll(close, 1)) & np.isin(joined, added))]


def graded_cycle(edges: Floats, breaks: Sequence[float], layers: int) -> Floats:
    """Add layers on both sides of each break. They reach across the ends of the period."""
    span, singular = edges[-1] - edges[0], np.isin(edges, breaks)
    singular[0] = singular[-1] = singular[0] | singular[-1]
    tiled = np.concatenate([edges[:-1] - span, edges, edges[1:] + span])
    points = tiled[1:-1][np.concatenate([singular[1:-1], singular, singular[1:-1]])].tolist()
    graded = graded_edges(tiled, points, points, layers)
    return graded[(edges[0] <= graded) & (graded <= edges[-1])]
