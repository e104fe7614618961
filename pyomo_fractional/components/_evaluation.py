"""Evaluate Pyomo expressions on NumPy arrays, without touching the model's values."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import value

from ..spectral._checks import Floats

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    nodes.SumExpression: lambda *terms: sum(terms),
    nodes.LinearExpression: lambda *terms: sum(terms),
    nodes.MonomialTermExpression: np.multiply,
    nodes.ProductExpression: np.multiply,
    nodes.DivisionExpression: np.divide,
    nodes.PowExpression: np.float_power,
    nodes.NegationExpression: np.negative,
}
_ADDITIVE = (nodes.SumExpression, nodes.NegationExpression, nodes.RelationalExpression)
_NUMPY_NAMES = {f"a{name}{h}": f"arc{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")}


def evaluate(
    expression: NumericValue, leaf: Callable[[Any], Any], known: dict[int, Any] | None = None
) -> Any:
    """Return `expression` with each variable worth ``leaf(variable)``; NaN where it is undefined.

    `known` maps the ids of named expressions to values that stand for them.
    """
    named = {} if known is None else dict(known)

    def visit(node: Any) -> Any:
        if (operation := _ARITHMETIC.get(type(node))) is not None:
            return operation(*map(visit, node.args))
        if not hasattr(node, "is_potentially_variable"):
            return node
        if not node.is_potentially_variable():
            return value_or_nan(node)
        if node.is_variable_type():
            return leaf(node)
        if node.is_named_expression_type():
            if id(node) not in named:
                named[id(node)] = math.nan if node.expr is None else visit(node.expr)
            return named[id(node)]
        return _operation(node)(*map(visit, node.args))

    with np.errstate(all="ignore"):
        return visit(expression)


def excess(
    constraint: ConstraintData, leaf: Callable[[Any], Any], known: dict[int, Any] | None = None
) -> Any:
    """Return the body's excess over the upper bound, and the lower bound's over the body.

    The result has two rows, and a missing bound gives minus infinity. Both are zero for an
    equality that holds.
    """
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    level = np.atleast_1d(evaluate(body, leaf, known)).astype(float)
    missing = np.full(level.shape, -math.inf)
    return np.array(
        [missing if upper is None else level - upper, missing if lower is None else lower - level]
    )


def present_value(variable: VarData) -> float:
    return math.nan if variable.value is None else float(variable.value)


def values_or_zero(variables: list[VarData]) -> Floats:
    """Return the variables' values, with 0 where there is none, as a solver would start."""
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def set_free_values(variables: Sequence[VarData], numbers: Floats) -> None:
    for variable, number in zip(variables, numbers.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(number, skip_validation=True)


def nearby(variable: VarData, step: float, draws: Any) -> Any:
    """Return trial values within `step` of a variable's own, for `draws` in (0, 1)."""
    centre = variable.value or 0.0
    lower, upper = variable.bounds
    if upper is not None and centre + step > upper:
        step = -step if lower is None else (lower + upper) / 2 - centre or (upper - lower) / 2
    return centre + step * draws


def agree(first: Any, second: Any, tolerance: Any) -> bool:
    """Whether two evaluations match. Undefined values match each other."""
    with np.errstate(invalid="ignore"):
        return bool(np.all(np.isclose(first, second, rtol=0, atol=tolerance, equal_nan=True)))


def terms(expression: NumericValue) -> Iterator[NumericValue]:
    """Yield what an expression or a relation adds up, without signs."""
    if isinstance(expression, _ADDITIVE) or getattr(expression, "is_named_expression_type", bool)():
        for argument in expression.args:
            yield from terms(argument)
    elif expression is not None:
        yield expression


def largest(expressions: Iterable[NumericValue], leaf: Callable[[Any], Any]) -> Any:
    """Return the largest size among expressions, which rounding error is measured against."""
    return functools.reduce(np.fmax, (np.abs(evaluate(e, leaf)) for e in expressions), 0.0)


def value_or_nan(node: Any) -> Any:
    """Return the present value. Pyomo's `value` would log an error where there is none."""
    try:
        number = node()
    except (ArithmeticError, ValueError):
        return math.nan
    return math.nan if number is None else number


def _operation(node: Any) -> Callable[..., Any]:
    if isinstance(node, nodes.UnaryFunctionExpression):
        function = getattr(np, _NUMPY_NAMES.get(node.getname(), node.getname()), None)
        if function is not None:
            return function

    def at_one_point(*arguments: Any) -> float:
        plain = tuple(a.item() if isinstance(a, np.generic) else a for a in arguments)
        try:
            return float(value(node.create_node_with_local_data(plain)))
        except (ArithmeticError, ValueError):
            return math.nan

    return np.vectorize(at_one_point, otypes=[float])
