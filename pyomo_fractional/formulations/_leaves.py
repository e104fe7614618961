"""The variables and parameters in an expression.

Pyomo's functions for these share one walker between all threads, and are slower on long sums.
"""

from __future__ import annotations

from typing import Any

from pyomo.core import expr as nodes
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import IdentifyMutableParamVisitor

PLAIN = frozenset(
    (
        nodes.SumExpression,
        nodes.LinearExpression,
        nodes.MonomialTermExpression,
        nodes.ProductExpression,
        nodes.NegationExpression,
    )
)


def variables_in(expression: Any) -> list[VarData]:
    """Return its variables, each once."""
    found, stack, seen = {}, [expression], set()
    while stack:
        node = stack.pop()
        if type(node) is nodes.MonomialTermExpression:
            node = node.args[1]
            found[id(node)] = node
        elif type(node) in PLAIN:
            stack += node.args[::-1]
        elif type(node) in native_types or not node.is_potentially_variable():
            continue
        elif node.is_variable_type():
            found[id(node)] = node
        elif id(node) not in seen:
            seen.add(id(node))
            stack += node.args[::-1]
    return list(found.values())


def free_variables_in(expression: Any) -> list[VarData]:
    return [variable for variable in variables_in(expression) if not variable.fixed]


def parameters_in(expression: Any) -> list[Any]:
    """Return its mutable parameters, each once."""
    return list(IdentifyMutableParamVisitor().walk_expression(expression))
