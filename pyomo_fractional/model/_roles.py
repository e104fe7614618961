"""What is a state, a control or an algebraic variable, by the pattern of the equalities.

At one instant the states are known, and the unknowns are each state's highest derivative and the
other trajectories. The controls are the under-determined part of that system, in Dulmage and
Mendelsohn's decomposition.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyomo.core.base import ConstraintData
from pyomo.dae import DerivativeVar

from ..components.sets._trajectories import Trajectory
from ..numerics._arrays import Floats, Indices, reduced, sums_at
from ..numerics._sparse import Sparse, surplus_rows
from ..pyomo_support._program import NonlinearProgram
from ._system import Image, System


class Equation(NamedTuple):
    """An equality at each weighted node. One with no rows says that a derivative is fixed.

    It `uses` those trajectories that move. If it is `local`, each row has them at its node alone.
    """

    name: str
    rows: Indices
    uses: list[Trajectory]
    local: bool = True


class Source(NamedTuple):
    """A trajectory as the image of a `base` under some operators in turn."""

    base: Trajectory
    steps: tuple[Image, ...] = ()

    @property
    def order(self) -> float:
        return sum(step.operator.present_order() for step in self.steps)


class Roles:
    """The roles along one time set. The `held` trajectories count as data, as fixed ones do.

    Attributes
    ----------
    equations
        Those that hold at each instant, apart from the definitions of operators along this set.
    conditions
        The other equalities, such as a phase condition.
    """

    def __init__(
        self, system: System, program: NonlinearProgram, held: Iterable[Trajectory] = ()
    ) -> None:
        self.system, self.program = system, program
        images = {image.target: image for image in (*system.images, *system.dae_images)}
        self.sources = {t: _source(t, images) for t in system.variables}
        fixed = (t for t in system.used if all(v.fixed for v in t.members[system.weighted]))
        self.held = {*fixed, *held}
        self.equations, self.conditions = self._equations()

    def moves(self, trajectory: Trajectory) -> bool:
        return self.sources[trajectory].base not in self.held

    def underdetermined(self, among: Iterable[Trajectory]) -> dict[Source, list[int]]:
        """Return the highest image `among` those of each base that the equations leave free.

        With each come the numbers of the equations that it is in.
        """
        highest: dict[Trajectory, Source] = {}
        for source in (self.sources[t] for t in among if self.moves(t)):
            if source.order > highest.setdefault(source.base, Source(source.base)).order:
                highest[source.base] = source
        users: dict[Trajectory, list[int]] = {t: [] for t in self.sources if t in highest}
        for place, equation in enumerate(self.equations):
            for source in map(self.sources.__getitem__, equation.uses):
                if source.base in highest and source.order == highest[source.base].order:
                    users[source.base].append(place)
        bases = list(users)
        free = (bases[place] for place in sorted(surplus_rows(list(users.values()))))
        return {highest[base]: users[base] for base in free}

    @cached_property
    def controls(self) -> set[Trajectory]:
        """What may jump or turn a corner. An output of the states alone is as smooth as they."""
        orders = {source.base: source.order for source in self._free}
        sources = ((t, self.sources[t]) for t in self._unknowns)
        return {t for t, source in sources if orders.get(source.base) == source.order}

    def inputs(self) -> list[Trajectory]:
        """Return as many of those as must be held for the rest to follow.

        Where there is a choice it is a guess: no derivative, and rather what has values and bounds.
        """
        from scipy.sparse.csgraph import min_weight_full_bipartite_matching

        # Where an equation fixes a state, as at index 2, the pattern alone shows a false freedom.
        if len({self.sources[t].base for t in self._unknowns if self.moves(t)}) <= len(
            self.equations
        ):
            return []
        free = [source.steps[-1].target if source.steps else source.base for source in self._free]
        equations = np.unique([place for places in self._free.values() for place in places])
        parts = [
            (np.searchsorted(equations, np.unique(places)), column, self._cost(trajectory))
            for column, (trajectory, places) in enumerate(
                zip(free, self._free.values(), strict=True)
            )
        ]
        determined = []
        if equations.size:
            costs = Sparse.of((equations.size, len(free)), *parts).csc().tocsr()
            determined = min_weight_full_bipartite_matching(costs)[1].tolist()
        return [t for place, t in enumerate(free) if place not in determined]

    def _cost(self, trajectory: Trajectory) -> float:
        member = trajectory.members[-2]
        if self.sources[trajectory].steps or isinstance(member.parent_component(), DerivativeVar):
            return 1.0
        return 9.0 + (member.value is not None) + member.has_lb() * member.has_ub()

    @cached_property
    def _unknowns(self) -> list[Trajectory]:
        used = {*self.system.used, *(image.target for image in self.system.dae_images)}
        return [t for t in self.sources if t in used and self.program.columns(t.members).size]

    @cached_property
    def _free(self) -> dict[Source, list[int]]:
        return self.underdetermined(self._unknowns)

    def _equations(self) -> tuple[list[Equation], list[ConstraintData]]:
        system, program = self.system, self.program
        others = (d for d in system.active.definitions if d.time is not system.time)
        across = [
            c for d in others for data in d.trajectories for c in data.equalities + data.links
        ]
        wanted = np.zeros(program.shape[0], dtype=bool)
        wanted[program.rows(system.active.constraints + across)] = True
        wanted[program.rows(c for image in system.dae_images for c in image.equalities)] = False
        wanted &= program.equality

        owners, nodes = system.locate(program.variables)
        moving = np.array([*map(self.moves, system.variables), False])[owners]
        rows, columns = program.jacobian_at
        rows, columns = (at[wanted[rows] & moving[columns]] for at in (rows, columns))
        owners, nodes = owners[columns], np.where(nodes == 0, system.moment(0), nodes)[columns]
        first, last = (reduced(f, rows, nodes, wanted.size) for f in (np.minimum, np.maximum))

        weighted, named = np.arange(system.nodes)[system.weighted], []
        for equation in system.constraints:
            found = program.rows(equation.members[system.weighted])
            if found.size == weighted.size and wanted[found].all():
                named.append((equation.name, found))
                wanted[found] = False
        patterns = sums_at(rows, (owners + 1.0) ** 2, wanted.size)
        single = np.flatnonzero(wanted & (first == last) & (first >= weighted[0]))
        for found in _by_node(single, first[single] - weighted[0], patterns[single], weighted.size):
            named.append((program.constraints[found[0]].name, found))
            wanted[found] = False

        numbers = np.full(wanted.size, -1)
        for number, (_, found) in enumerate(named):
            numbers[found] = number
        uses: dict[int, list[Trajectory]] = defaultdict(list)
        for pair in np.unique(numbers[rows] * len(system.variables) + owners).tolist():
            number, owner = divmod(pair, len(system.variables))
            uses[number].append(system.variables[owner])
        equations = [
            Equation(
                name,
                found,
                uses[n],
                bool(((first[found] >= weighted) & (last[found] <= weighted)).all()),
            )
            for n, (name, found) in enumerate(named)
            if n in uses
        ]
        rates = (t for t in system.used if t in self.held and self.moves(t))
        equations += [Equation(t.name, weighted[:0], [t]) for t in rates]
        return equations, [program.constraints[row] for row in np.flatnonzero(wanted)]


def _by_node(rows: Indices, nodes: Floats, patterns: Floats, count: int) -> Indices:
    """Arrange rows that time does not index, as in a ConstraintList, with a column for each node.

    Their `patterns` tell them apart. Where a node has more than the others, the rarest are left
    out.
    """
    nodes = nodes.astype(np.intp)
    counts = np.bincount(nodes, minlength=count)
    _, kinds, frequencies = np.unique(patterns, return_inverse=True, return_counts=True)
    by_frequency = np.lexsort((-frequencies[kinds], nodes))
    kept = by_frequency[np.cumsum(counts) - counts + np.arange(counts.min())[:, None]]
    return rows[np.take_along_axis(kept, np.argsort(patterns[kept], axis=0, kind="stable"), axis=0)]


def _source(trajectory: Trajectory, images: dict[Trajectory, Image]) -> Source:
    steps: list[Image] = []
    while trajectory in images:
        steps.insert(0, images[trajectory])
        trajectory = steps[0].source
    return Source(trajectory, tuple(steps))
