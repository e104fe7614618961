"""Which of the user's constraints the periodicity constraints imply. It is decided by structure."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo.core.base import ConstraintData, VarData
from pyomo.core.base.component import ComponentData

from ...components.sets._trajectories import Trajectory
from ...pyomo_support._normal_form import NormalForms
from ...pyomo_support._walker import variables_in
from ._end_points import EndPoints


@dataclass(eq=False)
class Implication:
    """That `constraint` repeats `original`, or with none always holds, given these `ends`.

    Calling it says whether that is so now. The constraints `like` them show the size of the data.
    """

    constraint: ConstraintData
    original: ConstraintData | None
    ends: list[EndPoints]
    like: Sequence[ConstraintData] = ()

    def __call__(self) -> bool:
        return (self.original is None or self.original.active) and self.holds(present=True)

    def holds(self, present: bool) -> bool:
        """Whether it does at the `present` values of Params and fixed drifts, or else at any."""
        if self.original is None:
            return self.constraint.equality and self.misses(present) == [0.0]
        return self._forms(present).same(self.constraint, self.original, self.like)

    def misses(self, present: bool) -> list[float | None]:
        """Return by how much the constraint exceeds each limit, where that is a constant."""
        forms = self._forms(present)
        return [forms.constant(form) for form in forms.excesses(self.constraint)]

    def _forms(self, present: bool) -> NormalForms:
        substitutions = [(ends.last, ends.a_period_on) for ends in self.ends]
        drifts = (v for ends in self.ends if present for v in variables_in(ends.drift))
        return NormalForms(substitutions + [(v, v.value) for v in drifts if v.fixed], present)


class Identified:
    """Reads constraints with the end of each variable taken for its start.

    `ends` has those variables whose end is not left free.
    """

    def __init__(self, variables: list[Trajectory], ends: list[EndPoints]) -> None:
        self._first = {id(trajectory.last): trajectory.members[0] for trajectory in variables}
        self._ends = {id(pair.last): pair for pair in ends}
        self._found: dict[int, list[VarData]] = {}

    def variables(self, component: ComponentData) -> list[VarData]:
        if id(component) not in self._found:
            self._found[id(component)] = variables_in(component.expr)
        return self._found[id(component)]

    def keys(self, component: ComponentData) -> frozenset[int]:
        """Return the ids of its variables, with each end counted as its start."""
        return frozenset(id(self._first.get(id(v), v)) for v in self.variables(component))

    def has_an_end(self, constraint: ConstraintData) -> bool:
        return any(id(variable) in self._first for variable in self.variables(constraint))

    def has_both_ends(self, constraint: ConstraintData) -> bool:
        return len(self.keys(constraint)) < len(self.variables(constraint))

    def implication(
        self,
        constraint: ConstraintData,
        original: ConstraintData | None = None,
        like: Sequence[ConstraintData] = (),
    ) -> Implication:
        used = (id(v) for c in (constraint, original) if c is not None for v in self.variables(c))
        ends = [self._ends[key] for key in dict.fromkeys(used) if key in self._ends]
        return Implication(constraint, original, ends, like)

    def is_contradiction(self, constraint: ConstraintData) -> bool:
        """Whether periodicity breaks it by a constant, as it does ``x[T] == x[0] + 1``."""
        if not (self.has_both_ends(constraint) and len(self.keys(constraint)) == 1):
            return False
        misses = filter(None, self.implication(constraint).misses(present=True))
        return any(constraint.equality or miss > 0 for miss in misses)
