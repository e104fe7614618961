"""A model seen along one time set: its trajectories, its equations and its derivatives."""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData, ExpressionData, SetData, VarData
from pyomo.dae import DerivativeVar
from pyomo.environ import Component, Constraint, Expression, Var

from ..components._definition import Definition, definitions
from ..components._drift import drift_value, drifts
from ..components._mean import summed_set
from ..components.sets._axis import (
    TimeAxis,
    grid_of,
    is_closed,
    is_mesh,
    is_periodic,
    is_radau,
    is_waiting,
    node_labels,
    own_period,
    time_axis,
)
from ..components.sets._trajectories import Trajectory, find_trajectories
from ..components.sets._units import time_units
from ..numerics._arrays import Floats
from ..numerics._grid import Grid
from ..pyomo_support._hierarchy import VARIABLES, follows, is_enforced
from ..pyomo_support._messages import listing
from ..pyomo_support._values import rescaling
from ..pyomo_support._walker import variables_in
from ._horizon import Start

if TYPE_CHECKING:
    from ._dynamic_model import DynamicModel


class System:
    """The structure is read once, when first needed. Values are read afresh each time."""

    def __init__(self, view: DynamicModel, time: SetData) -> None:
        self.view = view
        self.block = view.block
        self.objective = view.objective
        self.time = time
        self.definitions = [d for d in view.definitions if d.time is time]
        self.nodes, self.on_mesh = len(node_labels(time)), is_mesh(time)
        self.periodic = is_closed(time) or not self.on_mesh

    @cached_property
    def grid(self) -> Grid:
        return grid_of(self.time)

    @cached_property
    def axis(self) -> TimeAxis:
        return find_axis(self.time, self.block)

    @cached_property
    def variables(self) -> list[Trajectory]:
        """Every variable with a member at each node, derivatives included."""
        trajectories = find_trajectories(self.block, self.time, VARIABLES)
        inside = {id(trajectory.members[0]) for trajectory in trajectories}
        firsts = (c[i[0]] for d in self.definitions for c in (d.state, d.var) for i in d.indices)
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
    def equations(self) -> list[Trajectory]:
        """The user's active time-indexed constraints. A cycle's ends stand for each other."""
        trajectories = []
        for trajectory in find_trajectories(self.block, self.time, Constraint):
            members = [member if is_enforced(member) else None for member in trajectory.members]
            if is_enforced(trajectory.end) and not self._alike(members[0], members[1]):
                members[0] = trajectory.end
            if self.periodic and self.on_mesh:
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
    def loose(self) -> list[ConstraintData]:
        """The user's other active constraints."""
        indexed = {id(member) for trajectory in self.equations for member in trajectory.present}
        return [c for c in self.view.constraints if id(c) not in indexed]

    @cached_property
    def may_be_pinned(self) -> bool:
        """False if a glance shows that nothing holds at single times. It reads no trajectory."""
        used = (variable for variable, _ in self.view.contents.variables.values())
        states = (member for d in self.definitions for member in d.state.values())
        owners = ComponentSet(c.parent_component() for c in self.view.constraints if c.equality)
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
        """The loose constraints, and the time-indexed ones that hold at two times at most."""
        return self.loose + [c for t in self.equations if len(t.present) <= 2 for c in t.present]

    def final_values(self) -> list[VarData]:
        """Return the members of states that are fixed at single times after the first."""
        places = ((member, *self.places[id(member)]) for member in self.conditions()[0])
        return [member for member, own, node in places if node and own in self.states]

    @property
    def weighted(self) -> slice:
        """The nodes that count: all but the start of a mesh."""
        return slice(int(self.on_mesh), None)

    def moment(self, node: int) -> int:
        """Return the node that counts for this one, which for the start of a cycle is its end."""
        return node or (self.nodes - 1) * (self.periodic and self.on_mesh)

    def holds_throughout(self, equation: Trajectory) -> bool:
        return all(member is not None for member in equation.members[self.weighted])

    @cached_property
    def start(self) -> Start:
        return Start(self)

    @cached_property
    def plain_rates(self) -> list[DerivativeVar]:
        """The DerivativeVars along this set that pyomo.dae has discretised itself."""
        if not self.on_mesh or is_radau(self.time):
            return []
        return [
            rate
            for rate in self.view.components(Var)
            if isinstance(rate, DerivativeVar)
            and all(along is self.time for along in rate.get_continuousset_list())
            and scheme_equalities(rate) is not None
        ]

    @cached_property
    def states(self) -> set[Trajectory]:
        plain = (member for rate in self.plain_rates for member in rate.get_state_var().values())
        return {self.places[id(member)][0] for member in plain if id(member) in self.places} | {
            trajectory
            for derivative in self.definitions
            if not derivative.operator.is_delay
            for trajectory in self.trajectories_of(derivative, derivative.state)
        }

    @cached_property
    def delayed(self) -> dict[Trajectory, Trajectory]:
        """Each trajectory that a delay defines, with its source, which need be no state."""
        delays = (derivative for derivative in self.definitions if derivative.operator.is_delay)
        return {image: source for delay in delays for source, image in self.pairs(delay)}

    @cached_property
    def rates(self) -> set[Trajectory]:
        """The variables that derivatives and delays define."""
        return {
            trajectory
            for derivative in self.definitions
            for _, trajectory, _ in self.images(derivative)
        }

    @cached_property
    def used(self) -> list[Trajectory]:
        """The variables that the model's equations or objective depend on."""
        places = filter(None, map(self.places.get, self.view.contents.variables))
        found = {*self.states, *self.rates, *self.delayed.values(), *(t for t, _ in places)}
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
            derivative.operator.period.free for derivative in self.definitions
        )

    @cached_property
    def expressions(self) -> list[Trajectory]:
        return [t for t in find_trajectories(self.block, self.time, Expression) if t.complete]

    @cached_property
    def sums(self) -> list[ExpressionData]:
        """The members of every mean and Integral over this time set."""
        own = (c for c in self.view.quadratures if summed_set(c) is self.time)
        return [member for component in own for member in component.values()]

    def trajectories_of(self, derivative: Definition, component: Component) -> list[Trajectory]:
        """Return the trajectories of a derivative's state, or of a component indexed like it."""
        return [self.places[id(component[indices[0]])][0] for indices in derivative.indices]

    def images(self, derivative: Definition) -> list[tuple[Trajectory, Trajectory, float]]:
        """Return each state, a trajectory that the derivative defines from it, and its factor."""
        states = self.trajectories_of(derivative, derivative.state)
        return [
            (state, trajectory, factor)
            for component, factor in derivative.targets()
            for state, trajectory in zip(
                states, self.trajectories_of(derivative, component), strict=True
            )
        ]

    def pairs(self, derivative: Definition) -> list[tuple[Trajectory, Trajectory]]:
        """Return each trajectory of the state, with that of the derivative's own Var."""
        return [
            (state, trajectory)
            for state, trajectory, _ in self.images(derivative)[: len(derivative.indices)]
        ]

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


