"""From nodal values to a function of time."""

from __future__ import annotations

from typing import Any

from ..analysis._gain import Gains
from ..analysis._selection import select
from ..analysis._system import solved_values
from ..spectral import FourierSeries


def interpolate(component: Any) -> FourierSeries:
    """Return the `FourierSeries` through a component's nodal values, in physical time.

    Parameters
    ----------
    component
        A Var, Expression, Param or derivative indexed by time alone, or a slice that leaves only
        time open, such as ``m.x[:, "a"]`` or ``m.unit[:].x``.
    """
    name, axis, members = select(component)
    gain = Gains(axis.time.model(), axis.time).of(members)
    return axis.series(solved_values(name, members), gain)
