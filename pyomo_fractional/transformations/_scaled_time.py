"""Notice what scaled time spoils: a table in real time, or ``dx/ds == T * f`` below order 1."""

import math
import re
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData
from pyomo.core.expr import replace_expressions
from pyomo.environ import Constraint, Objective

from ..components._definition import Definition, definitions
from ..components.data._tabulated import tables_on
from ..components.sets._axis import ends_of, fills, span_of
from ..components.sets._trajectories import find_trajectories
from ..pyomo_support._evaluation import Probe, evaluate
from ..pyomo_support._hierarchy import is_enforced
from ..pyomo_support._messages import listing, warn_once
from ..pyomo_support._walker import parameters_in, variables_in

_DURATION = re.compile(r"t(_?(f|final|end|max))?|.*(time|horizon|duration|period).*", re.IGNORECASE)


def warn_of_scaled_time(model: BlockData) -> None:
    """Warn where the set has length 1, and a factor of the rate looks like a duration.

    A rate constant is such a factor too. So it must also be named like a duration, be passed as
    one, be in the objective, or multiply several states' equations.
    """
    fractional = [d for d in definitions(model) if d.declared and d.form and _is_fractional(d)]
    for time in ComponentSet(d.time for d in fractional):
        if not math.isclose(span_of(time) or 0.0, 1.0, rel_tol=1e-5):
            continue
        along = [definition for definition in fractional if definition.time is time]
        rates = ComponentSet(m for d in along for var in d.targets for m in var.values())
        timed = find_trajectories(model, time, Constraint)
        equations = [t.present[len(t.present) // 2] for t in timed]  # The ends may differ.
        equations = [
            c
            for c in filter(is_enforced, equations)
            if c.equality and any(v in rates for v in variables_in(c.expr))
        ]
        factors = [ComponentSet(_factors(equation, rates)) for equation in equations]
        objectives = model.component_data_objects(Objective, active=True)
        in_cost = ComponentSet(leaf for cost in objectives for leaf in _leaves(cost.expr))
        for factor in ComponentSet(factor for found in factors for factor in found):
            users = [c for c, found in zip(equations, factors, strict=True) if factor in found]
            period = along[0].operator.length
            if (
                _DURATION.fullmatch(factor.local_name)
                or factor is period.source
                or factor in in_cost
                or 1 < len(users) == len(equations)
            ):
                warn_once(
                    model,
                    ("scaled time", factor.local_name),
                    f"{listing(c.parent_component().name for c in users)}: the rate has the factor "
                    f"{factor.name}, as if '{time.name}' were time scaled by hand. That is right "
                    f"only at order 1, since {along[0].name} needs {factor.name}**order. If so, "
                    f"pass {period.name}={factor.name} to the derivative, and leave the factor "
                    "out.",
                )


def _is_fractional(definition: Definition) -> bool:
    order = definition.operator.order
    return definition.operator.differentiates and not (order.constant and order.value() == 1)


def _leaves(expression: Any) -> list[Any]:
    return [*variables_in(expression), *parameters_in(expression)]


def _factors(equation: ConstraintData, rates: ComponentSet) -> Iterator[Any]:
    """Yield each scalar that can be doubled together with the rates, to no effect."""
    lower, body, _ = equation.to_bounded_expression()
    residual, leaves, probe = body - lower, _leaves(equation.expr), Probe(1.0, moves_fixed=True)

    def at(factor: Any, multiple: float, rate: float) -> float:
        numbers = {id(v): probe(v) * rate for v in leaves if v in rates}
        numbers[id(factor)] = multiple
        return evaluate(replace_expressions(residual, numbers), probe)

    for factor in (leaf for leaf in leaves if not leaf.parent_component().is_indexed()):
        before, after, no_rate = at(factor, 1.0, 1), at(factor, 2.0, 2), at(factor, 1.0, 0)
        tolerance = 1e-6 * min(abs(no_rate), abs(before - no_rate))
        if min(abs(after - before), abs(after - 2 * before)) < tolerance:
            yield factor


def warn_of_scaled_tables(model: BlockData) -> None:
    """Warn of a table that seems to be in real time, on a set that is not."""
    lengths = {id(d.time): (d.time, d.operator.length) for d in definitions(model) if d.declared}
    for time, length in lengths.values():
        if length.constant and fills(time, length.value()):
            continue
        for param, table in tables_on(time, False):
            first, last = ends_of(time)
            if table.times[-1] > last + 1e-3 * (last - first):
                message = (
                    f"{param.name}: its rows go on to {table.times[-1]:g}, but it is read along "
                    f"'{time.name}', which ends at {last:g} although it stands for the {length}. "
                    "If the rows are in real time, scale them to the set."
                )
                warn_once(model, param.name, message)
