"""A model's equations, limits and integrands as functions of time.

    F(z, p, c(t)) = 0,    g(z, p, c(t)) <= 0,    L(z, p, c(t))

Here z holds the trajectories at one instant, p the parameters, and c(t) the numbers that change
with time. With the system's operators, which join one trajectory to another, that is the whole
dynamic model.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, ParamData, VarData

from ...components.sets._trajectories import Trajectory
from ...numerics._algebra import Algebra, Structure
from ...numerics._arrays import Floats, Indices
from ...numerics._places import Places
from ...pyomo_support._values import rescalings
from ...pyomo_support._walker import variables_in
from .._system import System
from ._clock import GridTimes
from ._data import NodalData, RuledData, agree, sample_columns, with_start
from ._members import equalities_by_node, integrand_by_node, limits_by_node, summed_by_hand
from ._rows import EquationRow, RowKind, RowRule
from ._rules import TimeRules
from ._symbols import NodeFolder, Symbols


class Equations:
    """The rows along one set, in the units that the user declared. Each kind is read once.

    `functions` evaluates and differentiates any of them, at the nodes or between them. `Symbols`
    describes the columns, the `parameters` and the `constants`.
    """

    def __init__(
        self,
        system: System,
        parameters: Iterable[Sequence[ParamData]] = (),
        constants: Iterable[VarData] = (),
    ) -> None:
        self.system, self.symbols = system, Symbols(system, parameters, constants)
        self.clock = GridTimes(system.discretization)
        self._numbers: dict[EquationRow, _RowNumbers] = {}

    @cached_property
    def rules(self) -> TimeRules | None:
        """None where the set's members are no numbers, so that no time lies between them."""
        return TimeRules(self.symbols) if self.clock.is_numeric else None

    @cached_property
    def _equalities(self) -> tuple[list[EquationRow], list[ConstraintData]]:
        named, conditions = equalities_by_node(self.system)
        rows = [self._row(name, RowKind.EQUALITY, members) for name, members in named]
        return rows, conditions

    @property
    def equalities(self) -> list[EquationRow]:
        """Those that hold at each instant, apart from the definitions of the operators."""
        return self._equalities[0]

    @property
    def conditions(self) -> list[ConstraintData]:
        """The other equalities, such as a phase condition or one that skips some nodes."""
        return self._equalities[1]

    @cached_property
    def links(self) -> list[EquationRow]:
        """The equalities that make each replaced DerivativeVar a multiple of our derivative."""
        replaced = (image for image in self.system.images if image.replaced)
        return [self._row(i.target.name, RowKind.EQUALITY, i.equalities) for i in replaced]

    @cached_property
    def limits(self) -> list[EquationRow]:
        """The inequalities that hold at each instant. Bounds are not among them."""
        limits = limits_by_node(self.system)
        return [self._row(name, RowKind.LIMIT, members, side) for name, members, side in limits]

    @cached_property
    def integrands(self) -> list[EquationRow]:
        """Those of each mean and Integral, and of an objective that adds up the nodes itself."""
        system, kind = self.system, RowKind.INTEGRAND
        listed = [(total, integrand_by_node(system, total)) for total in system.sums]
        listed += [
            (total, summed_by_hand(system, total.expr)) for total in system.active.objectives
        ]
        return [self._row(total.name, kind, terms, total=total) for total, terms in listed if terms]

    @cached_property
    def expressions(self) -> list[EquationRow]:
        """The user's time-indexed Expressions."""
        weighted = self.system.weighted
        return [self.output(t.name, t.members[weighted]) for t in self.system.expressions]

    def output(self, name: str, members: Sequence[Any]) -> EquationRow:
        """Return a row for variables, Params or expressions, with one for each weighted node."""
        return self._row(name, RowKind.OUTPUT, members)

    def timeless(self, equality: ConstraintData) -> EquationRow:
        """Return a row for an equality between parameters, which is the same at each node."""
        return self._row(equality.name, RowKind.EQUALITY, [equality] * len(self._folders))

    def functions(self, rows: Sequence[EquationRow]) -> RowFunctions:
        """Return those rows as one function of the columns. None of them may join nodes."""
        for row in rows:
            if row not in self._numbers:
                self._numbers[row] = _RowNumbers(self, row)
        return RowFunctions(self, [self._numbers[row] for row in rows])

    def trajectories_in(self, row: EquationRow) -> list[Trajectory]:
        """Return the system's variables that a row uses, at any node and inside any sum."""
        system, used = self.system, dict[Trajectory, None]()
        for column in row.columns:
            subject = self.symbols.subjects[column]
            if column < len(system.variables):
                used[subject] = None
            elif id(subject) in self.symbols.sums:
                places = (system.places.get(id(v)) for v in variables_in(subject.expr))
                used.update((place[0], None) for place in places if place is not None)
        return list(used)

    def is_local(self, row: EquationRow) -> bool:
        """Whether a row uses its own instant alone: no other node, and no sum over time."""
        subjects = (self.symbols.subjects[column] for column in row.columns)
        return not row.joins_nodes and self.symbols.sums.isdisjoint(map(id, subjects))

    def _row(
        self, name: str, kind: RowKind, members: Sequence[Any], side: int = 0, total: Any = None
    ) -> EquationRow:
        # 'core.scale_model' rewrites the constraints and the objectives, but no Expression.
        is_rewritten = kind in (RowKind.EQUALITY, RowKind.LIMIT) or (
            total is not None and id(total) not in self.symbols.sums
        )
        folders = self._rescaled_folders if is_rewritten and self._is_rescaled else self._folders
        return EquationRow(name, kind, members, folders, side, total)

    @cached_property
    def _is_rescaled(self) -> bool:
        variables = [variable for variable, _ in self.system.active.contents.variables.values()]
        return bool((rescalings(variables) != 1).any())

    @cached_property
    def _folders(self) -> list[NodeFolder]:
        nodes = range(self.system.nodes)[self.system.weighted]
        return [NodeFolder(self.symbols, node) for node in nodes]

    @cached_property
    def _rescaled_folders(self) -> list[NodeFolder]:
        nodes = range(self.system.nodes)[self.system.weighted]
        return [NodeFolder(self.symbols, node, rescaled=True) for node in nodes]


