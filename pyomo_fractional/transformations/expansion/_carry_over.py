"""Extend to the new nodes what the user had set at every old point.

pyomo.dae leaves new points free and unscaled, which is a stray freedom.
"""

from typing import Any

import numpy as np
from pyomo.core.base import BlockData, ParamData, SetData
from pyomo.core.expr.compare import compare_expressions
from pyomo.environ import Constraint, Expression, Param, Suffix, Var

from ...components.data._tabulated import tables_on
from ...components.sets._trajectories import Trajectory, find_trajectories
from ...discretization._schemes import is_chosen, is_closed
from ...pyomo_support._hierarchy import EVERYWHERE, VARIABLES
from ...pyomo_support._messages import listing
from ...pyomo_support._private import declared_settings, has_initial_value
from ...pyomo_support._threads import Logger
from ._extensions import Extension, extensions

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
    _extend_fixing(time, periodic, is_new, states)
    if names := [t.name for t in constraints if _extend_deactivation(t, is_new)]:
        logger.warning(
            "%s: deactivated at both ends of '%s', so now at every node. If that is meant, "
            "deactivate the whole component. For the ends alone, do it after the transformation.",
            listing(names),
            time.name,
        )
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
        for name, declared in fresh.items():
            settings = [limit[name][0] for limit in limits]
            if not same_setting(*declared) or any(same_setting(*limit[name]) for limit in limits):
                continue
            if all(same_setting(setting, settings[0]) for setting in settings):
                for member in new:
                    setattr(member, name, settings[0])
                if len(old) == 2 and name != "value":
                    extensions(time.parent_block()).append(
                        Extension(trajectory.name, time, new, name)
                    )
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


def same_setting(one: Any, other: Any) -> bool:
    if one is None or other is None or isinstance(one, SetData):
        return one is other
    return compare_expressions(one, other)


def _extend_deactivation(trajectory: Trajectory, is_new: list[bool]) -> bool:
    """Switch off a constraint, or its time-indexed Block, that was off at every old point.

    Return whether the user may have meant the two ends alone.
    """
    (old, new), in_doubt = _old_and_new(trajectory, is_new), False
    while len(old) > 1 and new and old[0] is not new[0]:
        if not any(member.active for member in old):
            in_doubt |= len(old) == 2 and old[0].parent_component().active
            for member in new:
                member.deactivate()
        old, new = ([member.parent_block() for member in members] for members in (old, new))
    return in_doubt


def _extend_fixing(
    time: SetData, variables: list[Trajectory], is_new: list[bool], states: list[Var]
) -> None:
    differential = {id(member) for state in states for member in state.values()}
    left = []
    for trajectory in variables:
        old, new = _old_and_new(trajectory, is_new)
        fixed = [member for member in old if member.fixed]
        if not old or len(fixed) < len(old) or all(member.fixed for member in trajectory.present):
            continue
        uniform = _uniform([member.value for member in old])
        in_doubt = uniform and not is_chosen(time)
        if id(old[0]) in differential and len(old) == 2 and not (in_doubt or is_closed(time)):
            continue  # an initial and a final value
        if is_chosen(time) and id(old[0]) not in differential and all(map(has_initial_value, old)):
            # Nobody can fix the new nodes afterwards, so the rule must be meant for them too.
            extensions(time.parent_block()).append(Extension(trajectory.name, time, new))
            for member in new:
                member.fix()
        elif id(old[0]) in differential or not uniform:
            left.append(trajectory.name)
        else:
            extensions(time.parent_block()).append(Extension(trajectory.name, time, new))
            _warn_of_copies(time, trajectory, is_new)
            for member in new:
                member.fix(old[0].value)

    if left:
        logger.warning(
            "%s: fixed at the points that '%s' had, but free at the new nodes. If it is meant to "
            "be fixed throughout, fix it after the transformation.",
            listing(left),
            time.name,
        )


def _warn_of_copies(time: SetData, trajectory: Trajectory, is_new: list[bool]) -> None:
    """Warn where a constant seems to have been copied from a table, at the old points."""
    (first, *_), new = _old_and_new(trajectory, is_new)
    for param, table in tables_on(time, False):
        labels = [label for label, fresh in zip(time, is_new, strict=True) if not fresh]
        unused = set(param.sparse_keys()).issubset(labels)
        suspect = unused or any(member.value not in (None, first.value) for member in new)
        if suspect and np.ptp(table.values) and all(param[t].value == first.value for t in labels):
            logger.warning(
                "%s: fixed at %g, which %s has at the points that '%s' had, and now constant. To "
                "follow that table, unfix it and constrain it to equal the Param.",
                trajectory.name,
                first.value,
                param.name,
                time.name,
            )


def _old_and_new(trajectory: Trajectory, is_new: list[bool]) -> tuple[list[Any], list[Any]]:
    pairs = zip((*trajectory.members, trajectory.end), is_new, strict=False)
    members = [(member, new) for member, new in pairs if member is not None]
    return [m for m, new in members if not new], [m for m, new in members if new]


def _uniform(values: list[Any]) -> bool:
    return bool(values) and None not in values and all(v == values[0] for v in values)
