"""What is a state, a control or an algebraic variable, by the pattern of the equalities.

At one instant the states are known, and the unknowns are each state's highest derivative and the
other trajectories. The controls are the under-determined part of that system, in Dulmage and
Mendelsohn's decomposition.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyomo.dae import DerivativeVar

from ..components.sets._trajectories import Trajectory
from ..numerics._sparse import Sparse, surplus_rows
from ._system import Image
from .equations._equations import Equations
from .equations._rows import EquationRow


class Equation(NamedTuple):
    """An equality at each weighted node. One with no `row` says that a derivative is fixed.

    It `uses` those trajectories that move. If it is `local`, it has them at one instant alone.
    """

    name: str
    row: EquationRow | None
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

    def __init__(self, equations: Equations, held: Iterable[Trajectory] = ()) -> None:
        self.system = system = equations.system
        images = {image.target: image for image in (*system.images, *system.dae_images)}
        self.sources = {t: _source(t, images) for t in system.variables}
        fixed = (t for t in system.used if all(v.fixed for v in t.members[system.weighted]))
        self.held = {*fixed, *held}
        self.equations, self.conditions = self._instant_equations(equations), equations.conditions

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

    def free_groups(self) -> list[set[Trajectory]]:
        """Return the bases that the equations leave free, in groups that share no equation."""
        groups: list[tuple[set[Trajectory], set[int]]] = []
        for source, numbers in self.underdetermined(self.system.used).items():
            bases, equations, apart = {source.base}, set(numbers), []
            for other_bases, other_equations in groups:
                if other_equations.isdisjoint(numbers):
                    apart.append((other_bases, other_equations))
                else:
                    bases |= other_bases
                    equations |= other_equations
            groups = [*apart, (bases, equations)]
        return [bases for bases, _ in groups]

    def upstream(self, outputs: list[Trajectory]) -> tuple[list[Equation], list[Trajectory]]:
        """Return the equations that determine some trajectories, and the bases that move in them.

        One more equation in those trajectories would over-determine just that part of the model.
        """
        uses = [*(equation.uses for equation in self.equations), outputs]
        rows = [[self.sources[t].base for t in row if self.moves(t)] for row in uses]
        *places, last = sorted(surplus_rows(rows) | {len(rows) - 1})
        bases = dict.fromkeys(base for place in (*places, last) for base in rows[place])
        return [self.equations[place] for place in places], list(bases)

    def _cost(self, trajectory: Trajectory) -> float:
        member = trajectory.members[-2]
        if self.sources[trajectory].steps or isinstance(member.parent_component(), DerivativeVar):
            return 1.0
        return 9.0 + (member.value is not None) + member.has_lb() * member.has_ub()

    @cached_property
    def _unknowns(self) -> list[Trajectory]:
        used = {*self.system.used, *(image.target for image in self.system.dae_images)}
        return [t for t in self.sources if t in used and not all(v.fixed for v in t.members)]

    @cached_property
    def _free(self) -> dict[Source, list[int]]:
        return self.underdetermined(self._unknowns)

    def _instant_equations(self, equations: Equations) -> list[Equation]:
        listed = []
        for row in equations.equalities:
            uses = list(filter(self.moves, equations.trajectories_in(row)))
            if uses:
                listed.append(Equation(row.name, row, uses, equations.is_local(row)))
        rates = (t for t in self.system.used if t in self.held and self.moves(t))
        return listed + [Equation(t.name, None, [t]) for t in rates]


def _source(trajectory: Trajectory, images: dict[Trajectory, Image]) -> Source:
    steps: list[Image] = []
    while trajectory in images:
        steps.insert(0, images[trajectory])
        trajectory = steps[0].source
    return Source(trajectory, tuple(steps))
