"""Checks for a pulse between two nodes that changes a limit or a Jacobian, but no residual."""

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

# A peak is negligible this many half-widths from its centre.
_BESIDE_A_PEAK = 8
# A limit counts as active within this share of its scale, since an interpolant ripples along it.
_BINDING = 1e-2


class _Pulse(NamedTuple):
    """A limit's excess before, during and after a pulse.

    The excess is positive where the limit is broken, and minus infinity where there is none. The
    `scale` adds up the excess's absolute derivatives, each times its variable's scale.
    """

    name: str
    times: list[float]
    before: float
    during: float
    after: float
    scale: float


def briefly_broken(point: Linearisation, equations: Equations, tol: float) -> dict[str, float]:
    """Return the violation of each limit that a missed pulse breaks, by the limit's name.

    It must exceed any violation on either side of the pulse by `tol` times the limit's scale, so
    that an interpolant's overshoot is not blamed on the pulse.
    """
    broken: dict[str, float] = {}
    for pulse in _in_pulses(point, equations):
        if pulse.during - max(pulse.before, pulse.after, 0.0) > tol * pulse.scale:
            broken[pulse.name] = max(pulse.during, broken.get(pulse.name, 0.0))
    return broken


def briefly_lifted(point: Linearisation, equations: Equations) -> Iterator[Part]:
    """Yield a rough relative error for each active limit that a missed pulse loosens.

    It is the pulse's share of the time, times the loosening over the limit's scale.
    """
    for pulse in _in_pulses(point, equations):
        beside = min(pulse.before, pulse.after)
        if beside > max(pulse.during, -_BINDING * pulse.scale):
            times = np.array([pulse.times])
            errors = _shares(equations, times) * (beside - pulse.during) / pulse.scale
            yield _part(pulse.name, equations, times, errors.clip(max=1.0))


def briefly_effective(point: Linearisation, equations: Equations) -> Iterator[Part]:
    """Yield the share of each row's Jacobian, integrated over time, that lies in missed pulses.

    In ``pulse(t) * u`` the solver sees no effect of u, and leaves it at 0. The residual is then 0
    too, but the derivative with respect to u is not.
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
    # A skipped constraint has no variables, and a negative leaf is a variable at another node.
    if not leaves.size or leaves.min() < 0:
        return table
    algebra, values = Algebra.of(rows, leaves), course.at(equations.clock.places([time]))[0]
    owners, columns = algebra.structure.jacobian_at
    terms: Floats = finite(algebra.jacobian(values) * column_scales(point, equations)[columns])
    for row, excess in enumerate(algebra.values(values).tolist()):
        slopes = terms[(owners == row) & (terms != 0)]
        # The same limit must be compared at all three times, even if a rule gives both at one of
        # them and one at another. The sign of the first nonzero derivative tells the two apart.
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
