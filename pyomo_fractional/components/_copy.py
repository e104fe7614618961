"""A Var that equals another component, for an operator that needs a Var of its own."""

from typing import Any

from pyomo.core.base import BlockData, ScalarBlock
from pyomo.environ import Component, Constraint, Var
from pyomo.environ import units as pyomo_units

from ..pyomo_support._units import member_units


class Copy(ScalarBlock):
    """Its equalities count as the user's do, since they hold at each time."""

    def __init__(self, original: Component) -> None:
        super().__init__()
        self._originals = (original,)  # in a tuple, or Pyomo would try to adopt it
        self.var = Var(original.index_set(), units=_units(original))
        self.link_eq = Constraint(original.index_set(), rule=_link)

    @property
    def original(self) -> Component:
        return self._originals[0]


def _link(block: BlockData, *index: Any) -> Any:
    return block.var[index] == block.original[index]


def _units(component: Component) -> Any:
    if isinstance(component, Var):
        return member_units(component)
    units = pyomo_units.get_units(next(iter(component.values())))
    return None if str(units) == "dimensionless" else units
