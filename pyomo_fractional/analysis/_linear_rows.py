"""Read plain linear equalities directly.

A derivative's hold nearly all of a model's coefficients, in long flat sums. Writing those out as
text and parsing them again would take most of the time that checking needs.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from pyomo.core import expr as nodes
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import value

_MONOMIALS = {nodes.MonomialTermExpression}


class LinearRows:
    """Equalities ``sum of coefficient * variable == 0``, with their entries in flat lists."""

    def __init__(self) -> None:
        self.constraints: list[ConstraintData] = []
        self.lengths: list[int] = []
        self.coefficients: list[Any] = []
        self.variables: list[VarData] = []

    def take(self, constraint: ConstraintData) -> bool:
        """Add a constraint and return True, if it has that form."""
        start, relation = len(self.variables), constraint.expr
        taken = type(relation) is nodes.EqualityExpression and all(
            map(self._add, relation.args, (1.0, -1.0))
        )
        if taken:
            self.constraints.append(constraint)
            self.lengths.append(len(self.variables) - start)
        else:
            del self.coefficients[start:], self.variables[start:]
        return taken

    def _add(self, term: NumericValue, factor: float) -> bool:
        kind = type(term)
        if kind is nodes.LinearExpression and set(map(type, term.args)) == _MONOMIALS:
            with suppress(TypeError):  # unless each coefficient is a plain number
                pairs = [own.args for own in term.args]
                numbers = [factor * float(number) for number, _ in pairs]
                self.coefficients += numbers
                self.variables += [variable for _, variable in pairs]
                return True
        if kind in (nodes.LinearExpression, nodes.SumExpression):
            return all(self._add(own, factor) for own in term.args)
        if kind in (nodes.MonomialTermExpression, nodes.ProductExpression):
            number, rest = term.args
            return not nodes.is_potentially_variable(number) and self._add(
                rest, factor * value(number)
            )
        if not isinstance(term, VarData):
            return False
        self.coefficients.append(factor)
        self.variables.append(term)
        return True
