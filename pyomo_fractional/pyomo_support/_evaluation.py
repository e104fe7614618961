"""Evaluate Pyomo expressions on NumPy arrays, without touching the model's values."""

import functools
import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as nodes
from pyomo.core.base import ConstraintData, VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.environ import value

from ..numerics._arrays import Floats
from ._values import present_value
from ._walker import DESCEND, terms_of, walk

Leaf = Callable[[VarData], Any]
ARITHMETIC: dict[type, Callable[..., Any]] = {
    nodes.SumExpression: lambda *terms: sum(terms),
    nodes.LinearExpression: lambda *terms: sum(terms),
    nodes.MonomialTermExpression: np.multiply,
    nodes.ProductExpression: np.multiply,
    nodes.DivisionExpression: np.divide,
    nodes.PowExpression: np.float_power,
    nodes.NegationExpression: np.negative,
    MaxExpression: lambda *arguments: functools.reduce(np.maximum, arguments),
    MinExpression: lambda *arguments: functools.reduce(np.minimum, arguments),
}
_NUMPY_NAMES = {f"a{name}{h}": f"arc{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")}


def evaluate(expression: Any, leaf: Leaf, known: dict[int, Any] | None = None) -> Any:
    """Return `expression` with each variable worth ``leaf(variable)``; NaN where it is undefined.

    `known` maps the ids of named expressions or of functions to values that stand for them.
    """
    named = dict(known or {})

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if type(node) in ARITHMETIC:
            return DESCEND
        if not hasattr(node, "is_potentially_variable"):
            return False, math.nan if node is None else node
        if not node.is_potentially_variable():
            return False, value_or_nan(node)
        if node.is_variable_type():
            return False, leaf(node)
        return id(node) not in named, named.get(id(node))

    def combine(node: Any, arguments: list[Any]) -> Any:
        if type(node) not in ARITHMETIC and node.is_named_expression_type():
            return named.setdefault(id(node), arguments[0] if arguments else math.nan)
        return operate(node, arguments)

    with np.errstate(all="ignore"):
        return walk(expression, before, combine)


def operate(node: Any, arguments: list[Any]) -> Any:
    """Apply a node's operation to numbers or to arrays."""
    return (ARITHMETIC.get(type(node)) or _operation(node))(*arguments)


def evaluated(members: list[Any]) -> Floats:
    """Return the values of variables, parameters or expressions, with NaN where they have none."""
    return np.array([evaluate(member, present_value) for member in members], dtype=float)


def excess(constraint: ConstraintData, leaf: Leaf, known: dict[int, Any] | None = None) -> Any:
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


def nearby(variable: VarData, step: float, draws: Any) -> Any:
    """Return trial values within `step` of a variable's value, for `draws` in (0, 1)."""
    centre = variable.value or 0.0
    lower, upper = variable.bounds
    if upper is not None and centre + step > upper:
        step = -step if lower is None else (lower + upper) / 2 - centre or (upper - lower) / 2
    return centre + step * draws


class Probe:
    """A leaf for `evaluate`: an arbitrary but repeatable value for each variable.

    It lies within `step` of the present one, or by default within a tenth of it. A fixed variable
    keeps its value, unless the probe `moves_fixed` ones.
    """

    def __init__(self, step: float | None = None, moves_fixed: bool = False, seed: int = 0) -> None:
        self._step, self._moves_fixed, self._random = step, moves_fixed, random.Random(seed)
        self._values = ComponentMap()

    def __call__(self, variable: VarData) -> float:
        if variable.fixed and not self._moves_fixed:
            return present_value(variable)
        if variable not in self._values:
            step = self._step or 0.1 * abs(variable.value or 1)
            self._values[variable] = nearby(variable, step, self._random.uniform(0.1, 0.9))
        return self._values[variable]


def largest_term(expression: Any, leaf: Leaf) -> Any:
    """Return the size of the largest term in a sum or a relation, which rounding is relative to."""
    sizes = (np.abs(evaluate(term, leaf)) for _, term in terms_of(expression, lambda node: None))
    return functools.reduce(np.fmax, sizes, 0.0)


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
