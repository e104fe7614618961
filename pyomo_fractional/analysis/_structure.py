"""What the pattern of the equalities says, whatever their coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..components._trajectories import Trajectory
from ._grouping import Grouping
from ._system import System


def controls(grouping: Grouping, system: System) -> set[Trajectory]:
    """Return what the equalities leave free at one instant, given the states.

    Those may jump or turn a corner. An output of the states alone is as smooth as they are.
    """
    known = set(system.states)
    orders: dict[Trajectory, list[tuple[float, Trajectory]]] = {}
    for derivative in system.derivatives:
        for state, rate in system.pairs(derivative):
            orders.setdefault(state, []).append((derivative.operator.order.value(), rate))
    for rates in orders.values():
        known.update(rate for _, rate in sorted(rates, key=lambda pair: pair[0])[:-1])
    problem = grouping.problem
    instant = grouping.family_sizes == system.nodes
    instant &= grouping.by_family(1.0 * ~problem.equality) == 0
    candidates = [t for t in system.used if t not in known and problem.columns(t.members).size]
    users: dict[int, list[int]] = {}
    for family, group in zip(
        grouping.pair_family.tolist(), grouping.pair_group.tolist(), strict=True
    ):
        if instant[family]:
            users.setdefault(id(grouping.subjects[group]), []).append(family)
    return {candidates[place] for place in surplus_rows([users.get(id(t), []) for t in candidates])}


def surplus_rows(rows: list[list[Any]]) -> set[int]:
    """Return the rows of the over-determined part of a pattern.

    By Dulmage and Mendelsohn's decomposition, they are those that alternating paths reach from a
    row that a maximum matching leaves without a column.
    """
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
