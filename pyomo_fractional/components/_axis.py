"""The time axis: the one place that asks which kind of set time is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.set import SetData
from pyomo.dae import ContinuousSet
from pyomo.environ import Component

from ..formulations._messages import describe, listing
from ..formulations._quantity import Quantity
from ..spectral import FourierSeries
from ..spectral._checks import MAX_NODES, count
from ._labels import Clock, is_stamp, rounding, uneven_step
from ._sets import PeriodicSet

SCHEME = "FOURIER"


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The nodes of one period, and the physical time they stand for."""

    time: SetData
    labels: tuple[Any, ...]
    period: Quantity
    start: float
    units: Any
    labels_are_times: bool

    @property
    def nodes(self) -> int:
        return len(self.labels)

    @property
    def clock(self) -> Clock | None:
        return Clock.of(self.labels)

    def series(self, values: Any, drift: float = 0.0) -> FourierSeries:
        return FourierSeries(values, self.period.value(), start=self.start, drift=drift)


def time_axis(time: SetData, period: Quantity, units: Any = None) -> TimeAxis:
    """Describe a set whose nodes are in place."""
    labels = node_labels(time)
    # Labels are times when they span the period; otherwise time runs from zero.
    are_times = period.constant and _fills(time, period.value())
    start = float(labels[0]) if are_times else 0.0
    return TimeAxis(
        time, labels, period, start, period.units if units is None else units, are_times
    )


def scheme_of(time: SetData) -> str | None:
    """Return the name of the scheme that discretised a ContinuousSet."""
    return time.get_discretization_info().get("scheme")


def is_waiting(index_set: SetData) -> bool:
    """Whether this is a ContinuousSet that nothing has discretised yet."""
    return isinstance(index_set, ContinuousSet) and scheme_of(index_set) is None


def is_closed(time: SetData) -> bool:
    """Whether the last member repeats the first."""
    return isinstance(time, ContinuousSet) and scheme_of(time) == SCHEME


def is_periodic(index_set: SetData) -> bool:
    """Whether a set holds Fourier nodes by its own kind, with no derivative to say so."""
    return isinstance(index_set, PeriodicSet) or is_closed(index_set)


def node_labels(time: SetData) -> tuple[Any, ...]:
    """Return the members that are distinct nodes."""
    members = tuple(time)
    return members[:-1] if isinstance(time, ContinuousSet) else members


def own_period(time: SetData) -> Quantity | None:
    """Return the period that a set implies by itself, if it does."""
    if isinstance(time, PeriodicSet):
        return time._period
    if isinstance(time, ContinuousSet):
        return Quantity("period", float(time.last() - time.first()))
    return None


def choose_period(time: SetData, given: Quantity | None) -> Quantity:
    """Return the period of a derivative along `time` that was given ``period=given``."""
    own = own_period(time)
    if given is None:
        if own is None:
            raise ValueError(
                f"'{time.name}' is a plain Set, which does not say how long a cycle is. If it is "
                "time, pass period=. If not, index the state by a PeriodicSet."
            )
        return own
    if isinstance(time, PeriodicSet) and own is not None:
        if given.same_as(own):
            return own
        if not (own.constant and own.value() == 1):
            raise ValueError(
                f"{given} contradicts the {own} of '{time.name}'. Leave period= out, and give "
                "the period to the PeriodicSet."
            )
    if own is None:
        _check_end(time, given)
    return given


def _check_end(time: SetData, period: Quantity) -> None:
    """Refuse labels that run one step too far, or that a clock change has made too few or many."""
    labels, remedy = tuple(time), ""
    if clock := Clock.of(labels):
        seconds = period.seconds_per_unit()
        if clock.clock_changes(period.value(), seconds):
            raise ValueError(
                f"the clocks change between the first and the last member of '{time.name}', so its "
                f"{len(labels)} steps do not fill the {period}. Take one whole period in UTC."
            )
        repeats = clock.end_repeats(period.value(), seconds)
    else:
        remedy = f", or declare '{time.name}' as a ContinuousSet and apply 'fractional.fourier'"
        repeats = _span(time) is not None and math.isclose(
            labels[-1] - labels[0], period.value(), abs_tol=rounding(np.array(labels, dtype=float))
        )
    if repeats:
        raise ValueError(
            f"the last member of '{time.name}' ({time.last()}) is one period after the first, so "
            f"it repeats it. Drop it{remedy}."
        )


def check_time_set(time: SetData) -> None:
    """Refuse a set whose members cannot be Fourier nodes."""
    if isinstance(time, ContinuousSet):
        if scheme_of(time) not in (None, SCHEME):
            raise ValueError(
                f"'{time.name}' was discretised by {scheme_of(time)}, which is not periodic. "
                "Apply 'fractional.fourier' to it instead."
            )
        return
    if not _is_sequence(time):
        raise ValueError(
            f"'{time.name}' cannot be time. Use a finite, ordered Set of one dimension."
        )
    count(f"the number of nodes in '{time.name}'", len(time), 2)
    if isinstance(time, PeriodicSet) and len(time) != time._nodes:
        raise ValueError(
            f"'{time.name}' has {len(time)} members, but was declared with {time._nodes}. "
            "Declare a new PeriodicSet instead of changing this one."
        )
    if not isinstance(time, PeriodicSet):
        _check_spacing(time)


