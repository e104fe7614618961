"""Close the period on a ContinuousSet, whose end point repeats its first.

Every variable in use gets a tie between its two ends, and every equation that the ties make
redundant is deactivated. Closing again picks up what the model has gained since.
"""

from __future__ import annotations

import itertools
import logging
from collections import defaultdict

from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.set import SetData
from pyomo.dae import ContinuousSet
from pyomo.environ import Block, Constraint, Objective

from ..components._axis import is_waiting
from ..components._derivative import Derivative, derivatives
from ..components._drift import Drifts, stated_drifts
from ..components._followers import Follower
from ..components._trajectories import (
    EVERYWHERE,
    VARIABLES,
    Trajectory,
    find_trajectories,
    lineage,
    user_constraints,
)
from ..components._waiting import undiscretised
from ..formulations._compat import ConditionalConstraint, mark_repeat
from ..formulations._messages import listing
from ._drifting import Drifting
from ._ends import Ends
from ._probe import Probe

logger = logging.getLogger(__name__)


class Closure(Follower):
    """Holds the ties of one ContinuousSet, for everything in the Block `scope`."""

    def __init__(self, time: SetData, scope: BlockData, drifting: Drifting) -> None:
        super().__init__()
        self._subjects = (time, scope)  # in a tuple, or Pyomo would try to adopt them
        self._drifting = drifting
        self._ends: list[Ends] = []
        self._dropped = ComponentSet()
        self.contradictions: list[ConstraintData] = []  # what the ties make impossible
        self.tie = ConditionalConstraint()

    @property
    def time(self) -> SetData:
        return self._subjects[0]

    @property
    def scope(self) -> BlockData:
        return self._subjects[1]

    def conflicts(self) -> list[Ends]:
        """Return the variables that are fixed to different values at the two ends."""
        return [ends for ends in self._ends if ends.conflict]

    def update(self) -> None:
        """Close the period, unless the scope is still to be expanded along another set."""
        self.del_component("pending")
        waiting = next(filter(is_waiting, self.scope.component_objects(ContinuousSet)), None)
        if waiting is not None:
            self.pending = Constraint(expr=undiscretised(self, waiting, None) == 0)
            return
        self._close([d for d in derivatives(self.scope, active=None) if d.time is self.time])

    def free_drifts(self, time: SetData) -> Drifts:
        drifting = self._drifting.trajectories() if time is self.time else []
        return {id(t.members[0]): t.end - t.members[0] for t in drifting}

    def _close(self, ours: list[Derivative]) -> None:
        """Tie the ends, and drop the equations that they make redundant."""
        scope = self.scope
        variables = [
            trajectory
            for trajectory in find_trajectories(scope, self.time, VARIABLES, EVERYWHERE)
            if trajectory.end is not None and trajectory.members[0] is not None
        ]
        equations = find_trajectories(scope, self.time, Constraint, EVERYWHERE)
        indexed = {id(member) for trajectory in equations for member in trajectory.present}
        blocks = scope.block_data_objects(descend_into=EVERYWHERE)
        loose = [c for c in user_constraints(blocks, None) if id(c) not in indexed]
        at_ends = [
            member
            for trajectory in equations
            for member in (*trajectory.members[:2], trajectory.end)
            if member is not None
        ]
        stated = {key: drift for d in ours for key, drift in stated_drifts(d).items()}
        free = self.free_drifts(self.time).keys() - stated.keys()
        probe = Probe(variables, stated, free)
        users: dict[int, ComponentSet] = defaultdict(ComponentSet)
        for derivative in ours:
            for component in (derivative.state, *(target for target, _ in derivative.targets())):
                for indices in derivative.indices:
                    users[id(component[indices[0]])].add(derivative.block)
        for component in (*loose, *at_ends, *scope.component_data_objects(Objective)):
            for key in probe.variables(component):
                users[key].add(component.parent_block())

        keys = [(id(trajectory.members[0]), trajectory) for trajectory in variables]
        self._tie(
            [
                Ends(trajectory, stated.get(key), list(users[key]))
                for key, trajectory in keys
                if key in users and key not in free
            ]
        )
        for constraint in (*loose, *at_ends):
            if constraint.active and probe.follows_from_ties(constraint):
                constraint.deactivate()
        self.contradictions = list(filter(probe.contradicts_ties, (*loose, *at_ends)))
        states = {id(d.state[indices[0]]) for d in ours for indices in d.indices}
        outputs = _definitions(equations, probe, free & states | stated.keys(), free - states)
        self._drop_twins([e for e in equations if e not in outputs], probe, free)
        self._drop_copies([c for c in loose if c.active], probe)

    def _tie(self, wanted: list[Ends]) -> None:
        # With two periodic sets, a corner needs only the tie that it got first.
        tied = {id(ends.last) for closure in closures(self.model()) for ends in closure._ends}
        own = {id(ends.last): ends for ends in self._ends}
        for ends in wanted:
            if (known := own.get(id(ends.last))) is not None:
                known.users = ends.users
                if known.drift is None and ends.drift is not None:
                    known.drift = ends.drift
                    self.tie[known.trajectory.name].set_value(known.relation)
            elif id(ends.last) not in tied:
                self.tie.put(ends.trajectory.name, ends.relation, ends)
                self._ends.append(ends)

    def _drop_twins(self, equations: list[Trajectory], probe: Probe, free: set[int]) -> None:
        """Deactivate the end point's copy of each equation that the first point has too."""
        jumps = []
        for trajectory in equations:
            first, last = trajectory.members[0], trajectory.end
            if not _holds_with(first, last):
                if last in self._dropped and _holds_with(trajectory.members[-1], last):
                    # The user has since switched off the first point, so the end is needed.
                    self._dropped.remove(last)
                    mark_repeat(last, None)
                    last.activate()
                elif _both_off(first, last) and probe.same(first, last, trajectory.present[:3]):
                    mark_repeat(last, first)  # for when they are switched on
                    self._dropped.add(last)
            elif _holds_with(last, first) and probe.variables(first) == probe.variables(last):
                same = probe.same(first, last, trajectory.present[:3])
                if same or (first.equality and last.equality):
                    if not (same or last in self._dropped or free & probe.variables(first)):
                        jumps.append(trajectory.name)
                    last.deactivate()
                    mark_repeat(last, first)
                    self._dropped.add(last)
        if jumps:
            logger.warning(
                "%s: the equation at the end of '%s' differs from the one at its start, so its "
                "data are not periodic. The one at the start is kept, and the data jump there.",
                listing(jumps),
                self.time.name,
            )

    def _drop_copies(self, loose: list[ConstraintData], probe: Probe) -> None:
        """Do the same for constraints that time does not index, as in a ConstraintList."""
        alike: dict[frozenset[int], list[ConstraintData]] = {}
        for constraint in loose:
            alike.setdefault(probe.variables(constraint), []).append(constraint)
        for group in alike.values():
            for constraint in filter(probe.touches_end, group):
                if any(
                    other is not constraint
                    and _holds_with(other, constraint)
                    and not _in_other_disjunct(other, constraint)
                    and probe.same(other, constraint, _siblings(constraint))
                    for other in group
                ):
                    constraint.deactivate()


