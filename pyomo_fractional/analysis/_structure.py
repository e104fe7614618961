"""Which unknowns each equality of a periodic model involves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables

from ._system import System


@dataclass(frozen=True)
class Pattern:
    """The equalities other than derivatives' own, and the keys of the variables in each.

    The two ends of a trajectory share one key, since a tie joins them.
    """

    equalities: list[ConstraintData]
    rows: list[list[Any]]
    fixed: set[Any]


def key_of(system: System, variable: VarData) -> Any:
    return system.places.get(id(variable), id(variable))


def pattern(system: System) -> Pattern:
    equalities = [c for c in system.view.constraints if c.equality]
    equalities += [link for derivative in system.derivatives for link in derivative.links]
    found = [list(identify_variables(c.expr)) for c in equalities]
    groups = found + [trajectory.present for trajectory in system.used]
    fixed = {key_of(system, v) for variables in groups for v in variables if v.fixed}
    return Pattern(equalities, [[key_of(system, v) for v in row] for row in found], fixed)


def degrees_of_freedom(system: System) -> int:
    """Count the unknowns in equalities, less the equalities."""
    own = pattern(system)
    keys = {key for row in own.rows for key in row}
    keys.update(
        (trajectory, node)
        for trajectory in system.states | system.rates
        for node in range(system.nodes)
    )
    equations = len(own.rows)
    for derivative in system.derivatives:
        keys.update(id(q.source) for q in derivative.operator.quantities if q.free)
        equations += system.nodes * len(derivative.indices)
    return len(keys - own.fixed) - equations
