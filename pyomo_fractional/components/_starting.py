"""Starting values for the variables that a derivative defines."""

from __future__ import annotations

from ..spectral._matrices import apply_symbol
from ._derivative import Derivative
from ._evaluation import values_or_zero


def start_from_state(derivative: Derivative) -> None:
    """Give what depends on the state the values that the state's own values imply."""
    if derivative.form is None:
        return
    symbol = derivative.operator.symbol(derivative.form.nodes)
    targets = derivative.targets()[0 if derivative.follows_state else 1 :]
    for place, trajectory in enumerate(derivative.members(derivative.state)):
        if all(member.value is None for member in trajectory):
            continue
        values = values_or_zero(trajectory)
        derivative.form.start(place, values)
        rates = apply_symbol(symbol, values)
        for component, factor in targets:
            for index, rate in zip(
                derivative.indices[place], (factor * rates).tolist(), strict=True
            ):
                if not component[index].fixed:
                    component[index].set_value(rate, skip_validation=True)
