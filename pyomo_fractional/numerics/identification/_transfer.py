"""The response of linear equations ``J z = 0`` in which each z is a symbol times an unknown.

    sum over k of J[i, k] G_k(i omega) Z[base of k] = 0

One unknown is the input, which is 1, and the last is the output.
"""

from contextlib import suppress

import numpy as np

from .._arrays import Complexes, Floats, Indices
from .._sparse import Sparse

_MOST_DENSE, _CHUNK = 200, 500_000  # unknowns, and entries of the matrices that are solved at once


def transfer(jacobian: Sparse, bases: Indices, symbols: Complexes) -> Complexes:
    """Return the output for each row of `symbols`; NaN where the equations are singular.

    The input's number among the `bases` is that of the equations.
    """
    size = jacobian.shape[0]
    places = jacobian.rows * (size + 1) + bases[jacobian.columns]
    order = np.argsort(places, kind="stable")
    places, firsts = np.unique(places[order], return_index=True)
    rows, columns = np.divmod(places, size + 1)
    found, step = [], max(_CHUNK // min(size, _MOST_DENSE) ** 2, 1)
    with np.errstate(all="ignore"):
        for first in range(0, len(symbols), step):
            terms = symbols[first : first + step, jacobian.columns[order]] * jacobian.entries[order]
            entries = np.add.reduceat(terms, firsts, axis=1)
            entries *= _row_scales(np.abs(entries) * (columns < size), rows, columns)
            found.append(_solved(size, rows, columns, entries))
    return np.concatenate(found)


def _row_scales(sizes: Floats, rows: Indices, columns: Indices) -> Floats:
    """Equilibrate, so that the pivots do not depend on the units. Only the rows' factors matter."""
    scales: Floats = np.ones(sizes.shape)
    by_row, by_column = _grouped(rows), _grouped(columns)
    for grouping in (by_row, by_column, by_row, by_column, by_row):
        order, firsts, groups = grouping
        largest = np.maximum.reduceat(sizes[:, order], firsts, axis=1)
        factors = (1 / np.where(largest > 0, largest, 1.0))[:, groups]
        sizes = sizes * factors
        if grouping is by_row:
            scales = scales * factors
    return scales


def _grouped(labels: Indices) -> tuple[Indices, Indices, Indices]:
    """Return the order that sorts labels, where each one starts in it, and each entry's group."""
    order = np.argsort(labels, kind="stable")
    distinct, firsts = np.unique(labels[order], return_index=True)
    return order, firsts, np.searchsorted(distinct, labels)


def _solved(size: int, rows: Indices, columns: Indices, entries: Complexes) -> Complexes:
    inner = columns < size
    right = np.zeros((len(entries), size), complex)
    right[:, rows[~inner]] = -entries[:, ~inner]
    if size <= _MOST_DENSE:
        matrices = np.zeros((len(entries), size, size), complex)
        matrices[:, rows[inner], columns[inner]] = entries[:, inner]
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrices, right[..., None])[:, -1, 0].astype(complex)
    factors = (
        Sparse(rows[inner], columns[inner], e[inner], (size, size)).factorised() for e in entries
    )
    pairs = zip(factors, right, strict=True)
    return np.array([np.nan if lu is None else lu.solve(side)[-1] for lu, side in pairs], complex)
