"""Starting values for the variables that a derivative defines."""

from collections.abc import Iterable

import numpy as np

from ..discretization.fourier._ramp import ramp_image
from ..pyomo_support._values import rescalings, set_free_values, values_or_zero
from ._definition import Definition
from ._drift import drift_value
from .sets._axis import is_closed

_ROUNDING = 1e-9  # of a state, in a row with dozens of large coefficients, as a solver leaves it


def start_from_state(derivative: Definition) -> None:
    """Give what depends on the state the values that the state's own values imply."""
    if derivative.form is None:
        return
    form, on_mesh = derivative.form, derivative.operator.on_mesh
    targets = derivative.targets()[0 if derivative.follows_state else 1 :]
    for place, trajectory in enumerate(derivative.members(derivative.state)):
        if all(member.value is None for member in trajectory):
            continue
        values = values_or_zero(trajectory) / rescalings(trajectory)
        implied = list(form.implied(place, values))
        rates = form.apply(values)
        if drift := 0.0 if on_mesh else drift_value(derivative.drifts[place]):
            ramp = form.grid.fractions
            rates += drift * (ramp_image(derivative.operator, ramp) - form.apply(ramp))
        indices, rates = derivative.indices[place][derivative.rows], rates[derivative.rows]
        multipliers = form.multiplier_values()
        # A jump in a guess is a huge rate on a small element. It gets no more than on the widest.
        most = np.abs(rates * multipliers).max() / multipliers.max()
        if is_closed(derivative.time):
            twin = -1 if on_mesh else 0
            indices = [*indices, derivative.spare_index(place)]
            rates, multipliers = (np.append(own, own[twin]) for own in (rates, multipliers))
            rates[-1] += drift * derivative.operator.is_delay
        for component, factor in targets:
            members = [component[index] for index in indices]
            numbers = factor * rates * rescalings(members)
            if on_mesh:
                # On a small element that is mostly rounding, so a value that fits as well stays.
                rounding = _ROUNDING * np.abs(values).max() / multipliers
                given = np.array([member.value for member in members], dtype=float)
                fits = np.abs(given - numbers) <= np.abs(factor * rounding * rescalings(members))
                limits = np.abs(factor * most * rescalings(members))
                numbers = np.where(fits, given, np.clip(numbers, -limits, limits))
            implied.append((members, numbers))
        for variables, numbers in implied:
            set_free_values(variables, numbers)


def start_derivatives(definitions: Iterable[Definition]) -> None:
    for derivative in definitions:
        start_from_state(derivative)
