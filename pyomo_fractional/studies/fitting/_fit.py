"""Fit a model from a known state to readings in time."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base import BlockData

from ...components._orders import take_order, varying_orders
from ...diagnostics._finding import Finding, faults, finding
from ...model._system import System
from ...model._tolerance import RTOL, adaptive_set, checked_rtol, is_overgrown
from ...numerics._arrays import Floats
from ...numerics.identification._least_squares import Estimate
from ...pyomo_support._checkpoint import Checkpoint, undone_on_failure
from ...pyomo_support._messages import listing, prefixed
from ...pyomo_support._threads import held_warnings
from ...pyomo_support._values import restored_on_failure
from ...solvers._simulate import simulated
from ...solvers.adaptivity._adaptation import require_room
from ...solvers.interfaces._discovery import SolveError
from ._pictures import Curve, draw_in_time
from ._predictions import Prediction, Predictions
from ._readings import Column, read_table, real_times
from ._report import Fit, search
from ._unknowns import Unknowns

_NEAR = 0.05  # the change in each unknown that needs no new check of the mesh
_UNEQUAL = 10  # the ratio of two columns' residuals, beyond which they need weights


def fit(
    model: BlockData, unknowns: Any, readings: Any, *, sigma: Any = None, rtol: float | None = None
) -> Fit:
    """Fit a model from a known state to readings, by least squares, and return the report.

    The readings need not be at points of the set. The model is left solved at the estimates. Vars
    that were free are free again, but for a delay, or an order whose bounds enclose 1.

    Parameters
    ----------
    model
        A model that `simulate` can solve once the unknowns have values. Its objective is ignored.
    unknowns
        Vars, their single members and mutable Params: orders, delays, coefficients and initial
        values. They start from their values, and stay within their bounds. An order may cross 1 if
        it was declared above it, with its initial rate.
    readings
        A pandas DataFrame as `to_dataframe` gives, with any of its columns. Times and cells are
        read as a `TabulatedParam`'s are, so empty cells are skipped. So are the columns of inputs.
    sigma
        The readings' standard deviation: a number, one for each column, or one for each cell.
        Without it all count alike, and the errors use the residuals' own variance.
    rtol
        As for `simulate`.

    Raises
    ------
    ValueError
        If a column names nothing, a reading lies outside the horizon, or there are fewer readings
        than unknowns. The model is then as it was.
    SolveError
        If the model has no solution at the start, or breaks an inequality at the estimates.
    """
    rtol = checked_rtol("fit", rtol)
    with prefixed("fit"):
        moving, (table, columns) = Unknowns(model, unknowns), read_table(readings, sigma)
        moving.check_count(_count(columns))
        with restored_on_failure(model), undone_on_failure(model) as original:
            with held_warnings():
                trials = _Trials(model, moving, columns, rtol)
                estimate = trials.search()
            original.restore()
            fixed = moving.take(estimate.values)
            of_the_model = _simulate_at_estimates(model, moving, rtol)
            predictions = Predictions(model)
            found = [(column, predictions(column)) for column in trials.columns]
            curves = [_curve(predictions.system, *pair) for pair in found]
            moving.release(fixed)
    residuals = np.full(table.shape, np.nan)
    for column, prediction in found:
        residuals[column.rows.places, column.place] = prediction.residuals
    frame = type(table)(residuals, table.index, table.columns)
    more = _after_jumps(found) + (_unweighted(curves) if sigma is None else [])
    draw = partial(draw_in_time, curves)
    report = Fit.of(moving.names, estimate, sigma is not None, frame, draw, more)
    return replace(report, findings=report.findings + faults(of_the_model))


class _Trials:
    """Simulations with numbers for orders, whose equalities are quick to write and to read."""

    def __init__(
        self, model: BlockData, unknowns: Unknowns, columns: list[Column], rtol: float | None
    ) -> None:
        self._model, self._unknowns, self._rtol = model, unknowns, rtol
        unknowns.take(unknowns.start)
        self._orders = [(d, d.operator.order) for d in varying_orders(model)]
        if self._orders:  # The last simulation has orders that can change, and needs more memory.
            require_room(model, rtol)
        self._time, self._blank = adaptive_set(model), Checkpoint(model)
        self._points, self._checked = 0, unknowns.start
        first = self._simulate(unknowns.start, False)
        self._axis, self.columns = first.system.axis, first.informative(columns, unknowns.members)
        unknowns.check_count(_count(self.columns))
        self._data = np.concatenate([c.rows.values / c.sigma for c in self.columns])

    def search(self) -> Estimate:
        axis = self._axis
        times = np.unique(np.concatenate([real_times(column, axis) for column in self.columns]))
        # A delay takes the mesh with it, so its differences must stand above the mesh's error.
        step = np.clip(20 * (self._rtol or RTOL), 1e-6, 2e-3) * axis.length.value()
        spacing = np.median(np.diff(times, prepend=axis.start)) or axis.length.value()
        delays = self._unknowns.delays
        return search(self._unknowns, self._data, self._predicted, step * delays, spacing * delays)

    def _predicted(self, values: Floats, near: bool) -> Floats:
        predictions = self._simulate(values, near)
        residuals = np.concatenate([predictions(c).residuals / c.sigma for c in self.columns])
        return self._data - np.where(np.isnan(residuals), 0.0, residuals)

    def _simulate(self, values: Floats, near: bool) -> Predictions:
        """The mesh is checked once the unknowns have moved, and is chosen again for a new delay."""
        time, changes = self._time, np.abs(values - self._checked)
        moved = bool(changes[self._unknowns.delays].any())
        near = near or bool(self._points and not moved and (changes <= _NEAR * abs(values)).all())
        afresh = time is not None and not near and (moved or is_overgrown(time, self._points))
        if afresh:
            self._blank.restore()
            self._points = 0  # If it fails, the next starts afresh too.
        self._unknowns.load(values)
        for definition, order in self._orders:
            take_order(definition, order.frozen())
        simulated(self._model, None, (), self._rtol, check=False, adaptive=not near)
        if not near and time is not None:
            self._points, self._checked = self._points or len(time), values
        return Predictions(self._model)


def _count(columns: list[Column]) -> int:
    return sum(column.rows.values.size for column in columns)


def _simulate_at_estimates(
    model: BlockData, unknowns: Unknowns, rtol: float | None
) -> list[Finding]:
    try:
        return simulated(model, None, (), rtol)
    except SolveError as error:
        estimates = listing(f"{member.name} = {member.value:.6g}" for member in unknowns.members)
        raise SolveError(
            f"fit: the model fails at the best estimates, {estimates}. The search keeps to the "
            f"bounds of the unknowns, but to no other inequality. {error}"
        ) from None


def _curve(system: System, column: Column, prediction: Prediction) -> Curve:
    axis, length = system.axis, system.axis.length.value()
    fractions, smooth = system.grid.outline(prediction.series, length, axis.start)
    at, dense = axis.times((prediction.times - axis.start) / length), axis.times(fractions)
    return Curve(column.name, at, column.rows.values, prediction.residuals, dense, smooth)


def _after_jumps(found: list[tuple[Column, Prediction]]) -> list[Finding]:
    names = [column.name for column, prediction in found if prediction.after.any()]
    message = "the readings at its jumps count as taken just after them, since that fits better."
    return [finding("after a jump", "after a jump", names, message)] if names else []


def _unweighted(curves: list[Curve]) -> list[Finding]:
    sizes = {curve.name: float(np.sqrt(np.nanmean(curve.residuals**2))) for curve in curves}
    names = [pick(sizes, key=sizes.__getitem__) for pick in (max, min)]
    scale = max(np.abs(curve.readings).max() for curve in curves if curve.name == names[0])
    if sizes[names[0]] <= max(_UNEQUAL * sizes[names[1]], 10 * RTOL * scale):
        return []
    message = (
        f"its residuals are far larger than those of {names[1]}, but both count alike. Pass sigma= "
        "with each column's standard deviation."
    )
    return [finding("unweighted", "sigma", names[:1], message)]
