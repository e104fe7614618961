"""Extend to the new nodes what the user had set at every old point.

pyomo.dae leaves new points free and unscaled, which is a stray freedom.
"""

from typing import Any

from pyomo.core.base import BlockData, ParamData, SetData
from pyomo.core.expr.compare import compare_expressions
from pyomo.environ import Constraint, Expression, Objective, Param, Suffix, Var

from ...components.sets._axis import is_closed
from ...components.sets._trajectories import Trajectory, find_trajectories
from ...pyomo_support._hierarchy import EVERYWHERE, VARIABLES
from ...pyomo_support._messages import listing
from ...pyomo_support._private import declared_settings
from ...pyomo_support._threads import Logger

logger = Logger(__name__)


def carry_over(
    block: BlockData, time: SetData, points: list[float], states: list[Var], drifting: set[int]
) -> None:
    """Give the new `points` bounds, domains, fixed inputs, deactivation and scaling factors.

    A variable whose first member's id is in `drifting` may well be fixed at its ends alone.
    """
    if not points:
        return
    fresh = set(points)
    is_new = [label in fresh for label in time]
    variables, constraints, params = (
        find_trajectories(block, time, kind, EVERYWHERE) for kind in (VARIABLES, Constraint, Param)
    )
    mutable = [
        t
        for t in params
        if isinstance(t.present[0], ParamData) and t.present[0].parent_component().mutable
    ]
    _extend_limits(time, variables + mutable, is_new)
    periodic = [t for t in variables if id(t.members[0]) not in drifting]
    _extend_fixing(block, time, periodic, is_new, states)
    for trajectory in constraints:
        _extend_deactivation(trajectory, is_new)
    suffixes = [
        s for s in block.model().component_objects(Suffix) if s.local_name == "scaling_factor"
    ]
    if suffixes:
        expressions = find_trajectories(block, time, Expression, EVERYWHERE)
        for trajectory in variables + constraints + expressions:
            old, new = _old_and_new(trajectory, is_new)
            for suffix in suffixes:
                if _uniform([suffix.get(member) for member in old]):
                    suffix.update(
                        (member, suffix[old[0]]) for member in new if member not in suffix
                    )


def _extend_limits(time: SetData, variables: list[Trajectory], is_new: list[bool]) -> None:
    """Extend a bound, domain or Param that was set at every old point, after its declaration."""
    unclear = []
    for trajectory in variables:
        old, new = _old_and_new(trajectory, is_new)
        if not (old and new):
            continue
        limits, fresh = list(map(declared_settings, old)), declared_settings(new[0])
        for name, own in fresh.items():
            settings = [limit[name][0] for limit in limits]
            if not _same(*own) or any(_same(*limit[name]) for limit in limits):
                continue
            if all(_same(setting, settings[0]) for setting in settings):
                for member in new:
                    setattr(member, name, settings[0])
            elif len(old) == 2:  # These may be meant for the two ends alone.
                unclear.append(trajectory.name)
            else:
                what = f"{name} bound" if name in ("lower", "upper") else name
                raise ValueError(
                    f"{trajectory.name}: its {what} was set at every point, and varies, so the new "
                    "nodes cannot take it over. Declare it with a rule of time, or set it after "
                    "the transformation."
                )
    if unclear:
        logger.warning(
            "%s: the bounds or values that were set at the two ends of '%s' differ, so the new "
            "nodes have neither. To have them throughout, set them after the transformation.",
            listing(unclear),
            time.name,
        )


def _same(one: Any, other: Any) -> bool:
    if one is None or other is None or isinstance(one, SetData):
        return one is other
    return compare_expressions(one, other)


def _extend_deactivation(trajectory: Trajectory, is_new: list[bool]) -> None:
    """Switch off a constraint, or its time-indexed Block, that was off at every old point."""
    old, new = _old_and_new(trajectory, is_new)
    while len(old) > 1 and new and old[0] is not new[0]:
        if not any(member.active for member in old):
            for member in new:
                member.deactivate()
        old, new = ([member.parent_block() for member in own] for own in (old, new))


def _extend_fixing(
    block: BlockData,
    time: SetData,
    variables: list[Trajectory],
    is_new: list[bool],
    states: list[Var],
) -> None:
    differential = {id(member) for state in states for member in state.values()}
    extended, left = [], []
    for trajectory in variables:
        old, new = _old_and_new(trajectory, is_new)
        fixed = [member for member in old if member.fixed]
        if not old or len(fixed) < len(old) or all(member.fixed for member in trajectory.present):
            continue
        uniform = _uniform([member.value for member in old])
        if id(old[0]) in differential and len(old) == 2 and not (uniform or is_closed(time)):
            continue  # an initial and a final value
        if id(old[0]) in differential or not uniform:
            left.append(trajectory.name)
        else:
            extended.append(trajectory.name)
            for member in new:
                member.fix(old[0].value)

    if left:
        logger.warning(
            "%s: fixed at the points that '%s' had, but free at the new nodes. If it is meant to "
            "be fixed throughout, fix it after the transformation.",
            listing(left),
            time.name,
        )
    # Without an objective, this cannot pass for a right answer.
    if next(block.component_data_objects(Objective, active=True), None) is None:
        return
    if extended:
        logger.warning(
            "%s: fixed to one value at the points that '%s' had, so now fixed at every node. To "
            "fix only the ends, do that after the transformation.",
            listing(extended),
            time.name,
        )


def _old_and_new(trajectory: Trajectory, is_new: list[bool]) -> tuple[list[Any], list[Any]]:
    pairs = zip((*trajectory.members, trajectory.end), is_new, strict=False)
    members = [(member, new) for member, new in pairs if member is not None]
    return [m for m, new in members if not new], [m for m, new in members if new]


def _uniform(values: list[Any]) -> bool:
    return bool(values) and None not in values and all(v == values[0] for v in values)