def values(trajectory: Trajectory) -> Floats:
    """Return a variable's nodal values, with NaN where it has none."""
    return np.array([member.value for member in trajectory.members], dtype=float)


def scheme_equalities(rate: DerivativeVar) -> Constraint:
    return rate.parent_block().component(f"{rate.local_name}_disc_eq")


def require_values(name: str, numbers: Floats) -> Floats:
    """Return nodal values, which must all exist."""
    if not np.isfinite(numbers).all():
        raise ValueError(f"'{name}' has no value at some nodes. Solve the model first.")
    return numbers


def find_axis(time: SetData, block: BlockData) -> TimeAxis:
    """Return the axis of `time`, with the period that the derivatives nearest `block` give it."""
    if is_waiting(time):
        raise ValueError(
            f"the ContinuousSet '{time.name}' was never discretised. Apply 'fractional.fourier' "
            "or 'fractional.radau'."
        )
    while block is not None:
        near = [d for d in definitions(block, None) if d.time is time and d.declared]
        if near:
            if not all(d.operator.period.same_as(near[0].operator.period) for d in near):
                raise ValueError(
                    f"{listing(d.name for d in near)} give '{time.name}' different "
                    f"{near[0].operator.period.name}s. Pass a Block, or a component of one, that "
                    "has only one."
                )
            return near[0].axis
        block = block.parent_block()
    period = own_period(time) if is_periodic(time) or is_mesh(time) else None
    if period is None:
        raise ValueError(
            f"'{time.name}' has no period. Use a PeriodicSet, apply 'fractional.fourier' or "
            "'fractional.radau', or declare a derivative along it with period=."
        )
    return time_axis(time, period, time_units(time.model(), time))
