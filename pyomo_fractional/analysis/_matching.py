"""Which equations, or which unknowns, are too many, by the pattern alone."""

from __future__ import annotations

from typing import Any

import numpy as np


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
