"""A model seen along one time set: its trajectories, its equations and its derivatives."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base import ConstraintData, ExpressionData, VarData
from pyomo.environ import Component, Constraint, Expression

from ..components._copy import Copy
from ..components._definition import find_axis
from ..components._drift import drift_value, drifts
from ..components._mean import summed_set
from ..components.sets._axis import TimeAxis
from ..components.sets._calendar import dated_params
from ..components.sets._trajectories import Trajectory, find_trajectories
from ..discretization._discretization import Discretization
from ..discretization._schemes import is_closed
from ..numerics._arrays import Indices
from ..numerics._grid import Grid
from ..operators._operator import Operator
from ..pyomo_support._hierarchy import VARIABLES, follows, is_enforced
from ..pyomo_support._values import rescaling
from ..pyomo_support._walker import variables_in
from ._active import ActiveComponents
from .data._features import Features, grid_features


@dataclass(frozen=True, eq=False)
class Image:
    """The trajectory `target` is `operator` applied to `source`, by the `equalities`.

    `data` is None where pyomo.dae wrote those. A `replaced` target is a multiple of the image.
    """

    source: Trajectory
    target: Trajectory
    operator: Operator
    equalities: list[ConstraintData]
    data: Any = None
    replaced: bool = False

    @property
    def factor(self) -> float:
        return self.data.definition.replaced_factor() if self.replaced else 1.0


class System:
    """The structure is read once, when first needed. Values are read afresh each time.

    Attributes
    ----------
    dae_images
        The DerivativeVars that pyomo.dae has discretised itself, which only a Horizon has.
    """

    dae_images: Sequence[Image] = ()

    def __init__(self, active: ActiveComponents, discretization: Discretization) -> None:
        self.active, self.block, self.objective = active, active.block, active.objective
        self.discretization, self.time = discretization, discretization.time
        self.nodes, self.weighted = discretization.nodes, discretization.weighted
        self.periodic, self.moment = discretization.periodic, discretization.moment
        self.definitions = [d for d in active.definitions if d.time is self.time]
        self.defined = [data for definition in self.definitions for data in definition.trajectories]

    @property
    def grid(self) -> Grid:
        return self.discretization.grid

    @cached_property
    def axis(self) -> TimeAxis:
        return find_axis(self.time, self.block)

    @cached_property
    def features(self) -> Features:
        """Where the rules along the set jump, turn a corner or do something narrow."""
        return grid_features(self.block, self.time, self.periodic)

    @cached_property
    def variables(self) -> list[Trajectory]:
        """Every variable with a member at each node, derivatives included."""
        trajectories = find_trajectories(self.block, self.time, VARIABLES)
        inside = {id(trajectory.members[0]) for trajectory in trajectories}
        firsts = (members[0] for data in self.defined for members in (data.state, data.image))
        if not all(id(first) in inside for first in firsts):
            trajectories = find_trajectories(self.block.model(), self.time, VARIABLES)
        return [trajectory for trajectory in trajectories if trajectory.complete]

    @cached_property
    def places(self) -> dict[int, tuple[Trajectory, int]]:
        """The trajectory and the node of each variable, by id. A Fourier `end` is node 0."""
        return {
            id(member): (trajectory, node % self.nodes)
            for trajectory in self.variables
            for node, member in enumerate(trajectory.present)
        }

    def trajectory(self, members: Sequence[VarData]) -> Trajectory:
        return self.places[id(members[0])][0]

    def locate(self, variables: Sequence[VarData]) -> tuple[Indices, Indices]:
        """Return the number among `variables` of each one's trajectory, and its node; else -1."""
        numbers = {trajectory: number for number, trajectory in enumerate(self.variables)}
        found = map(self.places.get, map(id, variables))
        pairs = [(-1, -1) if place is None else (numbers[place[0]], place[1]) for place in found]
        owners, nodes = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return owners, nodes

    @cached_property
    def drifts(self) -> dict[Trajectory, Any]:
        """What each variable that is not periodic gains in a period, as a Pyomo expression."""
        known = drifts(self.block.model(), self.time)
        return {t: known[id(t.members[0])] for t in self.variables if id(t.members[0]) in known}

    def gain(self, trajectory: Trajectory) -> float:
        """Return a variable's present drift, in the units of its first member."""
        drift = self.drifts.get(trajectory)
        return 0.0 if drift is None else drift_value(drift) * rescaling(trajectory.members[0])

    @cached_property
    def constraints(self) -> list[Trajectory]:
        """The user's active time-indexed constraints. A cycle's ends stand for each other."""
        trajectories = []
        for trajectory in find_trajectories(self.block, self.time, Constraint):
            members = [member if is_enforced(member) else None for member in trajectory.members]
            if is_enforced(trajectory.end) and not self._alike(members[0], members[1]):
                members[0] = trajectory.end
            if self.moment(0):
                first, members[0] = members[0], None
                if (
                    members[-1] is None
                    and members[1] is not None
                    and self._alike(first, members[1])
                ):
                    members[-1] = first
            if any(member is not None for member in members):
                trajectories.append(Trajectory(trajectory.path, members))
        return trajectories

    @cached_property
    def unindexed(self) -> list[ConstraintData]:
        """The user's other active constraints."""
        indexed = {id(member) for trajectory in self.constraints for member in trajectory.present}
        return [c for c in self.active.constraints if id(c) not in indexed]

    @cached_property
    def may_be_pinned(self) -> bool:
        """False if a glance shows that nothing holds at single times. It reads no trajectory."""
        used = (variable for variable, _ in self.active.contents.variables.values())
        states = (member for d in self.definitions for member in d.state.values())
        owners = ComponentSet(c.parent_component() for c in self.active.constraints if c.equality)
        return (
            is_closed(self.time)
            or any(variable.fixed for variable in itertools.chain(used, states))
            or not all(follows(c, self.time) and len(c) == len(c.index_set()) for c in owners)
        )

    def conditions(self) -> tuple[list[VarData], list[ConstraintData]]:
        """Return the fixed values and the equalities that hold at single times."""
        pinned = [
            member
            for trajectory in self.used
            if not all(member.fixed for member in trajectory.members[self.weighted])
            for member in trajectory.present
            if member.fixed
        ]
        return pinned, [c for c in self.occasional if c.equality and self.touched(c)]

    @cached_property
    def occasional(self) -> list[ConstraintData]:
        """The unindexed constraints, and the time-indexed ones that hold at two times at most."""
        return self.unindexed + [
            c for t in self.constraints if len(t.present) <= 2 for c in t.present
        ]

    def holds_throughout(self, equation: Trajectory) -> bool:
        return all(member is not None for member in equation.members[self.weighted])

    @cached_property
    def images(self) -> list[Image]:
        """What this package's operators define, each after any that defines its source."""
        return [
            Image(
                self.trajectory(data.state),
                self.trajectory(members),
                data.operator,
                rows,
                data,
                replaced,
            )
            for data in self.defined
            for members, rows, replaced in (
                (data.image, data.equalities, False),
                (data.replaced, data.links, True),
            )
            if members
        ]

    @cached_property
    def states(self) -> set[Trajectory]:
        images = (*self.images, *self.dae_images)
        return {image.source for image in images if image.operator.differentiates}

    @cached_property
    def rates(self) -> set[Trajectory]:
        """The variables that this package's operators define."""
        return {image.target for image in self.images}

    @cached_property
    def delayed(self) -> set[Trajectory]:
        """Those of them that are another variable at an earlier time."""
        return {image.target for image in self.images if not image.operator.differentiates}

    @cached_property
    def tables(self) -> list[Trajectory]:
        """The members of each TabulatedParam."""
        params, labels = dated_params(self.time), self.discretization.labels
        return [Trajectory(((p.name, ()),), [p[label] for label in labels]) for p in params]

    @cached_property
    def shown(self) -> list[Trajectory]:
        """The variables, Expressions and tables that the user knows by name."""
        named = (t for t in self.variables if not isinstance(t.members[0].parent_block(), Copy))
        return [*named, *self.expressions, *self.tables]

    @cached_property
    def used(self) -> list[Trajectory]:
        """The variables that the model's equations or objective depend on."""
        places = filter(None, map(self.places.get, self.active.contents.variables))
        found = {
            *self.states,
            *self.rates,
            *(image.source for image in self.images),
            *(t for t, _ in places),
        }
        return [trajectory for trajectory in self.variables if trajectory in found]

    @cached_property
    def unknowns(self) -> list[Trajectory]:
        """The states, controls and algebraic variables that the solver chooses."""
        return [
            trajectory
            for trajectory in self.used
            if trajectory not in self.rates
            and not all(member.fixed for member in trajectory.members[self.weighted])
        ]

    @property
    def top_harmonic(self) -> int:
        """The highest that the nodes hold."""
        return math.ceil(0.5 / self.grid.weights.max() - 1e-6) - 1

    @property
    def free_period(self) -> bool:
        return self.periodic and any(
            definition.operator.length.free for definition in self.definitions
        )

    @cached_property
    def expressions(self) -> list[Trajectory]:
        return [t for t in find_trajectories(self.block, self.time, Expression) if t.complete]

    @cached_property
    def sums(self) -> list[ExpressionData]:
        """The members of every mean and Integral over this time set."""
        summed = (c for c in self.active.quadratures if summed_set(c) is self.time)
        return [member for component in summed for member in component.values()]

    def touched(self, component: Component) -> list[tuple[Trajectory, int]]:
        """Return the place of each time-indexed variable in a constraint or objective."""
        found = (self.places.get(id(v)) for v in variables_in(component.expr))
        return [place for place in found if place is not None]

    def _alike(self, first: Any, second: Any) -> bool:
        """Whether a rule gave node 0 the same kind of equation as node 1."""
        if first is None or second is None:
            return first is not None
        return {trajectory for trajectory, _ in self.touched(first)} == {
            trajectory for trajectory, _ in self.touched(second)
        }
