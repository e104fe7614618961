"""Where tables jump or turn a corner, and where delays bring that back.

A singular point returns after each delay. Each state that it passes through raises its order, as
in Bellen and Zennaro's theory of breaking points, until it is too weak to matter. A costate carries
it the other way, which matters where there is a control. This only chooses edges, so it may guess.
"""

import bisect
import heapq
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Constraint, Objective, Var

from ..components._definition import definitions
from ..components._delayed import DelayDefinition
from ..components.data._tabulated import table_of, tables_on
from ..components.sets._trajectories import find_trajectories
from ..numerics._sparse import Sparse
from ..numerics._tabulation import times_between
from ..numerics.radau._grading import narrowest
from ..numerics.radau._past import Past
from ..numerics.radau._past_breaks import past_breaks
from ..pyomo_support._hierarchy import EVERYWHERE, VARIABLES
from ..pyomo_support._walker import variables_in
from ._derivative_vars import derivative_vars

_MOST, _PER_BREAK = 200, 2  # times that delays may add: in any case, and for each one in the data


class Break(NamedTuple):
    """The power of the time since then that starts there, and the component that shows it."""

    order: float
    name: str


def with_tables(time: SetData, given: Mapping[float, Break], periodic: bool) -> dict[float, Break]:
    """Return the `given` ones and the tables', inside the set and at the start of a period."""
    found = _Breaks(time, given, periodic)
    for param, table in tables_on(time, periodic):
        for at, order in _up_to(table.breaks, -math.inf if periodic else found.first, found.last):
            found.add(at, Break(order, param.name))
    return found.known


def delayed_breaks(
    model: BlockData,
    time: SetData,
    given: Mapping[float, Break],
    periodic: bool,
    controlled: Callable[[], bool],
    weakest: float,
) -> dict[float, Break]:
    """Return the `given` ones, and what the delays make of them, up to the `weakest` order."""
    along = [d for d in definitions(model) if d.time is time]
    delays = [d for d in along if isinstance(d, DelayDefinition)]
    for delay in delays:
        delay.settle()
    delays = [delay for delay in delays if delay.shift]
    if not delays:
        return dict(given)
    found = _Breaks(time, given, periodic)
    (entry, passes), ways = _orders(model, time, along, delays), (1, -1)[: 1 + controlled()]
    # Each has its order, how many delays it has been through, its time, and the last of those.
    waiting = [
        (order, 0, at, place, sign)
        for place, delay in enumerate(delays)
        for sign in (ways if math.isfinite(entry[place]) else (1,))
        for at, order in _entering(delay, given, entry[place], periodic, sign)
    ]
    heapq.heapify(waiting)
    seen, most = set(), len(given) + _MOST + _PER_BREAK * len(waiting)
    while waiting and len(found.known) < most:
        order, count, at, place, sign = heapq.heappop(waiting)
        delay = delays[place]
        later = found.add(at + sign * delay.shift, Break(order, delay.name), order < weakest)
        if later is not None and (later, place) not in seen:
            seen.add((later, place))
            for other in np.flatnonzero(np.isfinite(passes[place])).tolist():
                for way in ways:
                    heapq.heappush(
                        waiting, (order + passes[place, other], count + 1, later, other, way)
                    )
    return found.known


