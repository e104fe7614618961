"""One component's share in the error of an answer."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from ...components.sets._trajectories import Trajectory
from ...numerics._arrays import Flags, Floats
from ...numerics._grid import Grid, Truncation
from ...numerics.radau._junctions import Kind


class Edge(NamedTuple):
    """A new edge that an `element` needs, at a `fraction` of the horizon."""

    element: int
    fraction: float
    kind: Kind


LEAST_VARIATION = 1e-9  # of the size, so that rounding in a constant stays far below any `tol`
SAFETY = 1.5  # since the richer mesh, or the next mode, leaves an error too


class Cause(Enum):
    """Where an error comes from. The values are the causes that findings report."""

    TAIL = "tail"
    RESIDUAL = "residual"
    ALIASING = "aliasing"
    JUMP = "jump"
    TABLE = "table"
    SPIKE = "spike"
    TRAPEZOIDS = "trapezoids"
    DRIFTING_EQUATION = "drifting equation"
    DRIFTING_INTEGRAND = "drifting integrand"


class Part(NamedTuple):
    """A relative `error`, and what arises on each element, unless no grid could cure it.

    Attributes
    ----------
    variation
        The share of a trajectory's size by which it varies, which is small under a large offset.
    is_shape
        Whether it is an error in a trajectory's shape, to which an optimum's cost is insensitive.
    """

    name: str
    error: float
    local: Truncation | None = None
    edges: Sequence[Edge] = ()
    variation: float = 1.0
    cause: Cause = Cause.TAIL
    is_shape: bool = False


class ScaledUnknowns(NamedTuple):
    """The `trajectories` that the solver chose, in the units that the user declared.

    Attributes
    ----------
    table
        A row of nodal values for each, without its drift and relative to its entry in `sizes`.
    variations, barriers
        Each one's range, and what an interior-point solver has left in it, relative to its size.
    states
        Which of them are states.
    """

    trajectories: list[Trajectory]
    table: Floats
    sizes: Floats
    variations: list[float]
    barriers: Floats
    states: Flags


def in_the_mean(name: str, grid: Grid, local: Truncation, whole: Floats | None = None) -> Part:
    """Return a Part for mean errors on each element, of which each may have an equal share."""
    error = float(grid.widths @ (local.errors if whole is None else whole))
    return Part(name, error, local._replace(errors=local.errors * grid.widths * grid.widths.size))
