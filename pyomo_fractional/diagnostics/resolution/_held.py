"""The data in some rows, seen as the rows' values while every unknown is held constant."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation
from ...model.equations._course import Course
from ...model.equations._data import NodalData, with_start
from ...model.equations._equations import Equations, RowFunctions
from ...model.equations._rows import EquationRow, RowKind
from ...numerics._arrays import Flags, Floats, finite
from ...numerics._places import Places
from ...pyomo_support._values import rescaling

# Each unknown is held at its mean plus a share of its range, since a mean of 0 would hide its
# coefficient. The shares differ, so that two unknowns do not cancel.
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.1


class HeldRows:
    """Rows that vary only as their data do.

    Attributes
    ----------
    levels
        The value at which each column that is not data is held, by its name. Pass those of another
        grid's model to compare the two.
    """

    def __init__(
        self,
        equations: Equations,
        rows: Sequence[EquationRow],
        levels: Mapping[str, float] | None = None,
    ) -> None:
        self.rows, self._functions = rows, equations.functions(rows)
        self._grid, present = equations.system.grid, Course(equations)
        subjects = equations.symbols.subjects
        held = [column for column in self._functions.columns if not present.is_data(column)]
        table = finite(present.at_nodes()[:, held])
        shares = np.linspace(_LEAST_SHARE, _MOST_SHARE, len(held))
        own = self._grid.weights[self._grid.weighted] @ table + shares * np.ptp(table, axis=0)
        names = [subjects[column].name for column in held]
        self.levels = dict(zip(names, own.tolist(), strict=True)) | dict(levels or {})
        given = {column: self.levels[name] for column, name in zip(held, names, strict=True)}
        self._course = Course(equations, given)

    def at_nodes(self) -> Floats:
        """Return the rows' values, with a row of the table for each node."""
        values = self._functions.at_nodes().values(self._course.at_nodes())
        return with_start(self._grid, finite(values))

    def at(self, places: Places) -> Floats:
        """Return the rows' values, with a row of the table for each place."""
        algebra = self._functions.at(places)
        return finite(algebra.values(self._course.at(places, self._functions.columns)))


def sampled_rows(functions: RowFunctions, course: Course) -> Flags:
    """Say which rows have data with no rule or table, which are known only at the nodes."""
    subjects = functions.equations.symbols.subjects
    sampled = {
        column
        for column in functions.columns
        if isinstance(subjects[column], Trajectory) and course.has_samples(column)
    }
    in_columns = [not sampled.isdisjoint(row.columns) for row in functions.rows]
    return np.array(in_columns, dtype=bool) | np.array(functions.have_samples, dtype=bool)


def missed_data(point: Linearisation, other: DynamicModel) -> float:
    """Return the most that the nodes miss, in the mean, of the data of an `other` grid's model."""
    missed = 0.0
    for system, its_system in zip(point.dynamic.systems, other.systems, strict=True):
        ours, theirs = point.dynamic.equations(system), other.equations(its_system)
        rows, their_rows = _rows_by_name(ours), _rows_by_name(theirs)
        names = [name for name in rows if name in their_rows]
        if not names:
            continue
        held = HeldRows(ours, [rows[name] for name in names])
        exact = HeldRows(theirs, [their_rows[name] for name in names], held.levels).at_nodes()
        exact, weights = exact[system.weighted], its_system.grid.weights[system.weighted]
        if ours.clock.has_elements:
            places = ours.clock.places(theirs.clock.node_times.clip(*ours.clock.edges[[0, -1]]))
        else:
            places = its_system.grid.node_places()
        misses = weights @ np.abs(exact - NodalData(system.grid, held.at_nodes()).at(places))
        sizes = np.abs(exact).max(axis=0)
        for number, row in enumerate(held.rows):
            if row.is_constraint:
                sizes[number] = point.size_of(row.members[-1]) / abs(rescaling(row.members[-1]))
        missed = max(missed, float((misses[sizes > 0] / sizes[sizes > 0]).max(initial=0.0)))
    return min(missed, 1.0)


def _rows_by_name(equations: Equations) -> dict[tuple[str, RowKind], EquationRow]:
    rows = equations.equalities + equations.limits + equations.integrands + equations.expressions
    system = equations.system
    if not system.grid.holds_ramps:  # The data beside a drifting state need not be periodic.
        rows = [
            row for row in rows if system.drifts.keys().isdisjoint(equations.trajectories_in(row))
        ]
    return {(row.name, row.kind): row for row in rows if row.can_be_sampled}
