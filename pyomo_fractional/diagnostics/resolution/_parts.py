"""One component's share in the error of an answer."""

from collections.abc import Sequence
from typing import NamedTuple

from ...numerics._arrays import Floats
from ...numerics._grid import Grid, Truncation
from ...numerics.radau._junctions import Kind


class Edge(NamedTuple):
    """A new edge that an `element` needs, at a `fraction` of the horizon."""

    element: int
    fraction: float
    kind: Kind


SAFETY = 1.5  # since the richer mesh, or the next mode, leaves an error too


class Part(NamedTuple):
    """A relative `error`, and what arises on each element, unless no grid could cure it.

    `variation` is the share of a trajectory's size by which it varies, which is small under a large
    offset.
    """

    name: str
    error: float
    local: Truncation | None = None
    edges: Sequence[Edge] = ()
    variation: float = 1.0


def in_the_mean(name: str, grid: Grid, local: Truncation, whole: Floats | None = None) -> Part:
    """Return it for mean errors on each element, of which each may have an equal share."""
    error = float(grid.widths @ (local.errors if whole is None else whole))
    return Part(name, error, local._replace(errors=local.errors * grid.widths * grid.widths.size))
