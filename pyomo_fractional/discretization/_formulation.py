"""The algebra that stands for a derivative.

A formulation is given lists of variables, one list for each trajectory and one variable for each
node. It returns an expression for the derivative at each node that has a weight, and knows nothing
of sets.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.expr import NumericValue
from pyomo.environ import Constraint, Expression, RangeSet, Var

from ..numerics._arrays import Flags, Floats
from ..numerics._grid import Grid
from ..numerics.fourier._matrices import apply_symbol
from ..operators._operator import Operator
from ..pyomo_support._computed import Table, computed
from ..pyomo_support._values import rescalings


def chebyshev_basis(block: BlockData, name: str, argument: Any, terms: int) -> list[Any]:
    """Return T_0 to T_(terms - 1), by doubling, which keeps each expression tree shallow."""
    if terms == 1:
        return [1]
    basis = Expression(range(1, terms))
    block.add_component(f"{name}_basis", basis)
    basis[1] = argument
    for degree in range(2, terms):
        half = degree // 2
        if degree % 2:
            basis[degree] = 2 * basis[half] * basis[half + 1] - basis[1]
        else:
            basis[degree] = 2 * basis[half] ** 2 - 1
    return [1, *basis.values()]


class Formulation:
    """The interface, with what suits Fourier nodes, and the auxiliary variables that some need."""

    def __init__(self, operator: Operator, grid: Grid) -> None:
        self.operator = operator
        self.grid = grid
        self.nodes = grid.size
        self.auxiliaries: list[list[VarData]] = []
        self.definitions: list[list[ConstraintData]] = []  # the equality of each auxiliary

    def build(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        """Return the derivative of each trajectory at each node, in the trajectories' `units`."""
        raise NotImplementedError

    def multipliers(self, block: BlockData) -> list[Any]:
        """Return what `build` has multiplied the derivative by in each row. None stands for 1."""
        return [None] * self.nodes

    def multiplier_values(self) -> Floats:
        return np.ones(self.nodes)

    def apply(self, values: Floats) -> Floats:
        """Return the present derivative of nodal values; NaN at a node that has no row."""
        return apply_symbol(self.operator.symbol(self.nodes), values)

    def gain(self) -> float:
        """Return the size of the derivative of the slowest swing of size 1."""
        return float(abs(self.operator.symbol(self.nodes)[1]))

    def response(self, block: BlockData, values: Floats) -> list[Any]:
        """Return the derivative of given nodal values. It follows an operator that can change."""
        if self.operator.constant:
            return self.apply(values).tolist()
        table = Table(self.operator.values, partial(self.apply, values))
        return [computed(block, "response", table, node) for node in range(self.nodes)]

    def auxiliary_values(self, values: Floats) -> Floats:
        """Return the auxiliary variables that one trajectory's nodal values imply."""
        return np.empty(0)

    def rate_like(self) -> Flags:
        """Say which auxiliaries have the units of the derivative. The rest have the state's."""
        return np.zeros(len(self.auxiliaries[0]), dtype=bool)

    def parts(self) -> list[Formulation]:
        """Return the formulations inside this one that have auxiliaries, itself included."""
        return [self] if self.auxiliaries else []

    def implied(self, trajectory: int, values: Floats) -> Iterator[tuple[list[VarData], Floats]]:
        """Yield each part's auxiliaries, with the values that the state's `values` imply."""
        for part in self.parts():
            variables = part.auxiliaries[trajectory]
            yield variables, part.auxiliary_values(values) * rescalings(variables)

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
        self.definitions.append([block.aux_eq[trajectory, p] for p in range(len(expressions))])
