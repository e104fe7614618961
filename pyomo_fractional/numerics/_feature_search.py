"""Find where a traced function of time has a jump, a corner or a narrow peak, however narrow.

A narrow feature nearly always has a smooth quantity inside it that changes sign, such as ``t - a``
in a Gaussian or the difference of a comparison's sides. So each such change is located, and the
function's numbers are then read at distances that shrink towards it. Code that cannot be traced
may still jump, which only the second differences of dense samples show.
"""

import bisect
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ._arrays import Flags, Floats
from ._sign_changes import Change, SignChanges
from ._singularities import singular_points
from ._trace import Numbers, StepKind, Trace, Tracer

MOST_CHANGES = 20_000  # in one function, as many as the largest mesh has points
_DENSE = 1024  # samples, where they are to show what no trace does
_TRACED = 128  # samples, where they are only to show the shape of a function that is fully traced
_TURNING = 32  # samples with a trace, beside those, to show values that turn back more often
_SPARSE = 5  # samples between the ends, enough to show a value that turns back once or twice
_OFFSET = 0.3819  # of a step between samples, so that they meet no round time
_ONE_TIME = 64  # spacings of floats, within which changes are one
_EARLIER = 8  # spacings of floats, by which an edge precedes a jump that has happened by its time

# The distances at which a change is looked at, as shares of the span. Below the last, floats
# leave no room for an element, so only what still bends there is followed further.
_WIDEST, _RATIO, _NARROWEST = 2 / 3, 8, 5e-11
# From one distance to the next, a smooth function's bend falls by 64, and its fourth difference by
# 4,096. A peak's bend does not fall, and the fourth difference of a jump in curvature falls by 64.
_STALLED_BEND, _STALLED_FOURTH = 6, 1000
_PEAK_NOISE = 1e-6  # of a peak: what is less may be the rounding that its steepness magnifies
_LIKE_A_CORNER = 0.01  # how nearly a fourth difference falls as its step does, if it is plainly one
_ACROSS = 3e-4  # of the span: the longest step of those fourth differences
# Their points beside 0, and their weights. Equal steps would be blind to a jump in curvature.
_STENCIL, _FOURTH = (-2, -1, 1, 3), np.array([0.8, -3, -2, 0.2])
# A function that bends nearly as much at all these distances, in widths, oscillates or is noisy.
_ELSEWHERE, _AS_MUCH = (23.7, 37.3, 59.1), 0.03
# A change below these shares of a number's size or of its range is rounding, or of no account.
_ROUNDING, _NEGLIGIBLE = 1e-13, 1e-10


class Peak(NamedTuple):
    """A smooth feature that makes half its change within `width` of `time`, and all in `reach`."""

    time: float
    width: float
    reach: float

    def edges(self) -> list[float]:
        """Return rising times, between each two of which one polynomial can hold it."""
        distances = [1.5 * self.width]
        while distances[-1] < self.reach:
            is_tail = distances[-1] > 5 * self.width  # A Gaussian has ended by then.
            distances.append(distances[-1] * (4 if is_tail else 2))
        return sorted([self.time, *(self.time + s * d for d in distances for s in (-1, 1))])