class _RowNumbers:
    """The numbers c(t) of one row."""

    def __init__(self, equations: Equations, row: EquationRow) -> None:
        self.row, self._equations, self._grid = row, equations, equations.system.grid

    @cached_property
    def _ruled(self) -> tuple[RowRule, RuledData] | None:
        """The row's rules, unless they only index by the time or the user has overruled them."""
        equations, row, rules = self._equations, self.row, self._equations.rules
        if rules is None or row.has_external:
            return None
        rule = RowRule(row, rules, equations.system.weighted.start)
        if not rule.sources:
            return None  # Its rules only index by the time.
        times = equations.clock.node_times
        ruled = rule.numbers(times)
        nodal = row.form.padded(row.nodal)
        if np.isnan(ruled).all():
            return None  # They take no stand-in, as where the time indexes a list.
        ruled = np.where(np.isnan(ruled), nodal, ruled)  # as where a rule singles out one point
        doubted = np.count_nonzero(~agree(nodal, ruled), axis=1) > 0
        if doubted.any() and not all(rules.is_in_force(source, doubted) for source in rule.sources):
            return None  # The user has overwritten the members.
        sampled = np.zeros(nodal.shape[1], dtype=bool)
        if equations.clock.has_inner_nodes:
            sampled = sample_columns(nodal, times, rule.numbers)
        return rule, RuledData(self._grid, nodal, ruled, sampled)

    @cached_property
    def _interpolated(self) -> NodalData:
        return NodalData(self._grid, with_start(self._grid, self.row.nodal))

    @cached_property
    def is_constant(self) -> bool:
        """Whether nothing can make its numbers differ from one time to another."""
        return self._ruled is None and not self._interpolated.varies

    @property
    def has_samples(self) -> bool:
        """Whether some of its numbers vary, and are known only at the nodes."""
        return self._interpolated.varies if self._ruled is None else self._ruled[1].has_samples

    def at(self, places: Places, times: Floats) -> Floats:
        if self._ruled is None:
            return self._interpolated.at(places)
        rule, data = self._ruled
        return data.at(places, rule.numbers(times))


