"""What is a state, a control or an algebraic variable, by the pattern of the equalities.

At one instant the states are known, and the unknowns are each state's highest derivative and the
other trajectories. The controls are the under-determined part of that system, in Dulmage and
Mendelsohn's decomposition. The same `Matching` shows which initial values are missing, and which
conditions are one too many.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from pyomo.dae import DerivativeVar

from ..components.sets._trajectories import Trajectory
from ..numerics._sparse import Sparse, surplus_rows
from ._system import Image
from .equations._equations import Equations
from .equations._rows import EquationRow

Unknown = TypeVar("Unknown", bound=Hashable)


class Matching(Generic[Unknown]):
    """Dulmage and Mendelsohn's decomposition of some equations, each given by what it uses.

    Whatever they use apart from the `unknowns` counts as known.
    """

    def __init__(self, equations: Sequence[Iterable[Unknown]], unknowns: Iterable[Unknown]) -> None:
        self._users: dict[Unknown, list[int]] = {unknown: [] for unknown in unknowns}
        self._equations = [[u for u in used if u in self._users] for used in equations]
        for number, used in enumerate(self._equations):
            for unknown in used:
                self._users[unknown].append(number)

    @cached_property
    def surplus(self) -> set[int]:
        """The numbers of the equations that are too many for their unknowns."""
        return surplus_rows(self._equations)

    @cached_property
    def free(self) -> dict[Unknown, list[int]]:
        """The unknowns that the equations leave free, each with the numbers of those it is in."""
        # The under-determined part of a pattern is the over-determined part of its transpose.
        places = surplus_rows(list(self._users.values()))
        return dict(item for place, item in enumerate(self._users.items()) if place in places)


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
        tops = {t for t, s in self.sources.items() if s.order == highest.get(s.base, s).order}
        pattern = [[self.sources[t].base for t in e.uses if t in tops] for e in self.equations]
        free = Matching(pattern, (t for t in self.sources if t in highest)).free
        return {highest[base]: places for base, places in free.items()}

    def bases(self, equations: Iterable[Equation]) -> list[Trajectory]:
        """Return the trajectories that some equations use, directly or through an operator."""
        used = {self.sources[t].base for equation in equations for t in equation.uses}
        return [t for t in self.sources if t in used]

    def free_groups(self) -> list[dict[Source, list[int]]]:
        """Return what the equations use and leave free, in groups that share no equation."""
        # Where an equation fixes a state, as at index 2, the pattern alone shows a false freedom.
        if len(self.bases(self.equations)) <= len(self.equations):
            return []
        groups: list[dict[Source, list[int]]] = []
        used = (t for equation in self.equations for t in equation.uses)
        for source, places in self.underdetermined(used).items():
            joined, apart = {source: places}, []
            for group in groups:
                if all(set(places).isdisjoint(others) for others in group.values()):
                    apart.append(group)
                else:
                    joined.update(group)
            groups = [*apart, joined]
        return groups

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

    def upstream(self, outputs: list[Trajectory]) -> tuple[list[Equation], list[Trajectory]]:
        """Return the equations that determine some trajectories, and the bases that move in them.

        One more equation in those trajectories would over-determine just that part of the model.
        """
        uses = [*(equation.uses for equation in self.equations), outputs]
        rows = [[self.sources[t].base for t in row if self.moves(t)] for row in uses]
        *places, last = sorted(Matching(rows, self.sources).surplus | {len(rows) - 1})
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
