"""Numbers as functions of time: from a rule where there is one, and else from the nodes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...numerics._arrays import Flags, Floats
from ...numerics._grid import Grid
from ...numerics._places import Places

_ROUNDING = 1e-13  # of a number's largest size


class NodalData:
    """Interpolates a `table` that has a row for each node. A constant column costs nothing."""

    def __init__(self, grid: Grid, table: Floats, continuous: Flags | None = None) -> None:
        self._grid, self._table = grid, table
        weighted = table[grid.weighted]
        self._varying = (weighted != weighted[-1]).any(axis=0) & ~np.isnan(weighted).all(axis=0)
        self._continuous = (
            np.zeros(table.shape[1], dtype=bool) if continuous is None else continuous
        )
        self._varying |= self._continuous & (table[0] != table[-1]) & np.isfinite(table[0])

    @cached_property
    def _interpolant(self) -> Callable[[Places], Floats]:
        varying = self._varying
        return self._grid.interpolant(self._table[:, varying], self._continuous[varying])

    @property
    def varies(self) -> bool:
        return bool(self._varying.any())

    def at(self, places: Places) -> Floats:
        numbers = np.tile(self._table[-1], (places.size, 1))
        if self.varies:
            with np.errstate(all="ignore"):
                numbers[:, self._varying] = self._interpolant(places)
        return numbers


class RuledData:
    """Numbers that a rule gives, corrected so that they are the model's own at the nodes.

    With R the rule and I the interpolant, they are ``R(t) + I[nodal - R(nodes)](t)``. The second
    part is 0 unless the rule looks something up by its index, as in a dict of samples.

    Parameters
    ----------
    nodal, ruled
        The model's numbers and the rule's, at the nodes that have a weight.
    sampled
        Which of the numbers are samples all the same, so that the rule does not count.
    """

    def __init__(self, grid: Grid, nodal: Floats, ruled: Floats, sampled: Flags) -> None:
        self._sampled = sampled
        with np.errstate(invalid="ignore"):
            differences = np.where(agree(nodal, ruled), 0.0, nodal - ruled)
        self._correction = NodalData(grid, with_start(grid, np.where(sampled, nodal, differences)))
        self._nodal = NodalData(grid, with_start(grid, nodal))

    @property
    def has_samples(self) -> bool:
        """Whether some of the numbers are known only at the nodes."""
        return self._correction.varies

    def at(self, places: Places, ruled: Floats) -> Floats:
        """Return the numbers, given the rule's, which are NaN where it failed and may be more."""
        numbers, known = ruled.copy(), self._sampled.size
        numbers[:, :known] = np.where(self._sampled, 0.0, ruled[:, :known])
        numbers[:, :known] += self._correction.at(places)
        failed = np.isnan(ruled).any(axis=1)
        if failed.any():
            numbers[failed] = 0.0
            numbers[failed, :known] = self._nodal.at(places.take(failed))
        return numbers


def with_start(grid: Grid, table: Floats) -> Floats:
    """Return a table of the weighted nodes with a row for the start too, if that has no weight."""
    return np.concatenate([table[: grid.weighted.start], table])


def agree(first: Floats, second: Floats) -> Flags:
    """Say which entries of two tables are the same, to the rounding of their columns."""
    sizes = np.where(np.isfinite(first), np.abs(first), 0.0).max(axis=0)
    with np.errstate(invalid="ignore"):
        return (first == second) | (np.abs(first - second) <= _ROUNDING * sizes)


def sample_columns(nodal: Floats, times: Floats, rule: Callable[[Floats], Floats]) -> Flags:
    """Say which numbers a rule only looks up for each node, as by ``data[round(t / h)]``.

    Such a rule steps once between every two nodes, and the user means no staircase by it.
    """
    changes = np.diff(nodal, axis=0) != 0
    in_a_row = changes[:-2] & changes[1:-1] & changes[2:]
    is_sample = in_a_row.any(axis=0)
    for column in np.flatnonzero(is_sample).tolist():
        gap = 1 + int(in_a_row[:, column].argmax())
        inside = times[gap] + (times[gap + 1] - times[gap]) * np.array([0.3, 0.8])
        is_sample[column] = np.isin(rule(inside)[:, column], nodal[gap : gap + 2, column]).all()
    return is_sample
