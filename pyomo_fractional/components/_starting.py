"""Starting values for the variables that a derivative defines."""

from __future__ import annotations

from collections.abc import Iterable

from ..formulations._quantity import rescalings
from ..spectral._matrices import apply_symbol
from ._derivative import Derivative
from ._evaluation import set_free_values, values_or_zero


def start_from_state(derivative: Derivative) -> None:
    """Give what depends on the state the values that the state's own values imply."""
    if derivative.form is None:
        return
    symbol = derivative.operator.symbol(derivative.form.nodes)
    targets = derivative.targets()[0 if derivative.follows_state else 1 :]
    for place, trajectory in enumerate(derivative.members(derivative.state)):
        if all(member.value is None for member in trajectory):
            continue
        values = values_or_zero(trajectory) / rescalings(trajectory)
        implied = list(derivative.form.implied(place, values))
        for component, factor in targets:
            members = [component[index] for index in derivative.indices[place]]
            implied.append((members, factor * apply_symbol(symbol, values) * rescalings(members)))
        for variables, numbers in implied:
            set_free_values(variables, numbers)


def start_derivatives(derivatives: Iterable[Derivative]) -> None:
    for derivative in derivatives:
        start_from_state(derivative)
