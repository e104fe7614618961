"""Close the period on a ContinuousSet, whose end point repeats its first.

Every variable in use gets a tie between its two ends, and every equation that the ties make
redundant is deactivated: the end's after Fourier nodes, and the start's on a mesh, where the end
has the weight. Closing again picks up what the model has gained since.
"""

import itertools
from collections import defaultdict
from dataclasses import replace

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData, SetData
from pyomo.dae import ContinuousSet
from pyomo.environ import Block, Constraint, Objective

from ...components._definition import Definition, definitions
from ...components._drift import Drifts, delayed_drifts, stated_drifts
from ...components._followers import Follower
from ...components.sets._axis import is_mesh, is_waiting
from ...components.sets._trajectories import Trajectory, find_trajectories
from ...components.sets._waiting import undiscretised
from ...pyomo_support._conditional import ConditionalConstraint
from ...pyomo_support._hierarchy import EVERYWHERE, VARIABLES, lineage, user_constraints
from ...pyomo_support._messages import listing
from ...pyomo_support._patches import mark_repeat
from ...pyomo_support._threads import Logger
from ._drifting import Drifting
from ._end_points import EndPoints
from ._probe import Probe

logger = Logger(__name__)


class PeriodicityBlock(Follower):
    """Holds the ties of one ContinuousSet, for everything in the Block `scope`."""

    def __init__(self, time: SetData, scope: BlockData, drifting: Drifting) -> None:
        super().__init__()
        self._subjects = (time, scope)  # in a tuple, or Pyomo would try to adopt them
        self._drifting = drifting
        self._ends: list[EndPoints] = []
        self._dropped = ComponentSet()
        self.contradictions: list[ConstraintData] = []  # what the ties make impossible
        self.tie = ConditionalConstraint()

    @property
    def time(self) -> SetData:
        return self._subjects[0]

    @property
    def scope(self) -> BlockData:
        return self._subjects[1]

    def conflicts(self) -> list[EndPoints]:
        """Return the variables that are fixed to different values at the two ends."""
        return [ends for ends in self._ends if ends.conflict]

    def update(self) -> None:
        """Close the period, unless the scope is still to be expanded along another set."""
        self.del_component("pending")
        waiting = next(filter(is_waiting, self.scope.component_objects(ContinuousSet)), None)
        if waiting is not None:
            self.pending = Constraint(expr=undiscretised(self, waiting, None) == 0)
            return
        self._close([d for d in definitions(self.scope, active=None) if d.time is self.time])

    def free_drifts(self, time: SetData) -> Drifts:
        drifting = self._drifting.trajectories() if time is self.time else []
        return {id(t.members[0]): t.last - t.members[0] for t in drifting}

    def _close(self, ours: list[Definition]) -> None:
        """Tie the ends, and drop the equations that they make redundant."""
        scope = self.scope
        variables = [
            trajectory
            for trajectory in find_trajectories(scope, self.time, VARIABLES, EVERYWHERE)
            if trajectory.last is not None and trajectory.members[0] is not None
        ]
        equations = find_trajectories(scope, self.time, Constraint, EVERYWHERE)
        indexed = {id(member) for trajectory in equations for member in trajectory.present}
        blocks = scope.block_data_objects(descend_into=EVERYWHERE)
        loose = [c for c in user_constraints(blocks, None) if id(c) not in indexed]
        at_ends = [
            member
            for trajectory in equations
            for member in (*trajectory.members[:2], trajectory.last)
            if member is not None
        ]
        stated = {key: drift for d in ours for key, drift in stated_drifts(d).items()}
        untied = self.free_drifts(self.time)
        stated |= delayed_drifts(ours, untied | stated)
        free = untied.keys() - stated.keys()
        probe = Probe(variables, stated, free)
        users: dict[int, ComponentSet] = defaultdict(ComponentSet)
        for derivative in ours:
            for component in (derivative.state, *(target for target, _ in derivative.targets())):
                for indices in derivative.indices:
                    users[id(component[indices[0]])].add(derivative.block)
        objectives = list(scope.component_data_objects(Objective))
        for component in (*loose, *at_ends, *objectives):
            for key in probe.variables(component):
                users[key].add(component.parent_block())

        keys = [(id(trajectory.members[0]), trajectory) for trajectory in variables]
        self._tie(
            [
                EndPoints(trajectory, stated.get(key), list(users[key]))
                for key, trajectory in keys
                if key in users and key not in free
            ]
        )
        for constraint in (*loose, *at_ends):
            if constraint.active and probe.follows_from_ties(constraint):
                constraint.deactivate()
        self.contradictions = list(filter(probe.contradicts_ties, (*loose, *at_ends)))
        states = {id(d.state[i[0]]) for d in ours if not d.operator.is_delay for i in d.indices}
        outputs = _definitions(equations, probe, free & states | stated.keys(), free - states)
        # On a mesh, whatever is no state may differ on the two sides of that moment.
        jumping = {key for key, _ in keys if key not in states} if is_mesh(self.time) else set()
        jumps = self._drop_twins([e for e in equations if e not in outputs], probe, free, jumping)
        self._warn_of_jumps(jumps, variables)
        self._drop_copies([c for c in loose if c.active], probe)
        rest = (c for c in (*loose, *at_ends, *objectives) if jumping and c.active)
        jumping.difference_update(id(v) for c in rest for v in probe.raw(c))
        for ends in self._ends:
            ends.spare = id(ends.first) in jumping

    def _tie(self, wanted: list[EndPoints]) -> None:
        # With two periodic sets, a corner needs only the tie that it got first.
        tied = {
            id(ends.last) for closure in periodicity_blocks(self.model()) for ends in closure._ends
        }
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

    def _drop_twins(
        self, equations: list[Trajectory], probe: Probe, free: set[int], jumping: set[int]
    ) -> list[Trajectory]:
        """Deactivate one end's copy of each equation that both have. Return those that differ."""
        jumps = []
        for trajectory in equations:
            kept, spare, beside = trajectory.members[0], trajectory.last, trajectory.members[-1]
            if is_mesh(self.time):
                kept, spare, beside = spare, kept, trajectory.members[1]
            like = trajectory.present[:3]
            if not _holds_with(kept, spare):
                if spare in self._dropped and _holds_with(beside, spare):
                    # The user has since switched off the other end, so this one is needed.
                    self._dropped.remove(spare)
                    mark_repeat(spare, None)
                    spare.activate()
                elif _both_off(kept, spare) and probe.same(kept, spare, like):
                    mark_repeat(spare, kept)  # for when they are switched on
                    self._dropped.add(spare)
            elif _holds_with(spare, kept) and probe.variables(kept) == probe.variables(spare):
                same, used = probe.same(kept, spare, like), probe.variables(kept)
                if same or (kept.equality and spare.equality) or used & jumping:
                    if not (same or spare in self._dropped or free & used):
                        jumps.append(trajectory)
                    spare.deactivate()
                    mark_repeat(spare, kept)
                    self._dropped.add(spare)
        return jumps

    def _warn_of_jumps(self, jumps: list[Trajectory], variables: list[Trajectory]) -> None:
        """Warn of data that are not periodic, unless a mesh is meant to have a step there."""
        time, outcome = self.time, "The one at the start is kept, and the data jump there."
        if jumps and is_mesh(time):
            if {time.first(), time.last()} & set(time.get_discretization_info()["breaks"]):
                return
            onward = Probe([replace(t, last=t.members[1]) for t in variables], {}, set())
            jumps = [t for t in jumps if not onward.same(t.members[0], t.members[1], [])]
            outcome = f"If they are meant to jump there, pass {time.first():g} in breaks=."
        if jumps:
            logger.warning(
                "%s: the equation at the end of '%s' differs from the one at its start, so its "
                "data are not periodic. %s",
                listing(t.name for t in jumps),
                time.name,
                outcome,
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
            if equation.last is not None and equation.last.equality and equation not in found
            if len((used := probe.variables(equation.last)) & unknown) == 1
        ]
        if not candidates:
            return found
        equation, used = max(
            candidates,
            key=lambda c: (bool(c[1] & known), c[0].last.body.polynomial_degree() == 1, -len(c[1])),
        )
        found.append(equation)
        known, unknown = known | (used & unknown), unknown - used


def _siblings(constraint: ConstraintData) -> list[ConstraintData]:
    return list(itertools.islice(constraint.parent_component().values(), 8))


def periodicity_blocks(block: BlockData) -> list[PeriodicityBlock]:
    return [inner for inner in block.block_data_objects() if isinstance(inner, PeriodicityBlock)]