class FeatureSearch:
    """The features of a function from `first` to `last`, among its first `most` changes.

    Attributes
    ----------
    breaks
        Where it jumps or turns a corner. At each, the function still has its value from before.
    peaks
        Its smooth features that are narrower than about a fiftieth of the span, and some others.
    times, values
        Its dense samples, if it needed any, with its numbers mixed into one as `mixed` does.
    """

    def __init__(
        self, tracer: Tracer, first: float, last: float, dense: bool, most: int, periodic: bool
    ) -> None:
        self._tracer, self._first, self._last, self._span = tracer, first, last, last - first
        self._changes = SignChanges(tracer, first, last, most)
        self._spacing = self._changes.spacing
        self._places: list[float] = []  # the times that have been looked at
        self._decisions: list[float] = []  # those of them at which the branch changes
        self._ranges: dict[Hashable, tuple[float, float]] = {}  # of each number so far
        self._ranged = 0  # how many runs those ranges hold
        self._weights: list[tuple[Hashable, float, float]] = []
        self.breaks: list[float] = []
        self.peaks: list[Peak] = []
        self.times: Floats = np.zeros(0)
        self.values: Floats = np.zeros(0)

        # A function need not be defined at the start itself.
        start, end = self._changes.at(first + self._spacing), self._changes.at(last)
        if all(trace.numbers is None for trace in self._sample(_SPARSE)):
            return
        self._follow(self._changes_at_the_ends(start, end))
        if dense and self._needs_dense_samples():
            self._sample_densely()
        if periodic and self._is_broken_across(end, start, self._room_around(first)):
            self.breaks.append(first)
        self.breaks.sort()

    @property
    def is_complete(self) -> bool:
        return not self._changes.is_exhausted

    def cuts(self) -> list[float]:
        """Return rising times, between each two of which the function has no feature."""
        return sorted({*self.breaks, *(edge for peak in self.peaks for edge in peak.edges())})

    def mixed(self, time: float) -> float:
        """Return the function's numbers at a time as one number, with a range of about 1."""
        return self._mix(self._tracer.numbers(time))

    def witnesses(self) -> list[Trace]:
        """Return a run at each change and one between each two, which tell functions apart."""
        edges = [self._first, *self._places, self._last]
        between = [low + _OFFSET * (high - low) for low, high in itertools.pairwise(edges)]
        return [self._changes.at(time) for time in [*between, *self._places, self._last]]

    def _sample(self, count: int) -> list[Trace]:
        return [self._changes.at(time) for time in self._spread(count).tolist()]

    def _spread(self, count: int) -> Floats:
        return self._first + self._span * (np.arange(count) + _OFFSET) / count

    def _changes_at_the_ends(self, start: Trace, end: Trace) -> list[Change]:
        """Return the ends at which a value is near 0, as the time itself is in ``exp(-t / w)``."""
        changes, samples = [], self._sample(_SPARSE)
        for trace, inner in ((start, samples[0]), (end, samples[-1])):
            for place, (step, other) in enumerate(zip(trace.steps, inner.steps, strict=False)):
                is_near_zero = abs(step.value) < abs(step.value - other.value) / 2
                if step.kind is StepKind.SIGN and is_near_zero and trace.watched >> place & 1:
                    changes.append(Change(trace, trace, (trace.branch, place)))
                    break
        return changes

    def _follow(self, changes: list[Change]) -> None:
        """Look at these changes, and at all that the runs so far and those looks bring to light."""
        changes = changes + self._changes.crossings()
        while True:
            self._examine(changes)
            changes = self._changes.crossings()
            if not changes:
                runs = len(self._changes.traces)
                changes = self._changes.grazes(self._places) + self._changes.crossings()
                if not changes and runs == len(self._changes.traces):
                    return

    def _examine(self, changes: list[Change]) -> None:
        groups = self._grouped(changes)
        times = [_plainest_time(group) for group in groups]
        times = [self._first if time - self._first < self._one_time else time for time in times]
        branching = [any(c.left.branch != c.right.branch for c in group) for group in groups]
        self._places = sorted([*self._places, *times])
        self._decisions = sorted([*self._decisions, *itertools.compress(times, branching)])
        for group, time in itertools.compress(zip(groups, times, strict=True), branching):
            self._add_any_break(group[0].left, group[-1].right, time)
        self.breaks.sort()
        for group, time in zip(groups, times, strict=True):
            if self._add_any_peak(group[0].left, group[-1].right, time):
                self._changes.fruitful.update(change.origin for change in group)

    def _grouped(self, changes: list[Change]) -> list[list[Change]]:
        """Return the changes in order, with those together that only rounding tells apart."""
        groups: list[list[Change]] = []
        for change in sorted(changes, key=lambda change: change.left.time):
            if groups and change.left.time - groups[-1][-1].right.time < self._one_time:
                groups[-1].append(change)
            else:
                groups.append([change])
        return groups

    @property
    def _one_time(self) -> float:
        return _ONE_TIME * self._spacing

    def _add_any_break(self, left: Trace, right: Trace, time: float) -> None:
        if time - self._first < self._one_time:
            return
        if self._last - time < self._one_time:
            # The last node belongs to the element before it, which must not see a jump there.
            if self._has_jumped(left, self._changes.at(self._last)):
                self.breaks.append(min(self._last - _EARLIER * self._spacing, left.time))
        elif self._is_broken_across(left, right, self._room_around(time)):
            if self._has_jumped(left, self._changes.at(time)):
                time = min(time - _EARLIER * self._spacing, left.time)
            self.breaks.append(time)

    def _room_around(self, time: float) -> float:
        """Return the distance to the nearest other change of branch, or end."""
        sides = (self._room(self._decisions, time, side) for side in (-1, 1))
        if time == self._first:
            sides = (self._room(self._decisions, *end) for end in ((time, 1), (self._last, -1)))
        return min(sides)

    def _room(self, limits: list[float], time: float, side: int) -> float:
        """Return the distance on one side to the nearest other of the rising `limits`, or end."""
        place = bisect.bisect(limits, time + side * self._one_time)
        if side > 0:
            return (limits[place] if place < len(limits) else self._last) - time
        return time - (limits[place - 1] if place else self._first)

    def _has_jumped(self, left: Trace, later: Trace) -> bool:
        """Whether the numbers of two runs, a few floats apart, differ by more than their slope."""
        if later.numbers == left.numbers:
            return False
        earlier = self._changes.at(left.time - self._one_time / _EARLIER)
        before, at, after = self._table([earlier, left, later])
        return bool(np.any(np.abs(after - at) > 100 * np.abs(at - before) + self._floor()))

    def _is_broken_across(self, left: Trace, right: Trace, room: float) -> bool:
        """Whether the function after the run `right` is no smooth sequel to that before `left`."""
        step = min(room / 4, _ACROSS * self._span)
        if left.is_straight and right.is_straight:
            outer = self._changes.at(left.time - step), self._changes.at(right.time + step)
            table = self._table([outer[0], left, right, outer[1]])
            jump, corner = table[2] - table[1], table[3] - table[2] - table[1] + table[0]
            floor = self._floor(np.abs(table[1] - table[0]) / step)
            return bool(np.any(np.maximum(np.abs(jump), np.abs(corner)) > floor))
        if self._has_jumped(left, right):
            return True
        # A peak looks like a corner from afar, so the shortest step that shows anything decides.
        is_broken, coarser = False, math.inf
        while step > self._least_distance:
            times = [(left if k < 0 else right).time + k * step for k in _STENCIL]
            table = self._table([left, *map(self._changes.at, times)])
            table = table[1:] - table[0]
            fourth = np.abs(_FOURTH @ table)
            counted = fourth > self._floor(np.abs(table[1:3]).max(axis=0) / step)
            if not counted.any():
                break
            finer = float(fourth[counted].sum())
            if math.isclose(coarser, _RATIO * finer, rel_tol=_LIKE_A_CORNER):
                return True
            is_broken = finer > coarser / _STALLED_FOURTH
            coarser, step = finer, step / _RATIO
        return is_broken

    @property
    def _least_distance(self) -> float:
        return max(_NARROWEST * self._span, 4 * self._one_time)

    def _add_any_peak(self, left: Trace, right: Trace, time: float) -> bool:
        """Look at both sides of a change, and say whether either does something narrow."""
        peaks, is_singular = [], False
        for anchor, side in ((left, -1), (right, 1)):
            room = self._room(self.breaks, time, side)
            if room > self._one_time and not anchor.is_straight:
                peak, is_singular_here = self._look(anchor, side, room)
                is_singular |= is_singular_here
                peaks += [peak] if peak else []
        if is_singular and not self._is_a_break_or_an_end(time):
            bisect.insort(self.breaks, time)
        if peaks:
            self._add_peak(_joined(time, peaks))
        return is_singular or bool(peaks)

    def _add_peak(self, new: Peak) -> None:
        """Add a peak, unless it is one that another change has shown."""
        place = bisect.bisect(self.peaks, new)
        for known in self.peaks[max(place - 1, 0) : place + 1]:
            if abs(known.time - new.time) < 2 * known.width <= 4 * new.width:
                return
        self.peaks.insert(place, new)

    def _is_a_break_or_an_end(self, time: float) -> bool:
        place = bisect.bisect(self.breaks, time)
        nearby = [self._first, *self.breaks[max(place - 1, 0) : place + 1], self._last]
        return any(abs(time - other) < self._one_time for other in nearby)

    def _look(self, anchor: Trace, side: int, room: float) -> tuple[Peak | None, bool]:
        """Return any peak on one side of a run, and whether the function is singular there.

        The bend at a distance is how far the function, at an eighth of that, is from its chord.
        """
        distances = [min(0.9 * room, _WIDEST * self._span)]
        while distances[-1] / _RATIO > self._least_distance:
            distances.append(distances[-1] / _RATIO)
        if len(distances) < 4:
            return None, False
        if anchor.numbers is None:  # as at the centre of sin(x) / x
            anchor = self._changes.at(anchor.time + side * self._one_time)
        changes = self._changes_from(anchor, [side * distance for distance in distances])
        # What still bends at the least distance is followed for as long as floats allow.
        while distances[-1] / _RATIO > self._one_time and self._still_bends(changes):
            distances.append(distances[-1] / _RATIO)
            changes = self._changes_from(anchor, [side * distance for distance in distances])
        bends = changes[1:] - changes[:-1] / _RATIO
        slopes = np.fmin.reduce(np.abs(changes[-2:]) / np.array(distances[-2:])[:, None])
        floors = self._floor(slopes)

        peaks, is_singular = [], False
        for key, signed, floor in zip(list(self._ranges), bends.T, floors, strict=True):
            column = np.abs(signed)
            stalls = _stalls(column)
            counted = np.flatnonzero(stalls & (column > floor))
            if not counted.size:
                continue
            rung = int(counted[column[counted] > _PEAK_NOISE * column[counted].max()][-1])
            if not self._is_local(key, anchor.time, side * distances[rung + 1], column[rung]):
                continue
            if stalls[rung : rung + 3].all():  # A power of the distance bends at every scale.
                is_singular, rung = True, int(np.nanargmax(column))
                if not column[rung] > 2 * column[0]:
                    continue
            width = self._half_width(key, anchor, side * distances[rung - 1])
            # A peak may stand on a wider one, which shows where the bend first changes.
            news = np.abs(np.diff(signed))
            outer = [distances[k + 2] for k in np.flatnonzero(_stalls(news) & (news > floor))]
            start = side * max([3 * width, *outer])
            reach = self._reach(key, anchor.time, start, distances[0], floor)
            peaks.append(Peak(anchor.time, width, reach))
        if not peaks:
            return None, is_singular
        return _joined(anchor.time, peaks), is_singular

    def _still_bends(self, changes: Floats) -> bool:
        """Whether any number bends between the last two distances of these `changes`."""
        return bool(np.any(np.abs(changes[-1] - changes[-2] / _RATIO) > self._floor()))

    def _is_local(self, key: Hashable, time: float, step: float, bend: float) -> bool:
        """Whether a number bends far less than `bend`, over the same step, some way off."""
        inner = (self._first + 2 * abs(step), self._last - 2 * abs(step))
        for widths in _ELSEWHERE:
            centre = min(max(time + widths * step, inner[0]), inner[1])
            if not self._second_difference(key, centre, step) > _AS_MUCH * bend:
                return True
        return False

    def _half_width(self, key: Hashable, anchor: Trace, distance: float) -> float:
        """Return within what distance a number makes half of its departure from the chord."""
        shares = 2.0 ** -np.arange(10)
        numbers = [self._number(key, anchor.time + share * distance) for share in shares.tolist()]
        changes = np.array(numbers) - self._number(key, anchor.time)
        departures = np.nan_to_num(np.abs(changes - shares * changes[0]))
        return abs(distance) * float(shares[departures >= departures.max() / 2][-1])

    def _reach(self, key: Hashable, time: float, start: float, most: float, floor: float) -> float:
        """Return the distance at which a peak's tail has ended, or bends less than what is left."""
        distance, previous = start, math.inf
        while 2 * abs(distance) < most:
            bend = self._second_difference(key, time + 1.5 * distance, distance / 2)
            if not floor < bend < previous:
                break
            distance, previous = 2 * distance, bend
        return abs(distance)

    def _second_difference(self, key: Hashable, time: float, step: float) -> float:
        before, at, after = (self._number(key, time + side * step) for side in (-1, 0, 1))
        return abs(before - 2 * at + after)

    def _number(self, key: Hashable, time: float) -> float:
        numbers = self._changes.at(time).numbers
        return math.nan if numbers is None else numbers.get(key, 0.0)

    def _changes_from(self, anchor: Trace, distances: list[float]) -> Floats:
        table = self._table([anchor, *(self._changes.at(anchor.time + d) for d in distances)])
        return table[1:] - table[0]

    def _table(self, traces: Sequence[Trace]) -> Floats:
        """Return a row of numbers for each run, with NaN for one that failed."""
        self._update_ranges()
        failed = dict.fromkeys(self._ranges, math.nan)
        rows = [failed if trace.numbers is None else trace.numbers for trace in traces]
        return np.array([[row.get(key, 0.0) for key in self._ranges] for row in rows])

    def _update_ranges(self) -> None:
        traces = self._changes.traces
        new = itertools.islice(reversed(traces.values()), len(traces) - self._ranged)
        self._widen_ranges([trace.numbers for trace in new if trace.numbers is not None])
        self._ranged = len(traces)

    def _widen_ranges(self, rows: list[Numbers]) -> None:
        ranges, had_rows = self._ranges, bool(self._ranges)
        for key in {**ranges, **dict.fromkeys(itertools.chain.from_iterable(rows))}:
            numbers = [row.get(key, 0.0) for row in rows]
            numbers += ranges.get(key, (0.0,) if had_rows else ())
            ranges[key] = min(numbers), max(numbers)

    def _floor(self, slopes: Floats | float = 0.0) -> Floats:
        """Return the least change that counts in each number, where those have these slopes."""
        least, most = np.array(list(self._ranges.values())).reshape(-1, 2).T
        sizes = np.maximum(np.abs(least), np.abs(most))
        return _ROUNDING * sizes + _NEGLIGIBLE * (most - least) + 2 * self._one_time * slopes

    def _needs_dense_samples(self) -> bool:
        """Whether code was not traced, or the function is more than straight lines."""
        traces = self._changes.traces.values()
        return not all(trace.is_straight for trace in traces) or self._has_slope()

    def _has_slope(self) -> bool:
        on_branch: dict[Hashable, Numbers | None] = {}
        traces = self._changes.traces.values()
        return any(on_branch.setdefault(t.branch, t.numbers) != t.numbers for t in traces)

    def _sample_densely(self) -> None:
        """Take the samples, and add what they show: more changes, and breaks that no trace has."""
        if any(len(trace.steps) > 1 for trace in self._changes.traces.values()):
            self._sample(_TURNING)  # Only a value other than the time itself can turn back.
            self._follow([])
        escapes = any(trace.escapes for trace in self._changes.traces.values())
        times = self._spread(_DENSE if escapes else _TRACED)
        rows = [row for row in map(self._tracer.numbers, times.tolist()) if row is not None]
        if len(rows) < times.size:
            return
        self._update_ranges()
        self._widen_ranges(rows)
        noise = _ROUNDING
        values: Floats = np.zeros(times.size)
        for key, (least, most) in self._ranges.items():
            size = max(abs(least), abs(most))
            if most - least > 10 * _ROUNDING * size:
                # No two numbers have the same weight, so their changes do not cancel.
                weight = 1 / (most - least) / math.sqrt(1 + len(self._weights))
                self._weights.append((key, weight, least))
                noise += 4e-16 * weight * size
                values += weight * (np.array([row.get(key, 0.0) for row in rows]) - least)
        if np.ptp(values) > 0:
            self.times, self.values = times, values
            if escapes:
                self._add_untraced_breaks(noise)

    def _add_untraced_breaks(self, noise: float) -> None:
        """Add those that the samples' second differences show. A change below `noise` is none."""
        noise += 4 * self._spacing * np.median(np.abs(np.diff(self.values))) * _DENSE / self._span
        # The first and last windows reach to the ends.
        times, values, margin = self.times.copy(), self.values.copy(), 1e-9 * self._span
        times[[0, -1]] = self._first + margin, self._last - margin
        values[[0, -1]] = self.mixed(times[0]), self.mixed(times[-1])
        for time in map(float, singular_points(self.mixed, times, values, noise, self.breaks)):
            if self._first + 2 * margin < time < self._last - 2 * margin:
                before = self._changes.at(time - _EARLIER * self._spacing)
                is_late = self._has_jumped(before, self._changes.at(time))
                self.breaks.append(before.time if is_late else time)
        before = self._changes.at(self._last - _EARLIER * self._spacing)
        if before.time not in self.breaks and self._has_jumped(
            before, self._changes.at(self._last)
        ):
            self.breaks.append(before.time)

    def _mix(self, numbers: Numbers | None) -> float:
        if numbers is None:
            return math.nan
        return sum(weight * (numbers.get(key, 0.0) - least) for key, weight, least in self._weights)


def _stalls(bends: Floats) -> Flags:
    """Say which bends are not far less than the one before, as they would be if all were smooth."""
    return np.r_[False, bends[1:] > bends[:-1] / _STALLED_BEND]


def _joined(time: float, peaks: list[Peak]) -> Peak:
    return Peak(time, min(peak.width for peak in peaks), max(peak.reach for peak in peaks))


def _plainest_time(group: list[Change]) -> float:
    """Return the time in a group that the user wrote: where a value is just at its threshold."""

    def rank(candidate: tuple[Trace, int]) -> tuple[bool, int]:
        trace, place = candidate
        return bool(trace.steps[place].value % 1), len(repr(trace.time))

    candidates = [(trace, c.origin[1]) for c in group for trace in (c.left, c.right)]
    return min(candidates, key=rank)[0].time
