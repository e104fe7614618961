"""Conditions that are one too many or too few, and those that a conserved total needs."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyomo.core.base import VarData

from ..model._dynamic_model import DynamicModel
from ..model._horizon import Horizon
from ..model._roles import Matching, Roles
from ..model._system import System
from ..pyomo_support._folding import Unreadable
from ..pyomo_support._messages import listing
from ..pyomo_support._walker import variables_in
from ..transformations.periodicity._slacks import give_slacks
from ..transformations.periodicity._totals import conserved_totals


def settle_conditions(dynamic: DynamicModel, system: System) -> str | None:
    """Make room for the conditions that totals need, and describe any surplus or missing."""
    if isinstance(system, Horizon):
        return _missing_start(dynamic, system)
    give_slacks(system.definitions, [])
    # Without a slack, a solver can meet a total that grows by a level whose rounding hides it.
    if not (system.objective is None or (system.may_be_pinned and any(system.conditions()))):
        return None
    give_slacks(system.definitions, conserved_totals(system.definitions, system.constraints))
    # A model that came from pyomo.dae often still has its initial conditions.
    return over_determined(system) if system.discretization.closed else None


def _missing_start(dynamic: DynamicModel, system: Horizon) -> str | None:
    """Describe the initial values that nothing gives, unless the optimiser is to find them."""
    controlled = False
    if system.lacking and system.objective is not None:
        with suppress(Unreadable):
            controlled = bool(Roles(dynamic.equations(system)).controls)
    return system.missing(controlled)[1]


def surplus_conditions(systems: list[System]) -> str | None:
    found = (_final_values(s) if isinstance(s, Horizon) else over_determined(s) for s in systems)
    return next(filter(None, found), None)


def _final_values(system: Horizon) -> str | None:
    """Describe the states' later values that are fixed although their first ones are known."""
    names = [member.name for member in system.final_values()]
    if not names or system.objective is not None or system.lacking:
        return None
    return (
        f"{listing(names)} is fixed as well as the initial conditions. Unfix it, or free an input."
    )


def growing_totals(cycles: list[System], certain: bool) -> str | None:
    """Describe the conserved totals, as the cause or a possible cause of infeasibility."""
    names = [
        " + ".join(system.places[id(first)][0].name for first in total.states[:6])
        for system in cycles
        for total in conserved_totals(system.definitions, system.constraints)
    ]
    if not names:
        return None
    even = any(system.grid.has_sawtooth for system in cycles)
    cause = "It gains or loses" if certain else "If it gains or loses"
    return (
        f"The equations leave no way to balance the total of {listing(names)}. {cause} something "
        f"in each period, {'so ' * certain}there is no cycle. Give what flows in and out the same "
        "mean, or name the state in drifting= (drift= on a set that needs no transformation)."
        + " On an even grid a sawtooth in those flows does the same, so try an odd one." * even
        + " On a mesh a coarse sum of those flows does the same, so try more points."
        * (not all(system.grid.uniform for system in cycles))
    )


def over_determined(system: System) -> str | None:
    """Describe the initial conditions that leave more equations than unknowns."""
    pinned, conditions = system.conditions()
    if not pinned and not conditions:
        return None

    equalities = [c for c in system.active.constraints if c.equality]
    equalities += [link for data in system.defined for link in data.links]
    gains = {id(t.last): variables_in(drift) for t, drift in system.drifts.items()}
    found = [variables_in(c.expr) for c in equalities]
    found = [row + [v for end in row for v in gains.get(id(end), ())] for row in found]

    drifting = {
        id(system.discretization.ends(t.members[0], t.last)[1])
        for t in system.drifts
        if any(v is t.last for v in gains[id(t.last)])
    }

    def key(variable: VarData) -> Any:
        """The two ends of a trajectory share one key if periodicity joins them."""
        if id(variable) in drifting or id(variable) not in system.places:
            return id(variable)
        trajectory, node = system.places[id(variable)]
        return trajectory, system.moment(node)

    groups = found + [trajectory.present for trajectory in system.used]
    fixed = {key(v) for variables in groups for v in variables if v.fixed}
    rows = [list(map(key, row)) for row in found] + _derivative_rows(system, key)
    surplus = Matching(rows, {column for row in rows for column in row} - fixed).surplus

    reached = {column for row in surplus for column in rows[row]}
    in_surplus = {id(equalities[row]) for row in surplus if row < len(equalities)}
    names = [f"the fixed {v.name}" for v in pinned if key(v) in reached]
    names += [f"the constraint {c.name}" for c in conditions if id(c) in in_surplus]
    if not names:
        return None
    return (
        f"The model is over-determined by {listing(names)}. Periodicity takes the place of an "
        "initial condition, so unfix or deactivate it."
    )


def _derivative_rows(system: System, key: Callable[[VarData], Any]) -> list[list[Any]]:
    """Return the pattern of each derivative's equalities, with a band for the full matrix."""
    first, rows = system.weighted.start, []
    nodes = system.nodes - first
    band = range(nodes) if nodes <= 64 else range(-32, 33)
    for data in system.defined:
        state, image = system.trajectory(data.state), system.trajectory(data.image)
        others = [key(v) for v in data.arguments() + data.slacks[:1] if not v.fixed]
        rows += [
            [(image, first + node), *others]
            + [(state, first + (node + step) % nodes) for step in band]
            for node in range(nodes)
        ]
    return rows
