"""Fit a model to readings of its frequency response."""

from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base import BlockData

from ...components._definition import definitions
from ...numerics._arrays import Complexes, Floats
from ...pyomo_support._messages import prefixed
from ..response._response import checked_frequencies, reading
from ..response._small_signal import SmallSignal
from ._pictures import Curve, draw_in_frequency
from ._readings import checked_sigma
from ._report import Fit, search
from ._unknowns import Unknowns

_NAME = "fit_response"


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

    Real and imaginary parts count alike. The unknowns are left at the estimates, and the rest of
    the model as it was.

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
        of ``abs(measured)``. Without it the errors use the residuals' own variance.
    """
    import pandas

    given = checked_frequencies(_NAME, omega)
    with prefixed(_NAME):
        moving, (values, weights) = Unknowns(model, unknowns), _read(given, measured, sigma)
        moving.check_count(2 * int((kept := ~np.isnan(values)).sum()))
    omega, readings, weights = given[kept], values[kept], weights[kept]
    with reading(_NAME, model, input, output, partial(moving.take, moving.start)) as instant:
        _check_across(model, instant.system.time, moving)
        signal = SmallSignal(instant, moving.members)

        def response(point: Floats, at: Floats) -> Complexes:
            moving.load(point)
            return signal.linear()(at)

        def predicted(point: Floats, near: bool) -> Floats:
            return _parts(response(point, omega) * weights)

        estimate = search(moving, _parts(readings * weights), predicted)
        dense = np.geomspace(omega.min(), omega.max(), 300)
        found, smooth = (response(estimate.values, at) for at in (omega, dense))
        name = "{1} over {0}".format(*instant.names)
    moving.release(moving.take(estimate.values))
    values[kept] -= found
    residuals = pandas.Series(values, pandas.Index(given, name="omega"), name="residual")
    draw = partial(draw_in_frequency, Curve(name, omega, readings, readings - found, dense, smooth))
    return Fit.of(moving.names, estimate, sigma is not None, residuals, draw, [])


def _parts(numbers: Complexes) -> Floats:
    return np.concatenate([numbers.real, numbers.imag])


def _read(omega: Floats, measured: Any, sigma: Any) -> tuple[Complexes, Floats]:
    try:
        values = np.atleast_1d(np.array(measured, dtype=complex))
        deviations = np.broadcast_to(np.array(1.0 if sigma is None else sigma, float), omega.shape)
    except (TypeError, ValueError):
        values = np.zeros(0, complex)
    if values.shape != omega.shape or np.isinf(values).any():
        raise ValueError(
            f"measured and sigma do not suit {omega.size} frequencies. Pass a finite complex "
            "number or NaN for each, and for sigma a real number or one for each."
        )
    checked_sigma(deviations[~np.isnan(values)])
    return values, 1 / np.where(np.isnan(values), 1.0, deviations)


def _check_across(model: BlockData, time: Any, unknowns: Unknowns) -> None:
    """The equalities along space are read once, with each Param as a number."""
    params = {id(member) for member in unknowns.members if not member.is_variable_type()}
    for definition in (d for d in definitions(model) if d.time is not time):
        for quantity in (q for q in definition.operator.arguments if id(q.source) in params):
            raise ValueError(f"the {quantity} of {definition.name} is a Param. Make it a Var.")
