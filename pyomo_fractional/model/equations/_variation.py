"""Whether rows vary in time, at the nodes or anywhere between them, however briefly.

A row ``F(z, p, c(t))`` varies if it changes while the moving trajectories z are held. Its data c
are its numbers, and its other trajectories, such as tables, Params and fixed Vars. If its slopes
with respect to z change, it has a varying coefficient. If only its value does, it is forced.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...numerics._algebra import Algebra
from ...numerics._arrays import Flags, Floats, finite, sums_at
from ._between import sample_between
from ._course import Course
from ._equations import Equations, RowFunctions
from ._rows import EquationRow
from ._rules import spread

# A value is compared with the terms that it adds up, so only rounding can hide a forcing.
_VALUE_ROUNDING = 1e-12
# A slope is compared with itself. Its own terms are unknown, and may cancel a few digits.
_SLOPE_ROUNDING = 1e-10
_TRIAL_STEP = 0.1  # of a variable's value, to a point at which no term vanishes by chance


def varying_rows(
    equations: Equations,
    rows: Sequence[EquationRow],
    moving: Collection[Any] | None = None,
    given: Mapping[int, Any] | None = None,
) -> list[EquationRow]:
    """Return the rows that vary in time, by a forcing or by a coefficient.

    Parameters
    ----------
    moving
        The subjects of the columns z. The default is every trajectory that is free at some node.
    given
        Values to take instead of the model's, by column, as for `Course`.
    """
    return _Comparison(equations, moving, given or {}, counts_forcing=True).varying(rows)


def rows_with_varying_coefficients(
    equations: Equations,
    rows: Sequence[EquationRow],
    moving: Collection[Any] | None = None,
    given: Mapping[int, Any] | None = None,
) -> list[EquationRow]:
    """Return those of the `varying_rows` that are more than forced."""
    return _Comparison(equations, moving, given or {}, counts_forcing=False).varying(rows)


def arbitrary_near(levels: Floats, bounds: tuple[Floats, Floats], count: int) -> Floats:
    """Return `count` rows of arbitrary but repeatable values near some levels, within bounds."""
    steps = _TRIAL_STEP * np.where(levels == 0, 1.0, np.abs(levels))
    down, up = np.minimum(steps, levels - bounds[0]), np.minimum(steps, bounds[1] - levels)
    draws = np.random.default_rng(0).uniform(0.1, 0.9, (count, levels.size))
    return levels + np.where(up >= down, up, -down) * draws


class _Comparison:
    """Compares rows at different times, with the free variables held at some trial points."""

    def __init__(
        self,
        equations: Equations,
        moving: Collection[Any] | None,
        given: Mapping[int, Any],
        counts_forcing: bool,
    ) -> None:
        self._equations, self._given, self._counts_forcing = equations, given, counts_forcing
        system = equations.system
        if moving is None:
            moving = [
                trajectory
                for trajectory in system.variables
                if not all(member.fixed for member in trajectory.members[system.weighted])
            ]
        self._moving = set(map(equations.symbols.column, moving))

    def varying(self, rows: Sequence[EquationRow]) -> list[EquationRow]:
        data = self._changing_data(rows)
        joining = [row for row in rows if row.joins_nodes]
        varying = {row for row in joining if _numbers_differ(row) or data.intersection(row.columns)}
        suspects = [
            row
            for row in rows
            if not row.joins_nodes
            and (
                data.intersection(row.columns)
                or _numbers_differ(row)  # which shows without running a rule
                or not self._equations.functions([row]).has_constant_numbers
            )
        ]
        if suspects:
            varying.update(self._confirmed(suspects))
        return [row for row in rows if row in varying]

    def _changing_data(self, rows: Sequence[EquationRow]) -> set[int]:
        """Return the rows' columns of data that may differ from one time to another."""
        subjects = self._equations.symbols.subjects
        others = {column for row in rows for column in row.columns} - self._moving
        data = [column for column in others if isinstance(subjects[column], Trajectory)]
        if not data:
            return set()
        course = Course(self._equations, self._given)
        return {column for column in data if not course.is_constant(column)}

    def _confirmed(self, suspects: list[EquationRow]) -> set[EquationRow]:
        """Return the suspects that change, and those that are undefined wherever they are tried."""
        trials = self._trials()
        if not self._counts_forcing and self._are_affine(suspects):
            trials = trials[:1]  # The slopes are the same at every point.
        courses = [Course(self._equations, {**self._given, **held}) for held in trials]
        changed, defined = set[EquationRow](), set[EquationRow]()
        for sample in (_at_nodes, _between_nodes):  # The nodes cost far less, and often decide.
            for course in courses:
                rows = [row for row in suspects if row not in changed]
                if not rows:
                    return changed
                changes, is_defined = self._judge(*sample(self._equations.functions(rows), course))
                changed.update(rows[place] for place in np.flatnonzero(changes))
                defined.update(rows[place] for place in np.flatnonzero(is_defined))
        return changed | (set(suspects) - defined)

    def _are_affine(self, rows: list[EquationRow]) -> bool:
        structure = self._equations.functions(rows).at_nodes().structure
        columns = np.arange(len(self._equations.symbols.subjects))
        return not structure.nonlinear_rows(np.isin(columns, list(self._moving))).any()

    def _trials(self) -> list[dict[int, float]]:
        """Return values to hold, by column: arbitrary ones, and then some that the model has."""
        subjects = self._equations.symbols.subjects
        parameters = [
            column
            for column, subject in enumerate(subjects)
            if not (isinstance(subject, Trajectory) or column in self._given or subject.is_fixed())
        ]
        columns = sorted(self._moving.union(parameters))
        lower, upper = self._equations.symbols.bounds(columns)
        levels = Course(self._equations, self._given).at_nodes()[:, columns]
        levels = np.where(np.isnan(levels), np.clip(0.0, lower, upper), levels)
        points = [arbitrary_near(levels[-1], (lower, upper), 1)[0], *spread(list(levels))]
        distinct = dict.fromkeys(tuple(point.tolist()) for point in points)
        return [dict(zip(columns, point, strict=True)) for point in distinct]

    def _judge(self, algebra: Algebra, point: Floats) -> tuple[Flags, Flags]:
        """Say which rows change from one of the point's times to another, and which are defined."""
        count, (rows, columns) = algebra.structure.size, algebra.structure.jacobian_at
        slopes = algebra.jacobian(point, mended=True)
        sizes = np.abs(finite(slopes))
        is_coefficient = np.isin(columns, list(self._moving))
        changes = np.zeros(count, dtype=bool)
        changes[rows[is_coefficient & _differ(slopes, _SLOPE_ROUNDING * sizes.max(axis=0))]] = True
        if not self._counts_forcing:
            is_defined = np.ones(count, dtype=bool)
            is_defined[rows[is_coefficient & np.isnan(slopes).all(axis=0)]] = False
            return changes, is_defined
        values = algebra.values(point)
        terms = sums_at(rows, (sizes * np.abs(finite(point[:, columns]))).max(axis=0), count)
        changes |= _differ(values, _VALUE_ROUNDING * (terms + np.abs(finite(values)).max(axis=0)))
        return changes, np.count_nonzero(np.isfinite(values), axis=0) > 0


def _at_nodes(functions: RowFunctions, course: Course) -> tuple[Algebra, Floats]:
    return functions.at_nodes(), course.at_nodes()


def _between_nodes(functions: RowFunctions, course: Course) -> tuple[Algebra, Floats]:
    between = sample_between(functions, course)
    return between.algebra, between.point


def _numbers_differ(row: EquationRow) -> bool:
    """Whether a row's numbers differ between nodes, which is all that one joining them can show."""
    sizes = np.abs(finite(row.nodal)).max(axis=0)
    return bool(_differ(row.nodal, _SLOPE_ROUNDING * sizes).any())


def _differ(table: Floats, allowed: Floats) -> Flags:
    """Say which columns vary by more than is `allowed`, or are defined at only some times."""
    is_defined = np.isfinite(table)
    return (np.ptp(finite(table), axis=0) > allowed) | (is_defined != is_defined[0]).any(axis=0)
