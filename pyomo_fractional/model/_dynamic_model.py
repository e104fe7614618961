"""One reading of a model, which a public function makes and passes down."""

from functools import cached_property

from pyomo.core.base import BlockData, ConstraintData, ObjectiveData, SetData, VarData
from pyomo.core.base.component import ComponentData
from pyomo.dae import ContinuousSet
from pyomo.environ import Component, Constraint, Expression, Objective, Set, SOSConstraint

from ..components._definition import held_definitions
from ..components._mean import quadratures
from ..components.sets._axis import is_mesh, is_periodic, is_radau, is_waiting
from ..pyomo_support._contents import Contents
from ..pyomo_support._hierarchy import user_constraints
from ..pyomo_support._messages import describe, listing, subject
from ..pyomo_support._program import NonlinearProgram
from ..pyomo_support._threads import import_scipy_in_turn
from ..transformations.periodicity._block import PeriodicityBlock
from ._system import System


class DynamicModel:
    """The active parts of a model or a Block. Each is looked up once, when first needed."""

    def __init__(self, block: BlockData) -> None:
        if not isinstance(block, BlockData):
            raise TypeError(f"the model is {describe(block)}. Pass a Pyomo model or Block.")
        if not block.is_constructed():
            raise ValueError(f"{subject(block)} is abstract. Call create_instance() first.")
        import_scipy_in_turn()
        self.block = block
        self.blocks = list(block.block_data_objects(active=True))
        self.definitions = held_definitions(self.blocks)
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
    def periodicity_blocks(self) -> list[PeriodicityBlock]:
        return [block for block in self.blocks if isinstance(block, PeriodicityBlock)]

    @cached_property
    def quadratures(self) -> list[Expression]:
        return quadratures(self.block.model())

    @cached_property
    def systems(self) -> list[System]:
        """A System for each time set in use, the periodic ones first."""
        for derivative in self.definitions:
            derivative.require_built()
        declared = self.block.model().component_objects((Set, ContinuousSet))
        times = [d.time for d in self.definitions] + [
            t for t in declared if is_periodic(t) or is_radau(t)
        ]
        systems = [System(self, time) for time in {id(t): t for t in times}.values()]
        systems.sort(key=lambda system: not system.periodic)
        return [system for system in systems if system.definitions or system.variables]

    @cached_property
    def trajectory_systems(self) -> list[System]:
        """Those, or else pyomo.dae's own sets. The members of a trajectory share a scale."""
        sets = [] if self.systems else self.block.model().component_objects(ContinuousSet)
        return self.systems or [System(self, time) for time in sets if not is_waiting(time)]

    def required_systems(self) -> list[System]:
        """Return the Systems. Where a caller needs one, a mesh from pyomo.dae alone serves too."""
        if not self.systems:
            self.systems = [s for s in self.trajectory_systems if is_mesh(s.time) and s.variables]
        if not self.systems:
            raise ValueError(
                f"{subject(self.block)} has no periodic time set. Index it by a PeriodicSet, add a "
                "PeriodicFractionalDerivativeVar, or apply 'fractional.fourier'. For a model that "
                "starts from a known state, add a CaputoDerivativeVar or apply 'fractional.radau'."
            )
        return self.systems

    def periodic_systems(self, caller: str) -> list[System]:
        """Return the Systems, or refuse a model with a horizon."""
        for system in self.required_systems():
            if not system.periodic:
                raise ValueError(
                    f"{caller} is for periodic models, but '{system.time.name}' is a horizon from "
                    "an initial state. Use solve and diagnose, from several starts if need be."
                )
        return self.systems

    def one_system(self, wrt: SetData | None = None) -> System:
        """Return the only System, or the one along `wrt`."""
        chosen = [s for s in self.required_systems() if wrt is None or s.time is wrt]
        if len(chosen) != 1:
            raise ValueError(
                f"{subject(self.block)} has the time sets "
                f"{listing(s.time.name for s in self.systems)}, but wrt is {describe(wrt)}. "
                "Name one of them with wrt=."
            )
        return chosen[0]
