"""Make initial conditions of every form give the values that a horizon has reached."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from pyomo.core.base import ConstraintData, ParamData, VarData

from ...components.data._tabulated import table_of
from ...components.sets._trajectories import Trajectory
from ...model._horizon import Horizon
from ...pyomo_support._walker import free_variables_in, nodes_in, parameters_in, variables_in

Change = Callable[[], object]
_STUCK = (
    "advance: the initial condition {} would take the next horizon back to the same start. Remove "
    "it, and fix the states' first values."
)


def initial_conditions(system: Horizon) -> list[Change]:
    """Return what is to change once the first values have. A fixed value needs nothing more."""
    if all(state.members[0].fixed for state in system.states):
        return []
    images = (i for i in (*system.images, *system.dae_images) if i.operator.differentiates)
    state_of = {image.target: image.source for image in images if image.target not in system.states}
    changes: list[Change] = []
    for rate, state in state_of.items():  # It started from a steady state, and has left that.
        first, last = rate.members[0], rate.members[-1]
        if first.fixed and not (last.fixed or state.members[0].fixed or state in system.lacking):
            changes += [first.unfix, state.members[0].fix]
    for first in (state.members[0] for state in system.states):
        if not first.fixed and first.has_lb() and first.lb == first.ub:
            raise ValueError(_STUCK.format(f"in the bounds of {first.name}"))
    for constraint in system.initial_equalities():
        changes += _moved(system, constraint, state_of)
    return changes


def _moved(
    system: Horizon, constraint: ConstraintData, state_of: dict[Trajectory, Trajectory]
) -> Iterator[Change]:
    free = free_variables_in(constraint.expr)
    owners = [system.places.get(id(variable), (None,))[0] for variable in free]
    # One with a free parameter estimates the start, and one with a derivative is the dynamics.
    if not free or None in owners or (len(free) > 1 and not state_of.keys().isdisjoint(owners)):
        return
    sides = constraint.expr.args
    data = [v for v in variables_in(constraint.expr) if id(v) not in system.places]
    data += parameters_in(constraint.expr)
    if data and all(table_of(datum.parent_component()) is not None for datum in data):
        return  # It moves on with its table.
    if len(free) == 1 and not data:
        yield constraint.deactivate
        yield (state_of[owners[0]].members[0] if owners[0] in state_of else free[0]).fix
    elif (
        len(data) == len(free) == 1
        and owners[0] not in state_of
        and {id(side) for side in sides} == {id(data[0]), id(free[0])}
        and not _is_used_elsewhere(system, data[0], constraint)
    ):
        yield partial(_copy, free[0], data[0])
    else:
        raise ValueError(_STUCK.format(constraint.name))


def _copy(source: VarData, target: ParamData | VarData) -> None:
    target.set_value(source.value)


def _is_used_elsewhere(system: Horizon, datum: Any, constraint: ConstraintData) -> bool:
    users = (
        c for c in [*system.active.constraints, *system.active.objectives] if c is not constraint
    )
    return any(node is datum for user in users for node in nodes_in(user.expr))
