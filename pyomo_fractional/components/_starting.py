"""Starting values for the variables that a derivative defines."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..formulations._quantity import rescalings
from ..formulations._ramp import ramp_derivative
from ..spectral._matrices import apply_symbol
from ._axis import is_closed
from ._derivative import Derivative
from ._drift import drift_value
from ._evaluation import set_free_values, values_or_zero


def start_from_state(derivative: Derivative) -> None:
    """Give what depends on the state the values that the state's own values imply."""
    if derivative.form is None:
        return
    nodes, operator = derivative.form.nodes, derivative.operator
    symbol = operator.symbol(nodes)
    targets = derivative.targets()[0 if derivative.follows_state else 1 :]
    for place, trajectory in enumerate(derivative.members(derivative.state)):
        if all(member.value is None for member in trajectory):
            continue
        values = values_or_zero(trajectory) / rescalings(trajectory)
        implied = list(derivative.form.implied(place, values))
        rates = apply_symbol(symbol, values)
        if drift := drift_value(derivative.drifts[place]):
            ramp = np.arange(nodes) / nodes
            rates += drift * (ramp_derivative(operator) - apply_symbol(symbol, ramp))
        indices = derivative.indices[place]
        if is_closed(derivative.time):
            indices, rates = [*indices, derivative.end_index(place)], np.r_[rates, rates[0]]
        for component, factor in targets:
            members = [component[index] for index in indices]
            implied.append((members, factor * rates * rescalings(members)))
        for variables, numbers in implied:
            set_free_values(variables, numbers)


def start_derivatives(derivatives: Iterable[Derivative]) -> None:
    for derivative in derivatives:
        start_from_state(derivative)
