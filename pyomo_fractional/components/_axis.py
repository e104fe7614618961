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

    @property
    def nodes(self) -> int:
        return len(self.labels)

    def series(self, values: Any) -> FourierSeries:
        return FourierSeries(values, self.period.value(), start=self.start)


def time_axis(time: SetData, period: Quantity, units: Any = None) -> TimeAxis:
    """Describe a set whose nodes are in place."""
    labels = node_labels(time)
    # Labels are times when they span the period; otherwise time runs from zero.
    span = _span(time)
    are_times = period.constant and span is not None and math.isclose(span, period.value())
    start = float(labels[0]) if are_times else 0.0
    return TimeAxis(time, labels, period, start, period.units if units is None else units)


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
    if own is None and _span(time) is not None:
        extent = time.last() - time.first()
        if math.isclose(extent, given.value(), rel_tol=1e-9):
            raise ValueError(
                f"the last member of '{time.name}' ({time.last()}) is one period after the "
                f"first, so it repeats it. Drop it, or declare '{time.name}' as a ContinuousSet "
                "and apply 'fractional.fourier'."
            )
    return given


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
    if not isinstance(time, PeriodicSet) and _span(time) is not None:
        members = list(time)
        steps = np.diff(np.array(members, dtype=float))
        usual = np.median(steps)
        worst = int(np.argmax(np.abs(steps - usual)))
        if usual <= 0 or abs(steps[worst] - usual) > 1e-4 * usual:
            raise ValueError(
                f"the members of '{time.name}' must rise with equal spacing, but the step from "
                f"{members[worst]} to {members[worst + 1]} is {steps[worst]:g} and the usual one "
                f"is {usual:g}. Resample the data on equispaced times."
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
    return list(component.index_set().subsets()) if component.is_indexed() else []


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
    if len(numeric) == 1 and period and math.isclose(_span(numeric[0]) or 0, period.value()):
        return numeric
    return plain


def _is_sequence(candidate: SetData) -> bool:
    return (
        isinstance(candidate, SetData)
        and candidate.isfinite()
        and candidate.isordered()
        and (candidate.dimen == 1 or len(candidate) == 0)
    )


def _span(time: SetData) -> float | None:
    """Return the length that numeric labels cover, or None for any other labels."""
    if isinstance(time, ContinuousSet):
        return float(time.last() - time.first())
    size = len(time)
    if size > MAX_NODES:
        return None
    numeric = isinstance(time, PeriodicSet) or all(isinstance(label, Real) for label in time)
    if size < 2 or not numeric:
        return None
    return float(time.last() - time.first()) * size / (size - 1)
