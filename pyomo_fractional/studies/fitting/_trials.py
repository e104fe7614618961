"""The simulations that a search asks for, and the search over them."""

from dataclasses import dataclass

import numpy as np
from pyomo.core.base import BlockData

from ...components._orders import take_order, varying_orders
from ...model._tolerance import RTOL, adaptive_set, is_overgrown
from ...numerics._arrays import Floats
from ...numerics.identification._least_squares import ROUNDING, Estimate, Scale, spread
from ...pyomo_support._checkpoint import Checkpoint
from ...solvers._simulate import simulated
from ...solvers.adaptivity._adaptation import require_room
from ._outputs import Output, add_variables, nonlinear_outputs
from ._predictions import Prediction, Predictions
from ._readings import Column, real_times
from ._report import search
from ._unknowns import Unknowns

# A mesh is kept without a check while each unknown stays within the first share of its value, and
# the predictions within the second share of their variation. An unknown that is a level, such as a
# temperature in kelvin, can change the whole solution within the first.
_NEAR_VALUES, _NEAR_PREDICTIONS = 0.05, 0.2
# A state that varies by less than this share of its level is unlikely to shape the readings.
_LEAST_RELATIVE_SPAN = 1e-8


@dataclass(frozen=True)
class Setup:
    """What a search fits, and how.

    Attributes
    ----------
    columns
        The readings, with their weights.
    rtol
        The tolerance of the simulations.
    """

    columns: list[Column]
    rtol: float | None

    def compare(self, predictions: Predictions) -> list[Prediction]:
        return list(map(predictions.compare, self.columns))

    def weighted(self, compared: list[Prediction]) -> Floats:
        """Return all the residuals over their standard deviations, with 0 for one left out."""
        pairs = zip(self.columns, compared, strict=True)
        residuals = np.concatenate([p.residuals / column.sigma for column, p in pairs])
        return np.where(np.isnan(residuals), 0.0, residuals)

    def variation(self, compared: list[Prediction]) -> float:
        """Return how much the weighted readings vary, or the model if that is more.

        The readings alone would not do where they are few, or were all taken on a plateau.
        """
        variations = []
        for column, prediction in zip(self.columns, compared, strict=True):
            # A trajectory's standard deviation is about a quarter of its range.
            of_model = prediction.span / 4 * float(np.linalg.norm(1 / column.sigma))
            variations.append(max(spread(column.rows.values, column.sigma), of_model))
        return float(np.linalg.norm(variations))


class Trials:
    """Simulations with numbers for orders, whose equalities are quick to write and to read."""

    def __init__(self, model: BlockData, unknowns: Unknowns, rtol: float | None) -> None:
        self._model, self.unknowns, self._asked = model, unknowns, rtol or RTOL
        unknowns.take(unknowns.start)
        self._orders = [(d, d.operator.order) for d in varying_orders(model)]
        if self._orders:  # The last simulation has orders that can change, and needs more memory.
            require_room(model, rtol)
        self._time, self._blank = adaptive_set(model), Checkpoint(model)
        self._points, self._checked, self._rtol = 0, unknowns.start, rtol
        self.at_start = self.simulate(unknowns.start, rtol)
        self._axis = self.at_start.system.axis

    @property
    def chooses_mesh(self) -> bool:
        return self._time is not None

    def resolve(self, names: list[str]) -> list[Output]:
        """Make later meshes resolve the named trajectories. Return those that needed a variable."""
        outputs = nonlinear_outputs(self.at_start.system, names) if self.chooses_mesh else []
        if outputs:
            self._blank.restore()
            add_variables(self._model, outputs)
            self._blank, self._points = Checkpoint(self._model), 0
        return outputs

    def simulate(self, values: Floats, rtol: float | None, keep_mesh: bool = False) -> Predictions:
        """Solve the model. The mesh is refined, or chosen afresh for a new delay or tolerance."""
        time = self._time
        if time is not None and not keep_mesh:
            is_stale = self._moves_delay(values) or rtol != self._rtol
            if is_stale or is_overgrown(time, self._points):
                self._blank.restore()
                self._points, self._rtol = 0, rtol  # If it fails, the next starts afresh too.
        self.unknowns.load(values)
        for definition, order in self._orders:
            take_order(definition, order.frozen())
        simulated(self._model, None, (), rtol, check=False, adaptive=not keep_mesh)
        if time is not None and not keep_mesh:
            self._points, self._checked = self._points or len(time), values
        return Predictions(self._model)

    def search(self, setup: Setup, start: Floats) -> Estimate:
        """Return the least-squares estimate that is found from that start."""
        data = np.concatenate([column.rows.values / column.sigma for column in setup.columns])
        names = [column.name for column in setup.columns]
        scale, at_check = Scale(0.0, 0.0), None

        def predicted(values: Floats, is_difference: bool) -> Floats:
            nonlocal scale, at_check
            if is_difference or (at_check is not None and self._is_near(values)):
                predictions = self.simulate(values, setup.rtol, keep_mesh=True)
                residuals = setup.weighted(setup.compare(predictions))
                if is_difference:
                    return data - residuals
                if np.linalg.norm(residuals - at_check) <= _NEAR_PREDICTIONS * scale.variation:
                    return data - residuals
            predictions = self.simulate(values, setup.rtol)
            compared = setup.compare(predictions)
            at_check, scale = setup.weighted(compared), Scale.of(data, setup.variation(compared))
            # The readings may have no level although the states that they come from do.
            relative_span = max(predictions.least_relative_span(names), _LEAST_RELATIVE_SPAN)
            of_states = ROUNDING * setup.variation(compared) / relative_span
            scale = scale._replace(rounding=max(scale.rounding, of_states))
            return data - at_check

        axis, delays = self._axis, self.unknowns.delays
        times = np.unique(np.concatenate([real_times(column, axis) for column in setup.columns]))
        # A delay takes the mesh with it, so its differences must stand above the mesh's error.
        step = np.clip(20 * self._asked, 1e-6, 2e-3) * axis.length.value()
        spacing = np.median(np.diff(times, prepend=axis.start)) or axis.length.value()
        return search(
            self.unknowns, start, data, predicted, lambda: scale, step * delays, spacing * delays
        )

    def _moves_delay(self, values: Floats) -> bool:
        return bool((values != self._checked)[self.unknowns.delays].any())

    def _is_near(self, values: Floats) -> bool:
        is_close = np.abs(values - self._checked) <= _NEAR_VALUES * np.abs(values)
        return bool(self._points and is_close.all()) and not self._moves_delay(values)
