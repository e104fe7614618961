"""What a simulated model gives at the times of the readings."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import BlockData

from ...components.data._tabulated import tables_on
from ...model._dynamic_model import DynamicModel
from ...model._reading import Reader
from ...model._system import System
from ...numerics._arrays import Floats
from ...numerics.identification._least_squares import ROUNDING
from ...numerics.radau._grading import narrowest
from ._readings import Column, real_times

_LEAST_JUMP = 1e-5  # of a trajectory's range: ten times the default error of the mesh


class Prediction(NamedTuple):
    """A column of readings beside the model's trajectory.

    Attributes
    ----------
    series, span
        The trajectory's interpolant, and its greatest value less its least.
    times, residuals
        The real times of the readings, and the readings less the model. A residual is NaN where the
        model has no value.
    is_after
        Whether readings at the times of jumps were compared with the limit from the right.
    """

    series: Any
    span: float
    times: Floats
    residuals: Floats
    is_after: bool = False


class Predictions:
    """Reads the solution that is now in a model."""

    def __init__(self, model: BlockData) -> None:
        dynamic = DynamicModel(model)
        dynamic.required_systems()
        system = dynamic.horizon()
        assert system is not None  # It has been simulated.
        self.system: System = system
        self._reader, self._members = Reader(system), {t.name: t.members for t in system.shown}
        self.names = list(self._members)

    def is_input(self, name: str, unknowns: list[Any]) -> bool:
        """Whether a trajectory is data. A log's column for it would count as perfect readings."""
        moving = set(map(id, unknowns))
        return all(
            not member.is_expression_type() and member.is_fixed() and id(member) not in moving
            for member in self._members[name][self.system.weighted]
        )

    def least_relative_span(self, names: list[str]) -> float:
        """Return the least ratio of range to largest size, among the states and those named.

        A trajectory that is constant but for rounding does not count. The result is at most 1.
        """
        trajectories = [state.members for state in self.system.states]
        trajectories += [self._members[name] for name in names]
        least = 1.0
        for values in map(self._reader.values, trajectories):
            span, size = float(np.ptp(values)), float(np.abs(values).max())
            if span > 100 * ROUNDING * size:
                least = min(least, span / size)
        return least

    def compare(self, column: Column) -> Prediction:
        """Compare readings with their trajectory. At its jumps they take the side that fits."""
        axis, members = self.system.axis, self._members[column.name]
        shape, times = self._reader.shape(members), real_times(column, axis)
        values = self._reader.solved(column.name, members)
        series, span = axis.series(values, shape), float(np.ptp(values))
        residuals = column.rows.values - series(times)
        if shape.continuous:
            return Prediction(series, span, times, residuals)

        # A reading's time may differ from that of the input's row by rounding, to either side.
        end = axis.start + axis.length.value()
        margin = 16 * np.spacing(max(abs(axis.start), abs(end)))
        left, right = (series(np.clip(times + by, axis.start, end)) for by in (-margin, margin))
        jumping = np.abs(right - left) > _LEAST_JUMP * span + 10 * ROUNDING * np.abs(values).max()
        if not jumping.any():
            return Prediction(series, span, times, residuals)
        sides = np.where(jumping, column.rows.values - np.array([left, right]), residuals)
        before, after = np.linalg.norm(sides / column.sigma, axis=1)
        if before <= after:
            return Prediction(series, span, times, sides[0])

        # Beside a singular point the mesh leaves small false jumps, which are lost in the noise.
        jumps = np.linalg.norm((sides[1] - sides[0]) / column.sigma)
        is_real = bool(jumps > after / np.sqrt(times.size))
        if is_real and self._jumps_at_end():
            sides[1, times + margin > end] = np.nan
        return Prediction(series, span, times, sides[1], is_real)

    def _jumps_at_end(self) -> bool:
        time = self.system.time
        breaks = (pair for _, table in tables_on(time, False) for pair in table.breaks.items())
        rounding = narrowest(max(abs(time.first()), abs(time.last())))
        return any(abs(at - time.last()) <= rounding and not order for at, order in breaks)
