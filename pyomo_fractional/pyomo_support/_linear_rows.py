"""Read plain linear equalities directly.

A derivative's hold nearly all of a model's coefficients, in long flat sums. Writing those out as
text and parsing them again would take most of the time that checking needs.
"""

from typing import Any

from pyomo.core import expr as nodes
from pyomo.core.base import ConstraintData, ParamData, VarData
from pyomo.environ import value

from ._walker import terms_of


class LinearRows:
    """Equalities ``sum of coefficient * variable + constant == 0``, in flat lists."""

    def __init__(self) -> None:
        self.constraints: list[ConstraintData] = []
        self.lengths: list[int] = []
        self.constants: list[float] = []
        self.coefficients: list[Any] = []
        self.variables: list[VarData] = []

    def take(self, constraint: ConstraintData) -> bool:
        """Add a constraint and return True, if it has that form."""
        if type(constraint.expr) is not nodes.EqualityExpression:
            return False
        coefficients: list[float] = []
        variables: list[VarData] = []
        constant = 0.0
        for factor, term in terms_of(constraint.expr, _constant, _is_dot_product):
            if isinstance(term, VarData):
                coefficients.append(factor)
                variables.append(term)
            elif type(term) is nodes.LinearExpression:
                *monomials, last = term.args
                if type(last) is nodes.MonomialTermExpression:
                    monomials.append(last)
                else:
                    constant += factor * value(last)
                pairs = [monomial.args for monomial in monomials]
                try:
                    coefficients += [factor * float(number) for number, _ in pairs]
                except TypeError:  # Some are Params.
                    coefficients += [factor * value(number) for number, _ in pairs]
                variables += [variable for _, variable in pairs]
            elif isinstance(term, ParamData):
                constant += factor * value(term)
            else:
                return False
        self.constraints.append(constraint)
        self.lengths.append(len(variables))
        self.constants.append(constant)
        self.coefficients += coefficients
        self.variables += variables
        return True


def _constant(node: Any) -> float | None:
    return None if nodes.is_potentially_variable(node) else value(node)


def _is_dot_product(node: Any) -> bool:
    """A Param may follow it."""
    if type(node) is not nodes.LinearExpression or not node.nargs():
        return False
    products = node.args[:-1] if isinstance(node.args[-1], ParamData) else node.args
    return set(map(type, products)) == {nodes.MonomialTermExpression}
