"""The plain numbers that the rule of a time-indexed Block puts on it, as functions of time."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

from pyomo.core.base import BlockData
from pyomo.core.expr import native_numeric_types
from pyomo.environ import Component, Expression, Param, Var

from ...pyomo_support._private import overwrite_value, stored_keys, stored_value
from ...pyomo_support._threads import quiet_pyomo
from ._kinds import BlockRule


class Cell(NamedTuple):
    """Where a number is kept: in a member of a `component`, or else in a plain attribute."""

    component: Component | None
    read: Callable[[], Any]
    write: Callable[[Any], None]


def cell_of(component: Component, index: Any) -> Cell:
    read = partial(stored_value, component, index)
    return Cell(component, read, partial(overwrite_value, component, index))


def cells_in(block: BlockData) -> dict[Hashable, Cell]:
    """Return those of a Block's attributes, Params, fixed Vars and Expressions that are numbers."""
    cells: dict[Hashable, Cell] = {}
    for name in vars(block):
        if not name.startswith("_"):
            cells[name] = Cell(None, partial(getattr, block, name), partial(setattr, block, name))
    for component in block.component_objects((Param, Var, Expression), descend_into=False):
        for index in [] if component.is_reference() else stored_keys(component):
            if component.ctype is not Var or component[index].fixed:
                cells[component.local_name, index] = cell_of(component, index)
    return {key: cell for key, cell in cells.items() if type(cell.read()) in native_numeric_types}


class BlockNumbers:
    """Those that a `rule` gives at any time, for the Blocks with the other indices `rest`."""

    def __init__(self, rule: BlockRule, rest: tuple[Any, ...]) -> None:
        self._rule, self._rest = rule, rest
        self._latest_time: Any = None
        self._latest: dict[Hashable, Any] = {}

    def index_at(self, time: Any) -> Any:
        return self._rule.index_at(time, self._rest)

    def number(self, key: Hashable, time: Any) -> Any:
        """Return the number under a key of `cells_in`. One run of the rule serves all the keys."""
        if time is not self._latest_time:
            with quiet_pyomo(), self._rule.trial(self.index_at(time)) as trial:
                self._latest = {name: cell.read() for name, cell in cells_in(trial).items()}
            self._latest_time = time
        return self._latest[key]
