"""Which equations hold at each instant, and which trajectories they determine."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..components._definition import Definition
from ..components.sets._trajectories import Trajectory
from ..diagnostics.stability._cycle import Cycle, Refused
from ..numerics._sparse import surplus_rows
from ..pyomo_support._messages import listing


class Source(NamedTuple):
    """A trajectory as the image of a `base` under derivatives, or their `replaced` Vars."""

    base: Trajectory
    steps: tuple[tuple[Definition, bool], ...] = ()

    @property
    def order(self) -> float:
        return sum(derivative.operator.order.value() for derivative, _ in self.steps)


class Family(NamedTuple):
    """An equation at each node. One with no rows says that a derivative is held."""

    name: str
    rows: list[int]
    uses: list[Trajectory]


class Instants:
    """The dynamics, without what only picks one solution, such as a phase condition.

    Attributes
    ----------
    families, unknowns
        As many of one as of the other. No unknown is a derivative.
    inputs
        The trajectories that are held although the model does not fix them.
    """

    def __init__(self, cycle: Cycle, named: Iterable[Trajectory]) -> None:
        self._cycle, system = cycle, cycle.system
        self.sources = {t: Source(t) for t in system.variables}
        for derivative in system.definitions:
            for number, (state, image, _) in enumerate(system.images(derivative)):
                base, steps = self.sources[state]
                step = derivative, number >= len(derivative.indices)
                self.sources[image] = Source(base, (*steps, step))
        self._places: list[list[tuple[Trajectory, int]]] = [[] for _ in cycle.problem.constraints]
        for row, column in zip(*(at.tolist() for at in cycle.problem.jacobian_at), strict=True):
            if (place := system.places.get(id(cycle.variables[column]))) is not None:
                self._places[row].append(place)
        fixed = {t for t in system.used if all(member.fixed for member in t.members)}
        discrete = [t for t in system.unknowns if not t.members[-1].is_continuous()]
        self.inputs = [t for t in dict.fromkeys([*named, *discrete]) if t not in fixed]
        self._held = fixed | set(self.inputs)
        self.families, conditions = self._gather()
        chosen = self._choose_inputs()
        self._held |= set(chosen)
        self.inputs += chosen
        self.families = self._live(self.families)
        self.unknowns = self._bases(self.families)
        self._check(chosen, conditions)

    def moves(self, trajectory: Trajectory) -> bool:
        return self.sources[trajectory].base not in self._held

    def _gather(self) -> tuple[list[Family], list[int]]:
        """Return the families, and the other rows."""
        system, problem = self._cycle.system, self._cycle.problem
        row_of = {key: row for key, row in problem.row_of.items() if problem.equality[row]}
        named = [
            (equation.name, [row_of[id(member)] for member in equation.members])
            for equation in system.equations
            if all(id(member) in row_of for member in equation.members)
        ]
        taken = {row for _, rows in named for row in rows}
        rest = [row_of[id(c)] for c in system.view.constraints if id(c) in row_of]
        rest = [row for row in rest if row not in taken]
        named += [(self._name(rows[0]), rows) for rows in self._listed(rest)]
        taken = {row for _, rows in named for row in rows}
        families = [
            Family(name, rows, list(dict.fromkeys(t for row in rows for t, _ in self._places[row])))
            for name, rows in named
        ]
        rates = [t for t in system.used if t in self._held and self.sources[t].steps]
        families += [Family(t.name, [], [t]) for t in rates]
        return self._live(families), [row for row in rest if row not in taken]

    def _listed(self, rows: list[int]) -> list[list[int]]:
        """Find the families that time does not index, as in a ConstraintList."""
        by_node: list[list[int]] = [[] for _ in range(self._cycle.system.nodes)]
        kinds = {}
        for row in rows:
            places = [(t, node) for t, node in self._places[row] if self.moves(t)]
            if len(nodes := {node for _, node in places}) == 1:
                by_node[nodes.pop()].append(row)
                kinds[row] = frozenset(t for t, _ in places)
        usual, count = Counter(kinds.values()), min(map(len, by_node))
        for own in by_node:
            for row in sorted(own, key=lambda row: -usual[kinds[row]])[count:]:
                own.remove(row)
        return [list(family) for family in zip(*by_node, strict=True)]

    def _choose_inputs(self) -> list[Trajectory]:
        """Return the algebraic trajectories that the equations leave free to drive the states."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        bases = self._bases(self.families)
        if len(bases) <= len(self.families):
            return []
        orders = dict.fromkeys(bases, 0.0)
        for source in (self.sources[t] for family in self.families for t in family.uses):
            orders[source.base] = max(orders[source.base], source.order)
        users: dict[Trajectory, list[int]] = {base: [] for base in bases}
        for place, family in enumerate(self.families):
            for source in map(self.sources.__getitem__, family.uses):
                if source.order == orders[source.base]:
                    users[source.base].append(place)
        free = [bases[place] for place in sorted(surplus_rows(list(users.values())))]
        pattern = np.zeros((len(free), len(self.families)))
        for row, base in enumerate(free):
            pattern[row, users[base]] = 1.0
        parts = connected_components(csr_array(pattern @ pattern.T))[1]
        driving = {part for base, part in zip(free, parts, strict=True) if orders[base]}
        # What is free but drives no state, such as the two halves of an absolute value, is idle.
        idle = [base for base, part in zip(free, parts, strict=True) if part not in driving]
        spent = {place for base in idle for place in users[base]}
        self.families = [f for place, f in enumerate(self.families) if place not in spent]
        return [base for base in free if not orders[base] and base not in idle]

    def _check(self, chosen: list[Trajectory], conditions: list[int]) -> None:
        mixed = [
            row
            for row in conditions
            if any(self.sources[t].base in chosen for t, _ in self._places[row])
            and any(self.moves(t) for t, _ in self._places[row])
        ]
        spare = len(self.unknowns) - len(self.families)
        if (chosen and spare) or spare > 0 or len(mixed) > 2:
            names = listing(t.name for t in chosen or self.unknowns)
            raise Refused(
                f"the equations do not tell which of {names} are the inputs. Name those in "
                "inputs=. If none is, write each equation at single nodes, and a delay as a "
                "PeriodicDelayVar."
            )
        if spare:
            raise Refused(
                f"{len(self.families)} equations hold at each time, but only {len(self.unknowns)} "
                f"trajectories can move ({listing(t.name for t in self.unknowns)}). Name no state "
                "or output in inputs=, and deactivate an equation that only sets a target."
            )
        for family in self.families:
            for node, row in enumerate(family.rows):
                if any(own != node and self.moves(t) for t, own in self._places[row]):
                    raise Refused(
                        f"{family.name} joins different nodes, so it does not say how a "
                        "disturbance evolves. Write a delay as a PeriodicDelayVar. If it only "
                        "shapes an input, name that in inputs=."
                    )

    def _live(self, families: list[Family]) -> list[Family]:
        reduced = (f._replace(uses=list(filter(self.moves, f.uses))) for f in families)
        return [family for family in reduced if family.uses]

    def _bases(self, families: list[Family]) -> list[Trajectory]:
        used = {self.sources[t].base for family in families for t in family.uses}
        return [t for t in self.sources if t in used]

    def _name(self, row: int) -> str:
        return self._cycle.problem.constraints[row].name
