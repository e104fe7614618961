"""Are some data no numbers: NaN, infinity, or a Param or a fixed Var with no value?"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.environ import Objective, value

from ...model._dynamic_model import DynamicModel
from ...pyomo_support._contents import is_finite
from ...pyomo_support._evaluation import Probe, evaluate, excess
from ...pyomo_support._messages import ON_OVERFLOW, listing
from ...pyomo_support._walker import parameters_in, variables_in
from .._finding import Finding, finding


def check_data(dynamic: DynamicModel) -> Iterator[Finding]:
    contents = dynamic.contents
    states = [(v, d.block) for d in dynamic.definitions for v in d.state.values() if v.fixed]
    for variable, user in [*contents.variables.values(), *states]:
        if variable.fixed and variable.value is None:
            text = f"fixed, but with no value. Give it one, for {user.name}."
            yield finding("infeasible", "data", [variable.name], text)
        try:
            variable.bounds  # noqa: B018
        except ValueError as error:
            message = f"{user.name} uses {variable.name}, whose bounds must be numbers. {error}"
            yield Finding("infeasible", message, {"cause": "data", "components": [variable.name]})
    if contents.misread:
        text = (
            "the condition of its Expr_if is a plain False, as t > 3 gives, which Pyomo hands to a "
            "solver as true. Write Python's own `a if condition else b` there."
        )
        yield finding("infeasible", "data", (owner.name for owner in contents.misread), text)
    owners = []
    for owner in contents.not_finite:
        try:
            owners += [owner] if _is_undefined(owner) else []
        except OverflowError:
            yield finding("infeasible", "data", [owner.name], ON_OVERFLOW)
            break
    sources = listing(map(_described, _sources(owners[0]))) if owners else ""
    for variable, block in states:
        if not (owners or is_finite(variable)):
            owners, sources = [block], _described(variable)
    if owners:
        text = (
            f"some of the data are NaN, infinite or None{f' ({sources})' * bool(sources)}. Give "
            "them finite values, or leave those times out."
        )
        yield finding("infeasible", "data", (owner.name for owner in owners), text)


def undefined_start(dynamic: DynamicModel) -> str | None:
    """Describe a starting value from which no solver can start."""
    for variable, user in dynamic.contents.variables.values():
        if not (variable.fixed or variable.value is None or is_finite(variable)):
            return f"{user.name}: the start {_described(variable)}. Give it a finite one, or None."
    return None


def _is_undefined(owner: ComponentData) -> bool:
    """An infinity can be meant, as a limit that never binds or a divisor that removes a term."""

    if any(value(source, exception=False) is None for source in _sources(owner)):
        return True
    if owner.ctype is Objective:
        return not np.isfinite(evaluate(owner.expr, Probe(1.0)))
    try:
        return not (excess(owner, Probe(1.0)) < math.inf).all()
    except ValueError:  # Pyomo refuses such a limit.
        return True


def _sources(owner: ComponentData) -> Iterator[Any]:
    given = [*parameters_in(owner.expr), *variables_in(owner.expr)]
    return (leaf for leaf in given if leaf.is_fixed() and not is_finite(leaf))


def _described(component: Any) -> str:
    number = value(component, exception=False)
    return f"{component.name} {'has no value' if number is None else f'is {number}'}"
