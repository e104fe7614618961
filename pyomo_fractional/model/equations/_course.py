"""The values of the equations' columns over time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyomo.core.base import VarData

from ...components.data._tabulated import tables_on
from ...components.sets._trajectories import Trajectory, values
from ...numerics._arrays import Floats
from ...numerics._places import Places
from ...numerics._tabulation import Table
from ...pyomo_support._evaluation import evaluate, value_or_nan
from ...pyomo_support._values import present_value, rescaling, rescalings
from ._data import NodalData, RuledData, sample_columns
from ._equations import Equations


class Course:
    """The columns as the model has them now, in the declared units, at the nodes and between them.

    A free trajectory is interpolated. A Param or a fixed Var follows its table, or else its rule
    if it has one. `given` has values to take instead of the model's, by column: one number, or one
    for each node. A column that has no value is NaN.
    """

    def __init__(self, equations: Equations, given: Mapping[int, Any] | None = None) -> None:
        self._equations, self._system = equations, equations.system
        self._given = given or {}
        self._nodal = np.zeros((self._system.nodes, 0))
        self._drifts: Floats = np.zeros(0)
        self._exact: dict[int, Callable[[Places, Floats], Floats] | None] = {}
        self._partly_sampled: set[int] = set()  # the columns whose rules look values up
        self._interpolated: NodalData | None = None
        self._tables = {
            id(param): table for param, table in tables_on(self._system.time, self._system.periodic)
        }

    def at_nodes(self) -> Floats:
        """Return the values with a row for each weighted node."""
        self._read_new_columns()
        return self._nodal[self._system.weighted].copy()

    def at(self, places: Places, columns: Any = None) -> Floats:
        """Return the values with a row for each place. Only the data in `columns` need be exact."""
        self._read_new_columns()
        if self._interpolated is None:
            states, subjects = self._system.states, self._equations.symbols.subjects
            continuous = np.array(
                [isinstance(s, Trajectory) and s in states for s in subjects], bool
            )
            ramps = np.outer(self._system.grid.fractions, self._drifts)
            self._interpolated = NodalData(self._system.grid, self._nodal - ramps, continuous)
        numbers = self._interpolated.at(places)
        if self._drifts.any():
            numbers += np.outer(places.shares(self._system.grid.stretch), self._drifts)
        wanted = range(numbers.shape[1]) if columns is None else columns
        exact = {column: self._exact_data(column) for column in wanted}
        if any(exact.values()):
            times = self._equations.clock.times(places)
            for column, data in exact.items():
                if data is not None:
                    numbers[:, column] = data(places, times)
        return numbers

    def is_constant(self, column: int) -> bool:
        """Whether nothing can make a column differ from one time to another."""
        table = self.table(column)
        if table is not None:
            return bool((table.values == table.values[0]).all())
        self._read_new_columns()
        nodal = self._nodal[self._system.weighted, column]
        is_level = bool((nodal == nodal[0]).all() or np.isnan(nodal).all())
        return is_level and self._exact_data(column) is None

    def table(self, column: int) -> Table | None:
        """Return the table of a column that is a TabulatedParam."""
        subject = self._equations.symbols.subjects[column]
        if not isinstance(subject, Trajectory) or column in self._given:
            return None
        return self._tables.get(id(subject.members[-1].parent_component()))

    def is_data(self, column: int) -> bool:
        """Say whether a column is a Param or a fixed Var that time indexes."""
        subject = self._equations.symbols.subjects[column]
        if not isinstance(subject, Trajectory):
            return False
        return all(member.is_fixed() for member in subject.members[self._system.weighted])

    def has_samples(self, column: int) -> bool:
        """Say whether a column holds data that vary, and are known only at the nodes."""
        if not self.is_data(column):
            return False
        self._read_new_columns()
        if self._exact_data(column) is not None:
            return column in self._partly_sampled
        return bool(np.ptp(self._nodal[self._system.weighted, column]) > 0)

    def _read_new_columns(self) -> None:
        """A row that was read later, or a branch of a rule, may have brought more columns."""
        system, subjects, known = self._system, self._equations.symbols.subjects, self._drifts.size
        if known == len(subjects):
            return
        new = np.empty((system.nodes, len(subjects) - known))
        drifts = np.zeros(new.shape[1])
        for place, subject in enumerate(subjects[known:]):
            given = self._given.get(known + place)
            new[:, place] = _present_values(subject) if given is None else given
            new[:, place] = system.grid.filled(new[:, place])
            drifting = isinstance(subject, Trajectory) and subject in system.drifts
            is_constant = given is not None and np.ndim(given) == 0
            if drifting and not system.grid.holds_ramps and not is_constant:
                drifts[place] = system.gain(subject) / rescaling(subject.members[0])
        self._nodal, self._drifts = np.hstack([self._nodal, new]), np.append(self._drifts, drifts)
        self._interpolated = None

    def _exact_data(self, column: int) -> Callable[[Places, Floats], Floats] | None:
        if column not in self._exact:
            table = self.table(column)
            self._exact[column] = self._by_rule(column) if table is None else self._by_table(table)
        return self._exact[column]

    def _by_table(self, table: Table) -> Callable[[Places, Floats], Floats]:
        clock = self._equations.clock

        def at(places: Places, times: Floats) -> Floats:
            return table.at_nodes(times, clock.bounds(places) if clock.has_elements else None)

        return at

    def _by_rule(self, column: int) -> Callable[[Places, Floats], Floats] | None:
        system, rules, clock = self._system, self._equations.rules, self._equations.clock
        subject = self._equations.symbols.subjects[column]
        if rules is None or column in self._given or not self.is_data(column):
            return None
        rule = rules.value_rule(subject.members, value_or_nan)
        if rule is None:
            return None
        known: dict[float, float] = {}

        def ruled(times: Floats) -> Floats:
            known.update((time, rule(time)) for time in times.tolist() if time not in known)
            return np.array([known[time] for time in times.tolist()]).reshape(-1, 1)

        nodal, at_nodes = self._nodal[system.weighted, [column]], ruled(clock.node_times)
        if np.isnan(at_nodes).any():
            return None
        sampled = np.zeros(1, dtype=bool)
        if clock.has_inner_nodes:
            sampled = sample_columns(nodal, clock.node_times, ruled)
        data = RuledData(system.grid, nodal, at_nodes, sampled)
        if data.has_samples:
            self._partly_sampled.add(column)
        return lambda places, times: data.at(places, ruled(times))[:, 0]


def _present_values(subject: Any) -> Any:
    if isinstance(subject, VarData):
        return present_value(subject) / rescaling(subject)
    if not isinstance(subject, Trajectory):  # a Param, or a sum over time
        return evaluate(subject, lambda variable: present_value(variable) / rescaling(variable))
    if isinstance(subject.members[-1], VarData):
        return values(subject) / rescalings(subject.members)
    return np.array([value_or_nan(member) for member in subject.members], dtype=float)
