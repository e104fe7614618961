"""What is different during a pulse that no node meets, but leaves no residual in an equation."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import EqualityExpression

from ...model._linearisation import Linearisation
from ...model.equations._between import may_have_features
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
    for pulse in _in_pulses(point, equations):
        beside = min(pulse.before, pulse.after)
        if beside > max(pulse.during, -_BINDING * pulse.scale):
            times = np.array([pulse.times])
            errors = _shares(equations, times) * (beside - pulse.during) / pulse.scale
            yield _part(pulse.name, equations, times, errors.clip(max=1.0))


def briefly_effective(point: Linearisation, equations: Equations) -> Iterator[Part]:
    """Yield the mean error of an optimum whose unknowns have another effect during a pulse.

    A control that acts only then is left at 0. So only the rows' slopes show what was missed.
    """
    rows = [row for row in equations.equalities + equations.integrands if row.can_be_sampled]
    functions, course = equations.functions(rows), Course(equations)
    if not may_have_features(functions, course):
        return
    times = np.array(list(_missed_pulses(equations)))
    if not times.size:
        return

    def scaled_slopes(algebra: Algebra, values: Floats) -> Floats:
        columns = algebra.structure.jacobian_at[1]
        return finite(algebra.jacobian(values)) * column_scales(point, equations)[columns]

    places = equations.clock.places(times.ravel())
    algebra = functions.at(places)
    slopes = scaled_slopes(algebra, course.at(places, functions.columns))
    before, during, after = slopes[0::3], slopes[1::3], slopes[2::3]
    missed = _shares(equations, times)[:, None] * np.abs(during - (before + after) / 2)
    grid = equations.system.grid
    at_nodes = np.abs(scaled_slopes(functions.at_nodes(), course.at_nodes()))
    totals = grid.weights[grid.weighted] @ at_nodes + missed.sum(axis=0)
    for number, row in enumerate(rows):
        entries = algebra.structure.jacobian_at[0] == number
        if missed[:, entries].any():
            errors = missed[:, entries].sum(axis=1) / totals[entries].sum()
            name = row.name if row.is_constraint else f"the integrand of {row.name}"
            yield _part(name, equations, times, errors)


def _shares(equations: Equations, times: Floats) -> Floats:
    """Return each pulse's share of the whole time, from its `times` before, in and after it."""
    edges = equations.clock.edges
    return (times[:, 2] - times[:, 0]) / 2 / (edges[-1] - edges[0])


def _part(name: str, equations: Equations, times: Floats, errors: Floats) -> Part:
    """Return the sum of the pulses' errors, each of which arises on its own element."""
    elements = equations.clock.places(times[:, 1]).elements
    arising = sums_at(elements, errors, equations.system.grid.widths.size)
    local = Truncation.rough(arising)
    return Part(name, float(errors.sum()), local, cause=Cause.ALIASING)


def _in_pulses(point: Linearisation, equations: Equations) -> Iterator[_Pulse]:
    """Yield each limit that has a rule, in each pulse that the nodes miss."""
    sources = [] if equations.rules is None else equations.rules.of_limits()
    if not sources:
        return
    course = Course(equations)
    for times, source in itertools.product(_missed_pulses(equations), sources):
        excesses, scales = np.stack(
            [_excesses(point, equations, course, source, time) for time in times], axis=-1
        )
        name = source.rule.component.name
        if source.rule.role == "bounds":
            name = f"the bounds of {name}"
        for (before, during, after), scale in zip(excesses, scales.max(axis=1), strict=True):
            if scale:
                yield _Pulse(name, times, float(before), float(during), float(after), float(scale))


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


def _excesses(
    point: Linearisation, equations: Equations, course: Course, source: RuleAlong, time: float
) -> Floats:
    """Return two rows: the excesses of a rule's lower and upper limit, and their terms' scales."""
    assert equations.rules is not None
    table = np.array([[-np.inf, -np.inf], [0.0, 0.0]])
    try:
        rows = _differences(equations.rules.relation(source, time), equations.rules.folder_at(time))
    except Exception:  # A rule need not be defined between the nodes.
        return table
    leaves = np.array([leaf for row in rows for leaf in row.leaves], dtype=np.intp)
    if not leaves.size or leaves.min() < 0:  # It is skipped, or it joins different nodes.
        return table
    algebra, values = Algebra.of(rows, leaves), course.at(equations.clock.places([time]))[0]
    owners, columns = algebra.structure.jacobian_at
    terms: Floats = finite(algebra.jacobian(values) * column_scales(point, equations)[columns])
    for row, excess in enumerate(algebra.values(values).tolist()):
        slopes = terms[(owners == row) & (terms != 0)]
        # A limit is an upper one if its excess grows with its first unknown.
        side = int(slopes.size > 0 and slopes[0] > 0)
        if excess > table[0, side]:
            table[:, side] = excess, np.abs(slopes).sum()
    return table


def _differences(relation: Any, folder: TimeFolder) -> list[Folded]:
    """Return the differences of a relation's sides that must not be positive."""
    pairs = [] if relation is None else list(itertools.pairwise(relation.args))
    if isinstance(relation, EqualityExpression):
        pairs.append(pairs[0][::-1])
    return [folder.fold_difference(smaller, larger) for smaller, larger in pairs]
