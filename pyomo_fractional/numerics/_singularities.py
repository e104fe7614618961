"""Find where a function of time jumps or turns a corner, from samples and by bisection.

Halving an interval divides a smooth function's second difference by 4, a corner's by 2, and leaves
a jump's as it is. It is the idea of Chebfun's edge detection (Pachon, Platte and Trefethen, 2010).
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ._arrays import Floats
from ._jumps import roundest

Function = Callable[[float], float]
_MOST_IN_A_WINDOW = 4


def singular_points(
    function: Function, times: Floats, values: Floats, noise: float, known: Sequence[float] = ()
) -> list[float]:
    """Return those that equispaced samples show, other than the `known` ones.

    A change below `noise` is rounding.
    """
    second = np.abs(np.diff(values, 2))
    fourth = np.pad(np.abs(np.diff(values, 4)), 1, "edge")
    found: list[float] = []
    suspects = np.flatnonzero((fourth > second / 2) & (second > 10 * noise))
    for place in suspects[np.argsort(-second[suspects])].tolist():
        low, high = times[place], times[place + 2]
        inside = sorted(point for point in [*known, *found] if low < point < high)
        found += _between(function, [low, *inside, high], noise, _MOST_IN_A_WINDOW)
    return sorted(found)


def _between(function: Function, edges: list[float], noise: float, most: int) -> Iterator[float]:
    margin = max(1e-6 * (edges[-1] - edges[0]), 64 * np.spacing(abs(edges[-1])))
    for low, high in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        if most and high - low > 4 * margin:
            point = _bisected(function, low + margin, high - margin, noise)
            if point is not None:
                yield point
                yield from _between(function, [low, point, high], noise, most - 1)


def _bisected(function: Function, low: float, high: float, noise: float) -> float | None:
    """Follow the largest second difference, for as long as it falls more slowly than if smooth."""
    times = np.linspace(low, high, 5)
    values, differences = np.array([function(time) for time in times.tolist()]), list[float]()
    while (np.diff(times) > 0).all():
        second = np.abs(np.diff(values, 2))
        place = int(second.argmax())
        differences.append(second[place])
        if len(differences) > 3 and differences[-1] < differences[-4] / 40:
            return None
        if second[place] <= noise:
            return roundest(times[0], times[-1]) if len(differences) > 8 else None
        times, values = times[place : place + 3], values[place : place + 3]
        middles = (times[:-1] + times[1:]) / 2
        times = np.insert(times, [1, 2], middles)
        values = np.insert(values, [1, 2], [function(time) for time in middles.tolist()])
        if times[-1] - times[0] < 1e-14 * (high - low):
            break
    slack = 2 * np.spacing(abs(times[-1]))
    return roundest(times[0] - slack, times[-1] + slack)