class RowFunctions:
    """Some rows together. Each method returns them as an `Algebra`, with the numbers of its times.

    The Algebra takes the columns' values with a row for each of those times, as `Course` gives
    them. A rule that branches between the nodes can add entries to its structure.
    """

    def __init__(self, equations: Equations, numbers: list[_RowNumbers]) -> None:
        self.equations, self._numbers = equations, numbers
        self.rows = [each.row for each in numbers]
        self.columns = sorted({column for row in self.rows for column in row.columns})
        self._sizes: list[int] = []

    @cached_property
    def _changing(self) -> list[int]:
        return [place for place, each in enumerate(self._numbers) if not each.is_constant]

    @property
    def has_constant_numbers(self) -> bool:
        """Whether the rows depend on the time only through their columns."""
        return not self._changing

    @property
    def have_samples(self) -> list[bool]:
        """For each row, whether it has numbers that vary and are known only at the nodes."""
        return [each.has_samples for each in self._numbers]

    def at_nodes(self) -> Algebra:
        """Return the rows at the weighted nodes, exactly as the model has them. No rule is run."""
        rows = enumerate(self.rows)
        varying = {place: row.nodal for place, row in rows if (row.nodal != row.nodal[0]).any()}
        return self._algebra(varying, self.equations.clock.node_times.size)

    def at_last_node(self) -> Algebra:
        """Return the rows at the last node alone. The Algebra takes one value for each column."""
        self._assemble()
        lasts = (row.form.padded(row.nodal[-1]) for row in self.rows)
        return self._with_numbers(np.concatenate([np.zeros(0), *lasts]))

    def at(self, places: Places) -> Algebra:
        """Return the rows at any places."""
        if not self._changing:
            return self._algebra({}, places.size)
        times = self.equations.clock.times(places)
        varying = {place: self._numbers[place].at(places, times) for place in self._changing}
        return self._algebra(varying, places.size)

    def _algebra(self, varying: dict[int, Floats], count: int) -> Algebra:
        if not self._sizes or any(self.rows[p].form.size != self._sizes[p] for p in varying):
            self._assemble()
        if not varying:
            return self._constant_algebra
        numbers = np.tile(self._first_numbers, (count, 1))
        for place, table in varying.items():
            first = self._firsts[place]
            numbers[:, first : first + self._sizes[place]] = self.rows[place].form.padded(table)
        return self._with_numbers(numbers)

    def _with_numbers(self, numbers: Floats) -> Algebra:
        coefficients, constants = (numbers.take(at, axis=-1) for at in self._number_places)
        return Algebra(self._structure, coefficients, constants)

    def _assemble(self) -> None:
        """Lay all the rows' numbers end to end."""
        self._sizes = [row.form.size for row in self.rows]
        self._firsts = np.cumsum([0, *self._sizes]).tolist()
        forms = [row.form.folded() for row in self.rows]
        shifted = list(zip(self._firsts, forms, strict=False))
        columns = _indices(leaf for form in forms for leaf in form.leaves)
        self._structure = Structure(forms, columns)
        self.columns = sorted({*self.columns, *columns[columns >= 0].tolist()})
        self._number_places = (
            _indices(first + place for first, form in shifted for place in form.coefficients),
            _indices(first + place for first, form in shifted for place in form.constants),
        )
        firsts = (row.form.padded(row.nodal[0]) for row in self.rows)
        self._first_numbers = np.concatenate([np.zeros(0), *firsts])
        self._constant_algebra = self._with_numbers(self._first_numbers)


def _indices(numbers: Iterable[Any]) -> Indices:
    return np.fromiter(numbers, np.intp)
