"""Arithmetic on Pyomo's units, in which None stands for a model that does not use them."""

from typing import Any

from pyomo.core.expr import NumericValue
from pyomo.environ import Component


def member_units(component: Component) -> Any:
    """Return the units of a Var's members; a Reference has none."""
    return next(iter(component.values()), component).get_units()


def per(units: Any, other: Any) -> Any:
    """Return ``units / other``."""
    if other is None:
        return units
    return (1 if units is None else units) / other


def times(factor: Any, expression: NumericValue) -> Any:
    return expression if factor is None else factor * expression