def _holds_with(constraint: ConstraintData | None, other: ConstraintData | None) -> bool:
    """Whether a constraint is active, with each Block above it that `other` is not in too."""
    if constraint is None or other is None:
        return False
    block = constraint.parent_block()
    while not _is_within(other, block):
        if not block.active:
            return False
        block = block.parent_block()
    return constraint.active and constraint.parent_component().active


def _both_off(first: ConstraintData | None, last: ConstraintData | None) -> bool:
    return not any(member is None or _holds_with(member, member) for member in (first, last))


def _in_other_disjunct(constraint: ConstraintData, other: ConstraintData) -> bool:
    above = lineage(constraint.parent_block())
    return any(own.ctype is not Block and not _is_within(other, own) for own in above)


def _is_within(constraint: ConstraintData, block: BlockData) -> bool:
    return any(own is block for own in lineage(constraint.parent_block()))


def _definitions(
    equations: list[Trajectory], probe: Probe, known: set[int], unknown: set[int]
) -> list[Trajectory]:
    """Return an equality for each algebraic variable that drifts. It has no tie to set its end."""
    found: list[Trajectory] = []
    while True:
        candidates = [
            (equation, used)
            for equation in (equations if unknown else ())
            if equation.end is not None and equation.end.equality and equation not in found
            if len((used := probe.variables(equation.end)) & unknown) == 1
        ]
        if not candidates:
            return found
        equation, used = max(
            candidates,
            key=lambda c: (bool(c[1] & known), c[0].end.body.polynomial_degree() == 1, -len(c[1])),
        )
        found.append(equation)
        known, unknown = known | (used & unknown), unknown - used


def _siblings(constraint: ConstraintData) -> list[ConstraintData]:
    return list(itertools.islice(constraint.parent_component().values(), 8))


def closures(block: BlockData) -> list[Closure]:
    return [inner for inner in block.block_data_objects() if isinstance(inner, Closure)]
