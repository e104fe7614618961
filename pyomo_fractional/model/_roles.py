"""What the pattern of the equalities says, whatever their coefficients."""

import numpy as np
from pyomo.dae import DerivativeVar

from ..components.sets._trajectories import Trajectory
from ..numerics._sparse import Sparse, surplus_rows
from ._system import System, scheme_equalities
from .scaling._grouping import Grouping


def controls(grouping: Grouping, system: System) -> set[Trajectory]:
    """Return what the equalities leave free at one instant, given the states.

    Those may jump or turn a corner. An output of the states alone is as smooth as they are.
    """
    free = _free(grouping, system).keys()
    return free | {image for image, source in system.delayed.items() if source in free}


def inputs(grouping: Grouping, system: System) -> list[Trajectory]:
    """Return as many of those as must be held for the rest to follow.

    Where there is a choice it is a guess: no derivative, and rather what has values and bounds.
    """
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    free = _free(grouping, system)
    families = np.unique([family for own in free.values() for family in own])
    if not families.size:
        return list(free)
    parts = []
    for place, (trajectory, own) in enumerate(free.items()):
        member = trajectory.members[-2]
        rate = trajectory in system.rates or isinstance(member.parent_component(), DerivativeVar)
        cost = 1.0 if rate else 9.0 + (member.value is not None) + member.has_lb() * member.has_ub()
        parts.append((np.searchsorted(families, own), place, cost))
    costs = Sparse.of((families.size, len(free)), *parts).csc().tocsr()
    determined = set(min_weight_full_bipartite_matching(costs)[1].tolist())
    return [trajectory for place, trajectory in enumerate(free) if place not in determined]


def _free(grouping: Grouping, system: System) -> dict[Trajectory, list[int]]:
    """Return the underdetermined trajectories, with the families that each is in."""
    known = {*system.states, *system.delayed}
    orders: dict[Trajectory, list[tuple[float, Trajectory]]] = {}
    for derivative in system.definitions:
        for state, rate in [] if derivative.operator.is_delay else system.pairs(derivative):
            orders.setdefault(state, []).append((derivative.operator.order.value(), rate))
    for rates in orders.values():
        known.update(rate for _, rate in sorted(rates, key=lambda pair: pair[0])[:-1])
    problem = grouping.problem
    instant = np.isin(grouping.family_sizes, [system.nodes, system.nodes - system.weighted.start])
    for rate in system.plain_rates:  # Its equalities join neighbours.
        rows = (problem.row_of.get(id(c)) for c in scheme_equalities(rate).values())
        instant[[grouping.family[row] for row in rows if row is not None]] = False
    instant &= grouping.by_family(1.0 * ~problem.equality) == 0
    candidates = [t for t in system.used if t not in known and problem.columns(t.members).size]
    users: dict[int, list[int]] = {}
    for family, group in zip(
        grouping.pair_family.tolist(), grouping.pair_group.tolist(), strict=True
    ):
        if instant[family]:
            users.setdefault(id(grouping.subjects[group]), []).append(family)
    for image, source in reversed(system.delayed.items()):  # An input may act only after a delay.
        users.setdefault(id(source), []).extend(users.get(id(image), []))
    own = [users.get(id(trajectory), []) for trajectory in candidates]
    return {candidates[place]: own[place] for place in sorted(surplus_rows(own))}
