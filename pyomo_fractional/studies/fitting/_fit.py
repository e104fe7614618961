"""Fit a model from a known state to readings in time."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import BlockData

from ...diagnostics._finding import Finding, faults, finding
from ...model._system import System
from ...model._tolerance import RTOL, checked_rtol
from ...numerics._arrays import Floats
from ...numerics.identification._least_squares import ROUNDING, Estimate
from ...numerics.identification._noise import MOST_REWEIGHTINGS, SETTLED, differ
from ...pyomo_support._checkpoint import undone_on_failure
from ...pyomo_support._messages import listing, prefixed
from ...pyomo_support._threads import Logger, held_warnings
from ...pyomo_support._values import restored_on_failure
from ...solvers._simulate import simulated
from ...solvers.interfaces._discovery import SolveError
from ._headers import trajectories_named
from ._outputs import with_variables
from ._pictures import Curve, draw_in_time
from ._predictions import Prediction, Predictions
from ._readings import Column, as_table, read_columns
from ._report import Fit
from ._trials import Setup, Trials
from ._unknowns import Unknowns

logger = Logger(__name__)

_UNEQUAL = 10  # a ratio of two trajectories' residuals that no chance explains
_LEAST_FREEDOM = 2  # degrees of freedom that it takes to estimate a trajectory's noise at all
_FOLLOWED = 0.1  # degrees of freedom left to readings that the fit follows, whatever their noise
_SLACK = 10  # An error within this many times the tolerance is that of the mesh.
_LEAST_RTOL = 1e-12  # The estimate of a mesh's error is lost in rounding below this.
_NEGLIGIBLE = 0.01  # a shift of the estimates, in standard errors


def fit(
    model: BlockData, unknowns: Any, readings: Any, *, sigma: Any = None, rtol: float | None = None
) -> Fit:
    """Fit a model from a known state to readings, by least squares, and return the report.

    The readings need not be at points of the set. The model is left solved at the estimates, and
    each unknown that is a Var is left fixed.

    Parameters
    ----------
    model
        A model that `simulate` can solve once the unknowns have values. Its objective is ignored.
    unknowns
        Vars, their single members and mutable Params: orders, delays, coefficients and initial
        values. They start from their values, and stay within their bounds. An order may cross 1 if
        it was declared above it, with its initial rate.
    readings
        A pandas DataFrame as `to_dataframe` gives, with any of its columns. Headers match despite
        case and spaces. Times and cells are read as a `TabulatedParam`'s are, but replicates at one
        time all count. Empty cells and the columns of inputs are skipped. So is a column that names
        nothing, with a warning.
    sigma
        The readings' standard deviation: a number, one for each column, or one for each cell.
        Without it, each trajectory's noise is estimated from its residuals.
    rtol
        As for `simulate`, but relative to a trajectory's range where that is far below its level.

    Raises
    ------
    ValueError
        If no column names a trajectory, a reading lies outside the horizon, or there are fewer
        readings than unknowns. The model is then as it was.
    SolveError
        If the model has no solution at the start, or breaks an inequality at the estimates.
    """
    rtol = checked_rtol("fit", rtol)
    with prefixed("fit"):
        moving, table = Unknowns(model, unknowns), as_table(readings)
        with restored_on_failure(model), undone_on_failure(model) as original:
            with held_warnings():
                trials = Trials(model, moving, rtol)
                columns, skipped = _read(table, sigma, trials)
            if skipped:
                logger.warning(
                    "fit: the column %s names no trajectory, so it is skipped. The model has %s.",
                    listing(map(repr, skipped), most=len(skipped)),
                    listing(trials.at_start.names),
                )
            with held_warnings():
                outputs = trials.resolve([column.name for column in columns])
                best = _best_attempt(trials, Setup(columns, rtol), has_sigma=sigma is not None)
            original.restore()
            moving.take(best.estimate.values)
            with with_variables(model, outputs):
                of_the_model = _simulate_at_estimates(model, moving, best.setup.rtol)
            predictions = Predictions(model)
            pairs = list(zip(best.setup.columns, best.setup.compare(predictions), strict=True))
            curves = [_curve(predictions.system, *pair) for pair in pairs]
    residuals = np.full(table.shape, np.nan)
    for column, prediction in pairs:
        residuals[column.rows.places, column.place] = prediction.residuals
    count = np.count_nonzero(~np.isnan(residuals))
    frame = type(table)(residuals, table.index, table.columns)
    more, noise = _after_jumps(pairs), None
    if sigma is None:
        if any((column.sigma != 1).any() for column in best.setup.columns):
            more += _unweighted(_noise_levels(best, rtol))
        noise = partial(_describe_noise, best.setup.columns)
    draw = partial(draw_in_time, curves)
    report = Fit.of(moving, best.estimate, int(count), noise, frame, draw, more)
    return replace(report, findings=report.findings + faults(of_the_model))


def _read(table: Any, sigma: Any, trials: Trials) -> tuple[list[Column], list[Any]]:
    """Return the columns that hold readings, and the headers that name no trajectory."""
    start, unknowns = trials.at_start, trials.unknowns
    names = trajectories_named(table, start.names, start.system.time.local_name)
    measured = {
        place: name
        for place, name in enumerate(names)
        if name is not None and not start.is_input(name, unknowns.members)
    }
    columns = read_columns(table, sigma, measured)
    unknowns.check_count(sum(column.rows.values.size for column in columns))
    return columns, [header for header, name in zip(table, names, strict=True) if name is None]


class _Attempt(NamedTuple):
    """The outcome of one search, with each column `compared` with the model at its estimate."""

    setup: Setup
    estimate: Estimate
    compared: list[Prediction]
    relative_span: float

    @property
    def misfit(self) -> float:
        """The root mean square of the weighted residuals."""
        return float(np.sqrt(np.mean(self.estimate.residuals**2)))


def _attempt(trials: Trials, setup: Setup, start: Floats) -> _Attempt:
    estimate = trials.search(setup, start)
    predictions = trials.simulate(estimate.values, setup.rtol)
    relative_span = predictions.least_relative_span([column.name for column in setup.columns])
    return _Attempt(setup, estimate, setup.compare(predictions), relative_span)


def _best_attempt(trials: Trials, setup: Setup, has_sigma: bool) -> _Attempt:
    """Search, and search again if the mesh was too coarse or the weights were wrong."""
    rtol = setup.rtol or RTOL
    best = _attempt(trials, setup, trials.unknowns.start)
    best = _on_a_mesh_for_the_range(trials, best, rtol)
    return best if has_sigma else _reweighted(trials, best, rtol)


def _on_a_mesh_for_the_range(trials: Trials, first: _Attempt, rtol: float) -> _Attempt:
    """Search again on finer meshes, if a trajectory's level has hidden the error of these.

    A simulation's tolerance is relative to the largest size of a trajectory, but the estimates
    depend on its error relative to its range.
    """
    tolerance = max(rtol * first.relative_span, _LEAST_RTOL)
    while trials.chooses_mesh and _SLACK * tolerance <= rtol:
        finer = replace(first.setup, rtol=tolerance)
        try:
            compared = finer.compare(trials.simulate(first.estimate.values, tolerance))
        except SolveError:  # A long table may leave no room for so many points.
            tolerance *= 100
            continue
        change = np.linalg.norm(finer.weighted(compared) - first.estimate.residuals)
        if change <= max(_SLACK * rtol * finer.variation(compared), _NEGLIGIBLE * first.misfit):
            return first
        return _attempt(trials, finer, trials.unknowns.start)
    return first


class _Noise(NamedTuple):
    """The noise in the readings of one trajectory, as its residuals show it.

    The `deviation` is no less than the accuracy of the model. It `is_exact` if it would be.
    """

    deviation: float
    freedom: float
    is_exact: bool


def _noise_levels(attempt: _Attempt, rtol: float | None) -> dict[str, _Noise]:
    """Return the noise of each measured trajectory, by its name."""
    columns, levels = attempt.setup.columns, {}
    names = np.concatenate([[column.name] * column.rows.values.size for column in columns])
    readings = np.concatenate([column.rows.values for column in columns])
    residuals = np.concatenate([prediction.residuals for prediction in attempt.compared])
    for column, prediction in zip(columns, attempt.compared, strict=True):
        own = (names == column.name) & ~np.isnan(residuals)
        if not own.any():
            continue
        # A reading that the fit follows closely says little about the noise.
        freedom = max(float(np.sum(1 - attempt.estimate.leverages[own])), ROUNDING)
        deviation = float(np.linalg.norm(residuals[own]) / np.sqrt(max(freedom, 1)))
        level = float(np.abs(readings[own]).max())
        accuracy = _SLACK * ((rtol or RTOL) * (prediction.span or level) + ROUNDING * level)
        if deviation or accuracy:
            levels[column.name] = _Noise(max(deviation, accuracy), freedom, deviation <= accuracy)
    return levels


def _are_unequal(levels: list[_Noise]) -> bool:
    """Whether the residuals rule out one size of noise for all the trajectories, or hide it."""
    if len(levels) < 2:
        return False
    deviations, freedoms, _ = np.array(levels).T
    # The residual of a lone reading may be small by chance. If the fit follows it, it is always so.
    is_telling = (freedoms >= _LEAST_FREEDOM) | (freedoms < _FOLLOWED)
    least = deviations[is_telling].min(initial=np.inf)
    return deviations.max() > _UNEQUAL * least or differ(deviations, freedoms)


def _reweighted(trials: Trials, attempt: _Attempt, rtol: float) -> _Attempt:
    """Weight each trajectory by its own noise, if the residuals show that those differ.

    With equal weights the estimates and their errors would depend on the units of the columns.
    """
    levels = _noise_levels(attempt, rtol)
    if not _are_unequal(list(levels.values())):
        return attempt
    for _ in range(MOST_REWEIGHTINGS):
        # A column that is 0 throughout, as is its trajectory, fits under any weight.
        weights = {name: noise.deviation for name, noise in levels.items()}
        columns = [
            column._replace(sigma=np.full(column.sigma.size, weights.get(column.name, 1.0)))
            for column in attempt.setup.columns
        ]
        attempt = _attempt(trials, replace(attempt.setup, columns=columns), attempt.estimate.values)
        levels = _noise_levels(attempt, rtol)
        changes = [noise.deviation / weights.get(name, 1.0) - 1 for name, noise in levels.items()]
        if np.abs(changes).max() <= SETTLED:
            break
    scarce = [name for name, noise in levels.items() if noise.freedom < _LEAST_FREEDOM]
    if scarce and not all(noise.is_exact for noise in levels.values()):
        raise ValueError(
            f"the columns' residuals differ in size, and {listing(scarce)} has too few readings to "
            "estimate its noise from. Pass sigma= with each column's standard deviation."
        )
    return attempt


def _describe_noise(columns: list[Column], deviation: float) -> str:
    """Describe the noise, given the `deviation` of the weighted residuals."""
    deviations = {column.name: deviation * column.sigma[0] for column in columns}
    if len(set(deviations.values())) == 1:
        return f"deviation {deviations[columns[0].name]:.4g}"
    return "deviation " + listing(f"{size:.4g} in {name}" for name, size in deviations.items())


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
    names = [column.name for column, prediction in found if prediction.is_after]
    message = "the readings at its jumps count as taken just after them, since that fits better."
    return [finding("after a jump", "after a jump", names, message)] if names else []


def _unweighted(levels: dict[str, _Noise]) -> list[Finding]:
    noisy = {name: noise.deviation for name, noise in levels.items() if not noise.is_exact}
    if not noisy:
        return []
    most = max(noisy, key=noisy.__getitem__)
    least = min(levels, key=lambda name: levels[name].deviation)
    if noisy[most] <= _UNEQUAL * levels[least].deviation:
        return []
    message = (
        f"its residuals are far larger than those of {least}, so each column is weighted by its "
        "own. If you know their standard deviations, pass them as sigma=."
    )
    return [finding("unweighted", "sigma", [most], message)]
