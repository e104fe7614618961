"""What the user's expressions contain: their variables, missing data, and what is not smooth."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

from pyomo.core import expr as nodes
from pyomo.core.base import VarData
from pyomo.core.base.component import ComponentData
from pyomo.core.expr import NumericValue, native_types
from pyomo.environ import value

from ._evaluation import value_or_nan
from ._extrema import EXTREMA, lead
from ._walker import nodes_in

_POLYNOMIAL = {
    nodes.SumExpression,
    nodes.LinearExpression,
    nodes.MonomialTermExpression,
    nodes.ProductExpression,
}


class Occurrence(NamedTuple):
    """A node of an expression, in the constraint or objective `owner`."""

    owner: ComponentData
    node: NumericValue


class Contents:
    """What some constraints and objectives contain.

    Attributes
    ----------
    variables
        Each variable, with the first component that uses it, by the variable's id.
    opaque
        Functions whose derivatives are not to be had, such as external ones.
    kinks
        Functions that are smooth except where `branch` changes.
    with_extrema
        The components that have a ``MaxExpression`` or a ``MinExpression``, by their ids.
    not_finite
        The components that have NaN, an infinity, or a Param or fixed Var with no value.
    misread
        The components that have an ``Expr_if`` whose condition is Python's False. Pyomo's writer
        takes that for true.
    """

    def __init__(self, components: Iterable[ComponentData]) -> None:
        self.variables: dict[int, tuple[VarData, ComponentData]] = {}
        self.opaque: list[Occurrence] = []
        self.kinks: list[Occurrence] = []
        self.with_extrema: dict[int, ComponentData] = {}
        self.not_finite: list[ComponentData] = []
        self.misread: list[ComponentData] = []
        for owner in components:
            data = []
            for node in nodes_in(owner.expr):
                if type(node) in _POLYNOMIAL:
                    continue
                if isinstance(node, EXTREMA):
                    self.with_extrema[id(owner)] = owner
                if type(node) in native_types or not node.is_potentially_variable():
                    data.append(node)
                elif node.is_variable_type():
                    self.variables.setdefault(id(node), (node, owner))
                    if node.fixed:
                        data.append(node)
                elif _is_opaque(node):
                    self.opaque.append(Occurrence(owner, node))
                elif isinstance(node, nodes.Expr_ifExpression) and node.args[0] is False:
                    self.misread.append(owner)
                elif _is_extremum(node) or branch(node) is not None:
                    self.kinks.append(Occurrence(owner, node))
            if not all(map(is_finite, data)):
                self.not_finite.append(owner)


def is_finite(given: Any) -> bool:
    """Whether a number, a Param, a Var or an expression has a finite value."""
    if type(given) not in native_types:
        given = value_or_nan(given)
    return isinstance(given, str) or (
        isinstance(given, (int, float, Real)) and math.isfinite(given)
    )


def branch(node: NumericValue) -> NumericValue | None:
    """Return what is 0, or changes its truth, at the kink of a function that has one."""
    if _is_extremum(node):
        return lead(node)
    if isinstance(node, nodes.Expr_ifExpression) or _function(node) in ("abs", "sqrt"):
        return node.args[0]
    if isinstance(node, nodes.PowExpression) and type(node.args[1]) is int:
        return None
    if isinstance(node, nodes.PowExpression) and nodes.is_fixed(node.args[1]):
        exponent = value(node.args[1], exception=False)
        return node.args[0] if exponent is not None and 0 < exponent < 1 else None
    return None


def _is_extremum(node: NumericValue) -> bool:
    return isinstance(node, EXTREMA) and node.nargs() > 1


def _is_opaque(node: NumericValue) -> bool:
    is_external = isinstance(node, nodes.ExternalFunctionExpression)
    return is_external or _function(node) in ("floor", "ceil")


def _function(node: NumericValue) -> str | None:
    return node.getname() if isinstance(node, nodes.UnaryFunctionExpression) else None
