"""The model at its present values, in its own scales. Every check stands on this."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, VarData

from ..numerics._arrays import Floats, finite, sums_at
from ..numerics._sparse import Sparse
from ..pyomo_support._contents import Occurrence, branch
from ..pyomo_support._evaluation import evaluate
from ..pyomo_support._values import present_value, rescalings, values_or_zero
from ..pyomo_support._walker import free_variables_in
from ._dynamic_model import DynamicModel
from .scaling._grouping import Grouping
from .scaling._scales import find_scales

FEASIBLE = 1e-6
NEAR = 1e-3  # a limit that is nearer than this fraction of the scale may be active

ROUNDING = 2e-14  # of the terms that a row adds up
RELAXATION = 2e-8  # of a limit, which Ipopt by default widens by half as much


class Linearisation:
    """The point and its scales, and the derivatives in those scales.

    The scaled form has equalities only: each inequality gains a slack, which follows the variables
    as one more column. A trajectory's columns are scaled to a root mean square, so that no figure
    depends on the number of nodes.
    """

    def __init__(self, grouping: Grouping, pooled: bool = False) -> None:
        self.grouping = grouping
        self.problem = problem = grouping.problem
        self.view = grouping.view
        self.x = _completed(grouping)
        self.scales = find_scales(grouping, self.x, pooled)
        self.slack_rows = np.flatnonzero(~problem.equality)

    @classmethod
    def of(cls, view: DynamicModel) -> Linearisation:
        return cls(Grouping(view))

    def again(self) -> Linearisation:
        """Return the linearisation at the values that the model now has."""
        return Linearisation(Grouping(self.view) if self.view.contents.opaque else self.grouping)

    def of_variables(self, numbers: Floats, variables: Iterable[VarData], default: float) -> float:
        """Return the entry of `numbers` at the first of the variables that has a column."""
        columns = (self.problem.column_of.get(id(variable)) for variable in variables)
        return next((float(numbers[column]) for column in columns if column is not None), default)

    def size_of(self, constraint: ConstraintData) -> float:
        """Return what a constraint's residual is compared with."""
        row = self.problem.row_of.get(id(constraint))
        return math.inf if row is None else float(self.scales.row_sizes[row])

    @cached_property
    def counts(self) -> Floats:
        return np.concatenate([self.scales.counts, self.scales.row_counts[self.slack_rows]])

    @cached_property
    def importance(self) -> Floats:
        """What a change in each column counts for. It is little on a mesh's smallest elements."""
        found = np.ones(self.counts.size)
        # The least of a history's variables are mostly rounding, and matter only through the rest.
        found[np.flatnonzero(self.grouping.follows >= 0)] = 0.0
        for system in self.view.systems:
            for column, variable in enumerate(self.problem.variables if system.on_mesh else []):
                if (place := system.places.get(id(variable))) is not None and place[1]:
                    found[column] *= system.grid.importance[place[1]]
        return found

    @cached_property
    def units(self) -> Floats:
        """The change in each variable that a scaled step of 1 stands for."""
        return self.scales.variables * np.sqrt(self.scales.counts)

    @cached_property
    def row_units(self) -> Floats:
        return self.scales.rows * np.sqrt(self.scales.row_counts)

    @cached_property
    def entries(self) -> Floats:
        """The Jacobian in the user's units."""
        return self.problem.jacobian(self.x)

    @cached_property
    def rounding(self) -> Floats:
        """The residual that rounding may leave in each row."""
        (rows, columns), height = self.problem.jacobian_at, self.problem.shape[0]
        return ROUNDING * sums_at(rows, np.abs(finite(self.entries) * self.x[columns]), height)

    @cached_property
    def residuals(self) -> Floats:
        """Each row's violation, beyond rounding, over the size of its group."""
        problem = self.problem
        limits = np.maximum(np.abs(finite(problem.row_lower)), np.abs(finite(problem.row_upper)))
        allowed = self.rounding + RELAXATION * limits * ~problem.equality
        misses = np.maximum(problem.violations(self.x) - allowed, 0.0) / self.scales.row_sizes
        return np.where(np.isnan(misses), np.inf, misses)

    @cached_property
    def jacobian(self) -> Sparse:
        (rows, columns), (height, width) = self.problem.jacobian_at, self.problem.shape
        slacks, join = self.slack_rows, np.concatenate
        entries = finite(self.entries) * self.units[columns] / self.row_units[rows]
        places = join([rows, slacks]), join([columns, width + np.arange(slacks.size)])
        return Sparse(*places, join([entries, -np.ones(slacks.size)]), (height, self.counts.size))

    @cached_property
    def gradient(self) -> Floats:
        slopes = finite(self.problem.gradient(self.x)) * self.units / self.scales.objective
        return np.concatenate([slopes, np.zeros(self.slack_rows.size)])

    def hessian(self, multipliers: Floats) -> Sparse:
        """Return the Hessian of the Lagrangian, for multipliers of the scaled rows."""
        objective, problem = self.scales.objective, self.problem
        entries = finite(problem.hessian(self.x, multipliers * objective / self.row_units))
        rows, columns = problem.hessian_at
        entries = entries * self.units[rows] * self.units[columns] / objective
        return Sparse(rows, columns, entries, (self.counts.size, self.counts.size))

    @cached_property
    def gaps(self) -> tuple[Floats, Floats]:
        """How far each column can fall and rise, as a fraction of its scale. 0 if it is held."""
        problem, slacks, join = self.problem, self.slack_rows, np.concatenate
        levels = join([self.x, problem.bodies(self.x)[slacks]])
        scales = join([self.scales.variables, self.scales.rows[slacks]])
        below = (levels - join([problem.lower, problem.row_lower[slacks]])) / scales
        above = (join([problem.upper, problem.row_upper[slacks]]) - levels) / scales
        held = problem.integer.copy()
        held[problem.columns(v for _, variables in self.rough for v in variables)] = True
        for system in self.view.systems if self.view.objective is None else ():
            if not system.periodic:  # What is idle at the start is no freedom of the solution.
                held[
                    [problem.column_of[i] for i in system.start.idle & problem.column_of.keys()]
                ] = True
        for special in self.view.special_sets:
            columns = problem.columns(special.get_variables())
            held[columns] |= (
                np.abs(self.x[columns]) <= FEASIBLE * self.scales.variable_sizes[columns]
            )
        free = join([~held, np.ones(slacks.size, dtype=bool)])
        return np.clip(below, 0, 1) * free, np.clip(above, 0, 1) * free

    @cached_property
    def rough(self) -> list[tuple[Occurrence, list[VarData]]]:
        """The functions that have no derivative here and may matter, with their free variables."""
        contents, problem, scales = self.view.contents, self.problem, self.scales
        if not contents.opaque and not contents.kinks:
            return []
        bodies = problem.bodies(self.x)
        room = np.minimum(bodies - problem.row_lower, problem.row_upper - bodies) / scales.rows
        leaf = self.shaken(1e-5)

        def at_kink(irregular: Occurrence) -> bool:
            levels = np.atleast_1d(evaluate(branch(irregular.node), leaf))
            return bool(np.abs(levels).min() < np.ptp(levels))

        suspects = [(found, found.node) for found in contents.opaque]
        suspects += [(found, branch(found.node)) for found in filter(at_kink, contents.kinks)]
        return [
            (found, variables)
            for found, part in suspects
            if ((row := problem.row_of.get(id(found.owner))) is None or room[row] < NEAR)
            and (variables := free_variables_in(part))
        ]

    def shaken(self, fraction: float) -> Callable[[VarData], Any]:
        """Return a leaf for `evaluate`: the present value, then eight within a fraction of it."""
        draws = np.random.default_rng(0).uniform(-fraction, fraction, (self.x.size, 4))
        moves = self.scales.variables[:, None] * np.hstack([0 * draws[:, :1], draws, -draws])

        def leaf(variable: VarData) -> Any:
            column = self.problem.column_of.get(id(variable))
            return present_value(variable) if column is None else self.x[column] + moves[column]

        return leaf


def _completed(grouping: Grouping) -> Floats:
    """Return the model's values, with the auxiliaries that the states imply.

    So a derivative is measured against its state, and values that were set by hand need no more.
    """
    problem = grouping.problem
    x = problem.point()

    def put(variables: list[VarData], numbers: Floats) -> None:
        columns = np.array([problem.column_of.get(id(v), -1) for v in variables])
        x[columns[columns >= 0]] = numbers[columns >= 0]

    for definition in grouping.definitions:
        form, state = definition.derivative.form, definition.state
        if form is not None and form.parts():
            for part in form.implied(definition.place, values_or_zero(state) / rescalings(state)):
                put(*part)
        if slacks := definition.derivative.slacks.get(definition.place):
            put(slacks, np.zeros(len(slacks)))
    for system in grouping.view.systems:
        for trajectory in system.variables:
            if trajectory.last is not None:
                ends, sign = [trajectory.members[0], trajectory.last], -1 if system.on_mesh else 1
                kept, spare = ends[::sign]
                if spare.value is None:
                    put([spare], values_or_zero([kept]) + sign * system.gain(trajectory))
    return x
