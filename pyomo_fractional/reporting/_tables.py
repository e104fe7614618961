"""Trajectories as a pandas table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData

from ..analysis._system import evaluated, solved_values
from ..analysis._view import ModelView
from ..spectral._checks import Floats, count, real_array
from ..spectral._fourier import resample

if TYPE_CHECKING:
    import pandas


def to_dataframe(
    model: BlockData, points: Any = None, *, wrt: SetData | None = None
) -> pandas.DataFrame:
    """Return a table indexed by physical time, with a column for each trajectory.

    The columns are the time-indexed Vars, derivatives and Expressions that have values, named
    without their time index: ``x``, ``c[NaOH]``, ``tank[2].level``.

    Parameters
    ----------
    model
        A solved model.
    points
        ``None`` for the nodes, a number of equispaced times in one period, or the times themselves.
    wrt
        The time set, where the model has several.
    """
    import pandas

    system = ModelView(model).one_system(wrt)
    axis = system.axis
    for trajectory in system.states:
        solved_values(trajectory.name, trajectory.members)
    columns = {
        trajectory.name: evaluated(trajectory.members)
        for trajectory in system.variables + system.expressions
    }
    columns = {name: column for name, column in columns.items() if np.isfinite(column).all()}

    times: Floats
    if np.ndim(points) == 0:
        size = (
            axis.nodes if points is None else count("to_dataframe: points", points, 1, 10_000_000)
        )
        times = axis.start + axis.period.value() * np.arange(size) / size
        if points is not None:
            columns = {name: resample(axis.series(c), size) for name, c in columns.items()}
    else:
        times = real_array("to_dataframe: points", points).ravel()
        columns = {name: axis.series(column)(times) for name, column in columns.items()}
    return pandas.DataFrame(columns, index=pandas.Index(times, name=system.time.local_name))
