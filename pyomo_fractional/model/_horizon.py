"""A System from a known start, where a derivative has no equality: what is known there, or not."""

import math
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from pyomo.core.base import ConstraintData, VarData
from pyomo.core.expr import replace_expressions
from pyomo.dae import DerivativeVar
from pyomo.environ import Var

from ..components.sets._axis import is_axis, span_of
from ..components.sets._trajectories import Trajectory
from ..discretization._schemes import scheme_equalities
from ..numerics.radau._mesh import RadauMesh
from ..operators._derivative import Derivative
from ..operators._quantity import Quantity
from ..pyomo_support._hierarchy import index_sets
from ..pyomo_support._messages import listing
from ..pyomo_support._values import present_value, within_bounds
from ..pyomo_support._walker import variables_in
from ..transformations.old_points._roles import boundary_states
from ._roles import Matching
from ._system import Image, System


class _Start(NamedTuple):
    """The variables in each equality at the start, and those whose first value a later one uses."""

    equalities: list[list[Trajectory]]
    remembered: set[Trajectory]


class Horizon(System):
    """Reads the pattern of the equalities that hold at the first point alone."""

    @cached_property
    def dae_images(self) -> list[Image]:  # type: ignore[override]
        found, length = [], Quantity("duration", span_of(self.time) or 1.0)
        for rate in self.active.components(Var) if self.discretization.by_pyomo_dae else ():
            along = rate.get_continuousset_list() if isinstance(rate, DerivativeVar) else [None]
            if any(s is not self.time for s in along) or (rows := scheme_equalities(rate)) is None:
                continue
            operator = Derivative(
                rate, length, Quantity("order", float(len(along))), periodic=False
            )
            for index, member in rate.items():
                target, node = self.places.get(id(member), (None, 1))
                if target is not None and node == 0:
                    source = self.trajectory([rate.get_state_var()[index]])
                    written = [rows[v.index()] for v in target.members[1:] if v.index() in rows]
                    found.append(Image(source, target, operator, written))
        return found

    @property
    def mesh(self) -> RadauMesh:
        return cast(RadauMesh, self.grid)

    def final_values(self) -> list[VarData]:
        """Return the members of states that are fixed at single times after the first."""
        places = ((member, *self.places[id(member)]) for member in self.conditions()[0])
        return [member for member, owner, node in places if node and owner in self.states]

    def initial_equalities(self) -> list[ConstraintData]:
        """Return the user's that involve the start alone, and do not hold at every time."""
        pairs = (t.members[:2] for t in self.constraints)
        firsts = (
            first for first, second in pairs if second is None or not self._alike(first, second)
        )
        found = (c for c in [*self.unindexed, *firsts] if c is not None and c.equality)
        return [c for c in found if (at := self.touched(c)) and not any(node for _, node in at)]

    @cached_property
    def idle(self) -> set[int]:
        """The ids of the first values that nothing determines or needs, such as a control's."""
        kept = self._needed | self._start.remembered
        matching = Matching(self._start.equalities, (t for t in self._unknown if t not in kept))
        return {id(t.members[0]) for t in matching.free}

    def limit(self, trajectory: Trajectory) -> float:
        """Return a variable's limit from the right at the start, within its bounds and its domain.

        It is NaN if the variable lacks a value on the first element.
        """
        members = trajectory.members[: self.mesh.firsts[1]]
        numbers = np.array([math.nan, *map(present_value, members[1:])])
        if not np.isfinite(numbers[1:]).all():
            return math.nan
        first, second = members[:2]
        if not first.is_continuous():
            return within_bounds(first, round(numbers[1]))
        return within_bounds(first, within_bounds(second, float(self.mesh.filled(numbers)[0])))

    @cached_property
    def lacking(self) -> list[Trajectory]:
        """The states whose first value the start does not determine."""
        return [t for t in self._undetermined if t in self._needed]

    def describe(self, lacking: list[Trajectory]) -> str:
        if delayed := [t for t in lacking if t not in self.states]:
            return (
                f"{listing(t.members[0].name for t in delayed)}: nothing determines this first "
                f"value, which {listing(map(self._histories.get, delayed))} takes for all earlier "
                "times unless it is given history=."
            )
        what = "rate" if all(t in self.rates for t in lacking) else "condition"
        return (
            f"{listing(t.members[0].name for t in lacking)}: the initial {what} is missing, so "
            "nothing says how the system starts."
        )

    def missing(self, controlled: bool = False) -> tuple[list[Trajectory], str]:
        """Return the states whose initial values nothing gives, and a message if there are any.

        A condition at another time may stand for one. With an objective, one may be left free on
        purpose: by any condition on it, or by a cost. If the model is `controlled`, that must be a
        cost on the first value alone.
        """
        if not (lacking := self.lacking):
            return [], ""
        equalities = {row for rows in self._undetermined.values() for row in rows}
        (pinned, constraints), dynamic = self.conditions(), self.states | self.rates
        later = sum(self.places[id(member)][1] > 0 for member in pinned) + sum(
            any(node and t in dynamic for t, node in self.touched(c)) for c in constraints
        )
        if later >= min(len(lacking), len(self._undetermined) - len(equalities)):
            lacking = [t for t in lacking if self.objective is not None and not _has_two_axes(t)]
        advice = "Fix it, or add a constraint on it."
        if lacking and self.objective is not None:
            meant = self._mentioned(controlled)
            lacking = [
                t
                for t in lacking
                if id(t.members[0]) not in meant and t.members[0].bounds == t.members[1].bounds
            ]
            advice = "Fix it. If the optimiser is meant to choose it, give it a bound there."
        return lacking, f"{self.describe(lacking)} {advice}" * bool(lacking)

    @cached_property
    def _start(self) -> _Start:
        start = _Start([], set())
        early = [c for equation in self.constraints for c in equation.members[:2] if c is not None]
        early += [data.initial for data in self.defined if data.initial is not None]
        for touched in (self.touched(c) for c in early + self.unindexed if c.equality):
            first = [trajectory for trajectory, node in touched if node == 0]
            if len(first) < len(touched):
                start.remembered.update(first)
            else:
                start.equalities.append(first)
        return start

    @cached_property
    def _unknown(self) -> list[Trajectory]:
        # A derivative along another set has its equalities at this time too.
        others = (d for d in self.active.definitions if d.time is not self.time)
        across = {id(member) for d in others for var in d.targets for member in var.values()}
        return [t for t in self.used if not (t.members[0].fixed or id(t.members[0]) in across)]

    @cached_property
    def _needed(self) -> set[Trajectory]:
        """The states, less those at a boundary in space, whose derivative nothing uses."""
        used = self.active.contents.variables

        def is_used(rate: Trajectory) -> bool:
            return rate in self.states or rate.members[-1].fixed or id(rate.members[1]) in used

        derivatives = (image for image in self.images if image.operator.differentiates)
        boundaries = boundary_states(
            (image.data.definition.state, image.source, is_used(image.target))
            for image in derivatives
        )
        return (self.states - boundaries) | self._histories.keys()

    @cached_property
    def _histories(self) -> dict[Trajectory, str]:
        """The variables whose first value is the history of a delay, with its name."""
        delays = (i for i in self.images if i.target in self.delayed and i.data.definition.shift)
        return {
            image.source: image.data.definition.name
            for image in delays
            if image.data.history.level is image.source.members[0]
            and image.data.history.function is None
        }

    @cached_property
    def _undetermined(self) -> dict[Trajectory, list[int]]:
        return Matching(self._start.equalities, self._unknown).free

    def _mentioned(self, controlled: bool) -> set[int]:
        """Return the ids of the variables that a condition or the cost singles out."""
        in_conditions = [v for c in self.occasional for v in variables_in(c.expr)]
        sums = {id(member): 1.0 for member in self.sums}
        in_cost = variables_in(replace_expressions(self.objective.expr, sums))
        if controlled:
            # A cost that is summed over the points has the first by chance. An arrival cost has it
            # alone.
            places = [self.places[id(v)] for v in in_cost if id(v) in self.places]
            summed = {trajectory for trajectory, node in places if node > 0}
            in_cost = [t.members[0] for t, _ in places if t not in summed]
        return set(map(id, in_conditions + in_cost))


def _has_two_axes(trajectory: Trajectory) -> bool:
    """Then this set may be space, with a boundary condition at each end."""
    return sum(map(is_axis, index_sets(trajectory.members[0].parent_component()))) > 1
