"""Close the period on a ContinuousSet, whose end point repeats its first.

Every variable in use gets a tie between its two ends, and every equation that the ties make
redundant is deactivated. Closing again picks up what the model has gained since.
"""

from __future__ import annotations

import itertools
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.set import SetData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables, is_potentially_variable
from pyomo.dae import ContinuousSet
from pyomo.environ import Any as AnySet
from pyomo.environ import Component, Constraint, Objective

from ..components._axis import is_waiting
from ..components._derivative import derivatives
from ..components._evaluation import agree, excess, largest, nearby, terms, values_or_zero
from ..components._followers import Follower
from ..components._trajectories import (
    VARIABLES,
    Trajectory,
    find_trajectories,
    is_enforced,
    user_constraints,
)
from ..components._waiting import undiscretised
from ..formulations._compat import ConditionalConstraint
from ..formulations._messages import listing

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Ends:
    """The two ends of a variable. Calling it says whether their tie is needed."""

    trajectory: Trajectory

    @property
    def first(self) -> VarData:
        return self.trajectory.members[0]

    @property
    def last(self) -> VarData:
        return self.trajectory.end

    @property
    def conflict(self) -> bool:
        a, b = self.first.value, self.last.value
        if not (self.first.fixed and self.last.fixed) or None in (a, b) or a == b:
            return False
        return bool(abs(a - b) > 1e-9 * np.abs(values_or_zero(self.trajectory.present)).max())

    def __call__(self) -> bool:
        if self.first.model() is None:
            return False  # The variable was deleted.
        # A conflict keeps its tie, so that every solver sees an infeasible model.
        return not (self.first.fixed and self.last.fixed) or self.conflict


class Closure(Follower):
    """Holds the ties of one ContinuousSet, for everything in the Block `scope`."""

    def __init__(self, time: SetData, scope: BlockData) -> None:
        super().__init__()
        self._subjects = (time, scope)  # in a tuple, or Pyomo would try to adopt them
        self._ends: list[Ends] = []
        self._dropped = ComponentSet()
        self.tie = ConditionalConstraint(AnySet)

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
            self.pending = Constraint(expr=undiscretised(self, waiting, periodic=False) == 0)
            return
        self._close(
            [
                trajectory[0]
                for derivative in derivatives(self.scope, active=None)
                if derivative.time is self.time
                for component in (derivative.state, derivative.var, derivative.replaced)
                if component is not None
                for trajectory in derivative.members(component)
            ]
        )

    def _close(self, operands: list[VarData]) -> None:
        """Tie the ends and drop repeated equations. Derivatives use the variables `operands`."""
        scope = self.scope
        variables = [
            trajectory
            for trajectory in find_trajectories(scope, self.time, VARIABLES)
            if trajectory.end is not None and trajectory.members[0] is not None
        ]
        equations = find_trajectories(scope, self.time, Constraint)
        indexed = {id(member) for trajectory in equations for member in trajectory.present}
        loose = [
            c for c in user_constraints(scope.block_data_objects(), None) if id(c) not in indexed
        ]
        at_ends = [
            member
            for trajectory in equations
            for member in (*trajectory.members[:2], trajectory.end)
            if member is not None
        ]
        probe = _Probe(variables)
        used = {id(variable) for variable in operands}
        for component in (*loose, *at_ends, *scope.component_data_objects(Objective)):
            used.update(probe.variables(component))

        self._tie([trajectory for trajectory in variables if id(trajectory.members[0]) in used])
        for constraint in (*loose, *at_ends):
            if constraint.active and probe.follows_from_ties(constraint):
                constraint.deactivate()
        self._drop_twins(equations, probe)
        self._drop_copies([c for c in loose if is_enforced(c)], probe)

    def _tie(self, trajectories: list[Trajectory]) -> None:
        # With two periodic sets, a corner needs only the tie that it got first.
        tied = {id(ends.last) for closure in closures(self.model()) for ends in closure._ends}
        for trajectory in trajectories:
            if id(trajectory.end) not in tied:
                ends = Ends(trajectory)
                self.tie.put(trajectory.name, ends.last == ends.first, ends)
                self._ends.append(ends)

    def _drop_twins(self, equations: list[Trajectory], probe: _Probe) -> None:
        """Deactivate the end point's copy of each equation that the first point has too."""
        jumps = []
        for trajectory in equations:
            first, last = trajectory.members[0], trajectory.end
            if not is_enforced(first):
                if last in self._dropped and is_enforced(trajectory.members[-1]):
                    # The user has since switched off the first point, so the end is needed.
                    self._dropped.remove(last)
                    last.activate()
            elif is_enforced(last) and probe.variables(first) == probe.variables(last):
                same = probe.same(first, last, trajectory.present[:3])
                if same or (first.equality and last.equality):
                    if not same and last not in self._dropped:
                        jumps.append(trajectory.name)
                    last.deactivate()
                    self._dropped.add(last)
        if jumps:
            logger.warning(
                "%s: the equation at the end of '%s' differs from the one at its start, so its "
                "data are not periodic. The one at the start is kept, and the data jump there.",
                listing(jumps),
                self.time.name,
            )

    def _drop_copies(self, loose: list[ConstraintData], probe: _Probe) -> None:
        """Do the same for constraints that time does not index, as in a ConstraintList."""
        alike: dict[frozenset[int], list[Any]] = {}
        for constraint in loose:
            alike.setdefault(probe.variables(constraint), []).append(constraint)
        for group in alike.values():
            for constraint in filter(probe.touches_end, group):
                if any(
                    other is not constraint
                    and other.active
                    and probe.same(other, constraint, _siblings(constraint))
                    for other in group
                ):
                    constraint.deactivate()


