"""Fit a model to readings of its frequency response."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base import BlockData

from ...components._definition import definitions
from ...numerics._arrays import Complexes, Floats
from ...numerics.identification._least_squares import Estimate, Scale, spread
from ...numerics.identification._noise import MOST_REWEIGHTINGS, growth_of_noise
from ...pyomo_support._messages import prefixed
from ..response._response import checked_frequencies, reading
from ..response._small_signal import SmallSignal
from ._pictures import Curve, draw_in_frequency
from ._report import Fit, search
from ._sigma import as_numbers, checked_sigma
from ._unknowns import Unknowns

_NAME = "fit_response"
# Residuals below this share of the spectrum's variation are what the search left, and not noise.
_EXACT = 1e-6


def fit_response(
    model: BlockData,
    unknowns: Any,
    input: Any,
    output: Any,
    omega: Any,
    measured: Any,
    *,
    sigma: Any = None,
) -> Fit:
    """Fit a model to a measured frequency response, such as an impedance, and return the report.

    The unknowns are left at the estimates, with each Var fixed. The rest of the model is left as it
    was.

    Parameters
    ----------
    model, input, output
        As for `frequency_response`.
    unknowns
        As for `fit`.
    omega, measured
        Angular frequencies, and a complex reading for each. One that is NaN is skipped.
    sigma
        The standard deviation of each part: a number, or one for each frequency, such as a share
        of ``abs(measured)``. If it is complex, its real and imaginary parts are the standard
        deviations of those parts of the readings. Without it the noise is estimated from the
        residuals, and may grow with the magnitude of the response.
    """
    import pandas

    given = checked_frequencies(_NAME, omega)
    with prefixed(_NAME):
        moving = Unknowns(model, unknowns)
        values, deviations = _read(given, measured, sigma)
        kept = ~np.isnan(values)
        omega, readings = given[kept], values[kept]
        moving.check_count(2 * readings.size)
    take_start = partial(moving.take, moving.start)
    with reading(_NAME, model, input, output, take_start, moving.members) as instant:
        _check_across(model, instant.system.time, moving)
        signal = SmallSignal(instant)

        def response(point: Floats, at: Floats) -> Complexes:
            moving.load(point)
            return signal.linear()(at)

        at_readings = partial(response, at=omega)
        estimate, power = _search(moving, moving.start, at_readings, readings, deviations), 0.0
        if sigma is None:
            estimate, power = _reweighted(moving, estimate, at_readings, readings)
        dense = np.geomspace(omega.min(), omega.max(), 300)
        found, smooth = (response(estimate.values, at) for at in (omega, dense))
        name = "{1} over {0}".format(*instant.names)
    moving.take(estimate.values)
    values[kept] -= found
    residuals = pandas.Series(values, pandas.Index(given, name="omega"), name="residual")
    draw = partial(draw_in_frequency, Curve(name, omega, readings, readings - found, dense, smooth))
    noise = partial(_describe_noise, power) if sigma is None else None
    return Fit.of(moving, estimate, 2 * readings.size, noise, residuals, draw, [])


def _search(
    unknowns: Unknowns,
    start: Floats,
    response: Callable[[Floats], Complexes],
    readings: Complexes,
    deviations: Floats,
) -> Estimate:
    """Fit the real parts and then the imaginary parts, which have those standard deviations."""
    data = _parts(readings) / deviations
    of_real, of_imaginary = np.split(deviations, 2)
    variation = np.hypot(spread(readings.real, of_real), spread(readings.imag, of_imaginary))
    scale = Scale.of(data, float(variation))

    def predicted(values: Floats, is_difference: bool) -> Floats:
        return _parts(response(values)) / deviations

    return search(unknowns, start, data, predicted, lambda: scale)


def _reweighted(
    unknowns: Unknowns,
    estimate: Estimate,
    response: Callable[[Floats], Complexes],
    readings: Complexes,
) -> tuple[Estimate, float]:
    """Fit again if the noise grows as a power of the magnitude. Return that power too, or 0."""
    power = 0.0
    for _ in range(MOST_REWEIGHTINGS):
        fitted = response(estimate.values)
        residuals, magnitudes = _parts(readings - fitted), np.tile(np.abs(fitted), 2)
        is_exact = np.abs(residuals) <= _EXACT * np.minimum(magnitudes, np.std(readings))
        if is_exact.all() or not magnitudes.all() or residuals.size <= 2 * estimate.values.size:
            break
        likeliest, is_significant = growth_of_noise(residuals, magnitudes)
        if likeliest == power or not (power or is_significant):
            break
        power = likeliest
        estimate = _search(unknowns, estimate.values, response, readings, magnitudes**power)
    return estimate, power


def _describe_noise(power: float, deviation: float) -> str:
    growth = f" times the magnitude to the power {power:.2g}" if power else ""
    return f"deviation {deviation:.4g}{growth}"


def _parts(numbers: Complexes) -> Floats:
    return np.concatenate([numbers.real, numbers.imag])


def _read(omega: Floats, measured: Any, sigma: Any) -> tuple[Complexes, Floats]:
    """Return the readings, and the deviations of the `_parts` of those that are not NaN."""
    try:
        values = np.atleast_1d(np.array(measured, dtype=complex))
        deviations = np.broadcast_to(as_numbers(1.0 if sigma is None else sigma), omega.shape)
    except (TypeError, ValueError):
        values = np.zeros(0, complex)
    if values.shape != omega.shape or np.isinf(values).any():
        raise ValueError(
            f"measured and sigma do not suit {omega.size} frequencies. Pass a finite complex "
            "number or NaN for each, and for sigma a number or one for each."
        )
    deviations = deviations[~np.isnan(values)]
    if not np.iscomplexobj(deviations):
        return values, np.tile(checked_sigma(deviations), 2)
    checked_sigma(deviations.real, "the real part of sigma")
    checked_sigma(deviations.imag, "the imaginary part of sigma")
    return values, _parts(deviations)


def _check_across(model: BlockData, time: Any, unknowns: Unknowns) -> None:
    """The equalities along space are read once, with each Param as a number."""
    params = {id(member) for member in unknowns.members if not member.is_variable_type()}
    for definition in (d for d in definitions(model) if d.time is not time):
        for quantity in (q for q in definition.operator.arguments if id(q.source) in params):
            raise ValueError(f"the {quantity} of {definition.name} is a Param. Make it a Var.")
