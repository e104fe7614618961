"""The algebra that stands for a derivative.

A formulation is given lists of variables, one list for each trajectory and one variable for each
node. It returns an expression for the derivative at each, and knows nothing of sets.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import Constraint, RangeSet, Var

from ..spectral._checks import Floats
from ._operator import Operator


class OwnBlock(ScalarBlock):
    """A Block whose contents this package wrote. Searches for the user's equations skip it."""


def linear(coefficients: Sequence[Any], variables: Sequence[VarData]) -> LinearExpression:
    """Return the sum of products, without the cost of operator overloading."""
    terms = zip(coefficients, variables, strict=True)
    return LinearExpression(list(map(MonomialTermExpression, terms)))


class Formulation:
    """The interface, and the auxiliary variables that some formulations need."""

    def __init__(self, operator: Operator, nodes: int) -> None:
        self.operator = operator
        self.nodes = nodes
        self.auxiliaries: list[list[VarData]] = []

    def build(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        """Return the derivative of each trajectory at each node, in the trajectories' `units`."""
        raise NotImplementedError

    def auxiliary_values(self, values: Floats) -> Floats:
        """Return the auxiliary variables that one trajectory's nodal values imply."""
        return np.empty(0)

    def start(self, trajectory: int, values: Floats) -> None:
        if self.auxiliaries:
            implied = self.auxiliary_values(values).tolist()
            for variable, number in zip(self.auxiliaries[trajectory], implied, strict=True):
                variable.set_value(number, skip_validation=True)

    def _declare(self, block: BlockData, trajectories: int, size: int, units: Any) -> None:
        """Add the Var ``aux``, with `size` members a trajectory, and the empty ``aux_eq``."""
        index = RangeSet(0, trajectories - 1), RangeSet(0, size - 1)
        block.aux = Var(*index, units=units)
        block.aux_eq = Constraint(block.aux.index_set())
        members = list(block.aux.values())
        self.auxiliaries = [
            members[trajectory * size : (trajectory + 1) * size]
            for trajectory in range(trajectories)
        ]

    def _define(self, block: BlockData, trajectory: int, expressions: Sequence[Any]) -> None:
        for place, expression in enumerate(expressions):
            block.aux_eq[trajectory, place] = self.auxiliaries[trajectory][place] == expression
