"""What an initial-value model leaves behind: initial conditions, and costs summed in a state."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.base.component import ComponentData
from pyomo.core.expr import replace_expressions
from pyomo.environ import Objective

from ...components._mean import quadratures
from ...components.sets._trajectories import Trajectory
from ...pyomo_support._hierarchy import user_constraints
from ...pyomo_support._messages import listing
from ...pyomo_support._threads import Logger
from ...pyomo_support._walker import free_variables_in, variables_in

logger = Logger(__name__)


class Conditions:
    """Looks at the `states`, which are those of a Block's `variables` that have no drift."""

    def __init__(
        self, block: BlockData, variables: list[Trajectory], states: Iterable[Trajectory]
    ) -> None:
        self._block, self._variables = block, variables
        self._states = [s for s in states if s.complete and not all(m.fixed for m in s.members)]
        self._objectives = list(block.component_data_objects(Objective, active=True))

    def summed_cost(self, final: bool) -> str | None:
        """Describe an objective that takes a state's last value for a sum over the period.

        Unless the model is `final`, the user may still free an initial condition.
        """
        suspects = [s for s in self._states if s.last is not None or s.members[0].fixed]
        if not (suspects and self._objectives):
            return None
        used = self._in_cost.union(*self._behind_cost)
        for state in suspects:
            first, last = state.members[0], state.present[-1]
            if id(last) not in used or id(state.members[1]) in used:
                continue
            pinned = self._is_pinned(first)
            is_difference = any(
                {id(first), id(last)} <= ids for ids in [self._in_cost, *self._behind_cost]
            )
            is_difference |= id(last) in self._in_cost and last.bounds == (None, None)
            if ((pinned or is_difference) and self._only_sums(state)) or (
                final and pinned and state.last is not None and self._cost_is_only(last)
            ):
                remedy = (
                    "give its derivative a Var as drift= (drifting= on a ContinuousSet), and "
                    "minimise that"
                    if state.last is None
                    else f"pass drifting=[{state.name}] to the transformation"
                )
                return (
                    f"{self._objectives[0].name} uses {last.name}, which periodicity equates with "
                    f"{first.name}. If {state.name} sums a cost, {remedy}. Or use a PeriodicMean."
                )
        return None

    def warn_of_initial_values(self, conserved: set[int]) -> None:
        """Warn of fixed ends, except where the equations leave the level free."""
        restricting = {
            state.name: member.name
            for state, member in reversed(self._fixed_ends())
            if id(state.members[0]) not in conserved and not self._only_sums(state)
        }
        if restricting:
            logger.warning(
                "%s: still fixed. A periodic model needs no initial condition, and this one "
                "restricts the optimum. Unfix it, unless that is the intention, or it sets a level "
                "that the equations leave free.",
                listing(reversed(restricting.values())),
            )

    def refuse_idle_ends(self) -> None:
        """Refuse a cost or a limit on a state's last value, where a fixed end leaves no choice."""
        for state in dict.fromkeys(state for state, _ in self._fixed_ends()):
            end, others = id(state.last), set(map(id, state.members)) - {id(state.last)}
            idle = [
                c.name
                for c, used in (self._rows if self._only_sums(state) else ())
                if not c.equality and used == {end} and not self._is_everywhere(c, others)
            ]
            if end in self._in_cost and id(state.members[1]) not in self._in_cost:
                idle.append(self._objectives[0].name)
            if idle:
                raise ValueError(
                    f"{listing(idle)}: {state.last.name} cannot change, since periodicity equates "
                    f"it with {state.members[0].name}, and one of them is fixed. If that state "
                    "gains something over the period, name it in drifting=. If not, unfix it, or "
                    "remove what has no effect."
                )

    def _fixed_ends(self) -> list[tuple[Trajectory, VarData]]:
        """Return the fixed first and last members of the states, if there is an objective."""
        return [
            (state, member)
            for state in (self._states if self._objectives else ())
            for member in (state.members[0], state.last)
            if member.fixed
        ]

    @cached_property
    def _in_cost(self) -> set[int]:
        return set().union(*map(self._outside_sums, self._objectives))

    @cached_property
    def _behind_cost(self) -> list[set[int]]:
        """The variables of each constraint on one of the cost's that time does not index."""
        timed = (id(member) for t in self._variables for member in t.present)
        scalars = self._in_cost.difference(timed) if self._in_cost else set()
        return [
            self._outside_sums(c) for c, used in (self._rows if scalars else ()) if used & scalars
        ]

    def _outside_sums(self, component: ComponentData) -> set[int]:
        """Return the ids of its variables, apart from those in means and integrals."""
        return set(map(id, variables_in(replace_expressions(component.expr, self._sums))))

    @cached_property
    def _sums(self) -> dict[int, Any]:
        return {id(m): 1.0 for c in quadratures(self._block.model()) for m in c.values()}

    @cached_property
    def _rows(self) -> list[tuple[ConstraintData, set[int]]]:
        constraints = user_constraints(self._block.block_data_objects(active=True))
        return [(c, set(map(id, variables_in(c.expr)))) for c in constraints]

    def _is_everywhere(self, constraint: ConstraintData, nodes: set[int]) -> bool:
        component = constraint.parent_component()
        return any(c.parent_component() is component and used & nodes for c, used in self._rows)

    def _is_pinned(self, variable: VarData) -> bool:
        return variable.fixed or any(
            c.equality and used == {id(variable)} for c, used in self._rows
        )

    def _only_sums(self, state: Trajectory) -> bool:
        """Whether it enters the equalities through its derivative alone."""
        return not any(c.equality and id(state.members[1]) in used for c, used in self._rows)

    def _cost_is_only(self, variable: VarData) -> bool:
        found = (v for o in self._objectives for v in free_variables_in(o.expr))
        return all(other is variable for other in found)
