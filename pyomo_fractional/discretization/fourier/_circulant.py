"""The formulations that need no auxiliary variables on Fourier nodes."""

from functools import partial
from typing import Any

from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import NumericValue

from ...pyomo_support._computed import Table, computed
from ...pyomo_support._walker import linear
from .._formulation import Formulation


class Dense(Formulation):
    """The circulant matrix itself: ``D[i] = sum over j of column[(i - j) % nodes] x[j]``."""

    def build(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        nodes = self.nodes
        if self.operator.constant:
            column = self.operator.column(nodes).tolist()
        else:
            table = Table(self.operator.values, partial(self.operator.column, nodes))
            column = [computed(block, "column", table, offset) for offset in range(nodes)]
        wrapped = column[::-1] * 2
        rows = [wrapped[nodes - 1 - i : 2 * nodes - 1 - i] for i in range(nodes)]
        return [[linear(row, trajectory) for row in rows] for trajectory in trajectories]


class Shift(Formulation):
    """A delay by a whole number of steps, which is one coefficient a row."""

    def build(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        steps = int(self.operator.column(self.nodes).argmax())
        return [[own[node - steps] for node in range(self.nodes)] for own in trajectories]
