"""The past of a function of time, which has no beginning.

Each octave of time before the start is cut into elements, at its features and by bisection. A
function that oscillates for ever uses up the samples, so the last octave fades into its own mean
under a smooth window. The error of that falls faster than any power of the oscillations that the
octave holds.
"""

import functools
import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from ._element import element
from ._memory import LONGEST
from ._past import Past
from ._pieces import Piece

_RULE = element(16)
_FIRST, _PARTS = 2.0**-8, 4  # the first element, in horizons, and the elements of each octave
_MOST_ELEMENTS, _FEWEST_OCTAVES = 6000, 4
_TOL, _NOISY = 1e-13, 1e-7  # of the range: the last coefficients, and ones that may have stalled
_AHEAD = np.array([1.0, 4.0, 16.0])  # times as far back as an octave, where its height is sought
_CUT_MARGIN = 32  # spacings of floats, by which a jump may come after its cut
_EDGE = 5.0  # the window's argument at the ends of its octave

# The times between two others at which a function has a feature, or None if there are too many.
Cuts = Callable[[float, float], list[float] | None]


class Distant(NamedTuple):
    """A `past`, and by how much of its range its mean still moved in the last octave."""

    past: Past
    unsettled: float


def distant_past(
    function: Callable[[Floats], Floats], start: float, duration: float, slopes: bool, cuts: Cuts
) -> Distant:
    """Return that of a function, or of its `slopes`, in the time since `start`."""
    from scipy.special import erfc

    past = _Sampler(function, start, duration, cuts).past()
    past = past.slopes() if slopes else past
    table, (starts, ends, *_) = np.array(past.values), np.transpose(past.pieces)
    widths, reach = (ends - starts)[:, None], -past.start
    times, weights = ends[:, None] - widths * (1 - _RULE.points), widths * _RULE.weights

    if slopes and widths[-1] < 1e-9 * duration:
        recent = ends > -_FIRST * duration
        if abs(past.last) > 100 * np.average(np.abs(table[recent]), weights=weights[recent]):
            raise ValueError(f"the rate of history has no limit at {start:g}. Smooth it there.")

    def argument(reach: float) -> Floats:
        return (4 * _EDGE * (times / reach + 0.75)).clip(-2 * _EDGE, 2 * _EDGE)

    def mean(values: Floats, reach: float) -> float:
        return float(np.average(values, weights=weights * np.exp(-(argument(reach) ** 2))))

    reaches = reach / 2.0 ** np.arange(round(math.log2(reach / duration / _FIRST)))
    distances = np.abs(table - past.last)
    furthest, *nearer = (mean(distances, earlier) for earlier in reaches.tolist())
    if furthest > max(1.005 * max(nearer), 1e-9 * mean(np.abs(table), reach)):
        raise ValueError(
            f"{'the rate of ' * slopes}history grows backwards, by {furthest:.3g} at "
            f"{start - reach:.3g}, so the past has no limit. Hold it constant before some time."
        )
    level, size = mean(table, reach), max(furthest, *nearer, 1e-6 * abs(past.last))
    faded = level + erfc(-argument(reach)) / 2 * (table - level)
    change = abs(level - mean(table, reach / 2))
    return Distant(Past(past.pieces, list(faded), level), change and change / size)


class _Sampler:
    def __init__(
        self, function: Callable[[Floats], Floats], start: float, duration: float, cuts: Cuts
    ) -> None:
        self._cuts = functools.cache(cuts)
        self._cut_at: set[float] = set()  # in the present octave
        self._height = 0.0  # the largest value that is known to lie a little further back
        self._function, self._start, self._duration = function, start, duration
        self._pieces: list[Piece] = []
        self._values: list[Floats] = []
        self._tries, self._least, self._most = 0, math.inf, -math.inf

    def past(self) -> Past:
        """Return the octaves that the samples suffice for, and that floats hold."""
        reach, whole, octaves = _FIRST * self._duration, 0, 0
        edges, reason = [0.0, -reach], "is too rough to follow"
        while reach < LONGEST * self._duration:
            try:
                with np.errstate(all="ignore"), suppress(StopIteration):
                    for end, start in itertools.pairwise(self._with_cuts(edges)):
                        self._add(start, end, math.inf)
                    whole, octaves = len(self._pieces), octaves + 1
            except ValueError as error:
                if not isinstance(error.__cause__, OverflowError):
                    raise
                reason = "overflows"
                break
            if whole < len(self._pieces) or self._tries > _MOST_ELEMENTS:
                break
            edges, reach = (-reach * (1 + np.arange(_PARTS + 1) / _PARTS)).tolist(), 2 * reach
        if octaves < _FEWEST_OCTAVES:
            raise ValueError(f"history {reason} before {self._start:g}. Pass a table.")
        pieces, values = self._pieces[:whole][::-1], self._values[:whole][::-1]
        return Past(pieces, values, float(_RULE.lagrange(np.array(-1.0)) @ values[0]))

    def _with_cuts(self, edges: list[float]) -> list[float]:
        """Return an octave's falling edges, with those that the function's features need."""
        low, high = self._start + edges[-1], self._start + edges[0]
        cuts = self._cuts(low, high)
        if cuts is None:
            self._tries = _MOST_ELEMENTS + 1
            raise StopIteration
        inside = [cut for cut in cuts if low < cut < high]
        # Before a pulse or a step is reached, its tail may be all rounding, which is no detail.
        earlier = self._cuts(self._start + 2 * edges[-1], low) or []
        for time in [*inside, *earlier, *(self._start + edges[-1] * _AHEAD).tolist()]:
            with suppress(ValueError):
                self._height = max(self._height, abs(self._function(np.array([time]))[0]))
        self._cut_at = {cut - self._start for cut in inside}
        return sorted({*edges, *self._cut_at}, reverse=True)

    def _add(self, start: float, end: float, coarser: float) -> None:
        """Add elements from `end` back to `start`. Their parent's tail was `coarser`."""
        if (tries := self._tries + 1) > _MOST_ELEMENTS:
            self._tries = tries
            raise StopIteration
        self._tries, width = tries, end - start
        spacing = max(float(np.spacing(abs(self._start) - start)), 1e-30 * self._duration)
        margin = _CUT_MARGIN * spacing if start in self._cut_at else spacing
        times = np.append(start + margin, end - width * (1 - _RULE.points))
        values = self._function(self._start + np.minimum(times, end - spacing))
        self._least, self._most = min(self._least, values.min()), max(self._most, values.max())
        tail, size = (
            np.abs(_RULE.joined[-2:] @ (values - values[-1])).max(),
            self._most - self._least,
        )
        height = max(np.abs(values).max(), self._height)
        rounding = 1e-15 * height + 10 * margin * np.ptp(values) / width
        is_resolved = tail <= _TOL * size + rounding or 0.6 * coarser < tail < _NOISY * size
        if is_resolved or width < 1e-12 * max(-end, 1e-6 * self._duration):
            self._pieces.append(Piece(start, end, _RULE.count))
            self._values.append(values[1:])
        else:
            self._add(middle := start + width / 2, end, tail)
            self._add(start, middle, tail)
