"""Bounds and constraints that are different during a pulse that no node meets."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import EqualityExpression

from ...model._linearisation import Linearisation
from ...model.equations._course import Course
from ...model.equations._equations import Equations
from ...model.equations._rules import RuleAlong, TimeFolder
from ...numerics._algebra import Algebra, Folded
from ...numerics._arrays import Floats, finite, sums_at
from ...numerics._grid import Truncation
from ._missed import column_scales
from ._parts import Cause, Part

_BESIDE_A_PEAK = 8  # times its half-width: there it is over
_BINDING = 1e-2  # of a limit's scale: an interpolant that rests on it ripples by so much


class _Pulse(NamedTuple):
    """A limit's excess before, during and after a pulse, and the `scale` of its terms.

    The excess is positive where the limit is broken, and minus infinity where there is none.
    """

    name: str
    times: list[float]
    before: float
    during: float
    after: float
    scale: float


def briefly_broken(point: Linearisation, equations: Equations, tol: float) -> dict[str, float]:
    """Return the name and the violation of each limit that fails by over `tol` of its scale.

    What is violated beside the pulse too, as where an interpolant overshoots, does not count.
    """
    broken: dict[str, float] = {}
    for pulse in _in_pulses(point, equations):
        if pulse.during - max(pulse.before, pulse.after, 0.0) > tol * pulse.scale:
            broken[pulse.name] = max(pulse.during, broken.get(pulse.name, 0.0))
    return broken


def briefly_lifted(point: Linearisation, equations: Equations) -> Iterator[Part]:
    """Yield the mean error of an optimum that rests on a limit while a pulse loosens it."""
    grid, clock = equations.system.grid, equations.clock
    for pulse in _in_pulses(point, equations):
        beside = min(pulse.before, pulse.after)
        if beside > max(pulse.during, -_BINDING * pulse.scale):
            share = (pulse.times[2] - pulse.times[0]) / 2 / (clock.edges[-1] - clock.edges[0])
            errors = np.zeros(grid.widths.size)
            error = min(share * (beside - pulse.during) / pulse.scale, 1.0)
            errors[clock.places(pulse.times[1:2]).elements] = error
            local = Truncation(errors, np.ones_like(errors), np.zeros_like(errors))
            yield Part(pulse.name, error, local, cause=Cause.ALIASING)


def _in_pulses(point: Linearisation, equations: Equations) -> Iterator[_Pulse]:
    """Yield each limit that has a rule, in each pulse that the nodes miss."""
    sources = [] if equations.rules is None else equations.rules.of_limits()
    if not sources:
        return
    course = Course(equations)
    for times, source in itertools.product(_missed_pulses(equations), sources):
        excesses, scales = zip(
            *(_excess(point, equations, course, source, time) for time in times), strict=True
        )
        name = source.rule.component.name
        if source.rule.role == "bounds":
            name = f"the bounds of {name}"
        if max(scales):
            before, during, after = excesses
            yield _Pulse(name, times, before, during, after, max(scales))


def _missed_pulses(equations: Equations) -> Iterator[list[float]]:
    """For each pulse of a rule that has no node in it, yield a time before, in and after it."""
    features, clock = equations.system.features, equations.clock
    # Each has its centre, its half-width, and the distance at which it is over.
    pulses = [(peak.time, peak.width, _BESIDE_A_PEAK * peak.width) for peak in features.narrow]
    for start, end in itertools.pairwise(sorted(features.breaks)):
        pulses.append(((start + end) / 2, (end - start) / 2, end - start))
    for centre, half, reach in pulses:
        first, last = np.searchsorted(clock.node_times, [centre - half, centre + half], "right")
        if first == last:
            yield np.clip([centre - reach, centre, centre + reach], *clock.edges[[0, -1]]).tolist()


def _excess(
    point: Linearisation, equations: Equations, course: Course, source: RuleAlong, time: float
) -> tuple[float, float]:
    """Return the largest excess of a rule's limits at a time, and the scale of its terms."""
    assert equations.rules is not None
    try:
        rows = _differences(equations.rules.relation(source, time), equations.rules.folder_at(time))
    except Exception:  # A rule need not be defined between the nodes.
        return -np.inf, 0.0
    leaves = np.array([leaf for row in rows for leaf in row.leaves], dtype=np.intp)
    if not leaves.size or leaves.min() < 0:  # It is skipped, or it joins different nodes.
        return -np.inf, 0.0
    algebra, values = Algebra.of(rows, leaves), course.at(equations.clock.places([time]))[0]
    owners, columns = algebra.structure.jacobian_at
    terms: Floats = finite(algebra.jacobian(values) * column_scales(point, equations)[columns])
    excesses = np.nan_to_num(algebra.values(values), nan=-np.inf)
    worst = int(excesses.argmax())
    return float(excesses[worst]), float(sums_at(owners, abs(terms), len(rows))[worst])


def _differences(relation: Any, folder: TimeFolder) -> list[Folded]:
    """Return the differences of a relation's sides that must not be positive."""
    pairs = [] if relation is None else list(itertools.pairwise(relation.args))
    if isinstance(relation, EqualityExpression):
        pairs.append(pairs[0][::-1])
    return [folder.fold_difference(smaller, larger) for smaller, larger in pairs]
