"""Which columns share a scale, and which rows do.

A *group* is the columns of one trajectory, or a single variable. A *family* is the rows of one
time-indexed constraint, or a single row. A derivative's equalities form a family in which the
state's coefficient is the slowest swing's gain, since the matrix's entries grow with the nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, VarData

from ...components._definition import Definition
from ...components.sets._trajectories import Trajectory
from ...numerics._arrays import Flags, Floats, Indices, numbered, reduced, sums_at
from ...pyomo_support._values import rescaling
from ...pyomo_support._walker import variables_in
from .._dynamic_model import DynamicModel
from .._system import System


@dataclass(frozen=True, eq=False)
class DefinitionData:
    """The equalities of a derivative along one trajectory."""

    derivative: Definition
    place: int
    state: list[VarData]
    rate: list[VarData]
    equalities: list[ConstraintData]
    family: int

    @property
    def drift(self) -> Any:
        return self.derivative.drifts[self.place]

    def inputs(self) -> list[VarData]:
        """Return the state's members, and the variables of its drift."""
        return self.state + variables_in(self.drift)

    def gain(self) -> float:
        """Return the size of the derivative of the slowest swing of size 1."""
        assert self.derivative.form is not None
        return self.derivative.form.gain() * abs(rescaling(self.rate[0]) / rescaling(self.state[0]))


