"""The active components of a model."""

from functools import cached_property
from typing import Any

from pyomo.core.base import BlockData, ConstraintData, ObjectiveData, VarData
from pyomo.core.base.component import ActiveComponent, ComponentData
from pyomo.environ import Block, Component, Constraint, Expression, Objective, SOSConstraint, Suffix

from ..components._definition import held_definitions
from ..components._mean import quadratures
from ..pyomo_support._contents import Contents
from ..pyomo_support._hierarchy import user_constraints
from ..pyomo_support._messages import describe, subject
from ..pyomo_support._program import NonlinearProgram
from ..pyomo_support._threads import import_scipy_in_turn
from ..transformations.periodicity._block import PeriodicityBlock


def require_model(block: Any) -> None:
    if not isinstance(block, BlockData):
        raise TypeError(f"the model is {describe(block)}. Pass a Pyomo model or Block.")
    if not block.is_constructed():
        raise ValueError(f"{subject(block)} is abstract. Call create_instance() first.")


class ActiveComponents:
    """Those of a model or a Block. Each kind is looked up once, when first needed."""

    def __init__(self, block: BlockData) -> None:
        require_model(block)
        import_scipy_in_turn()
        self.block = block
        self.blocks = list(block.block_data_objects(active=True))
        self.definitions = held_definitions(self.blocks)
        self.defined = [data for definition in self.definitions for data in definition.trajectories]
        self.objectives = self.members(Objective)
        self.objective: ObjectiveData = next(iter(self.objectives), None)

    def components(self, ctype: type | None) -> list[Component]:
        """Return the active components of a type, or of any type."""
        return [c for b in self.blocks for c in b.component_map(ctype, active=True).values()]

    def members(self, ctype: type) -> list[ComponentData]:
        """Return the active members of those components, each once."""
        found = {id(m): m for c in self.components(ctype) for m in c.values() if m.active}
        return list(found.values())

    @cached_property
    def constraints(self) -> list[ConstraintData]:
        """The constraints that this package did not write."""
        return list(user_constraints(self.blocks))

    @cached_property
    def contents(self) -> Contents:
        return Contents([*self.constraints, *self.objectives])

    def program(self) -> NonlinearProgram:
        """Return the active constraints and the objective on arrays, as they are now."""
        return NonlinearProgram(
            self.members(Constraint), self.objective, self.contents.opaque, self.integers
        )

    @cached_property
    def integers(self) -> list[VarData]:
        """The discrete variables that the solver must choose."""
        used = (variable for variable, _ in self.contents.variables.values())
        return [variable for variable in used if not (variable.fixed or variable.is_continuous())]

    @cached_property
    def special_sets(self) -> list[ComponentData]:
        """The members of SOSConstraints."""
        return self.members(SOSConstraint)

    @cached_property
    def not_algebra(self) -> list[Component]:
        """What restricts the model without being algebra, such as a Disjunction."""
        algebra = (Block, Constraint, Objective, Suffix, SOSConstraint)
        active = (c for c in self.components(None) if isinstance(c, ActiveComponent))
        return [component for component in active if component.ctype not in algebra]

    @cached_property
    def periodicity_blocks(self) -> list[PeriodicityBlock]:
        return [block for block in self.blocks if isinstance(block, PeriodicityBlock)]

    @cached_property
    def quadratures(self) -> list[Expression]:
        return quadratures(self.block.model())
