"""The time axis: the nodes, the length and the labels of each kind of time set."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base import SetData
from pyomo.dae import ContinuousSet

from ...discretization._discretization import Discretization
from ...discretization._registry import discretization_of
from ...discretization._schemes import is_closed
from ...numerics._arguments import MAX_NODES
from ...numerics._arrays import Floats
from ...numerics._grid import Shape
from ...operators._quantity import Quantity
from ._calendar import Calendar, calendar_of
from ._elapsed import elapsed
from ._labels import Clock, is_stamp, rounding
from ._periodic_set import PeriodicSet


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The nodes of one period or of a horizon, and the real time that they stand for."""

    discretization: Discretization
    length: Quantity
    start: float
    units: Any
    labels_are_times: bool
    elapsed: float = 0.0  # which `advance` has added to them

    @cached_property
    def clock(self) -> Clock | None:
        return Clock.of(self.discretization.labels)

    @cached_property
    def calendar(self) -> Calendar | None:
        return None if self.discretization.periodic else calendar_of(self.discretization.time)

    def times(self, fractions: Floats) -> Any:
        """Return the real times at fractions of the length, as stamps if the labels have any."""
        if self.calendar is not None:
            first, *_, last = self.discretization.labels
            return self.calendar.dates(first + (last - first) * fractions)
        if self.clock is None:
            return self.start + self.length.value() * fractions
        return self.clock.at(self.discretization.nodes * fractions)

    def real_times(self, stamps: Any) -> Floats | None:
        """Return the real times for dates or durations, if the labels stand for any."""
        if (self.clock or self.calendar) is None or not len(stamps):
            return None
        if (wanted := Clock.of(list(stamps))) is None:
            return None
        if self.calendar is None:
            assert self.clock is not None
            return self.length.value() * self.clock.nodes_at(wanted) / self.discretization.nodes
        first, *_, last = self.discretization.labels
        shares = (self.calendar.times(wanted.stamps) - first) / (last - first)
        return self.start + self.length.value() * shares

    def series(self, values: Floats, shape: Shape) -> Any:
        return self.discretization.grid.series(values, self.length.value(), self.start, shape)


def time_axis(time: SetData, length: Quantity, units: Any = None) -> TimeAxis:
    """Describe a set whose nodes are in place."""
    are_times = length.constant and fills(time, length.value())
    units = length.units if units is None else units
    start = real_start(time, length)
    return TimeAxis(discretization_of(time), length, start, units, are_times, elapsed(time).real)


def real_start(time: SetData, length: Quantity) -> float:
    """Labels are times when they span the length. Otherwise time runs from zero. `advance` adds."""
    start = float(time.first()) if length.constant and fills(time, length.value()) else 0.0
    return start + elapsed(time).real


def is_periodic(index_set: SetData) -> bool:
    """Whether a set is one period by its kind, with no derivative to say so."""
    return isinstance(index_set, PeriodicSet) or is_closed(index_set)


def is_axis(index_set: SetData) -> bool:
    """Whether a set's members are points in time or space by its kind, and no mere labels."""
    return isinstance(index_set, (ContinuousSet, PeriodicSet))


def implied_length(time: SetData) -> Quantity | None:
    """Return the period that a set implies by itself, if it does."""
    if isinstance(time, PeriodicSet):
        return time._period
    if isinstance(time, ContinuousSet):
        return Quantity("period", float(time.last() - time.first()))
    return None


def fills(time: SetData, period: float) -> bool:
    """Whether the labels are numbers that cover the period, to within their rounding."""
    span = span_of(time)
    if span is None or math.isclose(span, period):
        return span is not None
    return abs(span - period) <= 2 * rounding(np.array(list(time), dtype=float))


def ends_of(time: SetData) -> tuple[float, float]:
    """Return the first of some numeric labels, and where their horizon or their period ends."""
    first = float(time.first())
    return first, time.last() if isinstance(time, ContinuousSet) else first + (span_of(time) or 0.0)


def span_of(time: SetData) -> float | None:
    """Return the length that numeric labels cover, or None for any other labels."""
    if isinstance(time, ContinuousSet):
        return float(time.last() - time.first())
    size = len(time)
    if size > MAX_NODES:
        return None
    numeric = isinstance(time, PeriodicSet) or all(
        isinstance(label, Real) and not is_stamp(label) for label in time
    )
    if size < 2 or not numeric:
        return None
    return float(time.last() - time.first()) * size / (size - 1)
