"""Refuse what scaled time spoils: a table in real time, two clocks, or ``dx/ds == T * f``."""

import math
import re
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData, ExpressionData, SetData
from pyomo.core.expr import replace_expressions
from pyomo.environ import Constraint, Objective, Var, value

from ..components._definition import Definition, definitions
from ..components.data._tabulated import tables_on
from ..components.sets._axis import ends_of, fills, implied_length, span_of
from ..components.sets._trajectories import find_trajectories
from ..discretization._schemes import is_waiting
from ..operators._quantity import Quantity
from ..pyomo_support._evaluation import Probe, evaluate, value_or_nan
from ..pyomo_support._hierarchy import is_enforced
from ..pyomo_support._messages import listing, warn_once
from ..pyomo_support._walker import nodes_in, parameters_in, terms_of, variables_in

_DURATION = re.compile(r"t(_?(f|final|end|max))?|.*(time|horizon|duration|period).*", re.IGNORECASE)
_ROUNDED_END = 1e-3  # as a share of the set: by so much, rounded times may overshoot its end


def check_time_scaled_by_hand(model: BlockData) -> None:
    """Refuse a duration as a factor of a fractional rate, on a set of length 1.

    A rate constant is such a factor too. So it counts as a duration only if it is named like one,
    is passed as one, or is a term of the objective. If it is merely somewhere in the objective, or
    multiplies several states' equations, it is more likely a rate constant, and gets a warning.
    """
    fractional = [d for d in definitions(model) if d.declared and _is_fractional(d)]
    for time in ComponentSet(d.time for d in fractional):
        if is_waiting(time) or not math.isclose(span_of(time) or 0.0, 1.0, rel_tol=1e-5):
            continue
        along = [definition for definition in fractional if definition.time is time]
        rates = ComponentSet(m for d in along for var in d.targets for m in var.values())
        timed = find_trajectories(model, time, Constraint)
        middles = (t.present[len(t.present) // 2] for t in timed)  # The ends may differ.
        equations = [
            c
            for c in filter(is_enforced, middles)
            if c.equality and any(v in rates for v in variables_in(c.expr))
        ]
        factors = [ComponentSet(_factors(equation, rates)) for equation in equations]
        for factor in ComponentSet(factor for found in factors for factor in found):
            users = [c for c, found in zip(equations, factors, strict=True) if factor in found]
            _report_factor(model, along[0], factor, users, 1 < len(users) == len(equations))


def _report_factor(
    model: BlockData,
    definition: Definition,
    factor: Any,
    users: list[ConstraintData],
    is_in_every_equation: bool,
) -> None:
    length, name = definition.operator.length, factor.name
    message = (
        f"{listing(c.parent_component().name for c in users)}: the rate has the factor {name}, as "
        f"if '{definition.time.name}' were time scaled by hand. That is right only at order 1, "
        f"since {definition.name} needs {name}**order. If so, pass {length.name}={name} to the "
        f"derivative, and leave the factor out. If it is a rate constant, say so by using "
        f"m.rate_constant = Expression(expr=m.{name}) in its place."
    )
    costs = [cost.expr for cost in model.component_data_objects(Objective, active=True)]
    is_cost = any(term is factor for cost in costs for _, term in terms_of(cost, _as_weight))
    if is_cost or factor is length.source or _DURATION.fullmatch(factor.local_name):
        raise ValueError(message)
    if is_in_every_equation or any(leaf is factor for cost in costs for leaf in _leaves(cost)):
        warn_once(model, ("scaled time", factor.local_name), message)


def _as_weight(node: Any) -> float | None:
    if isinstance(node, (int, float)):
        return node
    return None if node.is_potentially_variable() else value_or_nan(node)


def _is_fractional(definition: Definition) -> bool:
    if not definition.operator.differentiates:
        return False
    order = definition.operator.order
    return order.free or value(order.source, exception=False) != 1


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

    # An Expression that holds nothing but the scalar is how a user names a rate constant.
    constants = {id(n.expr) for n in nodes_in(equation.expr) if isinstance(n, ExpressionData)}
    for factor in leaves:
        if factor.parent_component().is_indexed() or id(factor) in constants:
            continue
        before, after, no_rate = at(factor, 1.0, 1), at(factor, 2.0, 2), at(factor, 1.0, 0)
        tolerance = 1e-6 * min(abs(no_rate), abs(before - no_rate))
        if min(abs(after - before), abs(after - 2 * before)) < tolerance:
            yield factor


def refuse_tables_in_real_time(model: BlockData) -> None:
    """Refuse a table whose rows go on past the end of a set that is not in real time."""
    lengths = {id(d.time): (d.time, d.operator.length) for d in definitions(model) if d.declared}
    for time, length in lengths.values():
        tables = tables_on(time, False)
        if not tables or _is_real_time(time, length):
            continue
        first, last = ends_of(time)
        for param, table in tables:
            if table.times[-1] > last + _ROUNDED_END * (last - first):
                raise ValueError(
                    f"{param.name}: its rows go on to {table.times[-1]:g}, but it is read along "
                    f"'{time.name}', which ends at {last:g} although it stands for the {length}. "
                    "If the rows are in real time, scale them to the set, or declare the set in "
                    "real time. Drop any rows that then lie past its end."
                )


def _is_real_time(time: SetData, length: Quantity) -> bool:
    """Whether a set is as long as what it stands for, and the solver cannot change that."""
    try:
        return not length.free and fills(time, length.value())
    except ValueError:  # The operator itself reports a length that it cannot take.
        return True


def _has_length(nodes: list[Any], length: Quantity, time: SetData) -> bool:
    """Whether an equation's nodes have the real length: its Param or Var, or else its number."""
    if not length.constant:
        return not set(map(id, _leaves(length.source))).isdisjoint(map(id, nodes))
    scale = length.value() / (span_of(time) or 1.0)
    numbers = [abs(node) for node in nodes if isinstance(node, (int, float))]
    return any(math.isclose(n, scale) or math.isclose(n, 1 / scale) for n in numbers)


def refuse_two_clocks(
    model: BlockData, time: SetData, ours: list[Definition], ordinary: list[Var]
) -> None:
    """Refuse DerivativeVars along a scaled set, once another one is replaced by one in real time.

    One may stay if it has equations, and each of them has the real length too, and so scales it.
    """
    span = implied_length(time)
    replacing = [definition for definition in ours if definition.replaced is not None]
    scaled = [d for d in replacing if span is not None and not span.same_as(d.operator.length)]
    if not (scaled and ordinary):
        return
    length = scaled[0].operator.length
    timed = find_trajectories(model, time, Constraint)
    equations = [nodes_in(t.present[len(t.present) // 2].expr) for t in timed]
    for rate in ordinary:
        members = set(map(id, rate.values()))
        users = [nodes for nodes in equations if not members.isdisjoint(map(id, nodes))]
        if not users or not all(_has_length(nodes, length, time) for nodes in users):
            raise ValueError(
                f"{scaled[0].replaced.name} is now a derivative in physical time, with {length}, "
                f"but {rate.name} still differentiates along '{time.name}' itself. Replace that "
                f"too, with order=1 and the same {length.name}."
            )
