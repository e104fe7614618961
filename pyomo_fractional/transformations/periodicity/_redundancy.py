"""Deactivate what periodicity makes redundant, so that the equations stay independent.

Of a time-indexed equation's two ends, the one with no weight goes: the last after Fourier nodes,
and the first on a mesh.
"""

import itertools
from functools import partial

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData, SetData
from pyomo.environ import Block

from ...components.sets._trajectories import Trajectory
from ...discretization._registry import discretization_of
from ...discretization._schemes import is_mesh
from ...pyomo_support._hierarchy import lineage
from ...pyomo_support._messages import listing
from ...pyomo_support._normal_form import NormalForms
from ...pyomo_support._patches import mark_repeat
from ...pyomo_support._threads import Logger
from ...pyomo_support._walker import parameters_in
from ._implication import Identified, drop_if_implied

logger = Logger(__name__)


class Redundancy:
    """Remembers which members it has deactivated, since the user may switch off the other end."""

    def __init__(self, time: SetData) -> None:
        self._time, self._dropped = time, ComponentSet()
        self._reported: set[str] = set()

    def drop_ends(
        self, equations: list[Trajectory], identified: Identified, free: set[int], jumping: set[int]
    ) -> list[Trajectory]:
        """Deactivate one end of each constraint that both have. Return those whose data differ.

        `free` and `jumping` have the ids of the starts whose end has no periodicity constraint,
        and of those that may jump at that moment.
        """
        differing, ends = [], discretization_of(self._time).ends
        for equation in equations:
            kept, redundant = ends(equation.members[0], equation.last)
            if kept is None or redundant is None:
                continue
            repeats = identified.implication(redundant, kept, equation.present)
            used, newly = identified.keys(kept), False
            needed = (kept.equality and redundant.equality) or bool(used & jumping)
            if not _holds_with(kept, redundant):
                beside = ends(equation.members[-1], equation.members[1])[0]
                if redundant in self._dropped and _holds_with(beside, redundant):
                    self._dropped.remove(redundant)
                    mark_repeat(redundant, None)
                    redundant.activate()
                elif needed and not _holds_with(redundant, redundant) and repeats.holds(True):
                    self._drop(redundant, kept)  # for when they are switched on
                continue
            if _holds_with(redundant, kept) and used == identified.keys(redundant):
                if newly := needed:
                    redundant.deactivate()
                    self._drop(redundant, kept)
                elif drop_if_implied(repeats):
                    self._dropped.add(redundant)
            changeable = needed and redundant in self._dropped and parameters_in(redundant.expr)
            if (newly or changeable) and not free & used and not repeats.holds(present=True):
                differing.append(equation)
        return differing

    def warn_of_jumps(self, equations: list[Trajectory], variables: list[Trajectory]) -> None:
        """Warn of data that are not periodic, unless a mesh is meant to have a step there."""
        time, outcome = self._time, "The one at the start is kept, and the data jump there."
        equations = [equation for equation in equations if equation.name not in self._reported]
        if equations and is_mesh(time):
            if {time.first(), time.last()} & set(discretization_of(time).breaks):
                return
            onward = NormalForms([(t.members[1], t.members[0]) for t in variables], present=True)
            equations = [
                e for e in equations if e.members[1] is None or not onward.same(*e.members[:2])
            ]
            outcome = f"If they are meant to jump there, pass {time.first():g} in breaks=."
        if names := [equation.name for equation in equations]:
            self._reported.update(names)
            logger.warning(
                "%s: the equation at the end of '%s' differs from the one at its start, so its "
                "data are not periodic. %s",
                listing(names),
                time.name,
                outcome,
            )

    def _drop(self, redundant: ConstraintData, kept: ConstraintData) -> None:
        mark_repeat(redundant, partial(getattr, kept, "active"))
        self._dropped.add(redundant)


def drop_copies(unindexed: list[ConstraintData], identified: Identified) -> None:
    """Do the same for constraints that time does not index, as in a ConstraintList.

    The user may switch two components apart. So across components an equality is inactive only
    beside the other, and an inequality, which is harmless, stays.
    """
    alike: dict[frozenset[int], list[ConstraintData]] = {}
    for constraint in unindexed:
        alike.setdefault(identified.keys(constraint), []).append(constraint)
    for group in alike.values():
        for copy, other in itertools.product(filter(identified.has_an_end, group), group):
            siblings = copy.parent_component() is other.parent_component()
            if (
                other is not copy
                and (siblings or copy.equality)
                and copy.active
                and _holds_with(other, copy)
                and not _in_other_disjunct(other, copy)
            ):
                like = list(copy.parent_component().values())
                drop_if_implied(identified.implication(copy, other, like), for_good=siblings)


def _holds_with(constraint: ConstraintData | None, other: ConstraintData) -> bool:
    """Whether a constraint is active, with each Block above it that `other` is not in too."""
    if constraint is None:
        return False
    above = (b for b in lineage(constraint.parent_block()) if not _is_within(other, b))
    return (
        constraint.active and constraint.parent_component().active and all(b.active for b in above)
    )


def _in_other_disjunct(constraint: ConstraintData, other: ConstraintData) -> bool:
    above = lineage(constraint.parent_block())
    return any(block.ctype is not Block and not _is_within(other, block) for block in above)


def _is_within(constraint: ConstraintData, block: BlockData) -> bool:
    return any(above is block for above in lineage(constraint.parent_block()))