def _check_spacing(time: SetData) -> None:
    members = list(time)
    clock = Clock.of(members)
    if clock is None and _span(time) is None:
        return
    odd = uneven_step(np.array(members, dtype=float) if clock is None else clock.positions())
    if odd is not None:
        times = members if clock is None else clock.stamps
        worst, usual = (times[place + 1] - times[place] for place in odd)
        steps = (
            f"{worst:g} and the usual one is {usual:g}"
            if clock is None
            else (f"{worst} and the usual one is {usual}")
        )
        zone = "" if clock is None else " If the clocks change there, use UTC."
        raise ValueError(
            f"the members of '{time.name}' must rise with equal spacing, but the step from "
            f"{members[odd[0]]} to {members[odd[0] + 1]} is {steps}. Sort the data, or resample "
            f"them on equispaced times.{zone}"
        )


def choose_time_set(
    sets: Sequence[SetData], wrt: SetData | None, owner: str, period: Any = None
) -> SetData:
    """Return the one of `sets` that is time."""
    if wrt is not None:
        if not any(wrt is candidate for candidate in sets):
            raise ValueError(
                f"wrt is {describe(wrt)}, which does not index {owner}. "
                f"Pass one of: {listing(candidate.name for candidate in sets)}."
            )
        candidates = [candidate for candidate in sets if candidate is wrt]
    else:
        candidates = (
            [candidate for candidate in sets if is_periodic(candidate)]
            or [candidate for candidate in sets if isinstance(candidate, ContinuousSet)]
            or _plain_candidates(sets, period)
        )
    if not candidates:
        raise ValueError(
            f"{owner} has no time index. Index it by a PeriodicSet, a ContinuousSet or an "
            "ordered Set."
        )
    if len(candidates) > 1:
        raise ValueError(
            f"the time index of {owner} is ambiguous: it could be any of "
            f"{', '.join(candidate.name for candidate in candidates)}. Name one with wrt=."
        )
    return candidates[0]


def index_sets(component: Component) -> list[SetData]:
    """Return the factors of a component's index set."""
    return list(component.index_set().subsets(False)) if component.is_indexed() else []


def follows(component: Component, time: SetData) -> bool:
    """Whether `time` indexes a component, be it through a set such as ``time - {0}``."""
    if not hasattr(component, "index_set") or component.is_reference():
        return False
    return component.is_indexed() and any(
        own is time for own in component.index_set().subsets(True)
    )


def time_position(sets: Sequence[SetData], time: SetData) -> int | None:
    """Return where time stands in a flat index over `sets`, if it is one of them."""
    for place, candidate in enumerate(sets):
        if candidate is time:
            sizes = [earlier.dimen for earlier in sets[:place]]
            if not all(isinstance(size, int) for size in sizes):
                raise ValueError(
                    f"a set before '{time.name}' in the index has no fixed dimension. "
                    "Declare it with dimen=."
                )
            return sum(sizes)
    return None


def split_index(index: Any, position: int) -> tuple[Any, tuple[Any, ...]]:
    """Return the time in an index, and the rest of it."""
    if type(index) is not tuple:
        return index, ()
    return index[position], index[:position] + index[position + 1 :]


def join_index(label: Any, rest: tuple[Any, ...], position: int) -> Any:
    """Undo `split_index`."""
    return (*rest[:position], label, *rest[position:]) if rest else label


def _plain_candidates(sets: Sequence[SetData], period: Any) -> list[SetData]:
    """Return the plain sets that could be time. Numbers that span the period leave no doubt."""
    if not all(candidate.parent_component().is_constructed() for candidate in sets):
        return list(sets)
    plain = [candidate for candidate in sets if _is_sequence(candidate)]
    numeric = [candidate for candidate in plain if _span(candidate) is not None]
    if len(numeric) == 1 and period and _fills(numeric[0], period.value()):
        return numeric
    return plain


def _is_sequence(candidate: SetData) -> bool:
    return (
        isinstance(candidate, SetData)
        and candidate.isfinite()
        and candidate.isordered()
        and (candidate.dimen == 1 or len(candidate) == 0)
    )


def _fills(time: SetData, period: float) -> bool:
    """Whether the labels are numbers that cover the period, to within their rounding."""
    span = _span(time)
    if span is None or math.isclose(span, period):
        return span is not None
    return abs(span - period) <= 2 * rounding(np.array(list(time), dtype=float))


def _span(time: SetData) -> float | None:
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
