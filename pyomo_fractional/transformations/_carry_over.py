"""Extend to the new nodes what the user had set at every old point.

pyomo.dae leaves new points free and unscaled, which in a periodic model is a stray freedom.
"""

from __future__ import annotations

import logging
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.environ import Constraint, Expression, Objective, Suffix, Var

from ..components._trajectories import VARIABLES, Trajectory, find_trajectories
from ..formulations._messages import listing

logger = logging.getLogger(__name__)


def carry_over(block: BlockData, time: SetData, points: list[float], states: list[Var]) -> None:
    """Give the new `points` the value of each fixed input, and each scaling factor."""
    fresh = set(points)
    is_new = [label in fresh for label in time]
    variables = find_trajectories(block, time, VARIABLES)
    _extend_fixing(block, time, variables, is_new, states)
    suffixes = [
        s for s in block.model().component_objects(Suffix) if s.local_name == "scaling_factor"
    ]
    if suffixes:
        for trajectory in (
            variables
            + find_trajectories(block, time, Constraint)
            + find_trajectories(block, time, Expression)
        ):
            old, new = _old_and_new(trajectory, is_new)
            for suffix in suffixes:
                if _uniform([suffix.get(member) for member in old]):
                    suffix.update(
                        (member, suffix[old[0]]) for member in new if member not in suffix
                    )


def _extend_fixing(
    block: BlockData,
    time: SetData,
    variables: list[Trajectory],
    is_new: list[bool],
    states: list[Var],
) -> None:
    differential = {id(member) for state in states for member in state.values()}
    extended, left, initial = [], [], []
    for trajectory in variables:
        old, new = _old_and_new(trajectory, is_new)
        fixed = [member for member in old if member.fixed]
        if not fixed or all(member.fixed for member in trajectory.present):
            continue
        is_state = id(old[0]) in differential
        if len(fixed) < len(old):
            initial += [fixed[0].name] if is_state else []
        elif is_state or not _uniform([member.value for member in old]):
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
    # Without an objective, neither of these can pass for a right answer.
    if next(block.component_data_objects(Objective, active=True), None) is None:
        return
    if extended:
        logger.warning(
            "%s: fixed to one value at the points that '%s' had, so now fixed at every node. To "
            "fix only the ends, do that after the transformation.",
            listing(extended),
            time.name,
        )
    if initial:
        logger.warning(
            "%s: still fixed. A periodic model needs no initial condition, and this one restricts "
            "the optimum. Unfix it, unless that is the intention.",
            listing(initial),
        )


def _old_and_new(trajectory: Trajectory, is_new: list[bool]) -> tuple[list[Any], list[Any]]:
    pairs = zip((*trajectory.members, trajectory.end), is_new, strict=True)
    members = [(member, new) for member, new in pairs if member is not None]
    return [m for m, new in members if not new], [m for m, new in members if new]


def _uniform(values: list[Any]) -> bool:
    return bool(values) and None not in values and all(v == values[0] for v in values)
