"""Find a copy of a table whose values happen to be equal at the old points.

Such a copy looks like a constant, which the new points would take over. A copy whose values differ
needs no search, since nothing that varies is taken over.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Param, value

from ...components._definition import definitions
from ...components.sets._calendar import dated_params
from ...pyomo_support._hierarchy import join_index, split_index
from ...pyomo_support._walker import parameters_in
from ..expansion._params import params_along
from ._points import Points


class Constant(NamedTuple):
    """A setting that is now the same at all times, with the objects it had at the old points."""

    name: str
    values: list[Any]
    has_units: bool = False  # Pyomo then converts a value anew for each member.


class TableReads:
    """The tables that something has read at every `old` point of a set that has no mesh yet.

    A table stores a member when it is first read, and replaces the values when it learns of a
    mesh. So this must be made before that.
    """

    def __init__(self, block: BlockData, time: SetData, old: list[float]) -> None:
        self._block = block
        self._reads: list[tuple[Param, list[float]]] = []
        for table in dated_params(time):
            if set(table.sparse_keys()).issuperset(old):
                values = [table[label].value for label in old]
                if len(set(values)) == 1:
                    self._reads.append((table, values))

    def refuse_copies(
        self, points: Points, constants: list[Constant], untimed: list[ComponentData]
    ) -> None:
        """Refuse any of the `constants`, or any Param, that stands for a table which varies.

        `untimed` has the constraints, objectives and Expressions that time does not index.
        """
        if not self._reads:
            return
        # This comes first, since the comparisons below read the tables.
        unused = [not self._is_used(table, points, untimed) for table, _ in self._reads]
        params = list(_constant_params(self._block, points))
        for (table, read), is_unused in zip(self._reads, unused, strict=True):
            copies = [c for c in constants if _is_copy(c, read) or _is_scaled_zero(c, read)]
            copies += [param for param in params if _is_copy(param, read)]
            if not copies and is_unused:
                copies = constants + params
            if copies and any(value(table[label]) != read[0] for label in points.new):
                raise ValueError(
                    f"{copies[0].name}: it seems to be copied from {table.name}, which was read at "
                    f"the points that '{points.time.name}' had before there was a mesh. The table "
                    f"is {read[0]:g} at those, but changes between them, and a copy would not. Use "
                    f"{table.name}[t] itself in a rule, as in a Constraint that equates the two. "
                    "If a constant is meant, set it from a plain number, and do not read the table."
                )

    def _is_used(self, table: Param, points: Points, untimed: list[ComponentData]) -> bool:
        """Whether a rule has read the table at the new points, or the model refers to it."""
        if not set(table.sparse_keys()).isdisjoint(points.new):
            return True
        if any(getattr(d, "original", None) is table for d in definitions(self._block, None)):
            return True
        params = (param for member in untimed for param in parameters_in(member.expr))
        return any(param.parent_component() is table for param in params)


def _is_copy(constant: Constant, read: list[float]) -> bool:
    """Whether it holds the same float objects as the table did. An equal literal does not."""
    pairs = zip(constant.values, read, strict=False)
    return all(copied is original for copied, original in pairs)


def _is_scaled_zero(constant: Constant, read: list[float]) -> bool:
    """Whether it is a table's zeros times a factor. A plain 0 is one object at every point."""
    first, *others = constant.values
    is_zero = read[0] == 0 and isinstance(first, float) and first == 0
    return is_zero and not constant.has_units and any(other is not first for other in others)


def _constant_params(block: BlockData, points: Points) -> Iterator[Constant]:
    """Yield each trajectory of a Param that stores one value at the old points, and keeps it."""
    for param, position in params_along(block, points.time):
        stored = set(param.sparse_keys())
        for rest in dict.fromkeys(split_index(index, position)[1] for index in param.sparse_keys()):
            old = [join_index(label, rest, position) for label in points.old]
            if not stored.issuperset(old):
                continue
            values = [value(param[index], exception=False) for index in old]
            new = (param[join_index(label, rest, position)] for label in points.new)
            if all(value(member, exception=False) == values[0] for member in new):
                yield Constant(param.name, values)
