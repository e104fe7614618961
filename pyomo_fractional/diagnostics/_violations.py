"""How far the constraints, the bounds and the domains are from holding at the nodes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..model._linearisation import FEASIBLE, RELAXATION, ROUNDING, Linearisation
from ..numerics._arrays import Floats, Indices
from ..pyomo_support._evaluation import largest_term
from ..pyomo_support._messages import listing
from ..pyomo_support._values import present_value, rescaling, values_or_zero

# A level over its range, and the error in a derivative that rounding may then cause.
_FAR, _SWAMPED = 1e6, 1e-3
_WHOLE = 1e-5  # the loosest of the usual solvers' tolerances on an integer


@dataclass(frozen=True)
class Violation:
    """The largest miss of a group of constraints or bounds, as it is and relative to its size."""

    name: str
    size: float
    relative: float
    discrete: bool = False  # then no looser tolerance excuses it


def violations(point: Linearisation, least: float) -> list[Violation]:
    """Return the violations whose relative size is above `least`, the worst first."""
    found = [*_rows(point, least), *_bounds(point, least), *_domains(point), *_levels(point)]
    return sorted(found, key=lambda violation: -violation.relative)


def how_violated(broken: list[Violation]) -> str:
    name, size, relative = broken[0].name, broken[0].size, broken[0].relative
    return f"violated at the nodes, by {size:.1e} in {name}, which is {relative:.1e} of its scale."


def describe_violations(broken: list[Violation]) -> str:
    return f"{listing(violation.name for violation in broken)}: {how_violated(broken)}"


def violated(point: Linearisation) -> tuple[list[int], list[int]]:
    """Return every row, and every column, that lies outside its limits."""
    misses = point.residuals, _past_bounds(point)[1]
    rows, columns = (np.flatnonzero(sizes > FEASIBLE).tolist() for sizes in misses)
    return rows, columns


def _past_bounds(point: Linearisation) -> tuple[Floats, Floats]:
    """Return how far each variable is past its bounds, as it is and relative to its size."""
    inside = np.clip(point.x, point.program.lower, point.program.upper)
    sizes = np.abs(point.x - inside)
    return sizes, (sizes - RELAXATION * np.abs(inside)) / point.scales.variable_sizes


def _rows(point: Linearisation, least: float) -> Iterator[Violation]:
    program, grouping = point.program, point.grouping
    misses, sizes = point.residuals, program.violations(point.x)
    has_variables = np.bincount(program.jacobian_at[0], minlength=misses.size) > 0
    for row_group, row in _worst(misses, grouping.row_group, least):
        relative, size = misses[row], sizes[row] if np.isfinite(sizes[row]) else math.inf
        if grouping.defines[row] < 0 and size < math.inf:
            # The row has its constants added up, so only the expression shows if they cancel.
            term = float(largest_term(program.constraints[row].expr, present_value))
            if size <= ROUNDING * term:
                continue
            relative = relative if has_variables[row] or not term else size / term
        if relative > least:
            yield Violation(grouping.row_group_name(row_group), float(size), float(relative))


def _bounds(point: Linearisation, least: float) -> Iterator[Violation]:
    grouping, (sizes, misses) = point.grouping, _past_bounds(point)
    for group, column in _worst(misses, grouping.group, least):
        yield Violation(
            f"the bounds of {grouping.subjects[group].name}", sizes[column], misses[column]
        )


def _domains(point: Linearisation) -> Iterator[Violation]:
    program, grouping = point.program, point.grouping
    fractions = np.abs(point.x - np.round(point.x)) * program.integer
    for group, column in _worst(fractions, grouping.group, _WHOLE):
        name = f"the integrality of {grouping.subjects[group].name}"
        yield Violation(name, fractions[column], fractions[column], True)
    for special in point.dynamic.special_sets:
        members = [v for v, _ in sorted(special.get_items(), key=lambda item: item[1])]
        sizes = np.abs(values_or_zero(members))
        scales = [point.magnitude_of([v], sizes.max() or 1) for v in members]
        shares = sizes / scales
        first = int(np.argmax(np.convolve(shares, np.ones(special.level), "valid")))
        shares[first : first + special.level] = 0.0
        if shares.max() > _WHOLE:
            yield Violation(special.name, sizes[shares.argmax()], shares.max(), True)


def _levels(point: Linearisation) -> Iterator[Violation]:
    """Recompute each periodic derivative whose state is far from zero, without that level.

    There, rounding can stand in for a mean, which no such derivative has. A solver finds that level
    where an infeasible model leaves it free, and the residuals would excuse the rows.
    """
    for system in point.dynamic.cycles:
        for data in system.defined:
            x = values_or_zero(data.state)
            x[0] = x[system.moment(0)]
            zero_mean = data.drift is None and not data.operator.dc_gain
            if not zero_mean or abs(x[-1]) <= _FAR * np.ptp(x) or rescaling(data.state[-1]) != 1:
                continue
            misses = np.abs(values_or_zero(data.image) - data.form.apply(x - x[-1]))
            # The rows of the smallest elements are all rounding, so the largest row counts.
            factors = data.form.factor_values()
            size = point.size_of(data.equalities[int(factors.argmax())])
            if (relative := (misses[system.weighted] * factors).max() / size) > _SWAMPED:
                name = f"the definition of {data.definition.name} (its state is at {x[-1]:.1e})"
                yield Violation(name, relative * size, relative)


def _worst(misses: Floats, owners: Indices, least: float) -> Iterable[tuple[int, int]]:
    """Return each owner that has a miss above `least`, with the place of its largest."""
    places = np.flatnonzero(misses > least)
    places = places[np.argsort(misses[places])]
    return dict(zip(owners[places].tolist(), places.tolist(), strict=True)).items()
