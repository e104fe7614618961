"""One walk through the user's expressions: the variables in them, and what is not smooth."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pyomo.core import expr as nodes
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NumericValue, native_types
from pyomo.environ import value

from ..components._evaluation import value_or_nan
from ..formulations._leaves import PLAIN

_OPAQUE = (nodes.ExternalFunctionExpression, MaxExpression, MinExpression)


@dataclass(frozen=True, eq=False)
class Irregular:
    """A node of an expression, in the constraint or objective `owner`."""

    owner: ComponentData
    node: NumericValue


class Survey:
    """What some constraints and objectives contain.

    Attributes
    ----------
    variables
        Each variable, with the first component that uses it, by the variable's id.
    opaque
        Functions whose derivatives are not to be had.
    kinks
        Functions that are smooth except where `branch` changes.
    not_finite
        The components, by id, that have NaN, an infinity, or a Param or fixed Var with no value.
    """

    def __init__(self, components: Iterable[ComponentData]) -> None:
        self.variables: dict[int, tuple[VarData, ComponentData]] = {}
        self.opaque: list[Irregular] = []
        self.kinks: list[Irregular] = []
        self.not_finite: dict[int, ComponentData] = {}
        for component in components:
            self._walk(component)

    def _walk(self, owner: ComponentData) -> None:
        stack, seen = [owner.expr], set()
        while stack:
            node = stack.pop()
            if type(node) in PLAIN:
                stack += node.args
            elif type(node) in native_types or not node.is_potentially_variable():
                if not is_finite(node):
                    self.not_finite[id(owner)] = owner
            elif node.is_variable_type():
                self.variables.setdefault(id(node), (node, owner))
                if node.fixed and not is_finite(node):
                    self.not_finite[id(owner)] = owner
            elif id(node) not in seen:
                seen.add(id(node))
                stack += node.args
                if isinstance(node, _OPAQUE) or _function(node) in ("floor", "ceil"):
                    self.opaque.append(Irregular(owner, node))
                elif branch(node) is not None:
                    self.kinks.append(Irregular(owner, node))


def is_finite(given: Any) -> bool:
    """Whether a number, a Param, a Var, or each part of an expression has a finite value."""
    if type(given) not in native_types:
        if given.is_expression_type() and not all(map(is_finite, given.args)):
            return False
        given = value_or_nan(given)
    return isinstance(given, str) or (
        isinstance(given, (int, float, Real)) and math.isfinite(given)
    )


def branch(node: NumericValue) -> NumericValue | None:
    """Return what changes sign, or truth, at the kink of a function that has one."""
    if isinstance(node, nodes.Expr_ifExpression) or _function(node) in ("abs", "sqrt"):
        return node.args[0]
    if isinstance(node, nodes.PowExpression) and nodes.is_fixed(node.args[1]):
        exponent = value(node.args[1], exception=False)
        return node.args[0] if exponent is not None and 0 < exponent < 1 else None
    return None


def _function(node: NumericValue) -> str | None:
    return node.getname() if isinstance(node, nodes.UnaryFunctionExpression) else None
