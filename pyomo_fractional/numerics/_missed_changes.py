"""How much of a table a grid misses, because the table changes where the grid has no edge."""

from typing import NamedTuple

import numpy as np

from ._arrays import Floats, nearest_among
from ._grid import Grid, Shape
from ._tabulation import Table, times_between
from .radau._grading import narrowest

# A change this near to an edge, as a share of the horizon, counts only by its area. pyomo.dae
# rounds its points to as many decimals.
_SLIVER = 1e-6


class MissedChanges(NamedTuple):
    """The `times` of changes that are no edges, and the interpolant's errors on their elements.

    The `mean` error is relative to the table's mean deviation, and the `peak` to its range, so
    neither depends on its offset. The peak is 0 on Fourier nodes, since more would not lower it.
    """

    times: Floats
    mean: float = 0.0
    peak: float = 0.0


def missed_changes(table: Table, grid: Grid, first: float, last: float) -> MissedChanges:
    """Compare a table with the interpolant of its values on a grid from `first` to `last`."""
    span, on_mesh = last - first, bool(grid.element_ends.any())
    nodes = first + span * grid.fractions
    edges = np.append(first, nodes[grid.element_ends] if on_mesh else last)
    changes = times_between(table.breaks, first, last)
    rounding = 2 * narrowest(max(abs(first), abs(last)))
    changes = changes[np.abs(changes - nearest_among(edges, changes)) > rounding]
    if not changes.size or table.kind == "cubic":
        return MissedChanges(changes[:0])

    owners = np.cumsum(np.append(0, grid.element_ends[:-1]))
    values = table.at_nodes(nodes, (edges[owners], edges[owners + 1]) if on_mesh else None)
    interpolant = grid.series(values, span, first, Shape(continuous=table.kind == "linear"))
    cuts = np.unique(np.r_[nodes, last, changes])
    # Two samples between cuts, since in the middle a line through a jump has no error.
    gaps = np.repeat(np.diff(cuts) / 2, 2)
    samples = np.repeat(cuts[:-1], 2) + gaps * np.tile([0.5, 1.5], cuts.size - 1)
    exact = table(samples)
    affected = np.isin(np.searchsorted(edges, samples), np.searchsorted(edges, changes))
    errors = np.abs(interpolant(samples[affected]) - exact[affected])

    deviation = float(gaps @ np.abs(exact - gaps @ exact / span))
    if not deviation:
        return MissedChanges(changes[:0])
    lasting = np.abs(samples - nearest_among(edges, samples))[affected] > _SLIVER * span
    peak = errors[lasting].max(initial=0.0) / np.ptp(exact) if on_mesh else 0.0
    return MissedChanges(changes, float(gaps[affected] @ errors) / deviation, float(peak))
