"""Solve a horizon's equalities one element after another."""

from collections.abc import Iterator
from contextlib import suppress

from pyomo.core.base import ConstraintData, VarData
from pyomo.environ import Constraint
from pyomo.util.subsystems import TemporarySubsystemManager

from ...model._dynamic_model import DynamicModel
from ...model._horizon import Horizon
from ...model._linearisation import Linearisation
from ...pyomo_support._folding import Unreadable
from ..interfaces._discovery import SolveError
from ._fallback import Fallback, SolveStep
from ._given_mesh import MeshStepper, SteppedPart
from ._schedule import START, Step, schedule


class March:
    """Iterating over it solves the start and then each element. It raises if a variable is free.

    The equations are stepped on arrays if they are square at each instant. The `Fallback` takes the
    start, the other equalities, and any element on which that fails, with ``solve(block)`` as its
    last resort. With `solver_first`, it takes everything. If `warm`, the model's values are the
    first guess, and stay where they are a solution.
    """

    def __init__(
        self,
        dynamic: DynamicModel,
        system: Horizon,
        solve: SolveStep,
        solver_first: bool = False,
        warm: bool = False,
    ) -> None:
        self._system, self._warm = system, warm
        self._fallback = Fallback(system, solve, solver_first, warm)
        equalities = list(filter(_is_equality, system.active.members(Constraint)))
        plan = None
        if not (solver_first or system.active.contents.opaque):
            with suppress(Unreadable, SolveError):  # The whole schedule has the better message.
                plan = _plan_on_arrays(dynamic, system, equalities)
        self._part = None if plan is None else plan[0]
        self._steps = schedule(system, equalities) if plan is None else plan[1]

    def __len__(self) -> int:
        on_arrays = 0 if self._part is None else self._system.mesh.widths.size
        return on_arrays + sum(step.element != START for step in self._steps)

    def __iter__(self) -> Iterator[None]:
        self.start()
        if self._part is not None:
            yield from self._on_arrays(self._part)
        for step in self._steps:
            if step.element != START:
                self._fallback.take(step)
                yield

    def start(self) -> None:
        """Load consistent values at the first point."""
        if self._steps and self._steps[0].element == START:
            self._fallback.take(self._steps[0])

    def _on_arrays(self, part: SteppedPart) -> Iterator[None]:
        stepper = MeshStepper(part, self._warm)
        for element in range(self._system.mesh.widths.size):
            if not stepper.take(element, self._fallback.past_bounds):
                stepper.load()
                self._fallback.take(part.step(element))
                stepper.read(element)
            yield
        stepper.load()


def _plan_on_arrays(
    dynamic: DynamicModel, system: Horizon, equalities: list[ConstraintData]
) -> tuple[SteppedPart, list[Step]] | None:
    """Return the part for the arrays and the steps of the rest, if the part can come first."""
    part = SteppedPart(system, dynamic.equations(system), set(map(id, equalities)))
    if not part.is_square:
        return None
    taken = set(map(id, part.equalities()))
    steps = schedule(system, [c for c in equalities if id(c) not in taken], part.determined())
    at_start = {id(v) for step in steps if step.element == START for v in step.unknowns}
    return (part, steps) if at_start.issuperset(map(id, part.prerequisites())) else None


def _is_equality(constraint: ConstraintData) -> bool:
    return constraint.equality or (constraint.has_lb() and constraint.lb == constraint.ub)


def final_values_freed(system: Horizon) -> TemporarySubsystemManager:
    """Let the states go where they will, for a while, although they are fixed later on."""
    return TemporarySubsystemManager(to_unfix=system.final_values(), to_reset=system.final_values())


def held_for_a_start(point: Linearisation, system: Horizon) -> list[VarData]:
    """Return whatever the equations leave to choose."""
    chosen: list[VarData] = [t.members[0] for t in system.lacking]
    if point.program.equality.sum() < point.x.size:
        free = [t for t in point.roles(system).inputs() if t not in system.rates]
        chosen += [member for trajectory in free for member in trajectory.members]
    if system.objective is not None or system.final_values() or system.conditions()[1]:
        chosen += filter(point.dynamic.is_parameter, point.program.variables)
    return chosen
