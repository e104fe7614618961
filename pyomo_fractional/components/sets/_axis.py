"""The time axis: the nodes, the length and the labels of each kind of time set."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base import SetData
from pyomo.dae import ContinuousSet

from ...numerics._arguments import MAX_NODES
from ...numerics._grid import FourierGrid, Grid, Shape
from ...numerics.radau._mesh import HISTORY_TOL, RadauMesh
from ...operators._quantity import Quantity
from ._labels import Clock, is_stamp, rounding
from ._periodic_set import PeriodicSet

FOURIER, RADAU = "FOURIER", "RADAU-GALERKIN"
TRANSFORMATIONS = {FOURIER: "fractional.fourier", RADAU: "fractional.radau"}
# The schemes whose points are a Radau mesh. Backward differences have one point an element.
MESHES = (RADAU, "LAGRANGE-RADAU", "BACKWARD Difference")


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The nodes of one period or of a horizon, and the physical time they stand for."""

    time: SetData
    labels: tuple[Any, ...]
    period: Quantity
    start: float
    units: Any
    labels_are_times: bool

    @property
    def nodes(self) -> int:
        return len(self.labels)

    @cached_property
    def clock(self) -> Clock | None:
        return Clock.of(self.labels)

    @cached_property
    def grid(self) -> Grid:
        return grid_of(self.time)

    def series(self, values: Any) -> Any:
        return self.grid.series(values, self.period.value(), self.start, Shape())


def time_axis(time: SetData, period: Quantity, units: Any = None) -> TimeAxis:
    """Describe a set whose nodes are in place."""
    labels = node_labels(time)
    # Labels are times when they span the period; otherwise time runs from zero.
    are_times = period.constant and fills(time, period.value())
    start = float(labels[0]) if are_times else 0.0
    return TimeAxis(
        time, labels, period, start, period.units if units is None else units, are_times
    )


def scheme_of(time: SetData) -> str | None:
    """Return the name of the scheme that discretised a ContinuousSet."""
    return time.get_discretization_info().get("scheme")


def scheme_name(time: SetData) -> str:
    """Return that name for a message."""
    scheme = scheme_of(time) or ""
    return f"'{TRANSFORMATIONS[scheme]}'" if scheme in TRANSFORMATIONS else scheme


def is_mesh(time: SetData) -> bool:
    return isinstance(time, ContinuousSet) and scheme_of(time) in MESHES


def is_radau(time: SetData) -> bool:
    """Whether 'fractional.radau' has discretised it."""
    return isinstance(time, ContinuousSet) and scheme_of(time) == RADAU


def grid_of(time: SetData) -> Grid:
    """Return the grid of a set whose nodes are in place."""
    if not is_mesh(time):
        return FourierGrid(len(node_labels(time)))
    info = time.get_discretization_info()
    edges = time.get_finite_elements() if "ncp" in info else list(time)
    points, tol = info.get("ncp", 1), info.get("tol", HISTORY_TOL)
    mesh = RadauMesh(edges, points, tol, is_closed(time), info.get("singular", ()))
    # pyomo.dae rounds its points to six decimals.
    if (
        mesh.size != len(time)
        or (np.abs(mesh.times() - list(time)) > 1e-2 * mesh.by_node(np.diff(mesh.edges))).any()
    ):
        raise ValueError(
            f"the points of '{time.name}' are not those of its scheme, since they were rounded or "
            "changed afterwards. Use 'fractional.radau', and put your own points in before that."
        )
    return mesh


def is_waiting(index_set: SetData) -> bool:
    """Whether this is a ContinuousSet that nothing has discretised yet."""
    return isinstance(index_set, ContinuousSet) and scheme_of(index_set) is None


def is_closed(time: SetData) -> bool:
    """Whether the last member and the first are one moment of a cycle."""
    return isinstance(time, ContinuousSet) and time.get_discretization_info().get("periodic", False)


def spare_end(time: SetData) -> Any:
    """Return the end of a closed set that has no weight, and no equalities of its own."""
    return time.first() if is_mesh(time) else time.last()


def is_periodic(index_set: SetData) -> bool:
    """Whether a set is one period by its own kind, with no derivative to say so."""
    return isinstance(index_set, PeriodicSet) or is_closed(index_set)


def node_labels(time: SetData) -> tuple[Any, ...]:
    """Return the members that are nodes. After Fourier nodes, the end point is none."""
    return tuple(time)[: len(time) - (is_closed(time) and not is_mesh(time))]


def own_period(time: SetData) -> Quantity | None:
    """Return the period that a set implies by itself, if it does."""
    if isinstance(time, PeriodicSet):
        return time._period
    if isinstance(time, ContinuousSet):
        return Quantity("period", float(time.last() - time.first()))
    return None


def fills(time: SetData, period: float) -> bool:
    """Whether the labels are numbers that cover the period, to within their rounding."""
    span = span_of(time)
    if span is None or math.isclose(span, period):
        return span is not None
    return abs(span - period) <= 2 * rounding(np.array(list(time), dtype=float))


def span_of(time: SetData) -> float | None:
    """Return the length that numeric labels cover, or None for any other labels."""
    if isinstance(time, ContinuousSet):
        return float(time.last() - time.first())
    size = len(time)
    if size > MAX_NODES:
        return None
    numeric = isinstance(time, PeriodicSet) or all(
        isinstance(label, Real) and not is_stamp(label) for label in time
    )
    if size < 2 or not numeric:
        return None
    return float(time.last() - time.first()) * size / (size - 1)
