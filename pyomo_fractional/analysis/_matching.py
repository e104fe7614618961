"""Which equations, or which unknowns, are too many, by the pattern alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..spectral._sparse import Sparse


def surplus_rows(rows: list[list[Any]]) -> set[int]:
    """Return the rows of the over-determined part of a pattern.

    By Dulmage and Mendelsohn's decomposition, they are those that alternating paths reach from a
    row that a maximum matching leaves without a column.
    """
    numbers: dict[Any, int] = {}
    columns = [[numbers.setdefault(k, len(numbers)) for k in dict.fromkeys(row)] for row in rows]
    flat = np.array([column for row in columns for column in row], dtype=np.intp)
    places = np.repeat(np.arange(len(rows)), list(map(len, columns)))
    owner = Sparse(places, flat, np.ones(flat.size), (len(rows), len(numbers))).matching().tolist()
    surplus = set(range(len(rows))) - set(owner)
    frontier = list(surplus)
    while frontier:
        for row in {owner[column] for column in columns[frontier.pop()]} - surplus:
            surplus.add(row)
            frontier.append(row)
    return surplus
