"""From nodal values to a function of time."""

from __future__ import annotations

from typing import Any

from ..analysis._reading import Reader
from ..analysis._selection import select
from ..analysis._system import System
from ..analysis._view import ModelView


def interpolate(component: Any) -> Any:
    """Return the function of physical time through a component's nodal values.

    It is a `FourierSeries` on Fourier nodes, and a `PiecewisePolynomial` on a mesh.

    Parameters
    ----------
    component
        A Var, Expression, Param or derivative indexed by time alone, or a slice that leaves only
        time open, such as ``m.x[:, "a"]`` or ``m.unit[:].x``.
    """
    name, axis, members = select(component)
    reader = Reader(System(ModelView(axis.time.model()), axis.time))
    return reader.series(members, reader.solved(name, members), axis)
