"""Tell inputs from states and from what the states determine, by the structure of the equations.

A value at one time is a condition on a state or an output. On an input it has no effect, so there
it must have been meant for longer.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from pyomo.core.base import BlockData, ConstraintData, SetData, VarData
from pyomo.environ import Objective, Var

from ...components._definition import definitions
from ...components.sets._trajectories import Trajectory
from ...discretization._schemes import scheme_equalities
from ...numerics._sparse import surplus_rows
from ...pyomo_support._hierarchy import is_enforced
from ...pyomo_support._walker import variables_in
from .._derivative_vars import derivative_vars
from ._points import Points

Path = tuple[Any, ...]
State = TypeVar("State", bound=Hashable)


def boundary_states(derivatives: Iterable[tuple[Var, State, bool]]) -> set[State]:
    """Return the states whose derivatives nothing uses, unlike those of others in the same Var.

    Such a state, as at a wall in space, is an input in all but name. Each of the `derivatives` is
    given by the Var that it differentiates, its state in that Var, and whether it is used.
    """
    listed = list(derivatives)
    governed_vars = {id(var) for var, _, is_used in listed if is_used}
    governed = {state for _, state, is_used in listed if is_used}
    return {state for var, state, _ in listed if id(var) in governed_vars} - governed


class Operands(NamedTuple):
    """The members that the operators along a set join, listed before the set has its mesh.

    Attributes
    ----------
    states
        What is differentiated, and what a delay or an integral gives.
    rates
        The derivatives, each with the member that it differentiates.
    ordinary
        The DerivativeVars.
    """

    states: list[VarData]
    rates: list[tuple[VarData, VarData]]
    ordinary: list[Var]

    @classmethod
    def along(cls, block: BlockData, time: SetData) -> "Operands":
        """Return those of a set that is not yet discretised."""
        ordinary = derivative_vars(block, time)
        pairs = [(rate, rate.get_state_var()) for rate in ordinary]
        states = []
        for definition in definitions(block, active=None):
            if definition.time is not time:
                continue
            if definition.operator.differentiates:
                origin = definition.state if definition.origin is None else definition.origin
                pairs.append((definition.var, origin))
                states.extend(definition.state.values())
            else:
                states.extend(definition.var.values())
        states.extend(member for _, state in pairs for member in state.values())
        rates = [(rate[i], state[i]) for rate, state in pairs for i in rate if i in state]
        return cls(states, rates, ordinary)


class VariableRoles:
    """The role of each trajectory in a model that has just been expanded over its new points."""

    def __init__(
        self,
        block: BlockData,
        points: Points,
        operands: Operands,
        variables: list[Trajectory],
        constraints: list[Trajectory],
    ) -> None:
        self._block, self._points, self._operands = block, points, operands
        self._variables, self._constraints = variables, constraints
        self._state_ids = set(map(id, operands.states))

    def is_state(self, member: VarData) -> bool:
        """Whether a member at an old point belongs to a state."""
        return id(member) in self._state_ids and self._path(member) not in self._boundaries

    def takes_conditions(self, member: VarData) -> bool:
        """Whether it is a state, a rate that the equations govern, or an output of the states."""
        if id(member) in self._state_ids:
            return True
        path = self._path(member)
        if path in self._held_inputs:
            return self._is_governed_rate(path) or path in self._outputs_of_states
        return self._is_governed_rate(path) or path in self._outputs_of_states_and_held_inputs

    def cannot_be_held(self, member: VarData) -> bool:
        """Whether equal values at the two ends are conditions, rather than one value throughout.

        An output may well be held throughout, as a tank's volume is by its overflow. That takes
        up an input, which an objective would rather be meant to choose.
        """
        if self.is_state(member):
            return True
        path = self._path(member)
        is_rate, uses = self._is_governed_rate(path), self._uses[path]
        if is_rate and uses == 0:
            return True  # The equations have a higher derivative, so this is its initial value.
        if not (is_rate or (uses == 1 and path in self._outputs_of_states)):
            return False
        unknowns = self._uses.keys() - self._held_inputs - {path}
        has_objective = next(self._block.component_data_objects(Objective), None) is not None
        return has_objective or len(self._equations) > len(unknowns)

    def _path(self, member: VarData) -> Path | None:
        location = self._points.locate(member)
        return None if location is None else location.path

    def _is_governed_rate(self, path: Path | None) -> bool:
        return path in self._rates and self._rates[path] in self._governed_states

    @cached_property
    def _rates(self) -> dict[Path | None, int]:
        """The id of the Var that each derivative differentiates."""
        pairs = self._operands.rates
        return {self._path(rate): id(state.parent_component()) for rate, state in pairs}

    @cached_property
    def _boundaries(self) -> set[Path | None]:
        used = {self._path(v) for sample in self._samples for v in variables_in(sample.expr)}
        used.update(map(self._path, self._operands.states))  # A rate may have a derivative too.
        return boundary_states(
            (state.parent_component(), self._path(state), self._path(rate) in used)
            for rate, state in self._operands.rates
        )

    @cached_property
    def _governed_states(self) -> set[int]:
        return {state for path, state in self._rates.items() if self._uses[path]}

    @cached_property
    def _equations(self) -> list[set[Path | None]]:
        """The trajectories in each equation at a new point, apart from states and given ones."""
        known = {None, *map(self._path, self._operands.states)} - self._boundaries
        equations = []
        for sample in self._samples:
            free = [variable for variable in variables_in(sample.expr) if not variable.fixed]
            equations.append(set(map(self._path, free)) - known)
        return equations

    @cached_property
    def _samples(self) -> list[ConstraintData]:
        """Each of the user's equations, at one new point."""
        schemes = {id(scheme_equalities(rate)) for rate in self._operands.ordinary}
        samples = []
        for trajectory in self._constraints:
            _, new = self._points.members(trajectory)
            sample = next(reversed(new.values()), None)
            if sample is None or id(sample.parent_component()) in schemes:
                continue
            if sample.equality and is_enforced(sample):
                samples.append(sample)
        return samples

    @cached_property
    def _uses(self) -> Counter[Path | None]:
        return Counter(path for equation in self._equations for path in equation)

    @cached_property
    def _outputs_of_states(self) -> set[Path | None]:
        return self._outputs(set())

    @cached_property
    def _outputs_of_states_and_held_inputs(self) -> set[Path | None]:
        return self._outputs(self._held_inputs)

    def _outputs(self, given: set[Path | None]) -> set[Path | None]:
        """Return the trajectories that the equations determine from the states and the `given`."""
        rows_of: dict[Path | None, list[int]] = {}
        for row, equation in enumerate(self._equations):
            for path in equation - given:
                rows_of.setdefault(path, []).append(row)
        # The under-determined part of a pattern is the over-determined part of its transpose.
        undetermined = surplus_rows(list(rows_of.values())) if rows_of else set()
        return {path for column, path in enumerate(rows_of) if column not in undetermined}

    @cached_property
    def _held_inputs(self) -> set[Path | None]:
        """The trajectories that are fixed to one value at every old point."""
        held = set()
        for trajectory in self._variables:
            old, _ = self._points.members(trajectory)
            members = list(old.values())
            if members and all(m.fixed and m.value == members[0].value for m in members):
                held.add(self._path(members[0]))
        return held
