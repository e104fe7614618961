"""A model's equations at one instant, for a signal from an input to an output."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ParamData, VarData
from pyomo.environ import Param

from ...components._definition import definitions
from ...components._orders import take_order, varying_orders
from ...components.sets._trajectories import Trajectory
from ...discretization._schemes import is_waiting
from ...model._active import require_model
from ...model._dynamic_model import DynamicModel
from ...model._roles import Equation, Roles
from ...model._selection import select
from ...model._tolerance import adaptive_set
from ...model.equations._equations import Equations
from ...model.equations._rows import EquationRow
from ...operators._quantity import Quantity
from ...pyomo_support._checkpoint import Checkpoint
from ...pyomo_support._hierarchy import locate, time_position
from ...pyomo_support._messages import describe, listing
from ...pyomo_support._threads import held_warnings
from ...pyomo_support._values import Snapshot
from ...pyomo_support._walker import free_variables_in
from ...solvers.adaptivity._planner import first_plan
from ...transformations._completion import complete

_COARSE = 0.1  # the tolerance of nodes that only hold the equations and show the data


@contextmanager
def at_an_instant(
    model: BlockData, source: Any, target: Any, first: Callable[[], Any], unknowns: Sequence[Any]
) -> Iterator[Instant]:
    """Whatever is done to the model, `first` or inside, is undone."""
    require_model(model)
    with Snapshot(model), held_warnings():
        original = Checkpoint(model)
        try:
            first()
            yield Instant(model, source, target, unknowns)
        finally:
            original.restore()


class Instant:
    """The part of a model that lies between an input and an output.

    It gives the model a few nodes if it has none. The `unknowns` of a fit stay symbolic.

    Attributes
    ----------
    input, output
        The input's column, and the output's row.
    source
        The input's trajectory, if it is a variable's.
    bases, rows
        The trajectories that the output depends on, and the equalities that determine those.
    signals
        The bases, the input's trajectory, and their images under the operators.
    input_rows, parameter_rows
        The equalities of the input alone, and those between parameters.
    solved
        The parameters that the latter determine.
    orders
        Each order that can change, by the id of its operator, which now has a number.
    """

    def __init__(self, model: BlockData, source: Any, target: Any, unknowns: Sequence[Any]) -> None:
        self._discretise(model)
        name, axis, outputs = select(target)
        self.dynamic = dynamic = DynamicModel(model)
        self.system = system = dynamic.one_system(axis.discretization.time)
        input_name, inputs = self._read_input(source)
        self.names = [input_name, name]
        for found in dynamic.contents.opaque:
            if found.owner is not dynamic.objective:
                raise _no_derivatives(found.owner.name, found.node.getname())
        self.unknowns = [u for u in unknowns if locate(u, system.time).time is None]
        self._read_equations(dynamic, inputs)
        self.output = self.equations.output(name, outputs[system.weighted])
        if self.output.has_external:
            raise _no_derivatives(name, "an external function")
        self._read_roles()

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

    def _read_input(self, given: Any) -> tuple[str, list[Any]]:
        """Return the input's name, and its member at each node or its only one."""
        system, self.source = self.system, None
        if isinstance(given, (VarData, ParamData)) and locate(given, system.time).time is None:
            name, members = given.name, [given]
        else:
            name, axis, members = select(given)
            if axis.discretization.time is not system.time:
                raise ValueError(f"'{name}' and the output are on different sets. Pass two on one.")
        last = members[-1]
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
        return name, members

    def _read_equations(self, dynamic: DynamicModel, inputs: list[Any]) -> None:
        """Every parameter is a number, unless it is the input, an unknown, or follows from them."""
        system, time, given = self.system, self.system.time, inputs[-1]
        between_parameters = [
            c
            for c in system.unindexed
            if c.equality and not system.touched(c) and free_variables_in(c.expr)
        ]
        self.solved = ComponentSet(v for c in between_parameters for v in free_variables_in(c.expr))
        symbolic = {id(member) for member in (given, *self.unknowns, *self.solved)}
        constants = [
            variable
            for key, (variable, _) in dynamic.contents.variables.items()
            if key not in system.places and key not in symbolic
        ]
        params = [[u] for u in self.unknowns if isinstance(u, ParamData) and u is not given]
        if isinstance(given, ParamData) and time_position(given.parent_component(), time) is None:
            params.append(inputs)  # It is a single Param, or one in each of a Block's members.
        self.equations = equations = Equations(system, params, constants)
        if isinstance(given, ParamData):
            equations.symbols.param_place(given)  # This gives its column to one that time indexes.
        self.input = equations.symbols.column(self.source or given)
        self.parameter_rows = list(map(equations.timeless, between_parameters))
        for row in self.parameter_rows:
            if self.input in row.columns:
                raise ValueError(
                    f"the input sets a parameter through {row.name}. Pass that parameter, "
                    "or index both by time."
                )

    def _read_roles(self) -> None:
        equations, held = self.equations, set(filter(None, [self.source]))
        roles = Roles(equations, held)
        with_fixed_rates = {roles.sources[e.uses[0]].base for e in roles.equations if e.row is None}
        if with_fixed_rates:
            held |= with_fixed_rates
            roles = Roles(equations, held)
        others = [t for t in roles.inputs() if not roles.sources[t].steps]
        self.roles = Roles(equations, held | set(others)) if others else roles
        outputs = equations.trajectories_in(self.output)
        upstream, self.bases = self.roles.upstream(outputs)
        if others:
            read = {roles.sources[t].base for t in outputs}
            self._check_choice(roles, others, read.union(self.bases))
        self._check(upstream)
        self.rows = [equation.row for equation in upstream if equation.row is not None]
        moving = {*self.bases, self.source}
        self.signals = [t for t in self.system.variables if roles.sources[t].base in moving]
        self.input_rows: list[EquationRow] = []
        if self.source is not None and not all(member.fixed for member in self.source.members[1:]):
            taken = {equation.row for equation in self.roles.equations}
            rows = (row for row in equations.equalities if row not in taken)
            self.input_rows = [r for r in rows if self.input in r.columns and equations.is_local(r)]

    def _check_choice(
        self, roles: Roles, inputs: list[Trajectory], upstream: set[Trajectory]
    ) -> None:
        """Refuse if the output depends on which of several trajectories are held as `inputs`."""
        candidates = [t for t in self.system.variables if t in roles.controls]
        for sources in roles.free_groups():
            group = {source.base for source in sources}
            choices = [t for t in candidates if t in group and not roles.sources[t].steps]
            count = len(group.intersection(inputs))
            if 0 < count < len(choices) and not group.isdisjoint(upstream):
                raise ValueError(
                    f"the equations leave a choice of further inputs: {count} of "
                    f"{listing(t.name for t in choices)} must be held, and the response may depend "
                    "on which. Fix each trajectory that is an input, as in m.d.fix(0)."
                )

    def _check(self, equations: list[Equation]) -> None:
        joining = [equation.name for equation in equations if not equation.local]
        if not self.equations.is_local(self.output):
            joining.append(self.output.name)
        if joining:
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


def _no_derivatives(owner: str, function: str) -> ValueError:
    return ValueError(
        f"{owner} has {function}, whose derivatives are not to be had. Write it as algebra."
    )