def _siblings(constraint: ConstraintData) -> list[ConstraintData]:
    return list(itertools.islice(constraint.parent_component().values(), 8))


def closures(block: BlockData) -> list[Closure]:
    return [inner for inner in block.block_data_objects() if isinstance(inner, Closure)]


class _Probe:
    """Compares constraints at four arbitrary points where every tie holds."""

    def __init__(self, trajectories: list[Trajectory]) -> None:
        self._first = {id(trajectory.end): trajectory.members[0] for trajectory in trajectories}
        self._values: dict[int, Any] = {}
        self._found: dict[int, list[Any]] = {}
        self._random = np.random.default_rng(0)

    def variables(self, component: Component) -> frozenset[int]:
        """Return the ids of the variables in it, with each end counted as its first point."""
        return frozenset(id(self._first.get(id(v), v)) for v in self._raw(component))

    def touches_end(self, constraint: ConstraintData) -> bool:
        return any(id(variable) in self._first for variable in self._raw(constraint))

    def follows_from_ties(self, constraint: ConstraintData) -> bool:
        """Whether it is an equality, such as ``x[0] == x[T]``, that the ties always satisfy."""
        both_ends = len(self.variables(constraint)) < len(self._raw(constraint))
        return both_ends and constraint.equality and self.same(constraint, None, [])

    def same(
        self, one: ConstraintData, other: ConstraintData | None, like: list[ConstraintData]
    ) -> bool:
        """Whether two constraints agree, or one always holds, to the rounding of their terms.

        Data that are zero but for rounding show their size only in the constraints `like` them.
        """
        parts = [term for c in (one, other, *like) if c is not None for term in terms(c.expr)]
        data = [term for term in parts if not is_potentially_variable(term)]
        tolerance = 1e-13 * largest(parts, self._value) + 1e-9 * largest(data, self._value)
        wanted = 0.0 if other is None else excess(other, self._value)
        return agree(excess(one, self._value), wanted, tolerance)

    def _raw(self, component: Component) -> list[VarData]:
        if id(component) not in self._found:
            self._found[id(component)] = list(identify_variables(component.expr))
        return self._found[id(component)]

    def _value(self, variable: VarData) -> Any:
        variable = self._first.get(id(variable), variable)
        if id(variable) not in self._values:
            # The value may be in any units, or be noise about zero, so both sizes are tried.
            steps = (0.1 * abs(variable.value or 5.0), 0.5)
            self._values[id(variable)] = np.concatenate(
                [nearby(variable, step, self._random.uniform(0.1, 0.9, 2)) for step in steps]
            )
        return self._values[id(variable)]
