"""Locate the times at which a traced function's intermediate values change sign, or nearly do."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from ._trace import StepKind, Trace, Tracer

# A long oscillation changes sign without end. So one step, on one branch, is followed only this
# often unless it has led to a feature: two periods, and for a phase enough halvings to reach those.
_TRIALS, _PHASE_TRIALS = 4, 24
_OVERSHOOT = 4  # by which a secant step grows each time that it fails to halve the bracket
_BESIDE = 1e-5  # of the span: this near to a change, rounding makes many false extrema
_GOLDEN = 0.381966
_ROUNDING = 1e-14  # relative to a value: a smaller dip between its neighbours is no minimum

Origin = tuple[Hashable, int]  # a branch, and the place of a step on it


class Change(NamedTuple):
    """The runs on either side of a change, which are one run where a value only grazes 0."""

    left: Trace
    right: Trace
    origin: Origin


class SignChanges:
    """The runs of a function between two times, and the changes that they show.

    Attributes
    ----------
    spacing
        That of the floats at the larger end, within which a change is located.
    fruitful
        The steps whose changes have been seen to make a feature.
    """

    def __init__(self, tracer: Tracer, first: float, last: float, most: int) -> None:
        self._tracer, self._room = tracer, most
        self.spacing = math.ulp(max(abs(first), abs(last)))
        self._beside = _BESIDE * (last - first)
        self.traces: dict[float, Trace] = {}
        self.fruitful: set[Origin] = set()
        self._trials: Counter[Origin] = Counter()
        self._located: set[float] = set()  # the left end of each change
        self._grazed: set[tuple[float, int]] = set()  # the time and the step of each minimum

    @property
    def is_exhausted(self) -> bool:
        """Whether there were more changes than it may follow."""
        return self._room <= 0

    def at(self, time: float) -> Trace:
        if time not in self.traces:
            self.traces[time] = self._tracer(time)
        return self.traces[time]

    def crossings(self) -> list[Change]:
        """Return the changes between neighbouring runs, other than those returned before."""
        pairs = itertools.pairwise(self._in_order())
        brackets = [(left, right, 0) for left, right in pairs if left.cells != right.cells][::-1]
        changes = []
        while brackets and not self.is_exhausted:
            left, right, stalls = brackets.pop()
            place = None if left.time in self._located else self._first_difference(left, right)
            if place is None:
                continue
            origin, width = (left.branch, place), right.time - left.time
            if width <= self.spacing:
                self._located.add(left.time)
                self._spend(origin)
                changes.append(Change(left, right, origin))
                continue
            if left.steps[place].kind is StepKind.PHASE:
                self._spend(origin)
                middle = self.at(left.time + width / 2)
            else:
                middle = self.at(self._secant(left, right, place, stalls))
            for low, high in ((middle, right), (left, middle)):
                has_stalled = high.time - low.time > 0.75 * width
                brackets.append((low, high, stalls + 1 if has_stalled else 0))
        return changes

    def grazes(self, known: list[float]) -> list[Change]:
        """Follow each value that turns back near the edge of its cell, except at `known` times.

        Return where one all but touches the edge. Where it crosses, `crossings` will now show that.
        """
        traces, changes = self._in_order(), []
        for triple in zip(traces, traces[1:], traces[2:], strict=False):
            before, middle, after = triple
            if not (middle.watched and before.branch == middle.branch == after.branch):
                continue
            for place, upwards in _turning_steps(*triple):
                origin = middle.branch, place
                if (middle.time, place) in self._grazed or self._is_beside(known, before, after):
                    continue
                if self._is_followed(middle, place) and _is_near_the_edge(triple, place, upwards):
                    self._spend(origin)
                    nearest = self._nearest_to_the_edge(triple, place, upwards)
                    self._grazed.add((nearest.time, place))
                    if nearest.cells == middle.cells:
                        changes.append(Change(nearest, nearest, origin))
        return changes

    def _is_beside(self, known: list[float], before: Trace, after: Trace) -> bool:
        """Whether two runs are so near a `known` time that a look there has covered them."""
        low, high = after.time - self._beside, before.time + self._beside
        return bisect.bisect(known, high) > bisect.bisect_left(known, low)

    def _in_order(self) -> list[Trace]:
        return [self.traces[time] for time in sorted(self.traces)]

    def _spend(self, origin: Origin) -> None:
        self._trials[origin] += 1
        self._room -= 1

    def _first_difference(self, left: Trace, right: Trace) -> int | None:
        """Return the place of the first step to differ that is worth following, if there is one."""
        for place, (ours, theirs) in enumerate(zip(left.cells, right.cells, strict=False)):
            if ours == theirs:
                continue
            # Within two quarter turns a sine has at most one zero and one extremum.
            if left.steps[place].kind is StepKind.PHASE and abs(ours - theirs) < 2:
                continue
            if self._is_followed(left, place) or right.steps[place].decides:
                return place
            if not left.watched >> place & 1 and self._is_followed(right, place):
                return place
        return None

    def _is_followed(self, trace: Trace, place: int) -> bool:
        if self.is_exhausted or not trace.watched >> place & 1:
            return False
        origin, step = (trace.branch, place), trace.steps[place]
        if step.decides:
            return True
        if step.kind is not StepKind.PHASE:
            return self._trials[origin] < _TRIALS or origin in self.fruitful
        if self._trials[origin] < _PHASE_TRIALS or trace.deciding >> place & 1:
            return True
        later = range(place, len(trace.steps))
        return any((trace.branch, other) in self.fruitful for other in later)

    def _secant(self, left: Trace, right: Trace, place: int, stalls: int) -> float:
        """Return a time inside the bracket, near where that step leaves its cell."""
        start, end = left.steps[place], right.steps[place]
        width = right.time - left.time
        level = start.cell + 1 if end.cell > start.cell else start.cell
        rise = end.value - start.value
        share = (level - start.value) / rise if rise else 0.5
        if not 0 <= share <= 1:
            share = 0.5
        distance = max(min(share, 1 - share) * width, self.spacing / 2) * _OVERSHOOT**stalls
        distance = min(distance, width / 2)
        time = left.time + distance if share < 0.5 else right.time - distance
        return min(
            max(time, math.nextafter(left.time, math.inf)), math.nextafter(right.time, -math.inf)
        )

    def _nearest_to_the_edge(
        self, triple: tuple[Trace, Trace, Trace], place: int, upwards: bool
    ) -> Trace:
        """Search by golden sections, until a cell changes or the value is clear of the edge."""
        while _is_near_the_edge(triple, place, upwards):
            before, best, after = triple
            far = after if after.time - best.time > best.time - before.time else before
            if abs(far.time - best.time) < 4 * self.spacing:
                break
            trial = self.at(best.time + _GOLDEN * (far.time - best.time))
            if trial.cells[place : place + 1] != best.cells[place : place + 1]:
                return trial
            if trial.steps[place].clearance(upwards) < best.steps[place].clearance(upwards):
                triple = (best, trial, after) if far is after else (before, trial, best)
            else:
                triple = (before, best, trial) if far is after else (trial, best, after)
        return triple[1]


def _turning_steps(before: Trace, middle: Trace, after: Trace) -> Iterator[tuple[int, bool]]:
    """Yield the place of each step with an extremum at the middle run, and if it is a maximum."""
    for place, steps in enumerate(zip(before.steps, middle.steps, after.steps, strict=False)):
        earlier, step, later = steps
        rise, fall = step.value - earlier.value, step.value - later.value
        turns = rise != 0 and rise * fall >= 0
        if turns and earlier.cell == step.cell == later.cell and step.kind is not StepKind.PHASE:
            yield place, rise > 0


def _is_near_the_edge(triple: tuple[Trace, Trace, Trace], place: int, upwards: bool) -> bool:
    """Whether a value that turns at the middle run might reach the edge of its cell nearby."""
    before, middle, after = (trace.steps[place].clearance(upwards) for trace in triple)
    dip = max(before, after) - middle
    if not dip > _ROUNDING * abs(triple[1].steps[place].value):
        return False
    # Where the runs are uneven, their parabola may dip far deeper within the longer gap.
    early, late = triple[1].time - triple[0].time, triple[2].time - triple[1].time
    curvature = ((before - middle) / early + (after - middle) / late) / (early + late)
    return max(dip, curvature * max(early, late) ** 2) > middle