class Grouping:
    """The groups and families of a NonlinearProgram.

    Attributes
    ----------
    group, family
        The number of each column's group and of each row's family. A formulation's auxiliary
        variables are in group -1: their scales follow from their derivative's.
    primary, written
        The columns that are not auxiliary, and the rows that no formulation wrote.
    kin, family_kin
        A number that the groups of one Var share, or the families of one Constraint.
    field
        A number that the trajectories at the points of one spatial grid share.
    importance, row_importance
        What each column's and each row's value counts for in a size. On a small element a control
        or a derivative can be huge to no effect, and counts for little. A state counts in full.
    curved
        The groups that enter some function nonlinearly.
    pair_family, pair_group
        Each family and group that meet. The pairs of the derivatives come last.
    """

    def __init__(self, view: DynamicModel) -> None:
        self.view = view
        self.problem = problem = view.program()
        rows, columns = problem.shape
        self.group, self.family = np.full(columns, -1), np.full(rows, -1)
        self.subjects: list[Trajectory | VarData] = []
        self._titles: list[Trajectory | ConstraintData | DefinitionData] = []
        self.definitions: list[DefinitionData] = []
        # For each auxiliary: its definition, and whether it is in the derivative's units.
        self.follows, self.rate_like = np.full(columns, -1), np.zeros(columns, dtype=bool)
        self.defines = np.full(rows, -1)  # the column that a formulation's row defines
        for derivative in self.view.definitions:
            self._add_derivative(derivative)
        self.primary, self.written = (
            np.flatnonzero(self.follows < 0),
            np.flatnonzero(self.family < 0),
        )
        self.importance, self.row_importance = np.ones(columns), np.ones(rows)
        self._weights, self._row_weights = np.ones(columns), np.ones(rows)  # in a mean
        for system in self.view.systems:
            self._weigh(system)
        self._add_groups()
        self._add_families()
        self._primary_groups = self.group[self.primary]
        self.groups, self.families = len(self.subjects), len(self._titles)
        self.group_sizes = np.bincount(self.group[self.primary], minlength=self.groups)
        self.family_sizes = np.bincount(self.family, minlength=self.families)
        self._row_totals = sums_at(self.family, self._row_weights, self.families)
        self._add_pairs()
        self.kin, self.field = _kin(self.subjects), _fields(self.subjects)
        self.family_kin = _kin(self._titles)
        in_hessian = np.bincount(problem.hessian_at[0], minlength=columns)
        self.curved = self.group_sums(in_hessian.astype(float)) > 0

    def family_name(self, family: int) -> str:
        title = self._titles[family]
        if isinstance(title, DefinitionData):
            return f"the definition of {title.derivative.name}"
        return title.name

    def to_columns(self, numbers: Any, auxiliary: Any = 0.0) -> Any:
        """Return each column's entry of numbers that are given by group."""
        return np.concatenate([numbers, [auxiliary]])[self.group]

    def by_group(self, numbers: Floats) -> Floats:
        """Return the largest of each group's numbers, given one for every column."""
        return reduced(np.maximum, self._primary_groups, numbers[self.primary], self.groups)

    def sizes(self, numbers: Floats) -> Floats:
        """Return the size of each group's numbers, given one for every column."""
        return self.by_group(np.abs(numbers) * self.importance)

    def means(self, numbers: Floats) -> Floats:
        """Return the mean over time of each group's numbers."""
        return self.group_sums(numbers * self._weights) / self.group_sums(self._weights)

    def row_sizes(self, numbers: Floats) -> Floats:
        """Return the size of each family's numbers, given one for every row."""
        return self.by_family(np.abs(numbers) * self.row_importance)

    def row_swings(self, numbers: Floats) -> Floats:
        """Return half the range of each family's numbers."""
        means = sums_at(self.family, numbers * self._row_weights, self.families) / self._row_totals
        away = (numbers - means[self.family]) * self.row_importance
        return (self.by_family(away) + self.by_family(-away)) / 2

    def group_sums(self, numbers: Floats) -> Floats:
        return sums_at(self._primary_groups, numbers[self.primary], self.groups)

    def by_family(self, numbers: Floats) -> Floats:
        """Return the largest of each family's numbers, given one for every row."""
        return reduced(np.maximum, self.family[self.written], numbers[self.written], self.families)

    def couplings(self, entries: Floats) -> Floats:
        """Return, for each written pair, the mean size that the Jacobian gives it in one row."""
        sizes = np.abs(entries[self._entries]) * self._entry_weights
        return sums_at(self._pair, sizes, self.written_pairs)

    def constant_coefficients(self, entries: Floats) -> Flags:
        """Say which families are linear equalities with the same Jacobian `entries` in each row."""
        problem, numbers = self.problem, entries[self._entries]
        owners = self.pair_family[self._pair]
        differs = (
            numbers != reduced(np.maximum, self._pair, numbers, self.written_pairs)[self._pair]
        )
        differs |= np.bincount(self._pair)[self._pair] != self.family_sizes[owners]
        others = self.family[~(problem.linear & problem.equality)]
        return np.bincount(np.concatenate([owners[differs], others]), minlength=self.families) == 0

    def _add_derivative(self, derivative: Definition) -> None:
        assert derivative.form is not None
        problem = self.problem
        members = map(derivative.defined, (derivative.var, derivative.equalities))
        states = derivative.members(derivative.state)
        for place, (state, rate, rows) in enumerate(zip(states, *members, strict=True)):
            definition = DefinitionData(derivative, place, state, rate, rows, len(self._titles))
            own = [(rate, rows)]
            for part in derivative.form.parts():
                own.append((part.auxiliaries[place], part.definitions[place]))
                for variable, flag in zip(own[-1][0], part.rate_like().tolist(), strict=True):
                    if (column := problem.column_of.get(id(variable))) is not None:
                        self.follows[column], self.rate_like[column] = len(self.definitions), flag
            for column in problem.columns(derivative.slacks.get(place, [])):
                self.follows[column], self.rate_like[column] = len(self.definitions), True
            for variables, equalities in own:
                for variable, equality in zip(variables, equalities, strict=True):
                    if (row := problem.row_of.get(id(equality))) is not None:
                        self.family[row] = definition.family
                        self.defines[row] = problem.column_of.get(id(variable), -1)
            self.definitions.append(definition)
            self._titles.append(definition)

    def _weigh(self, system: System) -> None:
        if not system.on_mesh:
            return
        grid, problem = system.grid, self.problem
        weights = np.append(grid.weights[1], grid.weights[1:]) / grid.weights.max()
        for trajectories, places, importance, shares in (
            (system.used, problem.column_of, self.importance, self._weights),
            (system.equations, problem.row_of, self.row_importance, self._row_weights),
        ):
            for trajectory in trajectories:
                own = np.array([places.get(id(member), -1) for member in trajectory.members])
                if (nodes := np.flatnonzero(own >= 0)).size <= 2:
                    continue  # conditions at single times
                shares[own[nodes]] *= weights[nodes]
                if trajectory not in system.states or trajectory in system.rates:
                    importance[own[nodes]] *= grid.importance[nodes] / grid.importance[nodes].max()

    def _add_groups(self) -> None:
        places: dict[int, tuple[Trajectory, int]] = {}
        for system in reversed(self.view.trajectory_systems):
            places.update(system.places)
        numbers: dict[int, int] = {}
        for column in self.primary.tolist():
            variable = self.problem.variables[column]
            subject = places.get(id(variable), (variable,))[0]
            if id(subject) not in numbers:
                numbers[id(subject)] = len(self.subjects)
                self.subjects.append(subject)
            self.group[column] = numbers[id(subject)]

    def _add_families(self) -> None:
        problem = self.problem
        families = [e for system in self.view.trajectory_systems for e in system.equations]
        for derivative in self.view.definitions:
            nodes = len(derivative.indices[0][derivative.rows]) if derivative.links else 1
            for first in range(0, len(derivative.links), nodes):
                path = ((f"the definition of {derivative.replaced.name}", ()),)
                families.append(Trajectory(path, derivative.links[first : first + nodes]))
        for trajectory in families:
            found = (problem.row_of.get(id(member)) for member in trajectory.present)
            rows = [row for row in found if row is not None and self.family[row] < 0]
            if rows:
                self.family[rows] = len(self._titles)
                self._titles.append(trajectory)
        for row in np.flatnonzero(self.family < 0).tolist():
            self.family[row] = len(self._titles)
            self._titles.append(problem.constraints[row])

    def _add_pairs(self) -> None:
        rows, columns = self.problem.jacobian_at
        self.defining_entries = np.flatnonzero(self.defines[rows] == columns)
        self.defining_rows = rows[self.defining_entries]
        is_written = np.zeros(len(self.family), dtype=bool)
        is_written[self.written] = True
        entries = np.flatnonzero(is_written[rows])
        self._entries = entries = entries[self.follows[columns[entries]] < 0]
        self._entry_weights = (self._row_weights / self._row_totals[self.family])[rows[entries]]
        width = max(self.groups, 1)
        keys, self._pair = np.unique(
            self.family[rows[entries]] * width + self.group[columns[entries]], return_inverse=True
        )
        self.written_pairs = len(keys)
        own = [
            (definition.family, group, is_state)
            for definition in self.definitions
            for is_state, members in enumerate((definition.rate, definition.inputs()))
            for group in sorted(set(self.group[self.problem.columns(members)].tolist()))
        ]
        families, groups, states = np.array(own, dtype=np.intp).reshape(-1, 3).T
        self.pair_family = np.concatenate([keys // width, families])
        self.pair_group = np.concatenate([keys % width, groups])
        self.pair_is_state = np.concatenate([np.zeros(len(keys)), states]) > 0


def _kin(subjects: Sequence[Any]) -> Indices:
    """Number the subjects by their declaration, whatever their indices."""
    return numbered(
        tuple(name for name, _ in subject.path)
        if isinstance(subject, Trajectory)
        else id(subject if isinstance(subject, DefinitionData) else subject.parent_component())
        for subject in subjects
    )


def _fields(subjects: Sequence[Any]) -> Indices:
    """Number the subjects so that trajectories which differ only by a point in space are alike."""
    indices = [
        [i for _, rest in s.path for i in rest] if isinstance(s, Trajectory) else []
        for s in subjects
    ]
    kin = _kin(subjects).tolist()
    spatial = {
        k for k, index in zip(kin, indices, strict=True) if any(isinstance(i, float) for i in index)
    }
    return numbered(
        (k, *(i for i in index if isinstance(i, str))) if k in spatial else place
        for place, (k, index) in enumerate(zip(kin, indices, strict=True))
    )
