"""The algebra that stands for a derivative.

A formulation is given lists of variables, one list for each trajectory and one variable for each
node. It returns an expression for the derivative at each, and knows nothing of sets.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.environ import Constraint, RangeSet, Var

from ..spectral._checks import Floats
from ..spectral._compression import Program, compress
from ..spectral._matrices import apply_symbol
from ._lines import OwnBlock
from ._live import Live, Table
from ._operator import Operator


def linear(coefficients: Sequence[Any], variables: Sequence[Any]) -> Any:
    """Return the sum of products, without the cost of operator overloading."""
    terms = zip(coefficients, variables, strict=True)
    return LinearExpression(list(map(MonomialTermExpression, terms)))


class Formulation:
    """The interface, and the auxiliary variables that some formulations need."""

    cutoff: Cutoff | None = None

    def __init__(self, operator: Operator, nodes: int) -> None:
        self.operator = operator
        self.nodes = nodes
        self.auxiliaries: list[list[Any]] = []

    def build(self, block: Any, lines: list[list[Any]], units: Any) -> list[list[Any]]:
        """Return the derivative of each line at each node, in the `units` of the lines."""
        raise NotImplementedError

    def auxiliary_values(self, values: Floats) -> Floats:
        """Return the auxiliary variables that one line's nodal values imply."""
        return np.empty(0)

    def start(self, line: int, values: Floats) -> None:
        if self.auxiliaries:
            implied = self.auxiliary_values(values).tolist()
            for variable, number in zip(self.auxiliaries[line], implied, strict=True):
                variable.set_value(number, skip_validation=True)

    def _declare(self, block: Any, lines: int, size: int, units: Any) -> None:
        """Add the Var ``aux``, with `size` members a line, and its empty Constraint ``aux_eq``."""
        index = RangeSet(0, lines - 1), RangeSet(0, size - 1)
        block.aux = Var(*index, units=units)
        block.aux_eq = Constraint(block.aux.index_set())
        members = list(block.aux.values())
        self.auxiliaries = [members[line * size : (line + 1) * size] for line in range(lines)]

    def _define(self, block: Any, line: int, expressions: Sequence[Any]) -> None:
        for place, expression in enumerate(expressions):
            block.aux_eq[line, place] = self.auxiliaries[line][place] == expression


class Dense(Formulation):
    """The circulant matrix itself: ``D[i] = sum over j of column[(i - j) % nodes] x[j]``."""

    def build(self, block: Any, lines: list[list[Any]], units: Any) -> list[list[Any]]:
        nodes = self.nodes
        if self.operator.constant:
            column = self.operator.column(nodes).tolist()
        else:
            table = Table(self.operator.values, partial(self.operator.column, nodes))
            column = [Live("column", table, offset) for offset in range(nodes)]
        wrapped = column[::-1] * 2
        rows = [wrapped[nodes - 1 - i : 2 * nodes - 1 - i] for i in range(nodes)]
        return [[linear(row, line) for row in rows] for line in lines]


class Compressed(Formulation):
    """The same map through nested low-rank bases, in a few hundred coefficients a node."""

    def __init__(
        self, operator: Operator, nodes: int, programs: list[Program] | None = None
    ) -> None:
        super().__init__(operator, nodes)
        self.program, *rest = programs or compress(nodes, *operator.values(), operator.quadrature)
        self.cutoff = Cutoff(Compressed(operator, nodes, rest)) if rest else None

    def build(self, block: Any, lines: list[list[Any]], units: Any) -> list[list[Any]]:
        size = self.program.auxiliaries
        if size:
            self._declare(block, len(lines), size, units)
        derivatives = []
        for place, line in enumerate(lines):
            pick = (line + self.auxiliaries[place] if size else line).__getitem__
            rows = [
                linear(coefficients, list(map(pick, columns)))
                for coefficients, columns in self.program.rows()
            ]
            self._define(block, place, rows[:size])
            derivatives.append(rows[size:])
        if self.cutoff is None:
            return derivatives
        corrections = self.cutoff.build(block, lines, units)
        return [
            [row + correction for row, correction in zip(*pair, strict=True)]
            for pair in zip(derivatives, corrections, strict=True)
        ]

    def auxiliary_values(self, values: Floats) -> Floats:
        return self.program.run(values)[: self.program.auxiliaries]

    def start(self, line: int, values: Floats) -> None:
        super().start(line, values)
        if self.cutoff is not None:
            self.cutoff.start(line, values)


class Cutoff(Formulation):
    """What a finite memory changes: variables of its own, defined in a Block of its own.

    It joins each time to one a memory length earlier, which is what makes a factorisation
    costly. Kept apart, it can be switched off and iterated on.
    """

    def __init__(self, inner: Compressed) -> None:
        super().__init__(inner.operator, inner.nodes)
        self.inner = inner
        self.symbol = inner.program.symbol
        self.block: Any = None

    def build(self, block: Any, lines: list[list[Any]], units: Any) -> list[list[Any]]:
        self.block = block.cutoff = OwnBlock()
        self.block.steps = OwnBlock()
        self._declare(self.block, len(lines), self.nodes, units)
        for place, rows in enumerate(self.inner.build(self.block.steps, lines, units)):
            self._define(self.block, place, rows)
        return self.auxiliaries

    def auxiliary_values(self, values: Floats) -> Floats:
        return apply_symbol(self.symbol, values)

    def start(self, line: int, values: Floats) -> None:
        super().start(line, values)
        self.inner.start(line, values)
