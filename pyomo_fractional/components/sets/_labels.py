"""Times as people bring them: numbers that may be rounded, timestamps, dates and durations."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics._arrays import Floats

_STAMPS = (datetime.date, datetime.timedelta, datetime.time, np.datetime64, np.timedelta64)
_DAY = 86400.0
# A bare period may be in any of these: milliseconds to weeks, and years.
_UNITS = (1e-3, 1.0, 60.0, 3600.0, _DAY, 7 * _DAY, 365 * _DAY, 366 * _DAY)


def rounding(numbers: Floats) -> float:
    """Return the last decimal place, if these are equal steps rounded to it. Otherwise 0."""
    steps = np.diff(numbers)
    step = steps.mean()
    if steps.size < 3 or step <= 0 or np.ptp(steps) <= 1e-12 * step:
        return 0.0
    # Where significant digits were kept, the largest numbers have the fewest decimals.
    sizes = np.abs(numbers)
    large = numbers[sizes >= 10.0 ** math.floor(math.log10(np.sort(sizes)[-3]))]
    deviations = np.abs(np.r_[steps - step, numbers - numbers[0] - step * np.arange(numbers.size)])
    coarsest = math.floor(math.log10(step / 5))
    for unit in 10.0 ** np.arange(coarsest, coarsest - 9, -1):
        if np.abs(large / unit - np.round(large / unit)).max() < 1e-2:
            return float(unit) if deviations.max() < 0.999 * unit else 0.0
    return 0.0


def uneven_step(numbers: Floats) -> tuple[int, int] | None:
    """Return the place of the oddest step and of a usual one, unless the numbers rise evenly."""
    steps = np.diff(numbers)
    usual = int(np.argsort(steps)[(steps.size - 1) // 2])
    worst = int(np.argmax(np.abs(steps - steps[usual])))
    even = steps[usual] > 0 and abs(steps[worst] - steps[usual]) <= 1e-4 * steps[usual]
    return None if even or rounding(numbers) else (worst, usual)


def is_stamp(label: Any) -> bool:
    return isinstance(label, _STAMPS) or type(label).__name__ == "Period"


@dataclass(frozen=True, eq=False)
class Clock:
    """Labels that are timestamps, dates or durations. `stamps` is their pandas Index."""

    stamps: Any

    @classmethod
    def of(cls, labels: Sequence[Any]) -> Clock | None:
        if not all(map(is_stamp, labels)):
            return None
        import pandas

        first = labels[0]
        if isinstance(first, datetime.time):
            day = pandas.Timedelta(days=1)
            spans = pandas.to_timedelta(
                [label.replace(tzinfo=None).isoformat() for label in labels]
            )
            return cls(spans[0] + (spans - spans[0]) % day)  # They may pass midnight.
        if isinstance(first, (datetime.timedelta, np.timedelta64)):
            return cls(pandas.TimedeltaIndex(labels))
        if isinstance(first, pandas.Period):
            return cls(pandas.PeriodIndex(labels).to_timestamp())
        zone = getattr(first, "tzinfo", None)
        stamps = pandas.to_datetime(list(labels), utc=zone is not None)
        return cls(stamps if zone is None else stamps.tz_convert(zone))

    @property
    def has_dates(self) -> bool:
        return hasattr(self.stamps, "month")

    @property
    def seconds(self) -> Floats:
        """The time that has really passed since the first label."""
        return _elapsed(self.stamps, self.stamps[0])

    def positions(self) -> Floats:
        """Return numbers that rise evenly if the labels do, be it by the calendar."""
        months = self._months()
        if months is not None:
            return months
        on_the_wall = self._on_the_wall()
        return on_the_wall if (np.diff(on_the_wall) % _DAY == 0).all() else self.seconds

    def end_repeats(self, period: float, seconds: float | None) -> bool:
        """Whether the last label is one period after the first. `seconds` is its unit, if known."""
        lengths = period * np.array(_UNITS if seconds is None else [seconds])
        months, in_months = self._months(), period * np.array([1, 12])
        if months is not None and seconds is None and _among(months[-1], in_months):
            return not _among(months[-1] + months[1], in_months)
        passed = self.seconds if months is not None else self.positions()
        return _among(passed[-1], lengths) and not _among(passed[-1] + passed[1], lengths)

    def clock_changes(self, period: float, seconds: float | None) -> bool:
        """Whether the labels fill the period by the clock on the wall, but not in real time."""
        lengths = period * np.array(_UNITS if seconds is None else [seconds])
        step, wall = self.seconds[1], self._on_the_wall()[-1]
        return step < _DAY / 2 and wall != self.seconds[-1] and _among(wall + step, lengths)

    def at(self, nodes: Floats) -> Any:
        """Return the stamps at fractional node numbers within one period."""
        import pandas

        seconds = np.interp(nodes, np.arange(len(self.stamps) + 1), self._closed())
        return self.stamps[0] + pandas.to_timedelta(seconds, unit="s").round("us")

    def nodes_at(self, other: Clock) -> Floats:
        """Return the fractional node number of each stamp, counting on through later periods."""
        closed = self._closed()
        cycles, rest = np.divmod(_elapsed(other.stamps, self.stamps[0]), closed[-1])
        return cycles * len(self.stamps) + np.interp(rest, closed, np.arange(closed.size))

    def _closed(self) -> Floats:
        seconds = self.seconds
        return np.r_[seconds, 2 * seconds[-1] - seconds[-2]]

    def _on_the_wall(self) -> Floats:
        stamps = self.stamps.tz_localize(None) if getattr(self.stamps, "tz", None) else self.stamps
        return _elapsed(stamps, stamps[0])

    def _months(self) -> Floats | None:
        """Count the months, if every label is the same day of one."""
        stamps = self.stamps
        if not self.has_dates or np.abs(np.diff(self.seconds)).min() < 27 * _DAY:
            return None
        if len(set(stamps.day)) > 1 and not stamps.is_month_end.all():
            return None
        months = np.asarray(12 * stamps.year + stamps.month, dtype=float)
        return months - months[0]


def _elapsed(stamps: Any, origin: Any) -> Floats:
    return np.asarray((stamps - origin) / np.timedelta64(1, "s"), dtype=float)


def _among(number: float, candidates: Floats) -> bool:
    return bool(np.isclose(candidates, number, rtol=1e-9, atol=0).any())
