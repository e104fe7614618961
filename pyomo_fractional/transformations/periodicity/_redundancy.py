"""Deactivate what periodicity makes redundant, so that the equations stay independent.

Of a time-indexed equation's two ends, the one with no weight goes: the last after Fourier nodes,
and the first on a mesh.
"""

import itertools
from functools import partial

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData, ExpressionData, ParamData, SetData
from pyomo.environ import Block

from ...components.sets._trajectories import Trajectory
from ...discretization._registry import discretization_of
from ...discretization._schemes import is_mesh
from ...pyomo_support._hierarchy import is_enforced, lineage
from ...pyomo_support._messages import listing
from ...pyomo_support._normal_form import NormalForms
from ...pyomo_support._patches import mark_repeat
from ...pyomo_support._threads import Logger
from ...pyomo_support._walker import nodes_in
from ._implication import Identified, Implication

logger = Logger(__name__)


class Redundancy:
    """Remembers what it has deactivated, since the user may change the model afterwards."""

    def __init__(self, time: SetData) -> None:
        self._time, self._dropped = time, ComponentSet()
        self._reported: set[str] = set()
        self._implied: list[Implication] = []

    def restore(self) -> None:
        """Activate what is implied no longer.

        A named Expression may have changed, or IDAES's `from_json` deactivated what it saw
        inactive.
        """
        for implication in [found for found in self._implied if not found.holds(present=True)]:
            self._implied.remove(implication)
            constraint, original = implication.constraint, implication.original
            if not constraint.active and (original is None or is_enforced(original)):
                constraint.activate()
                logger.warning(
                    "%s: periodicity no longer implies it, so it is active again. Deactivate it if "
                    "it is not wanted.",
                    constraint.name,
                )

    def withdraw(self) -> None:
        """Activate all that it has deactivated, unless what it repeats is inactive too."""
        implied = [found.constraint for found in self._implied]
        for constraint in (*self._dropped, *implied):
            mark_repeat(constraint, None)
            owner = constraint.parent_component()
            if owner is constraint or owner.active:
                constraint.activate()

    def drop_if_implied(self, implication: Implication, for_good: bool = True) -> bool:
        """Deactivate a constraint that is implied whatever the Params, if `for_good` allows that.

        One that is implied only now is inactive for just as long. Return True for the former.
        """
        if not implication.holds(present=True):
            return False
        self._implied.append(implication)
        if for_good and implication.holds(present=False):
            implication.constraint.deactivate()
            return True
        mark_repeat(implication.constraint, implication)
        return False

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
                elif self.drop_if_implied(repeats):
                    self._dropped.add(redundant)
            changeable = needed and redundant in self._dropped and _can_change(redundant)
            if (newly or changeable) and not free & used and not repeats.holds(present=True):
                differing.append(equation)
        return differing

    def drop_copies(self, unindexed: list[ConstraintData], identified: Identified) -> None:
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
                comparable = other is not copy and (siblings or copy.equality) and copy.active
                if comparable and _holds_with(other, copy) and not _in_other_disjunct(other, copy):
                    like = list(copy.parent_component().values())
                    self.drop_if_implied(identified.implication(copy, other, like), siblings)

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


def _can_change(constraint: ConstraintData) -> bool:
    return any(isinstance(node, (ParamData, ExpressionData)) for node in nodes_in(constraint.expr))
