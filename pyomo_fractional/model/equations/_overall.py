"""Expressions that belong to no one instant, such as an objective or a phase condition."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, VarData

from ...numerics._algebra import Algebra, Folded
from ...numerics._arrays import Floats, Indices
from ...pyomo_support._folding import Folder, Folding, leaf
from ...pyomo_support._values import present_value, rescaling
from ._symbols import Symbols


class OverallFunctions:
    """The bodies of constraints or objectives, as functions of every column at every node.

    A constraint's body is in its declared units. Each mean and Integral is
    written out, unless `sums_are_columns`.

    Attributes
    ----------
    algebra
        Its columns are those of `flattened`.
    """

    def __init__(
        self, symbols: Symbols, components: Sequence[Any], sums_are_columns: bool = False
    ) -> None:
        self._count = symbols.system.nodes - symbols.system.weighted.start
        folder = _OverallFolder(symbols, self._count, sums_are_columns)
        rows = [_folded(component, folder) for component in components]
        self.algebra = Algebra.of(rows, np.array([k for row in rows for k in row.leaves], np.intp))

    def flattened(self, table: Floats) -> Floats:
        """Return the point for a table with a row for each weighted node, or one row for all."""
        return np.broadcast_to(table, (self._count, table.shape[-1])).T.ravel()

    def columns_and_nodes(self, places: Indices) -> tuple[Indices, Indices]:
        """Return the column and the weighted node of places in a point. A parameter's node is 0."""
        return places // self._count, places % self._count


def _folded(component: Any, folder: Folder) -> Folded:
    if not isinstance(component, ConstraintData):
        return folder.fold(component.expr)
    return folder.fold_difference(component.body, 0.0, 1 / rescaling(component))


class _OverallFolder(Folder):
    reads_flat_sums = False

    def __init__(self, symbols: Symbols, count: int, sums_are_columns: bool) -> None:
        super().__init__()
        self._symbols, self._count, self._sums_are_columns = symbols, count, sums_are_columns

    def variable(self, variable: VarData) -> Folding:
        if id(variable) in self._symbols.constants:
            return present_value(variable)
        first = self._symbols.system.weighted.start
        subject, node = self._symbols.system.places.get(id(variable), (variable, first))
        place = self._symbols.column(subject) * self._count + (node - first) % self._count
        return leaf(place, rescaling(variable))

    def named(self, expression: Any) -> Folding | None:
        if self._sums_are_columns and id(expression) in self._symbols.sums:
            return leaf(self._symbols.column(expression) * self._count)
        return None
