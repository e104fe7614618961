"""Constraints and an objective as a nonlinear program on arrays, with exact derivatives."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, ObjectiveData, VarData
from pyomo.core.expr import NumericValue

from ..numerics._algebra import Algebra, Folded
from ..numerics._arrays import Floats, Indices
from ._contents import Occurrence
from ._evaluation import evaluate
from ._folding import Folder, Unreadable
from ._values import present_value, values_or_zero

_INFINITE = 1e19  # Solvers take a limit from this size on for none.


class NonlinearProgram:
    """Minimise ``f(x)`` with ``row_lower <= c(x) <= row_upper`` and ``lower <= x <= upper``.

    A column is a free variable, and a row a constraint. Each `opaque` function is replaced by its
    present value.
    """

    def __init__(
        self,
        constraints: Iterable[ConstraintData],
        objective: ObjectiveData | None = None,
        opaque: Sequence[Occurrence] = (),
        integers: Iterable[VarData] = (),
    ) -> None:
        self.constraints = list(constraints)
        self.row_of = {id(c): row for row, c in enumerate(self.constraints)}
        self.variables: list[VarData] = []
        self.column_of: dict[int, int] = {}
        folder = Folder({id(o.node): float(evaluate(o.node, present_value)) for o in opaque})
        row_limits, self._bodies = self._read_rows(folder)
        cost = folder.fold(0.0 if objective is None else int(objective.sense) * objective.expr)
        self._cost = self._algebra([cost])

        try:
            bounds = [variable.bounds for variable in self.variables]
        except ValueError as error:
            raise Unreadable(error) from error
        self.lower, self.upper = _limits(bounds)
        self.row_lower, self.row_upper = _limits(row_limits)
        self.equality = self.row_lower == self.row_upper
        self.integer = np.zeros(len(self.variables), dtype=bool)
        self.integer[self.columns(integers)] = True
        self.linear = self._bodies.structure.linear.copy()
        self.linear[self.rows(found.owner for found in opaque)] = False
        self.jacobian_at = self._bodies.structure.jacobian_at

    def _read_rows(self, folder: Folder) -> tuple[list[tuple[float, float]], Algebra]:
        """Return the constraints' limits and bodies. Their large lists are freed on return."""
        relations = list(map(folder.fold_body, self.constraints))
        limits = [(lower, upper) for lower, _, upper in relations]
        return limits, self._algebra([body for _, body, _ in relations])

    def _algebra(self, rows: list[Folded]) -> Algebra:
        """Return some rows on arrays, and give each of their variables a column if it has none."""
        leaves = list(itertools.chain.from_iterable(row.leaves for row in rows))
        for key, variable in dict(zip(map(id, leaves), leaves, strict=True)).items():
            if key not in self.column_of:
                self.column_of[key] = len(self.variables)
                self.variables.append(variable)
        columns = map(self.column_of.__getitem__, map(id, leaves))
        return Algebra.of(rows, np.fromiter(columns, np.intp, len(leaves)))

    @cached_property
    def hessian_at(self) -> tuple[Indices, Indices]:
        """The objective's entries and then the constraints'. Both may have one at a place."""
        patterns = [self._cost.structure.hessian_at, self._bodies.structure.hessian_at]
        rows, columns = np.hstack(patterns)
        return rows, columns

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.constraints), len(self.variables)

    def columns(self, variables: Iterable[VarData]) -> Indices:
        """Return the columns of those variables that have one."""
        found = (self.column_of.get(id(variable)) for variable in variables)
        return np.array([column for column in found if column is not None], dtype=np.intp)

    def rows(self, constraints: Iterable[ConstraintData]) -> Indices:
        """Return the rows of those constraints that have one."""
        found = (self.row_of.get(id(constraint)) for constraint in constraints)
        return np.array([row for row in found if row is not None], dtype=np.intp)

    def point(self) -> Floats:
        """Return the model's values, with 0 where there is none, as a solver would start."""
        return values_or_zero(self.variables)

    def bodies(self, x: Floats) -> Floats:
        return self._bodies.values(x)

    def violations(self, x: Floats) -> Floats:
        """Return how far each row lies outside its limits; NaN where it is undefined."""
        bodies = self.bodies(x)
        with np.errstate(invalid="ignore"):
            return np.abs(bodies - np.clip(bodies, self.row_lower, self.row_upper))

    def offsets(self, x: Floats) -> Floats:
        """Return each row's body less one of its limits, which for an equality is its residual."""
        return self.bodies(x) - np.where(
            np.isfinite(self.row_upper), self.row_upper, self.row_lower
        )

    def cost(self, x: Floats) -> float:
        return float(self._cost.values(x)[0])

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros(x.size)
        gradient[self._cost.structure.jacobian_at[1]] = self._cost.jacobian(x)
        return gradient

    def jacobian(self, x: Floats) -> Floats:
        """Return the entries at the rows and columns `jacobian_at`."""
        return self._bodies.jacobian(x)

    def hessian(self, x: Floats, multipliers: Floats | None = None) -> Floats:
        """Return the entries, at `hessian_at`, of the Hessian of ``f + multipliers c``."""
        of_cost = self._cost.hessian(x, np.ones(1))
        if multipliers is None:
            return np.concatenate([of_cost, np.zeros(self.hessian_at[0].size - of_cost.size)])
        return np.concatenate([of_cost, self._bodies.hessian(x, multipliers)])


def with_body(
    constraint: ConstraintData, body: NumericValue, scale: float = 1.0
) -> tuple[Any, ...]:
    """Return a constraint's relation with another body, all divided by `scale`."""
    lower, upper = (None if b is None else b / scale for b in (constraint.lb, constraint.ub))
    return (body / scale, upper) if constraint.equality else (lower, body / scale, upper)


def _limits(pairs: Sequence[tuple[float | None, float | None]]) -> tuple[Floats, Floats]:
    """Return the lower and the upper limits, which are infinite where there is none."""
    lower, upper = np.array(pairs, dtype=float).reshape(-1, 2).T
    same = lower == upper
    return (
        np.where((lower > -_INFINITE) | same, lower, -np.inf),
        np.where((upper < _INFINITE) | same, upper, np.inf),
    )
