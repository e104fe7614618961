"""Refuse a model that is ill posed, and name the cause."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar

from ..analysis._deleted import use_of_deleted
from ..analysis._structure import surplus_rows
from ..analysis._system import System
from ..analysis._view import ModelView
from ..components._axis import is_closed
from ..components._trajectories import is_enforced
from ..formulations._messages import listing, subject
from ..transformations._completion import complete
from ..transformations._conditions import Conditions
from ..transformations._expansion import check_integrals
from ..transformations._totals import conserved_totals, give_slacks
from ._solvers import SolveError


def prepare(model: BlockData) -> ModelView:
    """Close what was added since the transformation, and refuse a model that is ill posed."""
    if hasattr(model, "block_data_objects") and model.is_constructed():
        complete(model)
    view = ModelView(model)
    for derivative in view.derivatives:
        try:
            derivative.require_built()
        except ValueError as error:
            raise SolveError(str(error)) from None
    if problem := use_of_deleted(view):
        raise SolveError(problem)
    systems = view.systems
    objectives = [objective.name for objective in view.objectives]
    if len(objectives) > 1:
        raise SolveError(f"The objectives {listing(objectives)} are all active. Keep one.")
    waiting = [derivative.name for derivative in view.components(DerivativeVar)]
    if waiting:
        raise SolveError(
            f"The DerivativeVar {listing(waiting)} was never discretised. Declare it before "
            "applying 'fractional.fourier' to time, and a pyomo.dae scheme to any other set."
        )
    closed = [system for system in systems if is_closed(system.time)]
    problem = conflicting_ends(view) or next(filter(None, map(missing_ties, closed)), None)
    problem = problem or next(filter(None, map(_summed_cost, systems)), None)
    for system in () if problem else systems:
        give_slacks(system.derivatives, [])
        if over_determined(system):
            give_slacks(system.derivatives, conserved_totals(system.derivatives, system.equations))
            # A model that came from pyomo.dae often still has its initial conditions.
            problem = problem or (over_determined(system) if system in closed else None)
    if problem:
        raise SolveError(problem)
    return view


def _summed_cost(system: System) -> str | None:
    if is_closed(system.time):
        try:
            check_integrals(system.view.quadratures, system.time)
        except ValueError as error:
            return str(error)
    periodic = [t for t in system.variables if t in system.states and t not in system.drifts]
    return Conditions(system.block, system.variables, periodic).summed_cost(final=True)


def growing_totals(systems: list[System], certain: bool) -> str | None:
    """Describe the conserved totals, as the cause or a possible cause of infeasibility."""
    names = [
        " + ".join(system.places[id(first)][0].name for first in total.states[:6])
        for system in systems
        for total in conserved_totals(system.derivatives, system.equations)
    ]
    if not names:
        return None
    even = any(system.nodes % 2 == 0 for system in systems)
    cause = "It gains or loses" if certain else "If it gains or loses"
    return (
        f"The equations leave no way to balance the total of {listing(names)}. {cause} something "
        f"in each period, {'so ' * certain}there is no cycle. Give what flows in and out the same "
        "mean, or name the state in drifting= (drift= on a set that needs no transformation)."
        + " On an even grid a sawtooth in those flows does the same, so try an odd one."
        * even
    )


def surplus_conditions(systems: list[System]) -> str | None:
    return next(filter(None, map(over_determined, systems)), None)


def conflicting_ends(view: ModelView) -> str | None:
    """Describe a variable that must have different values at the two ends of the period."""
    for closure in view.closures:
        if names := [c.name for c in closure.contradictions if is_enforced(c)]:
            return (
                f"{listing(names)}: it requires the two ends of '{closure.time.name}' to differ, "
                "but a period ties them. Name the variable that gains something in drifting=."
            )
        for ends in closure.conflicts():
            return (
                f"{ends.first.name} is fixed to {ends.first.value:g} and {ends.last.name} to "
                f"{ends.last.value:g}, but the two ends of '{closure.time.name}' are the same "
                "moment of the cycle. Fix both to one value, or unfix one. If it gains something "
                "in each period, name it in drifting=, or correct its drift=."
            )
    return None


def missing_ties(system: System) -> str | None:
    """Describe a Block that uses the end point, but lacks the ties that give it a meaning."""
    if any(closure.time is system.time for closure in system.view.closures):
        return None
    ends = {id(trajectory.end) for trajectory in system.variables}
    users = (
        [trajectory.members[0] for trajectory in system.equations]
        + system.loose
        + [system.objective]
    )
    for user in users:
        if user is not None and any(id(v) in ends for v in identify_variables(user.expr)):
            return (
                f"{user.name} uses the end point of '{system.time.name}', whose ties lie outside "
                f"{subject(system.block)}. Solve the Block that holds the set."
            )
    return None


def over_determined(system: System) -> str | None:
    """Describe the initial conditions that leave more equations than unknowns."""
    pinned = [
        member
        for trajectory in system.used
        if not all(member.fixed for member in trajectory.members)
        for member in trajectory.present
        if member.fixed
    ]
    sparse = [
        c
        for trajectory in system.equations
        if len(trajectory.present) <= 2
        for c in trajectory.present
    ]
    conditions = [c for c in system.loose + sparse if c.equality and system.touched(c)]
    if not pinned and not conditions:
        return None

    equalities = [c for c in system.view.constraints if c.equality]
    equalities += [link for derivative in system.derivatives for link in derivative.links]
    found = [list(identify_variables(c.expr)) for c in equalities]

    untied = {
        id(t.end)
        for t, drift in system.drifts.items()
        if any(v is t.end for v in identify_variables(drift))
    }

    def key(variable: VarData) -> Any:
        """The two ends of a trajectory share one key if a tie joins them."""
        if id(variable) in untied:
            return id(variable)
        return system.places.get(id(variable), id(variable))

    groups = found + [trajectory.present for trajectory in system.used]
    fixed = {key(v) for variables in groups for v in variables if v.fixed}
    rows = [list(map(key, row)) for row in found] + _derivative_rows(system, key)
    surplus = surplus_rows([[own for own in row if own not in fixed] for row in rows])

    reached = {own for row in surplus for own in rows[row]}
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
    nodes, rows = system.nodes, []
    band = range(nodes) if nodes <= 64 else range(-32, 33)
    for derivative in system.derivatives:
        unknown = [id(q.source) for q in derivative.operator.quantities if q.free]
        for place, (state, own) in enumerate(system.pairs(derivative)):
            more = (derivative.drifts[place], *derivative.slacks.get(place, [])[:1])
            extra = [key(v) for part in more for v in identify_variables(part, False)]
            rows += [
                [(own, node), *unknown, *extra, *((state, (node + step) % nodes) for step in band)]
                for node in range(nodes)
            ]
    return rows
