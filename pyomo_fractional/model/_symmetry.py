"""What tells one time of a cycle from another: data that vary, bounds, and anchors."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..components.sets._trajectories import Trajectory
from ..numerics._arrays import Floats, finite, sums_at
from ..pyomo_support._values import rescaling
from .equations._course import Course
from .equations._equations import Equations
from .equations._overall import OverallFunctions
from .equations._rows import EquationRow
from .equations._variation import arbitrary_near, rows_with_varying_coefficients, varying_rows

_MOST_ANCHORS = 2  # nodes of one trajectory, since the two ends of a period are one time
_ROUNDING = 1e-12  # of the terms that an expression adds up


@dataclass
class Symmetry:
    """The names of what tells one time from another."""

    # Data, bounds, dynamics or a cost that vary with time.
    varying: list[str] = field(default_factory=list)
    # Conditions at single times, such as a phase condition.
    anchors: list[str] = field(default_factory=list)
    # Constraints that hold at every node, though time does not index them.
    unindexed: list[str] = field(default_factory=list)


def symmetry(equations: Equations) -> Symmetry:
    """Name what keeps a shift in time from leaving a periodic model as it is."""
    names = Symmetry()
    held = _name_variables(equations, names)
    timed_sums = _timed_sums(equations, held)
    _name_path_constraints(equations, held, timed_sums, names)
    _name_conditions(equations, timed_sums, names)
    objective = equations.system.objective
    if objective is not None:
        shift = _Shift(equations, [objective], timed_sums)
        if id(objective) in timed_sums or shift.changed[0]:
            names.varying.append(objective.name)
    names.varying = list(dict.fromkeys(names.varying))
    return names


def _name_variables(equations: Equations, names: Symmetry) -> dict[int, float]:
    """Name fixed values and bounds. Return a level for each fixed trajectory that was named."""
    system, course, held = equations.system, Course(equations), {}
    for trajectory in system.used:
        members, column = trajectory.members[system.weighted], equations.symbols.column(trajectory)
        if not all(member.fixed for member in members):
            _name_bounds(trajectory, names)
        elif not course.is_constant(column) and varying_rows(
            equations, [equations.output(trajectory.name, members)]
        ):
            names.varying.append(trajectory.name)
            held[column] = course.at_nodes()[-1, column]
    return held


def _name_bounds(trajectory: Trajectory, names: Symmetry) -> None:
    fixed = [member for member in trajectory.present if member.fixed]
    counts = Counter(member.bounds for member in trajectory.members)
    unusual = len(trajectory.members) - max(counts.values())
    if max(len(fixed), unusual) > _MOST_ANCHORS:
        names.varying.append(trajectory.name)
    elif fixed or unusual:
        names.anchors.append(fixed[0].name if fixed else f"the bounds of {trajectory.name}")


def _timed_sums(equations: Equations, held: dict[int, float]) -> set[int]:
    """Return the ids of the sums over time, an objective among them, that a shift changes.

    A forcing in an integrand only adds a constant. An objective whose terms join nodes need not be
    a sum at all.
    """
    sums = equations.symbols.sums
    rows = [row for row in equations.integrands if id(row.total) in sums or not row.joins_nodes]
    timed = {id(row.total) for row in rows_with_varying_coefficients(equations, rows, given=held)}
    timed.update(id(row.total) for row in rows if _follows_a_drift(equations, row))
    for row in rows:  # A sum is declared after those inside it.
        if _uses_any(equations, row, timed):
            timed.add(id(row.total))
    return timed


def _follows_a_drift(equations: Equations, row: EquationRow) -> bool:
    """Whether an integrand differs from one period to the next, as the level of a total does."""
    system, symbols = equations.system, equations.symbols
    drifting = [t for t in system.drifts if symbols.column(t) in row.columns]
    if not drifting or row.joins_nodes:
        return False
    algebra, point = equations.functions([row]).at_nodes(), Course(equations).at_nodes()
    now = algebra.values(point)
    for trajectory in drifting:
        gain = system.gain(trajectory) / rescaling(trajectory.members[0])
        point[:, symbols.column(trajectory)] += gain
    return bool(np.abs(algebra.values(point) - now).max() > _ROUNDING * np.abs(now).max())


def _uses_any(equations: Equations, row: EquationRow, subjects: set[int]) -> bool:
    return any(id(equations.symbols.subjects[column]) in subjects for column in row.columns)


def _name_path_constraints(
    equations: Equations, held: dict[int, float], timed_sums: set[int], names: Symmetry
) -> None:
    rows = equations.equalities + equations.limits
    varying = set(varying_rows(equations, rows, given=held))
    names.varying += [
        row.name for row in rows if row in varying or _uses_any(equations, row, timed_sums)
    ]
    in_rows = {id(row.members[-1]) for row in rows}
    for constraint in equations.system.constraints:
        if len(constraint.present) <= _MOST_ANCHORS:
            names.anchors.append(constraint.present[0].name)
        elif id(constraint.members[-1]) not in in_rows:
            names.varying.append(constraint.name)


def _name_conditions(equations: Equations, timed_sums: set[int], names: Symmetry) -> None:
    """Name the constraints that time does not index, unless a shift leaves each as it is."""
    system = equations.system
    in_rows = {id(member) for row in equations.equalities for member in row.members}
    names.unindexed += [c.name for c in system.unindexed if id(c) in in_rows]
    others = [c for c in system.unindexed if id(c) not in in_rows]
    if not others:
        return
    shift = _Shift(equations, others, timed_sums)
    changed = [others[place].name for place in np.flatnonzero(shift.changed)]
    if len(changed) >= system.nodes - system.weighted.start:
        names.unindexed += changed
    limits = np.array([(c.lb, c.ub) for c in others], dtype=float)
    if not shift.only_permutes(limits / [[rescaling(c)] for c in others]):
        names.anchors += changed


class _Shift:
    """Some expressions on arbitrary trajectories, and on the same ones a node later.

    Attributes
    ----------
    changed
        Which of the expressions differ between the two.
    """

    def __init__(self, equations: Equations, components: list[Any], timed_sums: set[int]) -> None:
        system, symbols = equations.system, equations.symbols
        functions = OverallFunctions(symbols, components, sums_are_columns=True)
        algebra, present = functions.algebra, Course(equations).at_nodes()
        bounds = symbols.bounds(range(present.shape[1]))
        levels = np.where(np.isnan(present[-1]), np.clip(0.0, *bounds), present[-1])
        now = arbitrary_near(levels, bounds, len(present))
        later = np.roll(now, -1, axis=0)
        for column, subject in enumerate(symbols.subjects):
            if isinstance(subject, Trajectory):
                if all(member.is_fixed() for member in subject.members[system.weighted]):
                    now[:, column] = later[:, column] = levels[column]
                elif subject in system.drifts:
                    later[-1, column] += system.gain(subject) / rescaling(subject.members[0])
            elif id(subject) not in timed_sums:
                level = levels[column] if subject.is_fixed() else now[0, column]
                now[:, column] = later[:, column] = level
        points = np.array([functions.flattened(now), functions.flattened(later)])
        self._values = algebra.values(points)
        rows, places = algebra.structure.jacobian_at
        terms = np.abs(finite(algebra.jacobian(points[0]) * points[0, places]))
        sizes = sums_at(rows, terms, len(components)) + np.abs(finite(self._values[0]))
        self._rounding = _ROUNDING * sizes
        self.changed = np.abs(self._values[1] - self._values[0]) > self._rounding

    def only_permutes(self, limits: Floats) -> bool:
        """Whether the constraints that change only trade places, given the two limits of each."""
        gaps = (self._values[:, :, None] - limits)[:, self.changed]
        now, later = np.sort(gaps, axis=1)
        rounding = self._rounding[self.changed].max(initial=0.0)
        return bool(np.allclose(now, later, rtol=_ROUNDING, atol=rounding, equal_nan=True))
