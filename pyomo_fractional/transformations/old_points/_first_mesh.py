"""Take a model from the few points that it was written on to its first mesh, or refuse it."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from pyomo.core.base import BlockData, ParamData, SetData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Constraint, Expression, Objective, Param

from ...components._mean import integrand_rule, quadratures, summed_set
from ...components.sets._trajectories import Trajectory, find_trajectories
from ...pyomo_support._hierarchy import (
    EVERYWHERE,
    VARIABLES,
    GeneratedBlock,
    as_tuple,
    follows,
    index_sets,
    is_in_time,
    position_of,
    split_index,
)
from ...pyomo_support._messages import listing, named
from ...pyomo_support._private import stored_keys
from ...pyomo_support._walker import parameters_in
from ..expansion._params import check_params
from ._carry_over import extend_deactivation, extend_fixing, extend_scaling, extend_settings
from ._copies import TableReads
from ._path_limits import describe_looped, families, looped
from ._points import Points
from ._postponed import refuse_if_used, refuse_once_used
from ._roles import Operands, VariableRoles
from ._sums import SUM_REMEDY, describe_sum


class FirstMesh:
    """Made while a set has no mesh, to note what the expansion of the model will hide."""

    def __init__(self, block: BlockData, time: SetData) -> None:
        self._block, self._time = block, time
        self._operands = Operands.along(block, time)
        self._untimed = list(_untimed_members(block, time))
        # The user may have added points to the set after writing for those that it had at first.
        present, declared = list(time), _points_at_declaration(block, time)
        stages = [present] if declared == present else [present, declared]
        self._stages = [(old, TableReads(block, time, old)) for old in stages]

    def finish(self, drifting: Collection[int] = (), stale: Sequence[ComponentData] = ()) -> None:
        """Extend the user's settings over the expanded model, or raise a ValueError.

        `drifting` has the ids of the first members of the variables that gain something in a
        period. `stale` has the members whose rules give something else on the new points. After a
        refusal, the caller must restore the model.
        """
        stages = [(Points(self._time, old), reads) for old, reads in self._stages]
        latest = stages[0][0]
        with named(self._time):
            check_params(self._block, self._time, latest.new)
        for points, table_reads in stages:
            if points.new:
                self._extend(points, table_reads, drifting)
        self._refuse_stale(latest, stale)
        refuse_if_used(self._block)

    def _extend(self, points: Points, table_reads: TableReads, drifting: Collection[int]) -> None:
        block, time = self._block, self._time
        variables = points.trajectories(block, VARIABLES)
        constraints = points.trajectories(block, Constraint)
        roles = VariableRoles(block, points, self._operands, variables, constraints)

        self._refuse_sums(points, constraints)
        untimed = [member for member in self._untimed if member.ctype is Constraint]
        for family in families(untimed, constraints, points):
            members = looped(family, points, roles)
            message = describe_looped(members, points) if members else ""
            for member in members:
                refuse_once_used(block, member, message)

        params = filter(_is_mutable, find_trajectories(block, time, Param, EVERYWHERE))
        constants = extend_settings([*variables, *params], points, roles)
        # A variable that drifts may well be fixed at its ends alone.
        steady = [variable for variable in variables if id(variable.present[0]) not in drifting]
        constants += extend_fixing(steady, points, roles)
        table_reads.refuse_copies(points, constants, self._untimed)
        extend_deactivation(constraints, points)
        extend_scaling(block, variables + constraints, points)

    def _refuse_sums(self, points: Points, constraints: list[Trajectory]) -> None:
        for member in self._untimed:
            message = describe_sum(member.name, member.expr, points)
            if message is not None:
                refuse_once_used(self._block, member, message)
        # A rule of time may close over a sum that was made earlier.
        # With few new points, a real stencil can touch old points alone and look like such a sum.
        has_many = len(points.new) >= len(points.old)
        for name, label, expression in self._at_a_new_point(points, constraints):
            message = describe_sum(name, expression, points, label if has_many else None)
            if message is not None:
                raise ValueError(message)

    def _at_a_new_point(
        self, points: Points, constraints: list[Trajectory]
    ) -> Iterator[tuple[str, float, Any]]:
        """Yield the name of each equation and each integrand, a new point, and what it is there."""
        for trajectory in constraints:
            _, new = points.members(trajectory)
            if new:
                label = next(iter(new))
                yield trajectory.name, label, new[label].expr
        label = points.new[0]
        for total in quadratures(self._block):
            if summed_set(total) is self._time:
                for index in total.index_set():
                    yield total.name, label, integrand_rule(total, as_tuple(index))(label)

    def _refuse_stale(self, points: Points, stale: Sequence[ComponentData]) -> None:
        for member in stale:
            has_readings = any(map(points.locate, parameters_in(member.expr)))
            if has_readings and not points.had_only_ends:
                continue  # A misfit to a table is meant for the reading times that the set had.
            message = (
                f"{member.name}: its rule depends on the points of '{self._time.name}', and ran "
                f"before there was a mesh, on {listing(points.old, 4)} alone. {SUM_REMEDY}"
            )
            refuse_once_used(self._block, member, message)


def _untimed_members(block: BlockData, time: SetData) -> Iterator[ComponentData]:
    """Yield the user's constraints, objectives and Expressions that no expansion will change."""
    sums = set(map(id, quadratures(block)))
    kinds = (Objective, Constraint, Expression)
    for component in block.component_objects(kinds, descend_into=EVERYWHERE):
        parent = component.parent_block()
        if id(component) in sums or component.is_reference() or isinstance(parent, GeneratedBlock):
            continue
        if not (follows(component, time) or is_in_time(parent, time)):
            yield from (member for member in component.values() if member.expr is not None)


def _points_at_declaration(block: BlockData, time: SetData) -> list[float]:
    """Return the points that the set had when its first Var was declared, as far as that shows."""
    common = set(time)
    for var in block.component_objects(VARIABLES, descend_into=EVERYWHERE):
        position = position_of(index_sets(var), time)
        if position is None or var.is_reference():
            continue
        labels = {split_index(index, position)[0] for index in stored_keys(var)}
        if {time.first(), time.last()} <= labels:  # A sparse Var says nothing.
            common &= labels
    return sorted(common)


def _is_mutable(trajectory: Trajectory) -> bool:
    first = trajectory.present[0]
    return isinstance(first, ParamData) and first.parent_component().mutable
