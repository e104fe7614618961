"""Data that are no numbers: NaN, infinity, or a Param or a fixed Var with no value."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core.base import VarData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Objective, value

from ...model._dynamic_model import DynamicModel
from ...pyomo_support._contents import is_finite
from ...pyomo_support._evaluation import evaluate, excess, nearby
from ...pyomo_support._messages import listing
from ...pyomo_support._values import present_value
from ...pyomo_support._walker import parameters_in, variables_in


def missing_data(view: DynamicModel) -> str | None:
    """Describe the constraints, objectives and bounds that their data leave undefined."""
    contents = view.contents
    states = [(v, d.block) for d in view.definitions for v in d.state.values() if v.fixed]
    for variable, user in [*contents.variables.values(), *states]:
        if variable.fixed and variable.value is None:
            return f"{variable.name}: fixed, but with no value. Give it one, for {user.name}."
        try:
            variable.bounds  # noqa: B018
        except ValueError as error:
            return f"{user.name} uses {variable.name}, whose bounds must be numbers. {error}"
    owners = [owner for owner in contents.not_finite if _is_undefined(owner)]
    sources = listing(map(_described, _sources(owners[0]))) if owners else ""
    for variable, block in states:
        if not (owners or is_finite(variable)):
            owners, sources = [block], _described(variable)
    if not owners:
        return None
    return (
        f"{listing((owner.name for owner in owners), 3)}: some of the data are NaN, infinite or "
        f"None{f' ({sources})' * bool(sources)}. Give them finite values, or leave those times out."
    )


def undefined_start(view: DynamicModel) -> str | None:
    """Describe a starting value from which no solver can start."""
    for variable, user in view.contents.variables.values():
        if not (variable.fixed or variable.value is None or is_finite(variable)):
            return f"{user.name}: the start {_described(variable)}. Give it a finite one, or None."
    return None


def _is_undefined(owner: ComponentData) -> bool:
    """An infinity can be meant, as a limit that never binds or a divisor that removes a term."""

    def leaf(variable: VarData) -> float:
        return present_value(variable) if variable.fixed else nearby(variable, 1.0, 0.5)

    if any(value(own, exception=False) is None for own in _sources(owner)):
        return True
    if owner.ctype is Objective:
        return not np.isfinite(evaluate(owner.expr, leaf))
    try:
        return not (excess(owner, leaf) < math.inf).all()
    except ValueError:  # Pyomo refuses such a limit.
        return True


def _sources(owner: ComponentData) -> Iterator[Any]:
    given = [*parameters_in(owner.expr), *variables_in(owner.expr)]
    return (own for own in given if own.is_fixed() and not is_finite(own))


def _described(component: Any) -> str:
    number = value(component, exception=False)
    return f"{component.name} {'has no value' if number is None else f'is {number}'}"
