"""Constraints and Blocks of this package that are active only while a condition holds."""

from collections.abc import Callable
from typing import Any

from pyomo.core.base import ConstraintData
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.environ import Constraint, Set


class Conditional:
    """Mixed into a Block or a constraint that is active only while ``condition()`` is true."""

    __slots__ = ()
    condition: Callable[[], bool]

    @property
    def active(self) -> bool:
        return super().active and self.condition()  # type: ignore[misc]

    def deactivate(self) -> None:
        # IDAES's `from_json` deactivates whatever it saw inactive, which would outlast the cause.
        if self.condition():
            super().deactivate()  # type: ignore[misc]


class ConditionalData(Conditional, ConstraintData):
    """A member of a `ConditionalConstraint`."""

    __slots__ = ("condition",)


class ConditionalConstraint(IndexedConstraint):
    """An indexed constraint whose members are `ConditionalData`."""

    _ComponentDataClass = ConditionalData

    def __init__(self) -> None:
        # A finite index, since tools such as pyomo.dae.flatten go through every one.
        super().__init__(Set(dimen=1))

    def put(self, index: Any, relation: Any, condition: Any) -> None:
        """Store `relation` at `index`, to hold whenever ``condition()`` is true."""
        self.index_set().add(index)
        Constraint.__setitem__(self, index, relation)
        self[index].condition = condition
