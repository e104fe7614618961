"""Make a model periodic on a ContinuousSet, whose end point repeats its first.

Every variable in use gets a periodicity constraint, and what those imply is deactivated. Updating
picks up what the model has gained since.
"""

from collections import defaultdict

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ConstraintData, SetData
from pyomo.core.base.component import ComponentData
from pyomo.dae import ContinuousSet
from pyomo.environ import Constraint, Objective

from ...components._definition import Definition, definitions
from ...components._drift import Drifts, delayed_drifts, stated_drifts
from ...components._followers import Follower
from ...components.sets._trajectories import Trajectory, find_trajectories
from ...components.sets._waiting import undiscretised
from ...discretization._registry import discretization_of
from ...discretization._schemes import is_waiting
from ...pyomo_support._conditional import ConditionalConstraint
from ...pyomo_support._hierarchy import EVERYWHERE, VARIABLES, user_constraints
from ._drifting import Drifting
from ._end_points import EndPoints
from ._implication import Identified
from ._redundancy import Redundancy


class PeriodicityBlock(Follower):
    """Holds the periodicity constraints of one ContinuousSet, for everything in `scope`."""

    def __init__(self, time: SetData, scope: BlockData, drifting: Drifting) -> None:
        super().__init__()
        self._subjects = (time, scope)  # in a tuple, or Pyomo would try to adopt them
        self._drifting = drifting
        self._ends: list[EndPoints] = []
        self._redundancy = Redundancy(time)
        self.contradictions: list[ConstraintData] = []  # what periodicity makes impossible
        self.tie = ConditionalConstraint()  # Saved models have this name.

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
        """Write the constraints, unless the scope is still to be expanded along another set."""
        self.del_component("pending")
        waiting = next(filter(is_waiting, self.scope.component_objects(ContinuousSet)), None)
        if waiting is not None:
            self.pending = Constraint(expr=undiscretised(self, waiting, None) == 0)
            return
        self._update([d for d in definitions(self.scope, active=None) if d.time is self.time])

    def withdraw(self) -> None:
        """Leave the model, with the user's constraints as they were."""
        self._redundancy.withdraw()
        self.parent_block().del_component(self)

    def free_drifts(self, time: SetData) -> Drifts:
        drifting = self._drifting.trajectories() if time is self.time else []
        return {id(t.members[0]): t.last - t.members[0] for t in drifting}

    def _update(self, along: list[Definition]) -> None:
        scope, time = self.scope, self.time
        variables = find_trajectories(scope, time, VARIABLES, EVERYWHERE)
        variables = [t for t in variables if t.last is not None and t.members[0] is not None]
        equations = find_trajectories(scope, time, Constraint, EVERYWHERE)
        indexed = {id(member) for equation in equations for member in equation.present}
        blocks = scope.block_data_objects(descend_into=EVERYWHERE)
        unindexed = [c for c in user_constraints(blocks, None) if id(c) not in indexed]
        at_ends = [c for e in equations for c in (*e.members[:2], e.last) if c is not None]
        constraints = unindexed + at_ends
        users = [*constraints, *scope.component_data_objects(Objective)]

        stated = {key: drift for d in along for key, drift in stated_drifts(d).items()}
        drifting = self.free_drifts(time)
        stated |= delayed_drifts(along, drifting | stated)
        free = drifting.keys() - stated.keys()
        ends = [EndPoints(t, stated.get(id(t.members[0]))) for t in variables]
        ends = [pair for pair in ends if id(pair.first) not in free]
        identified = Identified(variables, ends)
        self._constrain(ends, _blocks_using(along, users, identified))

        self._redundancy.restore()
        for constraint in filter(identified.has_both_ends, constraints):
            if constraint.active:
                self._redundancy.drop_if_implied(identified.implication(constraint))
        self.contradictions = list(filter(identified.is_contradiction, constraints))
        differentiated = (d for d in along if d.operator.differentiates)
        states = {id(data.state[0]) for d in differentiated for data in d.trajectories}
        outputs = _outputs(equations, identified, free & states | stated.keys(), free - states)
        jumping = {id(t.members[0]) for t in variables} - states
        if discretization_of(time).continuous_inputs:
            jumping.clear()
        others = [equation for equation in equations if equation not in outputs]
        differing = self._redundancy.drop_ends(others, identified, free, jumping)
        self._redundancy.warn_of_jumps(differing, variables)
        self._redundancy.drop_copies([c for c in unindexed if c.active], identified)
        remaining = (user for user in users if jumping and user.active)
        jumping -= {id(variable) for user in remaining for variable in identified.variables(user)}
        for pair in self._ends:
            pair.unused_start = id(pair.first) in jumping

    def _constrain(self, wanted: list[EndPoints], users: dict[int, ComponentSet]) -> None:
        # With two periodic sets, a corner needs only the constraint that it got first.
        taken = {id(e.last) for block in periodicity_blocks(self.model()) for e in block._ends}
        here = {id(ends.last): ends for ends in self._ends}
        for ends in (ends for ends in wanted if id(ends.first) in users):
            known = here.get(id(ends.last), ends)
            known.users = list(users[id(ends.first)])
            if known.drift is None and ends.drift is not None:
                known.drift = ends.drift
                self.tie[known.trajectory.name].set_value(known.last == known.a_period_on)
            elif id(ends.last) not in taken:
                self.tie.put(ends.trajectory.name, ends.last == ends.a_period_on, ends)
                self._ends.append(ends)


def _blocks_using(
    along: list[Definition], users: list[ComponentData], identified: Identified
) -> dict[int, ComponentSet]:
    """Return the Blocks whose algebra has each trajectory, by the id of its start."""
    found: dict[int, ComponentSet] = defaultdict(ComponentSet)
    for data in (data for definition in along for data in definition.trajectories):
        for start in (*data.state[:1], *data.image[:1], *data.replaced[:1]):
            found[id(start)].add(data.definition.block)
    for user in users:
        for key in identified.keys(user):
            found[key].add(user.parent_block())
    return found


def _outputs(
    equations: list[Trajectory], identified: Identified, known: set[int], unknown: set[int]
) -> list[Trajectory]:
    """Return an equality for each algebraic variable that drifts. Nothing else sets its end."""
    found: list[Trajectory] = []
    while True:
        candidates = [
            (equation, used)
            for equation in (equations if unknown else ())
            if equation.last is not None and equation.last.equality and equation not in found
            if len((used := identified.keys(equation.last)) & unknown) == 1
        ]
        if not candidates:
            return found
        equation, used = max(
            candidates,
            key=lambda c: (bool(c[1] & known), c[0].last.body.polynomial_degree() == 1, -len(c[1])),
        )
        found.append(equation)
        known, unknown = known | (used & unknown), unknown - used


def periodicity_blocks(block: BlockData) -> list[PeriodicityBlock]:
    return [inner for inner in block.block_data_objects() if isinstance(inner, PeriodicityBlock)]
