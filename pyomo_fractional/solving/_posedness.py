"""Name the conditions that a periodic model has no room for."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.expr import identify_variables

from ..analysis._structure import key_of, pattern
from ..analysis._system import System
from ..analysis._view import ModelView
from ..formulations._messages import listing, subject


def conflicting_ends(view: ModelView) -> str | None:
    """Describe a variable that is fixed to different values at the two ends of the period."""
    for closure in view.closures:
        for ends in closure.conflicts():
            return (
                f"{ends.first.name} is fixed to {ends.first.value:g} and {ends.last.name} to "
                f"{ends.last.value:g}, but the two ends of '{closure.time.name}' are the same "
                "moment of the cycle. Fix both to one value, or unfix one."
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
    """Describe the initial conditions that leave more equations than unknowns.

    By Dulmage and Mendelsohn's decomposition, the equations in excess are those that alternating
    paths reach from an equation that a maximum matching leaves without an unknown.
    """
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

    own = pattern(system)
    rows = own.rows + _derivative_rows(system)
    surplus = _surplus([[key for key in row if key not in own.fixed] for row in rows])

    reached = {key for row in surplus for key in rows[row]}
    in_surplus = {id(own.equalities[row]) for row in surplus if row < len(own.rows)}
    names = [f"the fixed {v.name}" for v in pinned if key_of(system, v) in reached]
    names += [f"the constraint {c.name}" for c in conditions if id(c) in in_surplus]
    if not names:
        return None
    return (
        f"The model is over-determined by {listing(names)}. Periodicity takes the place of an "
        "initial condition, so unfix or deactivate it."
    )


def _derivative_rows(system: System) -> list[list[Any]]:
    """Return the pattern of each derivative's equalities, with a band for the full matrix."""
    nodes, rows = system.nodes, []
    band = range(nodes) if nodes <= 64 else range(-32, 33)
    for derivative in system.derivatives:
        unknown = [id(q.source) for q in derivative.operator.quantities if q.free]
        for state, own in system.pairs(derivative):
            rows += [
                [(own, node), *unknown, *((state, (node + step) % nodes) for step in band)]
                for node in range(nodes)
            ]
    return rows


def _surplus(rows: list[list[Any]]) -> set[int]:
    """Return the rows of the over-determined part of a pattern."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import maximum_bipartite_matching

    numbers: dict[Any, int] = {}
    columns = [[numbers.setdefault(k, len(numbers)) for k in dict.fromkeys(row)] for row in rows]
    flat = [column for row in columns for column in row]
    starts = np.cumsum([0, *map(len, columns)])
    pattern = csr_matrix((np.ones(len(flat)), flat, starts), shape=(len(rows), len(numbers) + 1))
    owner = maximum_bipartite_matching(pattern, perm_type="row").tolist()
    surplus = set(range(len(rows))) - set(owner)
    frontier = list(surplus)
    while frontier:
        for row in {owner[column] for column in columns[frontier.pop()]} - surplus:
            surplus.add(row)
            frontier.append(row)
    return surplus
