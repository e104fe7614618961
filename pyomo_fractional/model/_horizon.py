"""The start of a horizon, where a derivative has no equality: what is known there, and what not."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from pyomo.core.base import VarData
from pyomo.core.expr import replace_expressions
from pyomo.dae import ContinuousSet

from ..components.sets._axis import is_periodic
from ..components.sets._trajectories import Trajectory
from ..numerics._sparse import surplus_rows
from ..pyomo_support._hierarchy import index_sets
from ..pyomo_support._messages import listing
from ..pyomo_support._walker import variables_in

if TYPE_CHECKING:
    from ._system import System


class Start:
    """Reads the pattern of the equalities that hold at the first point alone."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._rows: dict[Trajectory, list[int]] = {}  # the equalities in which each variable is
        self._remembered: set[Trajectory] = set()  # those whose first value a later one uses
        equalities = [c for e in system.equations for c in e.members[:2] if c is not None]
        for row, constraint in enumerate(c for c in equalities + system.loose if c.equality):
            touched = system.touched(constraint)
            first = [trajectory for trajectory, node in touched if node == 0]
            if len(first) < len(touched):
                self._remembered.update(first)
                continue
            for trajectory in first:
                self._rows.setdefault(trajectory, []).append(row)
        # A derivative along another set has equalities of its own at this time too.
        across = {
            id(member)
            for derivative in system.view.definitions
            if derivative.time is not system.time
            for component, _ in derivative.targets()
            for member in component.values()
        }
        self._unknown = [
            t for t in system.used if not (t.members[0].fixed or id(t.members[0]) in across)
        ]

    @cached_property
    def idle(self) -> set[int]:
        """The ids of the first values that nothing determines or needs, such as a control's."""
        kept = self._needed | self._remembered
        return {id(t.members[0]) for t in self._free([t for t in self._unknown if t not in kept])}

    @cached_property
    def lacking(self) -> list[Trajectory]:
        """The states whose first value the start does not determine."""
        return [t for t in self._undetermined if t in self._needed]

    def describe(self, lacking: list[Trajectory]) -> str:
        what = "rate" if all(t in self._system.rates for t in lacking) else "condition"
        return (
            f"{listing(t.members[0].name for t in lacking)}: the initial {what} is missing, so "
            "nothing says how the system starts."
        )

    def missing(self, controlled: bool = False) -> str | None:
        """Describe the initial values that nothing gives.

        A condition at another time may stand for one. With an objective, one may be left free on
        purpose: in a fit, unless the model is `controlled`, or by any condition on it.
        """
        if not (lacking := self.lacking):
            return None
        system, free = self._system, self._undetermined
        equalities = {row for t in free for row in self._rows.get(t, ())}
        pinned, constraints = system.conditions()
        dynamic = system.states | system.rates
        later = sum(system.places[id(member)][1] > 0 for member in pinned) + sum(
            any(node and t in dynamic for t, node in system.touched(c)) for c in constraints
        )
        if later >= min(len(lacking), len(free) - len(equalities)):
            lacking = [t for t in lacking if system.objective is not None and not self._in_space(t)]
        advice = "Fix it, or add a constraint on it."
        if lacking and system.objective is not None:
            meant = self._mentioned(controlled)
            lacking = [
                t
                for t in lacking
                if id(t.members[0]) not in meant and t.members[0].bounds == t.members[1].bounds
            ]
            advice = "Fix it. If the optimiser is meant to choose it, give it bounds of its own."
        return f"{self.describe(lacking)} {advice}" if lacking else None

    @cached_property
    def _needed(self) -> set[Trajectory]:
        """The states, less those at a boundary in space, whose derivative nothing uses."""
        system, spare = self._system, set()
        used = system.view.contents.variables
        for derivative in system.definitions:
            images = system.images(derivative)
            wanted = {
                state
                for state, rate, _ in images
                if rate in system.states or rate.members[-1].fixed or id(rate.members[1]) in used
            }
            spare |= {state for state, _, _ in images if wanted and state not in wanted}
        return system.states - spare

    @cached_property
    def _undetermined(self) -> list[Trajectory]:
        return self._free(self._unknown)

    def _free(self, unknown: list[Trajectory]) -> list[Trajectory]:
        places = surplus_rows([self._rows.get(trajectory, []) for trajectory in unknown])
        return [unknown[place] for place in sorted(places)]

    def _in_space(self, trajectory: Trajectory) -> bool:
        """Whether it has another axis, so that this set may be space, bounded at each end."""
        sets = index_sets(trajectory.members[0].parent_component())
        return sum(isinstance(own, ContinuousSet) or is_periodic(own) for own in sets) > 1

    def _mentioned(self, controlled: bool) -> set[int]:
        system = self._system
        found: list[VarData] = [v for c in system.occasional for v in variables_in(c.expr)]
        if not controlled:
            sums = {id(member): 1.0 for member in system.sums}
            found += variables_in(replace_expressions(system.objective.expr, sums))
        return set(map(id, found))
