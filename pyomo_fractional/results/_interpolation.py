"""From nodal values to a function of time."""

from typing import Any

from ..components._remembering import run_of
from ..model._dynamic_model import DynamicModel
from ..model._reading import Reader
from ..model._selection import select


def interpolate(component: Any) -> Any:
    """Return the function of physical time through a component's nodal values.

    It is a `FourierSeries` on Fourier nodes, and a `PiecewisePolynomial` on a mesh. Either can
    be the ``history`` of a `CaputoDerivativeVar`.

    Parameters
    ----------
    component
        A Var, Expression, Param or derivative indexed by time alone, or a slice that leaves only
        time open, such as ``m.x[:, "a"]`` or ``m.unit[:].x``.
    """
    name, axis, members = select(component)
    time = axis.discretization.time
    reader = Reader(system := DynamicModel(time.model()).along(time))
    values = reader.solved(name, members)
    series = axis.series(values, reader.shape(members))
    if axis.discretization.continuous_inputs:
        return series
    return run_of(members[0], values, axis, system.defined).attached(series)
