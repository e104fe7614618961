"""A model on a mesh as equations that hold at each time, apart from that mesh.

To evaluate one at another time, every node of the element is given the unknowns' values at that
time, and the results are interpolated. That interpolates the data alone.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..components.sets._trajectories import Trajectory, values
from ..numerics._arrays import Floats, Indices, finite, numbered, sums_at
from ..numerics._grid import CELLS
from ..numerics.radau._mesh import RadauMesh
from ..numerics.radau._midpoints import midpoints
from ..numerics.radau._step_control import Equations, Problem
from ..numerics.radau._stepping import (
    RICHER,
    Corrections,
    Derivatives,
    Linearised,
    corrections,
    left_over,
)
from ..pyomo_support._program import NonlinearProgram
from ..pyomo_support._values import rescalings
from ._linearisation import Linearisation
from ._roles import Roles
from ._system import System

_BATCH = 100  # rows, which are quicker to evaluate apart from a large model


class Pointwise:
    """The equalities that lie within single nodes, with the controls held.

    Attributes
    ----------
    square
        Whether those and the derivatives are as many as the unknowns, at every node. Otherwise
        nothing else here has a meaning.
    """

    def __init__(self, point: Linearisation, system: System) -> None:
        assert isinstance(system.grid, RadauMesh)
        self._point, self._system, self.mesh = point, system, system.grid
        program, roles = point.program, point.roles(system)
        self.inputs = {t for t in roles.inputs() if not roles.sources[t].steps}
        if self.inputs:
            roles = Roles(system, program, self.inputs)
        # On a period, what is delayed is held too.
        delayed = system.delayed if system.periodic else set()
        held = self.inputs | delayed
        columns = {t: program.columns(t.members[1:]) for t in system.variables if t not in held}
        self.unknowns = [t for t, found in columns.items() if found.size]
        self._images = [
            image for image in system.images if not (image.replaced or image.target in delayed)
        ]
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
        self._batch: tuple[Any, ...] = 0, 0
        self._rows, self._columns = (np.array(table if self.square else []) for table in tables)

    @classmethod
    def of(cls, point: Linearisation, system: System) -> "Pointwise | None":
        """Return it on a mesh, if it is square and has no external function."""
        if not isinstance(system.grid, RadauMesh) or point.dynamic.contents.opaque:
            return None
        return found if (found := cls(point, system)).square else None

    def by_element(self, by_column: Floats) -> Floats:
        """Return the largest of each unknown's numbers on each element."""
        return np.maximum.reduceat(by_column[self._columns], self.mesh.firsts[:-1] - 1, axis=1)

    @property
    def sizes(self) -> Floats:
        return self._point.scales.variables[self._columns[:, -1]]

    @property
    def start(self) -> Floats:
        """The initial value of each derivative's state."""
        return np.array([image.source.members[0].value or 0.0 for image in self._images])

    @cached_property
    def derivatives(self) -> Derivatives:
        place = {trajectory: number for number, trajectory in enumerate(self.unknowns)}
        columns = [[place.get(i.source, -1), place.get(i.target, -1)] for i in self._images]
        orders = np.array([image.operator.present_order() for image in self._images])
        lengths = np.array([image.operator.length.value() for image in self._images])
        states, rates = np.transpose(columns)
        delays = {
            place: image.data.definition.shift
            for place, image in enumerate(self._images)
            if not image.operator.differentiates
        }
        known = {
            place: partial(image.data.form.known, image.data.history)
            for place, image in enumerate(self._images)
            if image.data is not None and image.data.history is not None
        }
        return Derivatives(states, rates, orders, lengths**orders, delays, known)

    @cached_property
    def richer(self) -> RadauMesh:
        mesh = self.mesh
        points = mesh.points + RICHER * (mesh.widths > 1e-13)
        return RadauMesh(mesh.edges, points, mesh.tol, mesh.periodic, mesh.singular, mesh.stretch)

    @cached_property
    def _cells(self) -> float | None:
        """A nonlinear equation may switch as the unknowns move, and at a kink only briefly."""
        program, kinks = self._point.program, self._point.dynamic.contents.kinks
        if program.linear[self._rows].all():
            return None
        return CELLS * bool(np.isin(program.rows(k.owner for k in kinks), self._rows).any())

    @cached_property
    def linearised(self) -> Linearised:
        """The equations about the present trajectories, at the points of the `richer` mesh."""
        mesh, richer, most = self.mesh, self.richer, int(self.richer.points.max())
        cells = self._cells and self._cells * mesh.widths.max()
        fine = {rule: midpoints(rule, cells) for rule in richer.kinds}
        # Each element repeats its last point, so that all have the same number.
        count = max(found.with_roots.size for found in fine.values())
        padded = {rule: fine[rule].with_roots.take(range(count), mode="clip") for rule in fine}
        roots = np.array([padded[rule] for rule in richer.elements])
        basis = legendre.legvander(roots, mesh.points.max())
        real = np.arange(most) < richer.points[:, None]
        smooth = self._system.states.intersection(self.unknowns)

        def interpolated(trajectories: list[Trajectory], count: int) -> Floats:
            table = finite(np.array([values(t) for t in trajectories]))
            continuous = np.array([t in smooth for t in trajectories])[:, None, None]
            both = mesh.coefficients(table, True), mesh.coefficients(table, False)
            return np.einsum("epn,ten->ept", basis[:, :count], np.where(continuous, *both))

        weights = np.empty((count, mesh.size))
        for rule, at in mesh.kinds.items():
            weights[:, mesh.nodes_of(rule)] = rule.lagrange(roots[at]).transpose(1, 0, 2)
        rows = _Rows(self._point.program, self._point.x, self._rows, self._columns, mesh.points)
        unknowns = interpolated(self.unknowns, count).transpose(1, 0, 2)
        entries, residuals = (t.transpose(1, 0, 2) for t in rows.at(unknowns, weights[:, 1:], most))
        pairs = zip(richer.elements, residuals, strict=True)
        return Linearised(
            *rows.pattern,
            finite(entries[real]),
            np.vstack([fine[rule].projected(table) for rule, table in pairs]),
            interpolated([image.source for image in self._images], most)[real],
            interpolated([image.target for image in self._images], most)[real],
        )

    def corrections(self, carried: bool) -> Corrections:
        """Return Newton's step towards the solution on the `richer` mesh."""
        with np.errstate(all="ignore"):
            equations, start = self.linearised, self.start
            sizes = np.maximum(self.sizes, np.abs(self._point.x[self._columns[:, -1]]))
            return corrections(self.richer, equations, self.derivatives, start, sizes, carried)

    def defects(self, steps: list[Floats]) -> Floats:
        """Return the residuals that steps on the `richer` mesh leave in the model's scaled rows."""
        point, mesh, richer = self._point, self.mesh, self.richer
        found = zip(
            mesh.elements, richer.elements, left_over(richer, self.derivatives, steps), strict=True
        )
        table = np.vstack([
            (fine.weights * rule.lagrange(fine.roots).T / rule.weights[:, None]) @ rates
            for rule, fine, rates in found
        ])  # fmt: skip
        moves, owners = np.zeros(point.counts.size), np.full(point.counts.size, -1)
        defined = np.full(point.row_units.size, -2)
        for number, (image, rate) in enumerate(
            zip(self._images, self.derivatives.rates, strict=True)
        ):
            columns = self._columns[rate] if rate >= 0 else []
            moves[columns] = table[: len(columns), number] / point.units[columns]
            owners[columns] = defined[point.program.rows(image.equalities)] = number
        rows, columns, entries, _ = point.jacobian
        terms = entries * moves[columns] * (owners[columns] == defined[rows])
        return sums_at(rows, terms, defined.size)

    def problem(self) -> Problem | None:
        """Return it as an initial-value problem on arrays, if every state and rate is unknown."""
        if min(map(min, self.derivatives[:2])) < 0:
            return None
        program, ends = self._point.program, self._columns[:, -1]
        start = np.array([[t.members[node].value for node in (0, 1)] for t in self.unknowns], float)
        start = finite(np.where(np.isnan(start[:, 0]), start[:, 1], start[:, 0]))
        bounds = program.lower[self._columns].min(axis=1), program.upper[self._columns].max(axis=1)
        groups = numbered(self._point.grouping.profiles[self._point.grouping.group[ends]].tolist())
        return Problem(
            self.mesh, self._on_element, self.derivatives, start, bounds, groups, self._cells
        )

    def _on_element(self, place: int) -> Equations:
        states, rates, *_ = self.derivatives
        rule, nodes = self.mesh.elements[place], slice(*self.mesh.firsts[place : place + 2] - 1)
        if nodes.start < self._batch[0] or nodes.stop > self._batch[1]:
            self._batch = self._apart(nodes)
        first, _, program, x, at, columns = self._batch
        inside = slice(nodes.start - first, nodes.stop - first)
        rows = _Rows(program, x, at[:, inside], columns[:, inside], np.array([rule.count]))

        def equations(local: Floats, unknowns: Floats, count: int) -> Linearised:
            entries, residuals = rows.at(unknowns[:, None], rule.lagrange(local), count)
            nodal = unknowns[:count]
            found = finite(entries[:, 0]), residuals[:, 0], nodal[:, states], nodal[:, rates]
            return Linearised(*rows.pattern, *found)

        return equations

    def _apart(self, nodes: slice) -> tuple[Any, ...]:
        """Return the ends of some nodes from those on, a program, its point, rows and columns."""
        whole, size = self._point.program, len(self._rows)
        if whole.jacobian_at[0].size <= 5000 + 200 * size * (nodes.stop - nodes.start):
            return 0, self.mesh.size, whole, whole.point(), self._rows, self._columns
        nodes = slice(nodes.start, max(nodes.stop, nodes.start + _BATCH // size))
        at, columns = self._rows[:, nodes], self._columns[:, nodes]
        constraints = [whole.constraints[row] for row in at.flat]
        program = NonlinearProgram(constraints, part=True)
        found = [program.column_of.get(id(whole.variables[c]), -1) for c in columns.flat]
        tables = program.rows(constraints).reshape(at.shape), np.reshape(found, columns.shape)
        return nodes.start, nodes.stop, program, program.point(), *tables


class _Rows:
    """A program's `rows` and `columns`, by trajectory and node. Elements have so many `points`."""

    def __init__(
        self, program: NonlinearProgram, x: Floats, rows: Indices, columns: Indices, points: Indices
    ) -> None:
        self._program, self._x, self._rows, self._columns = (
            program,
            np.append(x, 0.0),
            rows,
            columns,
        )
        self._owners = np.repeat(np.arange(points.size), points)
        equations, nodes = _places(rows, program.shape[0])[:, program.jacobian_at[0]]
        unknowns = _places(columns, program.shape[1])[0, program.jacobian_at[1]]
        used = np.flatnonzero((equations >= 0) & (unknowns >= 0))
        pairs, pair = np.unique(
            equations[used] * len(columns) + unknowns[used], return_inverse=True
        )
        self.pattern = np.divmod(pairs, len(columns))
        self._used, self._at, self._firsts = used, (pair, nodes[used]), np.cumsum(points) - points

    def at(self, unknowns: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
        """Return the Jacobian's entries and the residuals, by point and element like `unknowns`.

        `weights` has, for each point, the weight of each node's data. Only the first `count`
        points get entries.
        """
        program, x, firsts = self._program, self._x, self._firsts
        entries = np.zeros((count, self.pattern[0].size, self._owners.size))
        residuals = np.empty((len(unknowns), len(self._rows), firsts.size))
        for point, table in enumerate(unknowns.transpose(0, 2, 1)):
            x[self._columns] = table[:, self._owners]
            by_node = program.offsets(x[:-1])[self._rows] * weights[point]
            residuals[point] = np.add.reduceat(by_node, firsts, axis=1)
            if point < count:
                np.add.at(entries[point], self._at, program.jacobian(x[:-1])[self._used])
        entries = np.add.reduceat(entries * weights[:count, None], firsts, axis=2)
        return entries.transpose(0, 2, 1), residuals.transpose(0, 2, 1)


def _places(table: Indices, size: int) -> Indices:
    """Return where in the table each number below `size` stands; -1 for those that do not."""
    places = np.full((2, size), -1)
    places[:, table[table >= 0]] = np.nonzero(np.atleast_2d(table) >= 0)
    return places
