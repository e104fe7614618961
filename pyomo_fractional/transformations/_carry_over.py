"""Extend to the new nodes what the user had set at every old point.

pyomo.dae leaves new points free and unscaled, which in a periodic model is a stray freedom.
"""

from __future__ import annotations

import logging
from typing import Any

from pyomo.environ import Constraint, Expression, Objective, Suffix

from ..components._trajectories import VARIABLES, Line, find_lines
from ..formulations._messages import listing

logger = logging.getLogger(__name__)


def carry_over(block: Any, time: Any, points: list[float], states: list[Any]) -> None:
    """Give the new `points` the value of each fixed input, and each scaling factor."""
    fresh = set(points)
    is_new = [label in fresh for label in time]
    variables = find_lines(block, time, VARIABLES)
    _extend_fixing(block, time, variables, is_new, states)
    suffixes = [
        s for s in block.model().component_objects(Suffix) if s.local_name == "scaling_factor"
    ]
    if suffixes:
        for line in (
            variables + find_lines(block, time, Constraint) + find_lines(block, time, Expression)
        ):
            old, new = _old_and_new(line, is_new)
            for suffix in suffixes:
                if _uniform([suffix.get(member) for member in old]):
                    suffix.update(
                        (member, suffix[old[0]]) for member in new if member not in suffix
                    )


def _extend_fixing(
    block: Any, time: Any, variables: list[Line], is_new: list[bool], states: list[Any]
) -> None:
    differential = {id(member) for state in states for member in state.values()}
    extended, left, initial = [], [], []
    for line in variables:
        old, new = _old_and_new(line, is_new)
        fixed = [member for member in old if member.fixed]
        if not fixed or all(member.fixed for member in line.present):
            continue
        is_state = id(old[0]) in differential
        if len(fixed) < len(old):
            initial += [fixed[0].name] if is_state else []
        elif is_state or not _uniform([member.value for member in old]):
            left.append(line.name)
        else:
            extended.append(line.name)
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


def _old_and_new(line: Line, is_new: list[bool]) -> tuple[list[Any], list[Any]]:
    pairs = zip((*line.members, line.end), is_new, strict=True)
    members = [(member, new) for member, new in pairs if member is not None]
    return [m for m, new in members if not new], [m for m, new in members if new]


def _uniform(values: list[Any]) -> bool:
    return bool(values) and None not in values and all(v == values[0] for v in values)
