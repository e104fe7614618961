"""Sparse matrices by their entries, and linear systems with them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Flags, Floats, Indices, reduced, sums_at

_MOST_DENSE = 150
_MOST_MATCHED = 16  # rows, for which even an exponential search is quicker than setting up a flow


class Sparse(NamedTuple):
    """A matrix by its entries. SciPy's classes take longer to make than a small model to check."""

    rows: Indices
    columns: Indices
    entries: Floats
    shape: tuple[int, int]

    @classmethod
    def of(cls, shape: tuple[int, int], *parts: tuple[Any, Any, Any]) -> Sparse:
        """Join parts, each of rows, columns and entries that broadcast. A column of -1 is none."""
        spread = [np.broadcast_arrays(*part) for part in parts]
        rows, columns, entries = (np.concatenate([p[k].ravel() for p in spread]) for k in range(3))
        return cls(rows[columns >= 0], columns[columns >= 0], entries[columns >= 0], shape)

    @classmethod
    def block_diagonal(cls, blocks: Sequence[Sparse]) -> Sparse:
        """Join square matrices along the diagonal."""
        if len(blocks) == 1:
            return blocks[0]
        rows, columns, entries, shapes = zip(*blocks, strict=True)
        firsts = np.cumsum([0, *(height for height, _ in shapes)])
        offsets, join = np.repeat(firsts[:-1], list(map(len, rows))), np.concatenate
        size = int(firsts[-1])
        return cls(join(rows) + offsets, join(columns) + offsets, join(entries), (size, size))

    def combine_rows(self, weights: Floats) -> Floats:
        """Return ``weights @ matrix``."""
        return sums_at(self.columns, weights[self.rows] * self.entries, self.shape[1])

    def dense(self) -> Floats:
        places = self.rows * self.shape[1] + self.columns
        return sums_at(places, self.entries, math.prod(self.shape)).reshape(self.shape)

    def csc(self) -> Any:
        """Return SciPy's form, with the 32-bit indices that SuperLU takes."""
        from scipy.sparse import csc_array

        places = self.rows.astype(np.intc), self.columns.astype(np.intc)
        return csc_array((self.entries, places), self.shape)

    def factorised(self) -> Any:
        """Return the LU factors, or None for a matrix that is singular to floats."""
        from scipy.sparse.linalg import splu

        with suppress(RuntimeError):
            return splu(self.csc())

    def augmented(self, small: float) -> Sparse:
        """Return ``[[small I, A'], [A, -small I]]``, which solves least-squares problems."""
        height, width = self.shape
        diagonal, rows = np.arange(width + height), self.rows + width
        return Sparse.of(
            (diagonal.size, diagonal.size),
            (rows, self.columns, self.entries),
            (self.columns, rows, self.entries),
            (diagonal, diagonal, np.where(diagonal < width, small, -small)),
        )

    def matching(self) -> Indices:
        """Return the row of each column in a maximum matching, or -1.

        SciPy's matching takes exponential time on a long mesh, so a large one is found as a flow.
        """
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import maximum_bipartite_matching, maximum_flow

        height, width = self.shape
        if height <= _MOST_MATCHED and self.rows.size:
            order = np.argsort(self.rows, kind="stable")
            starts = np.searchsorted(self.rows[order], np.arange(height + 1))
            pattern = csr_matrix((np.ones(order.size), self.columns[order], starts), self.shape)
            return maximum_bipartite_matching(pattern, "row").astype(np.intp)
        source, sink = height + width, height + width + 1
        network = Sparse.of(
            (sink + 1, sink + 1),
            (np.array([source]), np.arange(height), 1),
            (self.rows, self.columns + height, 1),
            (np.arange(height, source), np.array([sink]), 1),
        )
        flow = maximum_flow(csr_matrix(network.csc(), dtype=np.intc), source, sink).flow.tocoo()
        used = (flow.data > 0) & (flow.row < height)
        owner = np.full(width, -1)
        owner[flow.col[used] - height] = flow.row[used]
        return owner

    def diagonal_blocks(self) -> Sparse:
        """Return the diagonal blocks of a square matrix's block triangular form.

        It is regular if they are. Unlike it, they stay well conditioned where a solution grows.
        """
        kept = self.in_loops()
        return Sparse(self.rows[kept], self.columns[kept], self.entries[kept], self.shape)

    def in_loops(self) -> Flags:
        """Say which entries of a square matrix lie in its diagonal blocks: those that feed back."""
        from scipy.sparse.csgraph import connected_components

        owner = self.matching()
        if (owner < 0).any():
            return np.ones(self.rows.size, dtype=bool)
        needs = self._replace(columns=owner[self.columns], entries=np.ones(self.rows.size))
        block = connected_components(needs.csc(), connection="strong")[1]
        return block[needs.rows] == block[needs.columns]

    def at_rest(self, right: Floats, candidates: Flags) -> Flags:
        """Say which of the `candidates` are 0 in the solution, if homogeneous rows have them alone.

        An elimination would leave them rounding errors, which nothing could be compared with.
        """
        used, homogeneous = self.entries != 0, right == 0
        homogeneous[self.rows[used & ~candidates[self.columns]]] = False
        found = np.zeros(candidates.size, dtype=bool)
        found[self.columns[used & homogeneous[self.rows]]] = True
        return found & (found.sum() == homogeneous.sum())

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        """Return a solution for each right side: the least, if there is a choice; else NaN.

        Given the unknowns' usual `sizes`, it does not depend on their units or on the rows'.
        """
        rows, columns, entries, (height, width) = self
        across, down = _positive(sizes), np.ones(height)
        for _ in range(3):
            scaled = np.abs(entries) * across[columns]
            down = 1 / _positive(reduced(np.maximum, rows, scaled, height))
            across = across / _positive(reduced(np.maximum, columns, scaled * down[rows], width))
        matrix = self._replace(entries=entries * down[rows] * across[columns])
        right, padding = (down * right.T).T, np.zeros((width, *right.shape[1:]))
        if height == width <= _MOST_DENSE:
            with suppress(np.linalg.LinAlgError):  # exactly singular
                return (across * np.linalg.solve(matrix.dense(), right).T).T
        elif height == width and (factors := matrix.factorised()) is not None:
            return (across * factors.solve(right).T).T
        if (factors := matrix.augmented(1e-9).factorised()) is None:
            return padding + np.nan
        return (across * factors.solve(np.concatenate([padding, right]))[:width].T).T


def _positive(numbers: Floats) -> Floats:
    return np.where(numbers > 0, numbers, 1.0)


def surplus_rows(rows: Sequence[Iterable[Hashable]]) -> set[int]:
    """Return the rows of the over-determined part of a pattern, given each row's columns.

    By Dulmage and Mendelsohn's decomposition, they are those that alternating paths reach from a
    row that a maximum matching leaves without a column.
    """
    numbers: dict[Hashable, int] = {}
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
