"""A model on a mesh as a square system at each instant, for marching and for the error estimate."""

from __future__ import annotations

from functools import cache, cached_property, partial

import numpy as np

from ..numerics._arrays import Flags, Floats, finite, numbered, sums_at
from ..numerics._places import Places
from ..numerics._sparse import Sparse
from ..numerics.radau._barriers import hides_a_barrier
from ..numerics.radau._element import Element
from ..numerics.radau._element_rows import Linearised
from ..numerics.radau._mesh import RadauMesh
from ..numerics.radau._step_control import Problem
from ..numerics.radau._stepping import (
    Corrections,
    Derivatives,
    corrections,
    left_over,
)
from ..pyomo_support._values import rescalings
from ._instants import InstantEquations, Selection
from ._linearisation import Linearisation
from ._roles import Roles
from ._system import System
from .equations._between import Between, sample_between
from .equations._course import Course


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
        equations = point.dynamic.equations(system)
        free = (t for t in roles.inputs() if program.columns(t.members).size)
        self.inputs = {t for t in free if not roles.sources[t].steps}
        if self.inputs:
            roles = Roles(equations, self.inputs)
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
        rows = [e.row for e in roles.equations if e.local and e.row is not None] + equations.links
        ends = [v for image in self._images for v in image.source.members + image.target.members]
        self.square = (
            bool(self._images and rows)
            and len(rows) + len(self._images) == len(self.unknowns)
            and all(columns[t].size == system.nodes - 1 for t in self.unknowns)
            and bool((rescalings(ends) == 1).all())
        )
        self._columns = np.array([columns[t] for t in self.unknowns] if self.square else [])
        self._equations, self._functions = equations, equations.functions(rows)

    @classmethod
    def of(cls, point: Linearisation, system: System) -> Pointwise | None:
        """Return the system on a mesh, or None unless it is square with no external function."""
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
        orders = np.array([image.operator.present_order() for image in self._images])
        lengths = np.array([image.operator.length.value() for image in self._images])
        states, rates = self._selection.operator_places()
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

    @property
    def richer(self) -> RadauMesh:
        return self.mesh.richer

    @cached_property
    def between(self) -> Between:
        """The equations along the present trajectories, from the `richer` mesh's points on."""
        return sample_between(self._functions, Course(self._equations))

    @cached_property
    def linearised(self) -> Linearised:
        """The equations about the present trajectories, at the points of the `richer` mesh."""
        between, richer = self.between, self.richer
        residuals, fine = finite(between.values[: between.count]), between.fine_by_element()
        for element, picks in fine.items():
            points = slice(*richer.firsts[element : element + 2] - 1)
            shares = between.weights[picks] / richer.widths[element]
            residuals[points] = richer.elements[element].projected(
                residuals[points], between.places.local[picks], shares, between.values[picks]
            )
        base = self._functions.at(between.places.take(slice(between.count)))
        instants = InstantEquations(self._selection, base, finite(between.point[: between.count]))
        return instants.about_its_point()._replace(residuals=residuals)

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self._equations.symbols, self.unknowns, self._images)

    @cached_property
    def _feeds_back(self) -> Flags:
        """Which rows have a nonlinear term of an unknown that they themselves move."""
        structure = self._functions.at_nodes().structure
        count, feeds_back = structure.size, np.zeros(structure.size, dtype=bool)
        if not structure.level_rows.size:
            return feeds_back
        split, (states, rates) = self._selection.split(structure), self.derivatives[:2]
        operators = count + np.arange(states.size)
        pattern = Sparse.of(
            (len(self.unknowns),) * 2,
            (split.rows, split.unknowns, 1.0),
            (operators, states, 1.0),
            (operators, rates, 1.0),
        )
        looping = split.kept[pattern.in_loops()[: split.rows.size]]
        feeds_back[structure.jacobian_at[0][looping[structure.is_curved[looping]]]] = True
        return feeds_back

    def barriers(self) -> Flags:
        """Say which elements hide a feature that the unknowns may take far longer to cross."""
        between, hides = self.between, np.zeros(self.mesh.widths.size, dtype=bool)
        if not (between.changes.places.size and self._feeds_back.any()):
            return hides
        is_rate = self.derivatives.is_rate(len(self.unknowns))
        for element, picks in between.fine_by_element().items():
            points = slice(*self.richer.firsts[element : element + 2] - 1)
            unknowns = finite(between.point[points, self._selection.unknowns])
            shares = between.weights[picks] / self.richer.widths[element]
            hides[element] = hides_a_barrier(
                self.linearised.at(points), unknowns, is_rate, self._feeds_back, shares,
                between.values[picks],
            )  # fmt: skip
        return hides

    def corrections(self, also_carried: bool) -> list[Corrections]:
        """Return Newton's step towards the solution on the `richer` mesh, as `corrections` does."""
        with np.errstate(all="ignore"):
            equations, start = self.linearised, self.start
            sizes = np.maximum(self.sizes, np.abs(self._point.x[self._columns[:, -1]]))
            return corrections(self.richer, equations, self.derivatives, start, sizes, also_carried)

    def defects(self, steps: Floats) -> Floats:
        """Return the residuals that steps on the `richer` mesh leave in the model's scaled rows."""
        point, mesh, richer = self._point, self.mesh, self.richer
        on_richer = left_over(richer, self.derivatives, steps)
        elements = zip(mesh.elements, richer.elements, on_richer, strict=True)
        table = np.vstack([_projection(rule, fine) @ rates for rule, fine, rates in elements])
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
        """Return the initial-value problem on arrays, if every state and rate is unknown."""
        if min(map(min, self.derivatives[:2])) < 0:
            return None
        program, ends = self._point.program, self._columns[:, -1]
        start = np.array([[t.members[node].value for node in (0, 1)] for t in self.unknowns], float)
        start = finite(np.where(np.isnan(start[:, 0]), start[:, 1], start[:, 0]))
        bounds = program.lower[self._columns].min(axis=1), program.upper[self._columns].max(axis=1)
        groups = numbered(self._point.grouping.profiles[self._point.grouping.group[ends]].tolist())
        # The unknowns' present values play no part, so they need no interpolation.
        course = Course(self._equations, dict.fromkeys(self._selection.unknowns.tolist(), 0.0))

        def at(places: Places) -> InstantEquations:
            algebra = self._functions.at(places)
            return InstantEquations(
                self._selection, algebra, course.at(places, self._functions.columns)
            )

        has_levels = bool(self._functions.at_nodes().structure.level_rows.size)
        return Problem(
            self.mesh, at, self.derivatives, start, bounds, groups, has_levels, self._feeds_back
        )


@cache
def _projection(rule: Element, richer: Element) -> Floats:
    """Return the map from values at the richer points to the nearest polynomial of a `rule`."""
    return richer.weights * rule.lagrange(richer.roots).T / rule.weights[:, None]
