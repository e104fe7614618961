"""Which unknowns each equality of a periodic model involves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo.core.expr import identify_variables

from ..components._trajectories import user_constraints
from ._system import Cycle


@dataclass(frozen=True)
class Pattern:
    """The equalities other than derivatives' own, and the keys of the variables in each.

    The two ends of a trajectory share one key, since a tie joins them.
    """

    equalities: list[Any]
    rows: list[list[Any]]
    fixed: set[Any]


def key_of(cycle: Cycle, variable: Any) -> Any:
    return cycle.places.get(id(variable), id(variable))


def pattern(cycle: Cycle) -> Pattern:
    equalities = [c for c in user_constraints(cycle.block) if c.equality]
    equalities += [link for slope in cycle.derivatives for link in slope.links]
    found = [list(identify_variables(c.expr)) for c in equalities]
    groups = found + [line.present for line in cycle.used]
    fixed = {key_of(cycle, v) for variables in groups for v in variables if v.fixed}
    return Pattern(equalities, [[key_of(cycle, v) for v in row] for row in found], fixed)


def degrees_of_freedom(cycle: Cycle) -> int:
    """Count the unknowns in equalities, less the equalities."""
    own = pattern(cycle)
    keys = {key for row in own.rows for key in row}
    keys.update((line, node) for line in cycle.states | cycle.slopes for node in range(cycle.nodes))
    equations = len(own.rows)
    for slope in cycle.derivatives:
        keys.update(id(q.source) for q in slope.operator.quantities if q.free)
        equations += cycle.nodes * len(slope.indices)
    return len(keys - own.fixed) - equations
