"""What a simulated model gives at the times of the readings."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import BlockData

from ...components.data._tabulated import tables_on
from ...model._dynamic_model import DynamicModel
from ...model._reading import Reader
from ...model._system import System
from ...numerics._arrays import Flags, Floats
from ...numerics.radau._grading import narrowest
from ...pyomo_support._messages import listing
from ._readings import Column, real_times

_JUMP = 1e-3  # of a trajectory's largest size: less may be the error of the mesh


class Prediction(NamedTuple):
    """The `residuals` of a column at its `times`, which are NaN where the model has no value.

    The readings that are `after` a jump were compared with the limit from the right.
    """

    series: Any
    times: Floats
    residuals: Floats
    after: Flags


class Predictions:
    """Reads the solution that is now in a model."""

    def __init__(self, model: BlockData) -> None:
        dynamic = DynamicModel(model)
        dynamic.required_systems()
        system = dynamic.horizon()
        assert system is not None  # It has been simulated.
        self.system: System = system
        self._reader, self._members = Reader(system), {t.name: t.members for t in system.shown}

    def informative(self, columns: list[Column], unknowns: list[Any]) -> list[Column]:
        """Leave out the inputs, which a log holds too. They would count as perfect readings."""
        if odd := [repr(column.name) for column in columns if column.name not in self._members]:
            raise ValueError(
                f"the column {listing(odd)} names no trajectory. Use the names that to_dataframe "
                f"gives, such as {listing(self._members)}, and put the times in the index."
            )
        moving = set(map(id, unknowns))

        def is_input(member: Any) -> bool:
            return (
                not member.is_expression_type() and member.is_fixed() and id(member) not in moving
            )

        weighted = self.system.weighted
        return [c for c in columns if not all(map(is_input, self._members[c.name][weighted]))]

    def __call__(self, column: Column) -> Prediction:
        """At a jump a trajectory has two values. A column takes the side that fits it better."""
        axis, members = self.system.axis, self._members[column.name]
        shape, times = self._reader.shape(members), real_times(column, axis)
        series = axis.series(self._reader.solved(column.name, members), shape)
        left, after = series(times), np.zeros(times.size, dtype=bool)
        residuals = column.rows.values - left
        if not shape.continuous:
            end = axis.start + axis.length.value()
            later = times + 16 * np.spacing(max(abs(axis.start), abs(end)))
            jumps = series(np.minimum(later, end)) - left
            jumping = np.abs(jumps) > _JUMP * np.abs(left).max()
            sides = np.array([residuals, residuals - jumps * jumping])
            if np.linalg.norm(sides / column.sigma, axis=1).argmin():
                residuals, after = sides[1], jumping
                residuals[(later > end) & self._jumps_at_end()] = np.nan
        return Prediction(series, times, residuals, after)

    def _jumps_at_end(self) -> bool:
        time = self.system.time
        breaks = (pair for _, table in tables_on(time, False) for pair in table.breaks.items())
        rounding = narrowest(max(abs(time.first()), abs(time.last())))
        return any(abs(at - time.last()) <= rounding and not order for at, order in breaks)
