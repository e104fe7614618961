"""Which columns share a scale, and which rows do.

A group is the columns of one trajectory, or a single variable. A row group is the rows of one
time-indexed constraint, or a single row. An operator's equalities form a row group in which the
state's coefficient is the gain of the slowest oscillation, since the matrix grows with the nodes.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, SetData, VarData

from ...components._definition import DefinitionData
from ...components.sets._axis import is_axis
from ...components.sets._trajectories import Trajectory
from ...numerics._arrays import Floats, Indices, numbered, reduced, sums_at
from ...pyomo_support._hierarchy import as_tuple, index_sets, lineage
from ...pyomo_support._program import NonlinearProgram
from ...pyomo_support._walker import variables_in
from .._dynamic_model import DynamicModel
from .._horizon import Horizon
from .._roles import Roles
from .._system import System


class Grouping:
    """The groups and row groups of a NonlinearProgram.

    Attributes
    ----------
    group, row_group
        The number of each column's group and of each row's. A formulation's auxiliary
        variables are in group -1: their scales follow from their derivative's.
    primary, written
        The columns that are not auxiliary, and the rows that no formulation wrote.
    declaration, row_declaration
        A number that the groups of one Var share, or the row groups of one Constraint.
    field
        A number that the trajectories at the points of one spatial grid share.
    error_weights, row_error_weights
        What each column's and each row's value counts for in a size. On a small element a control
        or a derivative can be huge to no effect, and counts for little. A state counts in full.
    nonlinear
        The groups that enter some function nonlinearly.
    pair_row_group, pair_group
        Each row group and group that meet. The pairs of the operators come last.
    """

    def __init__(self, dynamic: DynamicModel, program: NonlinearProgram) -> None:
        self.dynamic, self.program = dynamic, program
        self.roles = cache(lambda system: Roles(dynamic.equations(system)))
        rows, columns = program.shape
        self.group, self.row_group = np.full(columns, -1), np.full(rows, -1)
        self.subjects: list[Trajectory | VarData] = []
        self.defined = dynamic.defined
        self._titles: list[Trajectory | ConstraintData | DefinitionData] = [*self.defined]
        # For each auxiliary: its definition, and whether it is in the derivative's units.
        self.follows, self.rate_like = np.full(columns, -1), np.zeros(columns, dtype=bool)
        self.defines = np.full(rows, -1)  # the column that a formulation's row defines
        for number, data in enumerate(self.defined):
            self._add_definition(number, data)
        self.primary = np.flatnonzero(self.follows < 0)
        self.written = np.flatnonzero(self.row_group < 0)
        self.error_weights, self.row_error_weights = np.ones(columns), np.ones(rows)
        self._weights, self._row_weights = np.ones(columns), np.ones(rows)  # in a mean
        for system in self.dynamic.systems:
            self._weigh(system)
        self._add_groups()
        self._add_row_groups()
        self._primary_groups = self.group[self.primary]
        self.groups, self.row_groups = len(self.subjects), len(self._titles)
        self.group_sizes = np.bincount(self.group[self.primary], minlength=self.groups)
        self.row_group_sizes = np.bincount(self.row_group, minlength=self.row_groups)
        self._row_totals = sums_at(self.row_group, self._row_weights, self.row_groups)
        self._add_pairs()
        self.declaration, self.row_declaration = map(_declarations, (self.subjects, self._titles))
        self.field = self._fields()
        in_hessian = np.bincount(program.hessian_at[0], minlength=columns)
        self.nonlinear = self.group_sums(in_hessian.astype(float)) > 0

    @cached_property
    def profiles(self) -> Indices:
        """A number that the groups of one Var share if there are many, as along a chain."""
        many = np.bincount(self.declaration)[self.declaration] > 10
        return numbered(np.where(many, self.declaration, -1 - np.arange(many.size)).tolist())

    def row_group_name(self, row_group: int) -> str:
        title = self._titles[row_group]
        if isinstance(title, DefinitionData):
            return f"the definition of {title.definition.name}"
        return title.name

    def to_columns(self, numbers: Any, auxiliary: Any = 0.0) -> Any:
        """Return each column's entry of numbers that are given by group."""
        return np.concatenate([numbers, [auxiliary]])[self.group]

    def by_group(self, numbers: Floats) -> Floats:
        """Return the largest of each group's numbers, given one for every column."""
        return reduced(np.maximum, self._primary_groups, numbers[self.primary], self.groups)

    def sizes(self, numbers: Floats) -> Floats:
        """Return the size of each group's numbers, given one for every column."""
        return self.by_group(np.abs(numbers) * self.error_weights)

    def means(self, numbers: Floats) -> Floats:
        """Return the mean over time of each group's numbers."""
        return self.group_sums(numbers * self._weights) / self.group_sums(self._weights)

    def row_sizes(self, numbers: Floats) -> Floats:
        """Return the size of each row group's numbers, given one for every row."""
        return self.by_row_group(np.abs(numbers) * self.row_error_weights)

    def row_amplitudes(self, numbers: Floats) -> Floats:
        """Return half the range of each row group's numbers."""
        means = (
            sums_at(self.row_group, numbers * self._row_weights, self.row_groups) / self._row_totals
        )
        away = (numbers - means[self.row_group]) * self.row_error_weights
        return (self.by_row_group(away) + self.by_row_group(-away)) / 2

    def group_sums(self, numbers: Floats) -> Floats:
        return sums_at(self._primary_groups, numbers[self.primary], self.groups)

    def by_row_group(self, numbers: Floats) -> Floats:
        """Return the largest of each row group's numbers, given one for every row."""
        return reduced(
            np.maximum, self.row_group[self.written], numbers[self.written], self.row_groups
        )

    def couplings(self, entries: Floats) -> Floats:
        """Return, for each written pair, the mean size that the Jacobian gives it in one row."""
        sizes = np.abs(entries[self._entries]) * self._entry_weights
        return sums_at(self._pair, sizes, self.written_pairs)

    def _add_definition(self, number: int, data: DefinitionData) -> None:
        program, parts = self.program, data.form.parts()
        auxiliaries = [v for part in parts for v in part.auxiliaries[data.place]]
        flags = [flag for part in parts for flag in part.rate_like().tolist()]
        for variable, flag in zip(
            auxiliaries + data.slacks, flags + [True] * len(data.slacks), strict=True
        ):
            if (column := program.column_of.get(id(variable))) is not None:
                self.follows[column], self.rate_like[column] = number, flag
        variables = data.image[data.form.grid.weighted] + auxiliaries
        equalities = data.equalities + [c for part in parts for c in part.equalities[data.place]]
        for variable, equality in zip(variables, equalities, strict=True):
            if (row := program.row_of.get(id(equality))) is not None:
                self.row_group[row] = number
                self.defines[row] = program.column_of.get(id(variable), -1)

    def _weigh(self, system: System) -> None:
        if system.grid.uniform:
            return
        grid, program = system.grid, self.program
        weights = np.append(grid.weights[1], grid.weights[1:]) / grid.weights.max()
        for trajectories, places, error_weights, shares in (
            (system.used, program.column_of, self.error_weights, self._weights),
            (system.constraints, program.row_of, self.row_error_weights, self._row_weights),
        ):
            for trajectory in trajectories:
                at = np.array([places.get(id(member), -1) for member in trajectory.members])
                if (nodes := np.flatnonzero(at >= 0)).size <= 2:
                    continue  # conditions at single times
                shares[at[nodes]] *= weights[nodes]
                if trajectory not in system.states or trajectory in system.rates:
                    error_weights[at[nodes]] *= (
                        grid.error_weights[nodes] / grid.error_weights[nodes].max()
                    )
        if isinstance(system, Horizon) and system.objective is not None:
            # A barrier pushes what is idle at the start far from its bound.
            idle = [program.column_of[key] for key in system.idle & program.column_of.keys()]
            self.error_weights[idle] = self._weights[idle] = 0.0

    def _add_groups(self) -> None:
        places: dict[int, tuple[Trajectory, int]] = {}
        for system in reversed(self.dynamic.trajectory_systems):
            places.update(system.places)
        numbers: dict[int, int] = {}
        for column in self.primary.tolist():
            variable = self.program.variables[column]
            subject = places.get(id(variable), (variable,))[0]
            if id(subject) not in numbers:
                numbers[id(subject)] = len(self.subjects)
                self.subjects.append(subject)
            self.group[column] = numbers[id(subject)]

    def _add_row_groups(self) -> None:
        indexed = [e for system in self.dynamic.trajectory_systems for e in system.constraints]
        for data in (data for data in self.defined if data.links):
            name = f"the definition of {data.definition.replaced.name}"
            indexed.append(Trajectory(((name, ()),), data.links))
        for equation in indexed:
            rows = self.program.rows(equation.present)
            if (rows := rows[self.row_group[rows] < 0]).size:
                self.row_group[rows] = len(self._titles)
                self._titles.append(equation)
        for row in np.flatnonzero(self.row_group < 0).tolist():
            self.row_group[row] = len(self._titles)
            self._titles.append(self.program.constraints[row])

    def _add_pairs(self) -> None:
        rows, columns = self.program.jacobian_at
        self.defining_entries = np.flatnonzero(self.defines[rows] == columns)
        self.defining_rows = rows[self.defining_entries]
        is_written = np.zeros(len(self.row_group), dtype=bool)
        is_written[self.written] = True
        entries = np.flatnonzero(is_written[rows])
        self._entries = entries = entries[self.follows[columns[entries]] < 0]
        self._entry_weights = (self._row_weights / self._row_totals[self.row_group])[rows[entries]]
        width = max(self.groups, 1)
        keys, self._pair = np.unique(
            self.row_group[rows[entries]] * width + self.group[columns[entries]],
            return_inverse=True,
        )
        self.written_pairs = len(keys)
        pairs = [
            (number, group, is_state)
            for number, data in enumerate(self.defined)
            for is_state, members in enumerate(
                (data.image[data.form.grid.weighted], data.state + variables_in(data.drift))
            )
            for group in sorted(set(self.group[self.program.columns(members)].tolist()))
        ]
        row_groups, groups, states = np.array(pairs, dtype=np.intp).reshape(-1, 3).T
        self.pair_row_group = np.concatenate([keys // width, row_groups])
        self.pair_group = np.concatenate([keys % width, groups])
        self.pair_is_state = np.concatenate([np.zeros(len(keys)), states]) > 0

    def _fields(self) -> Indices:
        """Number the groups so that trajectories which differ only by a point in space are alike.

        Float labels are such points if equations join a Var's members in a chain, as a stencil
        does.
        """
        times, width = [system.time for system in self.dynamic.systems], max(self.groups, 1)
        members = np.bincount(self.declaration, minlength=width)[self.declaration]
        keys = self.pair_row_group * width + self.declaration[self.pair_group]
        keys, counts = np.unique(keys[: self.written_pairs], return_counts=True)
        links = np.bincount(keys[counts > 1] % width, minlength=width)[self.declaration]
        labels = [
            list(_labels(s.members[0], times))
            if count > 1 and isinstance(s, Trajectory)
            else [id(s)]
            for s, count in zip(self.subjects, members, strict=True)
        ]
        chained = itertools.compress(labels, (members >= 4) & (2 * links >= members))
        points = {label for found in chained for label in found if isinstance(label, float)}
        return numbered(
            (declaration, *(i for i in found if not (isinstance(i, float) and i in points)))
            for declaration, found in zip(self.declaration.tolist(), labels, strict=True)
        )


def _declarations(subjects: Sequence[Any]) -> Indices:
    """Number the subjects by their declaration, whatever their indices."""
    return numbered(
        tuple(name for name, _ in subject.path)
        if isinstance(subject, Trajectory)
        else id(subject if isinstance(subject, DefinitionData) else subject.parent_component())
        for subject in subjects
    )


def _labels(member: VarData, times: list[SetData]) -> Iterator[Any]:
    """Yield the indices of a member and of its Blocks, apart from those along time or space."""
    for data in lineage(member):
        index, place = as_tuple(data.index()), 0
        for factor in index_sets(data.parent_component()):
            width = factor.dimen if isinstance(factor.dimen, int) else len(index)
            if not (is_axis(factor) or any(factor is time for time in times)):
                yield from index[place : place + width]
            place += width
