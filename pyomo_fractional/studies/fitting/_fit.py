"""Fit a model from a known state to readings in time."""

from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base import BlockData

from ...components._orders import take_order, varying_orders
from ...diagnostics._finding import Finding, finding
from ...model._dynamic_model import DynamicModel
from ...model._reading import Reader
from ...model._system import System
from ...model._tolerance import RTOL, adaptive_set, checked_rtol
from ...numerics._arrays import Floats
from ...pyomo_support._checkpoint import Checkpoint, undone_on_failure
from ...pyomo_support._messages import listing, prefixed
from ...pyomo_support._threads import held_warnings
from ...pyomo_support._values import restored_on_failure
from ...solvers._simulate import simulate, simulated
from ._pictures import Curve, draw_in_time
from ._readings import Column, read_table, real_times
from ._report import Fit, search
from ._unknowns import Unknowns

_PILED = 1.5  # times the points of a mesh that was chosen afresh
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
        read as a `TabulatedParam`'s are, so empty cells are skipped.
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
        If the model has no solution at the start.
    """
    rtol = checked_rtol("fit", rtol)
    with prefixed("fit"):
        moving, (table, columns) = Unknowns(model, unknowns), read_table(readings, sigma)
        moving.check_count(sum(column.rows.values.size for column in columns))
        with restored_on_failure(model), undone_on_failure(model) as original:
            with held_warnings():
                estimate = _Trials(model, moving, columns, rtol).search()
            original.restore()
            fixed = moving.take(estimate.values)
            simulate(model, rtol=rtol)
            curves = _curves(model, columns)
            moving.release(fixed)
    residuals = np.full(table.shape, np.nan)
    for column, curve in zip(columns, curves, strict=True):
        residuals[column.rows.places, column.place] = curve.residuals
    frame = type(table)(residuals, table.index, table.columns)
    more = _unweighted(curves) if sigma is None else []
    draw = partial(draw_in_time, curves)
    return Fit.of(moving.names, estimate, sigma is not None, frame, draw, more)


class _Trials:
    """Simulations with numbers for orders, whose equalities are quick to write and to read."""

    def __init__(
        self, model: BlockData, unknowns: Unknowns, columns: list[Column], rtol: float | None
    ) -> None:
        self._model, self._unknowns, self._columns, self._rtol = model, unknowns, columns, rtol
        unknowns.take(unknowns.start)
        self._orders = [(d, d.operator.order) for d in varying_orders(model)]
        self._time, self._blank = adaptive_set(model), Checkpoint(model)
        self._points, self._checked = 0, unknowns.start

    def search(self) -> Any:
        data = np.concatenate([column.rows.values / column.sigma for column in self._columns])
        self._predicted(self._unknowns.start, False)
        axis = _system(self._model).axis
        times = np.unique(np.concatenate([real_times(column, axis) for column in self._columns]))
        # A delay takes the mesh with it, so its differences must stand above the mesh's error.
        step = np.clip(20 * (self._rtol or RTOL), 1e-6, 2e-3) * axis.length.value()
        spacing = np.median(np.diff(times, prepend=axis.start)) or axis.length.value()
        delays = self._unknowns.delays
        return search(self._unknowns, data, self._predicted, step * delays, spacing * delays)

    def _predicted(self, values: Floats, near: bool) -> Floats:
        """The mesh is checked once the unknowns have moved, and is chosen again for a new delay."""
        time, changes = self._time, np.abs(values - self._checked)
        moved = bool(changes[self._unknowns.delays].any())
        near = near or bool(self._points and not moved and (changes <= _NEAR * abs(values)).all())
        afresh = time is not None and not near and (moved or len(time) > _PILED * self._points)
        if afresh:
            self._blank.restore()
            self._points = 0  # If it fails, the next starts afresh too.
        self._unknowns.load(values)
        for definition, order in self._orders:
            take_order(definition, order.frozen())
        simulated(self._model, None, (), self._rtol, check=False, adaptive=not near)
        if not near and time is not None:
            self._points, self._checked = self._points or len(time), values
        found = zip(self._columns, _series(_system(self._model), self._columns), strict=True)
        return np.concatenate([series(times) / column.sigma for column, (series, times) in found])


def _system(model: BlockData) -> System:
    dynamic = DynamicModel(model)
    dynamic.required_systems()
    system = dynamic.horizon()
    assert system is not None  # It has been simulated.
    return system


def _series(system: System, columns: list[Column]) -> list[tuple[Any, Floats]]:
    """Return each column's interpolant, and its times."""
    reader, axis, known = Reader(system), system.axis, {t.name: t.members for t in system.shown}
    if odd := [repr(column.name) for column in columns if column.name not in known]:
        raise ValueError(
            f"the column {listing(odd)} names no trajectory. Use the names that to_dataframe "
            f"gives, such as {listing(known)}, and put the times in the index."
        )
    found = ((column, known[column.name]) for column in columns)
    return [
        (axis.series(reader.solved(c.name, members), reader.shape(members)), real_times(c, axis))
        for c, members in found
    ]


def _curves(model: BlockData, columns: list[Column]) -> list[Curve]:
    system, curves = _system(model), []
    axis = system.axis
    for column, (series, times) in zip(columns, _series(system, columns), strict=True):
        fractions, smooth = system.grid.outline(series, axis.length.value(), axis.start)
        at, values = axis.times((times - axis.start) / axis.length.value()), column.rows.values
        curves.append(
            Curve(column.name, at, values, values - series(times), axis.times(fractions), smooth)
        )
    return curves


def _unweighted(curves: list[Curve]) -> list[Finding]:
    sizes = {curve.name: float(np.sqrt(np.mean(curve.residuals**2))) for curve in curves}
    names = [pick(sizes, key=sizes.__getitem__) for pick in (max, min)]
    scale = max(np.abs(curve.readings).max() for curve in curves if curve.name == names[0])
    if sizes[names[0]] <= max(_UNEQUAL * sizes[names[1]], 10 * RTOL * scale):
        return []
    message = (
        f"its residuals are far larger than those of {names[1]}, but both count alike. Pass sigma= "
        "with each column's standard deviation."
    )
    return [finding("unweighted", "sigma", names[:1], message)]
