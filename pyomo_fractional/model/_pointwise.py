"""A horizon's model as equations that hold at each time, apart from its mesh."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..components.sets._axis import span_of
from ..components.sets._trajectories import Trajectory
from ..numerics._arrays import Floats, Indices, finite, reduced, sums_at
from ..numerics.radau._growth import Derivatives, Linearised
from ..numerics.radau._mesh import RadauMesh, element
from ..operators._operator import Galerkin
from ..pyomo_support._values import rescalings
from ._linearisation import Linearisation
from ._system import System, scheme_equalities, values


class _Definition(NamedTuple):
    state: Trajectory
    rate: Trajectory
    order: float
    length: float  # of the horizon, in the derivative's time


class Pointwise:
    """The equalities that lie within single nodes. The `held` trajectories count as data.

    Attributes
    ----------
    square
        Whether those and the derivatives are as many as the unknowns, at every node. Otherwise
        nothing else here has a meaning.
    """

    def __init__(self, point: Linearisation, system: System, held: set[Trajectory]) -> None:
        assert isinstance(system.grid, RadauMesh)
        self._point, self._system, self.mesh = point, system, system.grid
        column_of = point.problem.column_of
        table = {
            t: [column_of.get(id(member), -1) for member in t.members[1:]]
            for t in system.variables
            if t not in held
        }
        self.unknowns = [t for t, columns in table.items() if max(columns) >= 0]
        self._columns = np.array([table[t] for t in self.unknowns], dtype=np.intp)
        self._definitions = list(_definitions(system))
        self._rows = self._rows_by_node()
        ends = [m for d in self._definitions for t in d[:2] for m in t.members]
        self.square = (
            bool(self._definitions and self._rows.size)
            and len(self._rows) + len(self._definitions) == len(self.unknowns)
            and bool((self._columns >= 0).all() and (rescalings(ends) == 1).all())
        )

    @property
    def sizes(self) -> Floats:
        return self._point.scales.variables[self._columns[:, -1]]

    @property
    def start(self) -> Floats:
        """The initial value of each derivative's state."""
        return np.array([d.state.members[0].value or 0.0 for d in self._definitions])

    @property
    def derivatives(self) -> Derivatives:
        place = {trajectory: number for number, trajectory in enumerate(self.unknowns)}
        columns = [
            (place.get(d.state, -1), place.get(d.rate, -1), d.order, d.length**d.order)
            for d in self._definitions
        ]
        return Derivatives(*map(np.array, zip(*columns, strict=True)))

    def linearised(self, points: int) -> Linearised:
        """Return the equations at that many Radau points on each element.

        To evaluate one at another time, every node of the element is given the unknowns' values at
        that time, and the results are interpolated. That interpolates the data alone.
        """
        problem, mesh, x = self._point.problem, self.mesh, self._point.x.copy()
        elements, basis = (
            mesh.widths.size,
            legendre.legvander(2 * element(points).points - 1, mesh.points),
        )
        smooth = self._system.states.intersection(self.unknowns)

        def interpolated(trajectories: list[Trajectory]) -> Floats:
            own = (mesh.coefficients(finite(values(t)), t in smooth) for t in trajectories)
            return np.stack([coefficients @ basis.T for coefficients in own], axis=-1)

        rows, nodes = _places(self._rows, problem.shape[0])[:, problem.jacobian_at[0]]
        columns = _places(self._columns, problem.shape[1])[0, problem.jacobian_at[1]]
        used = np.flatnonzero((rows >= 0) & (columns >= 0))
        pairs, pair = np.unique(
            rows[used] * len(self.unknowns) + columns[used], return_inverse=True
        )
        place, node = np.divmod(nodes[used], mesh.points)
        unknowns, residuals, entries = interpolated(self.unknowns), [], []
        for point, weights in enumerate(basis[:, :-1] @ mesh.element.own):
            x[self._columns] = np.repeat(unknowns[:, point].T, mesh.points, axis=1)
            misses = (problem.bodies(x) - problem.row_upper)[self._rows]
            residuals.append((misses.reshape(-1, elements, mesh.points) @ weights).T)
            slopes = problem.jacobian(x)[used] * weights[node]
            entries.append(
                sums_at(place * pairs.size + pair, slopes, elements * pairs.size).reshape(
                    elements, -1
                )
            )
        return Linearised(
            *np.divmod(pairs, len(self.unknowns)),
            finite(np.stack(entries, axis=1)),
            finite(np.stack(residuals, axis=1)),
            interpolated([d.state for d in self._definitions]),
            interpolated([d.rate for d in self._definitions]),
        )

    def _rows_by_node(self) -> Indices:
        """Return a row for each equation and node, or none if the nodes differ in their number."""
        problem, grouping, count = self._point.problem, self._point.grouping, self.mesh.size - 1
        rows, (unknowns, nodes) = (
            problem.jacobian_at[0],
            _places(self._columns, problem.shape[1])[:, problem.jacobian_at[1]],
        )
        rows, unknowns, nodes = (own[nodes >= 0] for own in (rows, unknowns, nodes))
        first, last = (reduced(f, rows, nodes, problem.shape[0]) for f in (np.minimum, np.maximum))
        own = [d.family for d in grouping.definitions if d.derivative.time is self._system.time]
        wanted = (first == last) & problem.equality & ~np.isin(grouping.family, own)
        schemes = (c for rate in self._system.plain_rates for c in scheme_equalities(rate).values())
        wanted[[problem.row_of[id(c)] for c in schemes if id(c) in problem.row_of]] = False
        # The rows of a ConstraintList are told apart by their unknowns.
        alone = grouping.family_sizes[grouping.family] == 1
        pattern = sums_at(rows, (unknowns + 1.0) ** 2, problem.shape[0]) * alone
        for kept in map(np.flatnonzero, (wanted & ~alone, wanted)):
            counts = np.bincount(first[kept].astype(int), minlength=count)
            if (counts == len(self.unknowns) - len(self._definitions)).all():
                order = np.lexsort((grouping.family[kept], pattern[kept], first[kept]))
                return kept[order].reshape(count, -1).T
        return np.zeros((0, count), dtype=np.intp)


def _definitions(system: System) -> Iterator[_Definition]:
    for derivative in system.definitions:
        operator = derivative.operator
        assert isinstance(operator, Galerkin)
        for pair in system.pairs(derivative):
            yield _Definition(*pair, operator.remainder(), operator.values()[0])
    for rate in system.plain_rates:
        for index, member in rate.items() if len(rate.get_continuousset_list()) == 1 else ():
            trajectory, node = system.places.get(id(member), (None, 0))
            if trajectory is not None and node == 1:
                state = system.places[id(rate.get_state_var()[index])][0]
                yield _Definition(state, trajectory, 1.0, span_of(system.time) or 1.0)


def _places(table: Indices, size: int) -> Indices:
    """Return where in the table each number below `size` stands; -1 for those that do not."""
    places = np.full((2, size), -1)
    places[:, table[table >= 0]] = np.nonzero(np.atleast_2d(table) >= 0)
    return places
