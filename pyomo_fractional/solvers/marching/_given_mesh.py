"""Step through a model's own elements on arrays, with the numbers of its own rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from pyomo.core.base import ConstraintData, VarData

from ...components.sets._trajectories import Trajectory
from ...discretization._formulation import Formulation
from ...model._horizon import Horizon
from ...model._instants import InstantEquations, Selection
from ...model._roles import Roles
from ...model._system import Image
from ...model.equations._course import Course
from ...model.equations._equations import Equations
from ...numerics._arrays import Floats, Indices, finite
from ...numerics._equalities import Residuals
from ...numerics.radau._element_rows import ElementRows, OperatorRows
from ...numerics.radau._moments import on_itself
from ...pyomo_support._values import rescalings, set_free_values
from ...pyomo_support._walker import free_variables_in
from ._bounds import BoundedRows
from ._schedule import Step


class SteppedPart:
    """The equalities that hold at each instant, the operators, and the trajectories they determine.

    Whatever is fixed is data.

    Attributes
    ----------
    images
        The operators that have an unknown at either end.
    """

    def __init__(self, system: Horizon, equations: Equations, active: set[int]) -> None:
        self.system, self.equations, self._active = system, equations, active
        self.images = [i for i in (*system.images, *system.dae_images) if self._can_step(i)]
        instant = (equation for equation in Roles(equations).equations if equation.local)
        self.rows = [equation.row for equation in instant if equation.row is not None]
        self.rows += [link for link in equations.links if id(link.members[-1]) in active]
        used = {trajectory for row in self.rows for trajectory in equations.trajectories_in(row)}
        used.update(end for image in self.images for end in (image.source, image.target))
        self.unknowns = [t for t in system.variables if t in used and _has_free_member(t)]
        self._members = [member for t in self.unknowns for member in t.members[1:]]

    def _can_step(self, image: Image) -> bool:
        if image.replaced or (image.data is None and image.operator.present_order() != 1):
            return False
        has_unknown = _has_free_member(image.source) or _has_free_member(image.target)
        active = sum(id(equality) in self._active for equality in image.equalities)
        return has_unknown and active == self.system.nodes - 1

    @property
    def is_square(self) -> bool:
        """Whether each node has as many rows as unknowns."""
        return (
            bool(self.rows and self.images)
            and len(self.rows) + len(self.images) == len(self.unknowns)
            and not any(member.fixed for member in self._members)
        )

    def equalities(self) -> list[ConstraintData]:
        """Return all the constraints that it stands for."""
        listed = [member for row in self.rows for member in row.members]
        for image in self.images:
            listed += image.equalities
            if image.data is not None and image.data.form.auxiliaries:
                listed += image.data.form.equalities[image.data.place]
        return listed

    def determined(self) -> set[int]:
        """Return the ids of the variables that it gives values."""
        forms = ((image.data.form, image.data.place) for image in self.images if image.data)
        auxiliaries = (form.auxiliaries[place] for form, place in forms if form.auxiliaries)
        return set(map(id, itertools.chain(self._members, *auxiliaries)))

    def prerequisites(self) -> list[VarData]:
        """Return the other free variables in its rows, such as first values and coefficients."""
        places, subjects = self.system.places, self.equations.symbols.subjects
        used = [subjects[column] for row in self.rows for column in row.columns]
        used += [v for image in self.images for v in free_variables_in(image.equalities[0].expr)]
        free = (v for v in used if isinstance(v, VarData) and not v.fixed)
        return [v for v in free if id(v) not in places or places[id(v)][1] == 0]

    def step(self, element: int) -> Step:
        """Return one element's constraints and variables."""
        first, end = self.system.mesh.firsts[element : element + 2].tolist()
        by_node = [row.members for row in self.rows] + [i.equalities for i in self.images]
        rows = [row for members in by_node for row in members[first - 1 : end - 1]]
        return Step(element, rows, [v for t in self.unknowns for v in t.members[first:end]])