def may_be_optimised(model: BlockData, time: SetData) -> bool:
    """Whether it has an objective, or an input even once each state has its equation."""
    if next(model.component_objects(Objective, descend_into=EVERYWHERE), None) is not None:
        return True
    ours = (d for d in definitions(model, None) if d.time is time and d.operator.differentiates)
    states = [d.subject for d in ours] + [r.get_state_var() for r in derivative_vars(model, time)]
    return has_input(model, time, sum(len(var) // len(time) for var in ComponentSet(states)))


def has_input(model: BlockData, time: SetData, least: int = 0) -> bool:
    """Whether trajectories outnumber the operators and the equalities, or `least` if more."""
    variables, equations = (
        find_trajectories(model, time, kind, EVERYWHERE) for kind in (VARIABLES, Constraint)
    )
    rates = [d.var for d in definitions(model, None) if d.time is time]
    defined = sum(len(var) // len(time) for var in rates + derivative_vars(model, time))
    lasting = [t for t in equations if t.members[0] is not None and t.members[-1] is not None]
    return len(variables) > defined + max(least, sum(t.present[0].equality for t in lasting))


class _Breaks:
    """Times that differ only by rounding are one, and a point of the set is taken as it is."""

    def __init__(self, time: SetData, given: Mapping[float, Break], periodic: bool) -> None:
        info, self._periodic = time.get_discretization_info(), periodic
        self._times = sorted({*map(float, info.get("given", time)), *given})
        self.first, self.last = self._times[0], self._times[-1]
        self._rounding = 2 * narrowest(max(abs(self.first), abs(self.last)))
        self.known = dict(given)

    def add(self, at: float, new: Break, wanted: bool = True) -> float | None:
        """Return the time that it has, unless it is outside the set or is not `wanted`."""
        first, last, times = self.first, self.last, self._times
        if self._periodic and not first <= at < last - self._rounding:
            at -= (last - first) * math.floor((at + self._rounding - first) / (last - first))
        inside = (self._periodic or first + self._rounding < at) and at < last - self._rounding
        if not (inside and wanted):
            return None
        place = bisect.bisect_left(times, at - self._rounding)
        if times[place] > at + self._rounding:
            times.insert(place, at)
        self.known[times[place]] = min(new, self.known.get(times[place], new))
        return times[place]


def _entering(
    delay: DelayDefinition, given: Mapping[float, Break], order: float, periodic: bool, sign: int
) -> Iterator[tuple[float, float]]:
    """Yield the times at which what it delays is singular, given the `order` that it has there."""
    first, last = float(delay.time.first()), float(delay.time.last())
    order = order if math.isfinite(order) else 0.0
    if (table := table_of(delay.original)) is not None and not periodic:
        yield from _up_to(table.breaks, first, last)
    else:
        yield from ((at, known.order + order) for at, known in given.items())
    if not periodic:
        yield from _set_by_hand(delay)
    if sign < 0 and not periodic:
        yield last, order
    for history in () if periodic or sign < 0 else delay.histories():
        yield from _up_to(history.breaks, first - delay.shift, first)
        if history.recent is not None:
            yield from past_breaks(history.recent).items()
        if delay.given is not None or history.recent is not None:
            yield first, 0.0
        elif table is None:
            yield first, order


def _set_by_hand(delay: DelayDefinition) -> Iterator[tuple[float, float]]:
    """Yield the breaks of a delayed input that the user has fixed at the nodes of a mesh."""
    for data in delay.trajectories:
        if all(member.fixed for member in data.state[1:]):
            course = Past.on(data.form.grid, data.state_values())
            yield from (pair for pair in past_breaks(course).items() if pair[0] > course.start)


def _up_to(breaks: Mapping[float, float], low: float, high: float) -> list[tuple[float, float]]:
    """Return the times after `low` and up to `high`, with their orders."""
    times = times_between(breaks, low, math.nextafter(high, math.inf))
    return [(at, breaks[at]) for at in times.tolist()]


def _orders(
    model: BlockData, time: SetData, along: list[Any], delays: list[DelayDefinition]
) -> tuple[list[float], Any]:
    """Return what the order rises by from the data to each delay, and from one to another.

    It is infinite for a delay of data, and 0 where equations join the two with no state between.
    """
    from scipy.sparse.csgraph import connected_components

    derivatives = [d for d in along if d.operator.differentiates]
    orders = {id(rate.get_state_var()): 1.0 for rate in derivative_vars(model, time)}
    orders |= {id(d.state): min(d.operator.present_order(), 1.0) for d in derivatives}
    trajectories = find_trajectories(model, time, VARIABLES, EVERYWHERE)
    states = {id(m) for d in derivatives for m in d.state.values()}
    states |= {id(m) for r in derivative_vars(model, time) for m in r.get_state_var().values()}
    free = [t for t in trajectories if not all(m.fixed for m in t.present)]
    numbers = {
        id(member): number
        for number, t in enumerate(free)
        for member in t.present
        if id(member) not in states
    }
    equations = [t.present[-1] for t in find_trajectories(model, time, Constraint, EVERYWHERE)]
    used = ([numbers[id(v)] for v in variables_in(c.expr) if id(v) in numbers] for c in equations)
    pairs = np.array([(row[0], other) for row in used for other in row], dtype=int).reshape(-1, 2)
    labels = connected_components(
        Sparse.of((len(free),) * 2, (pairs[:, 0], pairs[:, 1], 1.0)).csc()
    )[1]

    def joined(var: Var) -> set[int]:
        return {labels[numbers[id(m)]] for m in var.values() if id(m) in numbers}

    least, entry = min(orders.values(), default=0.0), []
    for delay in delays:
        members = list(delay.state.values())
        is_state = any(id(member) in states for member in members)
        is_data = table_of(delay.original) is not None or all(m.fixed for m in members)
        entry.append(
            orders.get(id(delay.state), least) if is_state else math.inf if is_data else 0.0
        )
    sources, targets = [joined(d.state) for d in delays], [joined(d.var) for d in delays]
    passes = [
        [
            order or least * target.isdisjoint(source)
            for order, source in zip(entry, sources, strict=True)
        ]
        for target in targets
    ]
    return entry, np.array(passes)
