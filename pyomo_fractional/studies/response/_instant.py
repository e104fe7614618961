"""A model's equations at one instant, for a signal from an input to an output."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core.base import BlockData, ConstraintData, ParamData, VarData
from pyomo.environ import Param

from ...components._definition import definitions
from ...components._orders import take_order, varying_orders
from ...components.sets._trajectories import Trajectory
from ...discretization._schemes import is_waiting
from ...model._active import require_model
from ...model._dynamic_model import DynamicModel
from ...model._roles import Equation, Roles, Source
from ...model._selection import select
from ...model._tolerance import adaptive_set
from ...model.equations._equations import Equations
from ...numerics._sparse import surplus_rows
from ...operators._quantity import Quantity
from ...pyomo_support._checkpoint import Checkpoint
from ...pyomo_support._messages import describe, listing
from ...pyomo_support._threads import held_warnings
from ...pyomo_support._values import Snapshot, give_values
from ...pyomo_support._walker import free_variables_in
from ...solvers.adaptivity._planner import first_plan
from ...transformations._completion import complete

_COARSE = 0.1  # the tolerance of nodes that only hold the equations and show the data


@contextmanager
def at_an_instant(
    model: BlockData, source: Any, target: Any, first: Callable[[], Any]
) -> Iterator[Instant]:
    """Whatever is done to the model, `first` or inside, is undone."""
    require_model(model)
    with Snapshot(model), held_warnings():
        original = Checkpoint(model)
        try:
            first()
            yield Instant(model, source, target)
        finally:
            original.restore()


def _linked(equations_of: dict[Source, list[int]]) -> list[set[Trajectory]]:
    """Return the bases of those sources, in groups that share no equation."""
    groups: list[tuple[set[Trajectory], set[int]]] = []
    for source, numbers in equations_of.items():
        bases, equations, apart = {source.base}, set(numbers), []
        for other_bases, other_equations in groups:
            if other_equations.isdisjoint(numbers):
                apart.append((other_bases, other_equations))
            else:
                bases |= other_bases
                equations |= other_equations
        groups = [*apart, (bases, equations)]
    return [bases for bases, _ in groups]


class Instant:
    """It gives the model a few nodes if it has none, and fixes all that is held.

    Attributes
    ----------
    inputs, outputs
        Their members at each node that has a weight. A scalar input is at all of them.
    source
        The input's trajectory, if it is a variable's.
    bases
        The trajectories that the output depends on, and that the equations determine.
    signals
        Those, the input's, and their images under the operators.
    equations, input_constraints
        The equalities at each of those nodes: of the bases, and of the input alone.
    parameter_constraints
        The equalities between parameters.
    orders
        Each order that can change, by the id of its operator, which now has a number.
    unset
        The inputs that the output depends on, and that had no value.
    """

    def __init__(self, model: BlockData, source: Any, target: Any) -> None:
        self._discretise(model)
        name, axis, members = select(target)
        dynamic = DynamicModel(model)
        self.system = system = dynamic.one_system(axis.discretization.time)
        self.outputs, self.names = members[system.weighted], [self._read_input(source), name]
        for found in dynamic.contents.opaque:
            if found.owner is not dynamic.objective:
                raise ValueError(
                    f"{found.owner.name} has {found.node.getname()}, whose derivatives are not to "
                    "be had. Write it as algebra."
                )
        for trajectory in system.variables:  # Conditions at single times do not count.
            is_data = all(member.fixed for member in trajectory.members[system.weighted])
            for member in trajectory.members[system.weighted]:
                member.fixed = is_data
        self.parameter_constraints = [
            c
            for c in system.unindexed
            if c.equality and not system.touched(c) and free_variables_in(c.expr)
        ]
        solved = {id(v) for c in self.parameter_constraints for v in free_variables_in(c.expr)}
        used = [v for v, _ in dynamic.contents.variables.values()]
        self.parameters = [v for v in used if dynamic.is_parameter(v) and id(v) not in solved]
        for parameter in self.parameters:
            parameter.fixed = parameter.value is not None
        self._read_roles(dynamic.equations(system))

    def _discretise(self, model: BlockData) -> None:
        for quantity in (q for d in definitions(model) for q in d.operator.arguments if q.free):
            quantity.source.fix()
        self.orders: dict[int, Quantity] = {}
        time = adaptive_set(model)
        if time is not None and is_waiting(time):
            for definition in varying_orders(model):
                take_order(definition, (order := definition.operator.order).frozen())
                self.orders[id(definition.operator)] = order
            blank = Checkpoint(model)
            planner, grid = first_plan(model, time, _COARSE)
            blank.restore()
            planner.put(model, time, grid, None)
        complete(model)

    def _read_input(self, given: Any) -> str:
        system, self.source = self.system, None
        if isinstance(given, (VarData, ParamData)) and id(given) not in system.places:
            name, members = given.name, [given] * system.nodes
        else:
            name, axis, members = select(given)
            if axis.discretization.time is not system.time:
                raise ValueError(f"'{name}' and the output are on different sets. Pass two on one.")
        self.inputs, last = members[system.weighted], members[-1]
        if not isinstance(last, VarData) and not (
            isinstance(last, ParamData) and last.ctype is Param and not last.is_constant()
        ):
            raise TypeError(f"the input is {describe(given)}. Pass a Var or a mutable Param.")
        if last.model() is not system.block.model():
            raise ValueError(f"the input '{name}' is of another model. Pass this one's.")
        if id(last) in system.places:
            self.source = system.trajectory([last])
            if self.source in system.rates or any(
                i.target is self.source for i in system.dae_images
            ):
                raise ValueError(
                    f"the input '{name}' follows from another variable. Pass that one, or add a "
                    "Var to this where it is used."
                )
        return name

    def _read_roles(self, model_equations: Equations) -> None:
        system, held = self.system, set(filter(None, [self.source]))
        roles = Roles(model_equations, held)
        held |= {roles.sources[e.uses[0]].base for e in roles.equations if e.row is None}
        roles = Roles(model_equations, held)
        inputs = [t for t in roles.inputs() if not roles.sources[t].steps]
        self.roles = Roles(model_equations, held | set(inputs))
        equations = self._upstream()
        self._check_choice(roles, inputs)
        self._check(equations)
        self.equations = [list(e.row.members) for e in equations if e.row is not None]
        moving = {*self.bases, self.source}
        self.signals = [t for t in system.variables if roles.sources[t].base in moving]
        self._hold_inputs()

    def _bases_in(self, expressions: Iterable[Any]) -> set[Trajectory]:
        """Return the trajectories whose free members, or whose images, those expressions use."""
        places = self.system.places
        variables = (v for expression in expressions for v in free_variables_in(expression))
        return {self.roles.sources[places[id(v)][0]].base for v in variables if id(v) in places}

    def _check_choice(self, roles: Roles, inputs: list[Trajectory]) -> None:
        """Refuse if the output depends on which of several trajectories are held as `inputs`."""
        upstream = {*self.bases, *self._bases_in([self.outputs[-1]])}
        candidates = [t for t in self.system.variables if t in roles.controls]
        for group in _linked(roles.underdetermined(self.system.used)):
            choices = [t for t in candidates if t in group and not roles.sources[t].steps]
            count = len(group.intersection(inputs))
            if 0 < count < len(choices) and not group.isdisjoint(upstream):
                raise ValueError(
                    f"the equations leave a choice of further inputs: {count} of "
                    f"{listing(t.name for t in choices)} must be held, and the response may depend "
                    "on which. Fix each trajectory that is an input, as in m.d.fix(0)."
                )

    def _upstream(self) -> list[Equation]:
        """Find the `bases`, and return their equations. The rest, such as a cost, need not settle.

        An equation for the output would be one too many, and over-determine just those.
        """
        system, roles = self.system, self.roles
        used = (system.places.get(id(v), (None,))[0] for v in free_variables_in(self.outputs[-1]))
        uses = [*(e.uses for e in roles.equations), list(filter(None, used))]
        rows = [[roles.sources[t].base for t in row if roles.moves(t)] for row in uses]
        *places, last = sorted(surplus_rows(rows) | {len(rows) - 1})
        self.bases = list(dict.fromkeys(base for place in (*places, last) for base in rows[place]))
        return [roles.equations[place] for place in places]

    def _hold_inputs(self) -> None:
        system, held = self.system, self.roles.held
        used = self._bases_in([self.outputs[-1], *(rows[-1].expr for rows in self.equations)])
        self.unset = {t for t in held & used if t.members[-1].value is None}
        for trajectory in held - {self.source}:
            last = trajectory.members[-1]
            give_values([last])
            for member in trajectory.members:  # The nodes that were just added may have no value.
                member.fix(last.value if member.value is None else member.value, True)
        self.input_constraints = [
            t.members[system.weighted]
            for t in system.constraints
            if self.source and system.holds_throughout(t) and self._sets_input(t.members[-1])
        ]
        if self.input_constraints:
            self.unset -= {self.source}

    def _sets_input(self, constraint: ConstraintData) -> bool:
        free = free_variables_in(constraint.expr)
        return constraint.equality and len(free) == 1 and free[0] is self.inputs[-1]

    def _check(self, equations: list[Equation]) -> None:
        if joining := [equation.name for equation in equations if not equation.local]:
            raise ValueError(
                f"{listing(joining)}: it joins different times, so it has no transfer function. "
                "Write it with a derivative or a DelayVar."
            )
        if len(equations) < len(self.bases):
            free: list[Trajectory] = [s.base for s in self.roles.underdetermined(self.system.used)]
            raise ValueError(
                f"the equations leave {listing(t.name for t in free or self.bases)} free. Fix each "
                "other input, and give each state its equation at every time."
            )
        if len(equations) > len(self.bases):
            raise ValueError(
                f"the equations determine the input '{self.names[0]}', or are too many. Deactivate "
                "the one that sets it, which opens the loop, or name the set point as the input."
            )