class MeshStepper:
    """Solves the elements of a square part in turn, once the model has its values at the start.

    If `warm`, the model's values are the first guess. It works in the declared units.
    """

    def __init__(self, part: SteppedPart, warm: bool) -> None:
        self._part, self._warm, self._mesh = part, warm, part.system.mesh
        equations, unknowns = part.equations, part.unknowns
        self._selection = Selection(equations.symbols, unknowns, part.images)
        self._algebra = equations.functions(part.rows).at_nodes()
        self._rows = ElementRows(*self._selection.operator_places(), len(unknowns))
        self._factors = np.column_stack([rescalings(t.members) for t in unknowns])
        self._bounds = self._declared_bounds()
        # Every column at every node. The unknowns' columns are filled in element by element.
        weighted = Course(equations).at_nodes()
        self._table = np.vstack([np.full(weighted.shape[1], np.nan), weighted])
        for trajectory in {*unknowns, *(image.source for image in part.images)}:
            first = trajectory.members[:1]
            start = np.array([first[0].value], dtype=float) / rescalings(first)
            self._table[0, equations.symbols.column(trajectory)] = start[0]
        self._operators = self._operator_rows()
        self._sizes = np.zeros(len(unknowns))
        self._solved = self._loaded = 1  # the first node that is not yet solved, or loaded

    def take(self, element: int, past_bounds: bool) -> bool:
        """Solve the next element, and say if Newton's method did so."""
        first, end = self._mesh.firsts[element : element + 2].tolist()
        columns, points, operators = self._selection.unknowns, end - first, next(self._operators)
        algebra = self._algebra.at(slice(first - 1, end - 1))
        instants = InstantEquations(self._selection, algebra, self._table[first:end].copy())

        def evaluate(unknowns: Floats) -> Residuals:
            equations = instants.linearised(unknowns.reshape(points, -1))
            return self._rows.residuals(equations, operators)

        given, before = self._table[first:end, columns], self._table[first - 1, columns]
        guesses = [np.where(np.isnan(before), finite(given), before).ravel()]
        if self._warm:
            guesses.insert(0, finite(given).ravel())
        lower, upper = self._bounds[:, first - 1 : end - 1].reshape(2, -1)
        owners = np.arange(given.size) % columns.size
        rows = BoundedRows(evaluate, self._sizes[owners], (lower, upper), owners)
        solution = rows.solution(guesses, past_bounds)
        if solution is not None:
            self._accept(element, solution.reshape(points, -1))
        return solution is not None

    def read(self, element: int) -> None:
        """Take an element that it failed on from the model."""
        nodes = slice(*self._mesh.firsts[element : element + 2].tolist())
        values = np.array([[v.value for v in t.members[nodes]] for t in self._part.unknowns], float)
        self._accept(element, values.T / self._factors[nodes])

    def load(self) -> None:
        """Give the model the elements that are solved, and the auxiliaries that they imply."""
        nodes = slice(self._loaded, self._solved)
        values = self._table[nodes, self._selection.unknowns] * self._factors[nodes]
        for trajectory, column in zip(self._part.unknowns, values.T, strict=True):
            set_free_values(trajectory.members[nodes], column)
        self._loaded = self._solved
        for data in (image.data for image in self._part.images):
            if data is not None and data.form.auxiliaries:
                for variables, numbers in data.form.implied(data.place, data.state_values()):
                    set_free_values(variables, numbers)

    def _accept(self, element: int, values: Floats) -> None:
        first, self._solved = self._mesh.firsts[element : element + 2].tolist()
        self._table[first : self._solved, self._selection.unknowns] = values
        self._sizes = np.maximum(self._sizes, np.abs(values).max(axis=0))

    def _declared_bounds(self) -> Floats:
        """Return the lower and the upper bounds, by weighted node and unknown."""
        bounds = np.array([[v.bounds for v in t.members[1:]] for t in self._part.unknowns], float).T
        bounds = np.where(np.isnan(bounds), np.array([-np.inf, np.inf])[:, None, None], bounds)
        return np.sort(bounds / self._factors[1:], axis=0)  # A factor may be negative.

    def _operator_rows(self) -> Iterator[OperatorRows]:
        """Yield those of each element. The table must then have the elements before it."""
        column, sources = self._part.equations.symbols.column, []
        for form, group in itertools.groupby(self._part.images, _formulation_of):
            images = list(group)
            columns = np.array([column(image.source) for image in images])
            if form is None:
                sources.append(self._collocated(columns, images[0].operator.length.value()))
            else:
                places = [image.data.place for image in images]
                pasts = [image.data.history for image in images]
                sources.append(form.by_element(self._table, columns, places, pasts))
        return map(OperatorRows.joined, zip(*sources, strict=True))

    def _collocated(self, columns: Indices, length: float) -> Iterator[OperatorRows]:
        """Yield the rows that pyomo.dae's Radau collocation has for first derivatives."""
        mesh = self._mesh
        for rule, width, first in zip(mesh.elements, mesh.widths, mesh.firsts, strict=False):
            yield OperatorRows.alike(
                np.full(rule.count, width * length),
                on_itself(rule, 1.0),
                self._table[first - 1, columns],
                np.zeros((rule.count, columns.size)),
            )


def _formulation_of(image: Image) -> Formulation | None:
    """Return None where pyomo.dae wrote the operator's rows."""
    return None if image.data is None else image.data.form


def _has_free_member(trajectory: Trajectory) -> bool:
    return not all(member.fixed for member in trajectory.members[1:])
