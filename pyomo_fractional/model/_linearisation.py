"""The model at its present values, in its scales. Every check stands on this.

J = diag(1 / row_units) dc/dx diag(units),  g = diag(units) df/dx / objective scale
"""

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
from ..pyomo_support._program import NonlinearProgram
from ..pyomo_support._values import present_value, values_or_zero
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
        self.program = program = grouping.program
        self.dynamic = grouping.dynamic
        self.x = _completed(grouping)
        self.scales = find_scales(grouping, self.x, pooled)
        self.slack_rows = np.flatnonzero(~program.equality)
        self.roles = grouping.roles

    @classmethod
    def of(cls, dynamic: DynamicModel, program: NonlinearProgram | None = None) -> Linearisation:
        return cls(Grouping(dynamic, program or dynamic.program()))

    def again(self) -> Linearisation:
        """Return the linearisation at the values that the model now has."""
        return (
            self.of(self.dynamic) if self.dynamic.contents.opaque else Linearisation(self.grouping)
        )

    def scale_of(self, members: Iterable[VarData], default: float = 1.0) -> float:
        """Return a change that matters in a trajectory, or the default if it is no unknown."""
        return self._entry(self.scales.variables, members, default)

    def magnitude_of(self, members: Iterable[VarData], default: float) -> float:
        """Return what a violation of its bounds is compared with."""
        return self._entry(self.scales.variable_sizes, members, default)

    def noise_of(self, members: Iterable[VarData]) -> float:
        return self._entry(self.scales.noise, members, math.inf)

    def _entry(self, numbers: Floats, members: Iterable[VarData], default: float) -> float:
        columns = (self.program.column_of.get(id(member)) for member in members)
        return next((float(numbers[column]) for column in columns if column is not None), default)

    def size_of(self, constraint: ConstraintData) -> float:
        """Return what a constraint's residual is compared with."""
        row = self.program.row_of.get(id(constraint))
        return math.inf if row is None else float(self.scales.row_sizes[row])

    @cached_property
    def counts(self) -> Floats:
        return np.concatenate([self.scales.counts, self.scales.row_counts[self.slack_rows]])

    @cached_property
    def error_weights(self) -> Floats:
        """What a change in each column counts for. It is little on a mesh's smallest elements."""
        found = np.ones(self.counts.size)
        # The least of a history's variables are mostly rounding, and matter only through the rest.
        found[np.flatnonzero(self.grouping.follows >= 0)] = 0.0
        for system in (system for system in self.dynamic.systems if not system.grid.uniform):
            nodes = system.locate(self.program.variables)[1]
            found[: nodes.size] *= np.where(nodes > 0, system.grid.error_weights[nodes], 1.0)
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
        return self.program.jacobian(self.x)

    @cached_property
    def rounding(self) -> Floats:
        """The residual that rounding may leave in each row."""
        (rows, columns), height = self.program.jacobian_at, self.program.shape[0]
        return ROUNDING * sums_at(rows, np.abs(finite(self.entries) * self.x[columns]), height)

    @cached_property
    def residuals(self) -> Floats:
        """Each row's violation, beyond rounding, over the size of its group."""
        program = self.program
        limits = np.maximum(np.abs(finite(program.row_lower)), np.abs(finite(program.row_upper)))
        allowed = self.rounding + RELAXATION * limits * ~program.equality
        misses = np.maximum(program.violations(self.x) - allowed, 0.0) / self.scales.row_sizes
        return np.where(np.isnan(misses), np.inf, misses)

    @cached_property
    def jacobian(self) -> Sparse:
        (rows, columns), (height, width) = self.program.jacobian_at, self.program.shape
        slacks, join = self.slack_rows, np.concatenate
        entries = finite(self.entries) * self.units[columns] / self.row_units[rows]
        places = join([rows, slacks]), join([columns, width + np.arange(slacks.size)])
        return Sparse(*places, join([entries, -np.ones(slacks.size)]), (height, self.counts.size))

    @cached_property
    def gradient(self) -> Floats:
        slopes = finite(self.program.gradient(self.x)) * self.units / self.scales.objective
        return np.concatenate([slopes, np.zeros(self.slack_rows.size)])

    def hessian(self, multipliers: Floats) -> Sparse:
        """Return the Hessian of the Lagrangian, for multipliers of the scaled rows."""
        objective, program = self.scales.objective, self.program
        entries = finite(program.hessian(self.x, multipliers * objective / self.row_units))
        rows, columns = program.hessian_at
        entries = entries * self.units[rows] * self.units[columns] / objective
        return Sparse(rows, columns, entries, (self.counts.size, self.counts.size))

    @cached_property
    def gaps(self) -> tuple[Floats, Floats]:
        """How far each column can fall and rise, as a fraction of its scale. 0 if it is held."""
        program, slacks, join = self.program, self.slack_rows, np.concatenate
        levels = join([self.x, program.bodies(self.x)[slacks]])
        scales = join([self.scales.variables, self.scales.rows[slacks]])
        below = (levels - join([program.lower, program.row_lower[slacks]])) / scales
        above = (join([program.upper, program.row_upper[slacks]]) - levels) / scales
        held = program.integer.copy()
        held[program.columns(v for _, variables in self.nonsmooth for v in variables)] = True
        for horizon in self.dynamic.horizons if self.dynamic.objective is None else ():
            # What is idle at the start is no freedom of the solution.
            held[[program.column_of[key] for key in horizon.idle & program.column_of.keys()]] = True
        for special in self.dynamic.special_sets:
            columns = program.columns(special.get_variables())
            held[columns] |= (
                np.abs(self.x[columns]) <= FEASIBLE * self.scales.variable_sizes[columns]
            )
        free = join([~held, np.ones(slacks.size, dtype=bool)])
        return np.clip(below, 0, 1) * free, np.clip(above, 0, 1) * free

    @cached_property
    def nonsmooth(self) -> list[tuple[Occurrence, list[VarData]]]:
        """The functions that have no derivative here and may matter, with their free variables."""
        contents, program, scales = self.dynamic.contents, self.program, self.scales
        if not contents.opaque and not contents.kinks:
            return []
        bodies = program.bodies(self.x)
        room = np.minimum(bodies - program.row_lower, program.row_upper - bodies) / scales.rows
        leaf = self.perturbed(1e-5)

        def at_kink(found: Occurrence) -> bool:
            levels = np.atleast_1d(evaluate(branch(found.node), leaf)).astype(float)
            return bool(np.abs(levels).min() < np.ptp(levels))

        suspects = [(found, found.node) for found in contents.opaque]
        suspects += [(found, branch(found.node)) for found in filter(at_kink, contents.kinks)]
        return [
            (found, variables)
            for found, part in suspects
            if ((row := program.row_of.get(id(found.owner))) is None or room[row] < NEAR)
            and (variables := free_variables_in(part))
        ]

    def perturbed(self, fraction: float) -> Callable[[VarData], Any]:
        """Return a leaf for `evaluate`: the present value, then eight within a fraction of it."""
        draws = np.random.default_rng(0).uniform(-fraction, fraction, (self.x.size, 4))
        moves = self.scales.variables[:, None] * np.hstack([0 * draws[:, :1], draws, -draws])

        def leaf(variable: VarData) -> Any:
            column = self.program.column_of.get(id(variable))
            return present_value(variable) if column is None else self.x[column] + moves[column]

        return leaf


def _completed(grouping: Grouping) -> Floats:
    """Return the model's values, with the auxiliaries that the states imply.

    So a derivative is measured against its state, and values that were set by hand need no more.
    """
    program = grouping.program
    x = program.point()

    def put(variables: list[VarData], numbers: Floats) -> None:
        columns = np.array([program.column_of.get(id(v), -1) for v in variables])
        x[columns[columns >= 0]] = numbers[columns >= 0]

    for data in grouping.defined:
        for part in data.form.implied(data.place, data.state_values()) if data.form.parts() else ():
            put(*part)
        x[program.columns(data.slacks)] = 0.0
    for system in grouping.dynamic.systems:
        for trajectory in system.variables:
            if trajectory.last is not None:
                kept, redundant = system.discretization.ends(trajectory.members[0], trajectory.last)
                if redundant.value is None:
                    gain = system.gain(trajectory) * (1 if redundant is trajectory.last else -1)
                    put([redundant], values_or_zero([kept]) + gain)
    return x
