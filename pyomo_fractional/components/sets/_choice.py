"""Choose the set that is time, and refuse one whose members cannot be nodes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base import SetData
from pyomo.dae import ContinuousSet

from ...discretization._schemes import MESHES, is_closed, is_waiting, scheme_name, scheme_of
from ...numerics._arguments import count
from ...operators._quantity import Quantity
from ...pyomo_support._messages import describe, listing
from ._axis import fills, implied_length, is_periodic, span_of
from ._labels import Clock, rounding, uneven_step
from ._periodic_set import PeriodicSet

USE_A_MESH = (
    "An operator from a known start needs 'fractional.radau', 'dae.collocation' with "
    "LAGRANGE-RADAU, or 'dae.finite_difference' with BACKWARD."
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


def choose_period(time: SetData, given: Quantity | None) -> Quantity:
    """Return the period of a derivative along `time` that was given ``period=given``."""
    implied = implied_length(time)
    if given is None:
        if implied is None:
            raise ValueError(
                f"'{time.name}' is a plain Set, which does not say how long a cycle is. If it is "
                "time, pass period=. If not, index the state by a PeriodicSet."
            )
        return implied
    if isinstance(time, PeriodicSet) and implied is not None:
        if given.same_as(implied):
            return implied
        if not (implied.constant and implied.value() == 1):
            raise ValueError(
                f"{given} contradicts the {implied} of '{time.name}'. Leave period= out, and give "
                "the period to the PeriodicSet."
            )
    if implied is None:
        _check_end(time, given)
    return given


def check_time_set(time: SetData) -> None:
    """Refuse a set whose members cannot be the nodes of a period."""
    if isinstance(time, ContinuousSet):
        if not (is_waiting(time) or is_closed(time)):
            raise ValueError(
                f"'{time.name}' was discretised by {scheme_name(time)}, which is not periodic. "
                "Apply 'fractional.fourier' to it instead, or 'fractional.radau' with "
                "periodic=True."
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


def check_horizon(time: SetData) -> None:
    """Refuse a set that cannot be a Radau mesh."""
    if not isinstance(time, ContinuousSet):
        raise ValueError(
            f"'{time.name}' is not a ContinuousSet. Index the state by one, or for a cycle use a "
            "PeriodicFractionalDerivativeVar."
        )
    if scheme_of(time) not in (None, *MESHES):
        raise ValueError(f"'{time.name}' was discretised by {scheme_name(time)}. {USE_A_MESH}")
    if is_closed(time):
        raise ValueError(
            f"'{time.name}' is one period, so it has no start. Use a "
            "PeriodicFractionalDerivativeVar, or discretise it without periodic=True."
        )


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
        repeats = span_of(time) is not None and math.isclose(
            labels[-1] - labels[0], period.value(), abs_tol=rounding(np.array(labels, dtype=float))
        )
    if repeats:
        raise ValueError(
            f"the last member of '{time.name}' ({time.last()}) is one period after the first, so "
            f"it repeats it. Drop it{remedy}."
        )


def _check_spacing(time: SetData) -> None:
    members = list(time)
    clock = Clock.of(members)
    if clock is None and span_of(time) is None:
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


def _plain_candidates(sets: Sequence[SetData], period: Any) -> list[SetData]:
    """Return the plain sets that could be time. Numbers that span the period leave no doubt."""
    if not all(candidate.parent_component().is_constructed() for candidate in sets):
        return list(sets)
    plain = [candidate for candidate in sets if _is_sequence(candidate)]
    numeric = [candidate for candidate in plain if span_of(candidate) is not None]
    if len(numeric) == 1 and period and fills(numeric[0], period.value()):
        return numeric
    return plain


def _is_sequence(candidate: SetData) -> bool:
    return (
        isinstance(candidate, SetData)
        and candidate.isfinite()
        and candidate.isordered()
        and (candidate.dimen == 1 or len(candidate) == 0)
    )
