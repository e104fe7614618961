"""Trajectories as a pandas table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base import BlockData, SetData

from ..model._dynamic_model import DynamicModel
from ..model._reading import Reader
from ..numerics._arguments import count, real_array

if TYPE_CHECKING:
    import pandas


def to_dataframe(
    model: BlockData, points: Any = None, *, wrt: SetData | None = None
) -> pandas.DataFrame:
    """Return a table indexed by physical time, with a column for each trajectory.

    The columns are the time-indexed Vars, derivatives, Expressions and tables that have values,
    named without their time index: ``x``, ``c[NaOH]``, ``tank[2].level``. Where the set holds
    timestamps, dates or durations, or a `TabulatedParam` on a horizon has dates, so does the index,
    and `points` may too. Numbers in `points` stay numbers.

    Parameters
    ----------
    model
        A solved model.
    points
        ``None`` for the nodes, which on a mesh include both ends; a number of equispaced times in
        one period or from end to end of a horizon; or the times themselves.
    wrt
        The time set, where the model has several.
    """
    import pandas

    system = DynamicModel(model).one_system(wrt)
    axis, reader = system.axis, Reader(system)
    for trajectory in system.states:
        reader.solved(trajectory.name, trajectory.members)
    trajectories = {t.name: t.members for t in system.shown}
    columns = {name: reader.values(members) for name, members in trajectories.items()}
    columns = {name: column for name, column in columns.items() if np.isfinite(column).all()}

    series = {name: axis.series(c, reader.shape(trajectories[name])) for name, c in columns.items()}
    clock, labels = axis.clock, system.discretization.labels
    if np.ndim(points) == 0:
        fractions = system.grid.fractions
        if points is not None:
            size = count("to_dataframe: points", points, 1, 10_000_000)
            fractions = np.linspace(0, 1, size, endpoint=not system.periodic)
        times = axis.times(fractions)
        if points is not None:
            at = axis.start + axis.length.value() * fractions
            columns = {
                name: system.grid.equispaced(function, at) for name, function in series.items()
            }
        elif axis.calendar is not None:
            times = axis.calendar.dates(np.array(labels, dtype=float))
        elif clock is not None or axis.labels_are_times:
            times = list(labels) if clock is not None else np.array(labels, float) + axis.elapsed
    else:
        if (real := axis.real_times(points)) is not None:
            times, at = list(points), real
        else:
            times = at = real_array("to_dataframe: points", points).ravel()
        columns = {name: function(at) for name, function in series.items()}
    return pandas.DataFrame(columns, index=pandas.Index(times, name=system.time.local_name))
