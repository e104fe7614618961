"""The formulation for a few hundred nodes."""

from __future__ import annotations

from functools import partial
from typing import Any

from ._computed import Live, Table
from ._formulation import Formulation, linear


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
