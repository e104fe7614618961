"""A horizon's model as equations that hold at each time, apart from its mesh."""

import numpy as np
from numpy.polynomial import legendre

from ..components.sets._trajectories import Trajectory, values
from ..numerics._arrays import Floats, Indices, finite, sums_at
from ..numerics.radau._element import element
from ..numerics.radau._growth import Derivatives, Linearised
from ..numerics.radau._mesh import RadauMesh
from ..pyomo_support._values import rescalings
from ._horizon import Horizon
from ._linearisation import Linearisation
from ._roles import Roles


class Pointwise:
    """The equalities that lie within single nodes, with the controls held.

    Attributes
    ----------
    square
        Whether those and the derivatives are as many as the unknowns, at every node. Otherwise
        nothing else here has a meaning.
    """

    def __init__(self, point: Linearisation, system: Horizon) -> None:
        assert isinstance(system.grid, RadauMesh)
        self._point, self._system, self.mesh = point, system, system.grid
        program, roles = point.program, point.roles(system)
        self.inputs = {t for t in roles.controls if not roles.sources[t].steps}
        if self.inputs:
            roles = Roles(system, program, self.inputs)
        columns = {
            t: program.columns(t.members[1:]) for t in system.variables if t not in self.inputs
        }
        self.unknowns = [t for t, found in columns.items() if found.size]
        self._images = [image for image in system.images if not image.replaced]
        self._images += [
            image for image in system.dae_images if image.operator.present_order() == 1
        ]
        rows = [
            equation.rows for equation in roles.equations if equation.local and equation.rows.size
        ]
        rows += [program.rows(image.equalities) for image in system.images if image.replaced]
        tables = rows, [columns[t] for t in self.unknowns]
        ends = [v for image in self._images for v in image.source.members + image.target.members]
        self.square = (
            bool(self._images and rows)
            and len(rows) + len(self._images) == len(self.unknowns)
            and all(found.size == system.nodes - 1 for table in tables for found in table)
            and bool((rescalings(ends) == 1).all())
        )
        self._rows, self._columns = (np.array(table if self.square else []) for table in tables)

    @property
    def sizes(self) -> Floats:
        return self._point.scales.variables[self._columns[:, -1]]

    @property
    def start(self) -> Floats:
        """The initial value of each derivative's state."""
        return np.array([image.source.members[0].value or 0.0 for image in self._images])

    @property
    def derivatives(self) -> Derivatives:
        place = {trajectory: number for number, trajectory in enumerate(self.unknowns)}
        columns = [[place.get(i.source, -1), place.get(i.target, -1)] for i in self._images]
        orders = np.array([image.operator.present_order() for image in self._images])
        lengths = np.array([image.operator.length.value() for image in self._images])
        states, rates = np.transpose(columns)
        return Derivatives(states, rates, orders, lengths**orders)

    def linearised(self, points: int) -> Linearised:
        """Return the equations at that many Radau points on each element.

        To evaluate one at another time, every node of the element is given the unknowns' values at
        that time, and the results are interpolated. That interpolates the data alone.
        """
        program, mesh, x = self._point.program, self.mesh, self._point.x.copy()
        elements = mesh.widths.size
        basis = legendre.legvander(2 * element(points).points - 1, mesh.points)
        smooth = self._system.states.intersection(self.unknowns)

        def interpolated(trajectories: list[Trajectory]) -> Floats:
            tables = (mesh.coefficients(finite(values(t)), t in smooth) for t in trajectories)
            return np.stack([coefficients @ basis.T for coefficients in tables], axis=-1)

        rows, nodes = _places(self._rows, program.shape[0])[:, program.jacobian_at[0]]
        columns = _places(self._columns, program.shape[1])[0, program.jacobian_at[1]]
        used = np.flatnonzero((rows >= 0) & (columns >= 0))
        pairs, pair = np.unique(
            rows[used] * len(self.unknowns) + columns[used], return_inverse=True
        )
        place, node = np.divmod(nodes[used], mesh.points)
        unknowns, residuals, entries = interpolated(self.unknowns), [], []
        for point, weights in enumerate(basis[:, :-1] @ mesh.element.to_legendre):
            x[self._columns] = np.repeat(unknowns[:, point].T, mesh.points, axis=1)
            misses = program.offsets(x)[self._rows]
            residuals.append((misses.reshape(-1, elements, mesh.points) @ weights).T)
            slopes = program.jacobian(x)[used] * weights[node]
            sums = sums_at(place * pairs.size + pair, slopes, elements * pairs.size)
            entries.append(sums.reshape(elements, -1))
        return Linearised(
            *np.divmod(pairs, len(self.unknowns)),
            finite(np.stack(entries, axis=1)),
            finite(np.stack(residuals, axis=1)),
            interpolated([image.source for image in self._images]),
            interpolated([image.target for image in self._images]),
        )


def _places(table: Indices, size: int) -> Indices:
    """Return where in the table each number below `size` stands; -1 for those that do not."""
    places = np.full((2, size), -1)
    places[:, table[table >= 0]] = np.nonzero(np.atleast_2d(table) >= 0)
    return places
