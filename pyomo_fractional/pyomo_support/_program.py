"""Constraints and an objective as a nonlinear program on arrays, with exact derivatives.

Every Jacobian and Hessian of a model comes from here. Pyomo writes the program in AMPL's format
and POUNCE's library evaluates that, whichever solver is in use.
"""

from __future__ import annotations

import copy
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, ConstraintData, ObjectiveData, VarData
from pyomo.core.expr import NumericValue, replace_expressions
from pyomo.environ import ConcreteModel, Constraint, ConstraintList, Objective, Reference, Var
from pyomo.repn.plugins.nl_writer import NLWriter

from ..numerics._arrays import Floats, Indices, sums_at
from ._contents import Occurrence
from ._evaluation import evaluate
from ._linear_rows import LinearRows
from ._messages import subject
from ._values import present_value, values_or_zero
from ._walker import variables_in

_INFINITE = 1e19  # as the reader reports a missing bound


class Unreadable(Exception):
    """The model cannot be evaluated as algebra."""

    def message(self, block: BlockData) -> str:
        return f"Nothing was checked, since {subject(block)} cannot be read as algebra: {self}"


class NonlinearProgram:
    """Minimise ``f(x)`` with ``row_lower <= c(x) <= row_upper`` and ``lower <= x <= upper``.

    A column is a free variable, and a row an active constraint. Each `opaque` function is replaced
    by its present value. A small `part` of a model is read through copies of its variables, since
    the writer would go through every member of each Var.
    """

    def __init__(
        self,
        constraints: Iterable[ConstraintData],
        objective: ObjectiveData | None = None,
        opaque: Sequence[Occurrence] = (),
        integers: Iterable[VarData] = (),
        part: bool = False,
    ) -> None:
        from pounce import parse_nl_text

        text, direct = io.StringIO(), LinearRows()
        try:
            stand_in, originals = _stand_in(constraints, objective, opaque, direct, part)
            info = _write(stand_in, text)
            if not info.variables:  # The format needs one.
                stand_in.dummy, text = Var(initialize=0), io.StringIO()
                stand_in.uses_dummy = Constraint(expr=stand_in.dummy == 0)
                info = _write(stand_in, text)
            self._nl = nl = parse_nl_text(text.getvalue())
        except Exception as error:
            raise Unreadable(error) from error
        self.variables: list[VarData] = [originals.get(id(v), v) for v in info.variables]
        self.constraints = [originals.get(id(c), c) for c in info.constraints] + direct.constraints
        self.column_of = {id(v): column for column, v in enumerate(self.variables)}
        self.row_of = {id(c): row for row, c in enumerate(self.constraints)}
        self._direct_at, self._direct, sides = self._place(direct)

        def limits(read: Floats, more: Any, sign: int) -> Floats:
            joined = np.concatenate([read, np.array(more, dtype=float)])
            return np.where(np.isnan(joined) | (sign * joined == _INFINITE), sign * np.inf, joined)

        more = self.variables[nl.n :]
        self.lower = limits(nl.x_l, [variable.lb for variable in more], -1)
        self.upper = limits(nl.x_u, [variable.ub for variable in more], 1)
        self.row_lower, self.row_upper = limits(nl.g_l, sides, -1), limits(nl.g_u, sides, 1)
        self.equality = self.row_lower == self.row_upper
        self.integer = np.zeros(len(self.variables), dtype=bool)
        self.integer[self.columns(integers)] = True
        rows, columns = (np.asarray(a, dtype=np.intp) for a in nl.jacobianstructure())
        self.jacobian_at = (
            np.concatenate([rows, nl.m + self._direct_at[0]]),
            np.concatenate([columns, self._direct_at[1]]),
        )
        # The reader gives one triangle.
        rows, columns = (np.asarray(a, dtype=np.intp) for a in nl.hessianstructure())
        off = np.flatnonzero(rows != columns)
        self._mirror = np.concatenate([np.arange(rows.size), off])
        self.hessian_at = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        # The header's third line counts the nonlinear rows, which come first, and objectives.
        text.seek(0)
        curved_rows, curved_costs = map(int, [text.readline() for _ in range(3)][-1].split()[:2])
        self.linear = np.arange(len(self.constraints)) >= curved_rows
        self.linear[self.rows(found.owner for found in opaque)] = False
        self._curved_objective = bool(curved_costs)

    def _place(self, direct: LinearRows) -> tuple[tuple[Indices, Indices], Floats, Floats]:
        """Give the rows' free variables columns. Return the places, entries and right sides."""
        ids = list(map(id, direct.variables))
        numbers = {}
        for key, variable in dict(zip(ids, direct.variables, strict=True)).items():
            if not variable.fixed and key not in self.column_of:
                self.column_of[key] = len(self.variables)
                self.variables.append(variable)
            numbers[key] = self.column_of.get(key, -1)
        columns = np.fromiter(map(numbers.__getitem__, ids), np.intp, len(ids))
        rows = np.repeat(np.arange(len(direct.lengths)), direct.lengths)
        entries, free = np.array(direct.coefficients), columns >= 0
        given = values_or_zero([direct.variables[place] for place in np.flatnonzero(~free)])
        sides = -sums_at(rows[~free], entries[~free] * given, len(direct.lengths))
        return (rows[free], columns[free]), entries[free], sides - direct.constants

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

    def written_part(self) -> NonlinearProgram:
        """Return it without the long linear rows that were read directly. It is quicker."""
        part, nl = copy.copy(self), self._nl
        part.constraints, part.variables = self.constraints[: nl.m], self.variables[: nl.n]
        part.row_lower, part.row_upper = self.row_lower[: nl.m], self.row_upper[: nl.m]
        rows, columns = (at[: at.size - self._direct.size] for at in self.jacobian_at)
        part.jacobian_at, part._direct_at = (rows, columns), (rows[:0], columns[:0])
        part._direct = self._direct[:0]
        return part

    def point(self) -> Floats:
        """Return the model's values, with 0 where there is none, as a solver would start."""
        return values_or_zero(self.variables)

    def bodies(self, x: Floats) -> Floats:
        rows, columns = self._direct_at
        direct = sums_at(rows, self._direct * x[columns], self.shape[0] - self._nl.m)
        return np.concatenate([self._nl.constraints(x[: self._nl.n]), direct])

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
        return float(self._nl.objective(x[: self._nl.n]))

    def gradient(self, x: Floats) -> Floats:
        return np.concatenate([self._nl.gradient(x[: self._nl.n]), np.zeros(x.size - self._nl.n)])

    def jacobian(self, x: Floats) -> Floats:
        """Return the entries at the rows and columns `jacobian_at`."""
        return np.concatenate([self._nl.jacobian(x[: self._nl.n]), self._direct])

    def hessian(self, x: Floats, multipliers: Floats | None = None) -> Floats:
        """Return the entries, at `hessian_at`, of the Hessian of ``f + multipliers c``."""
        if multipliers is None and not self._curved_objective:
            return np.zeros(self._mirror.size)
        written = None if multipliers is None else multipliers[: self._nl.m]
        return np.asarray(self._nl.hessian(x[: self._nl.n], written))[self._mirror]


def _write(model: BlockData, text: io.StringIO) -> Any:
    return NLWriter().write(
        model, text, linear_presolve=False, scale_model=False, skip_trivial_constraints=False
    )


def _stand_in(
    constraints: Iterable[ConstraintData],
    objective: ObjectiveData | None,
    opaque: Sequence[Occurrence],
    direct: LinearRows,
    part: bool,
) -> tuple[BlockData, dict[int, Any]]:
    """Return a model of the constraints and the objective alone, and what its new parts stand for.

    The writer would refuse some other components, and warn about the user's Suffixes. The rows
    that `direct` takes are left out.
    """
    frozen = {id(o.node): float(evaluate(o.node, present_value)) for o in opaque}
    owners = {id(o.owner) for o in opaque}
    stand_in, originals, kept = ConcreteModel(), {}, []
    if owners:
        stand_in.frozen = ConstraintList()
    for constraint in constraints:
        if id(constraint) in owners:
            row = stand_in.frozen.add(
                with_body(constraint, replace_expressions(constraint.body, frozen))
            )
            originals[id(row)] = constraint
        elif not direct.take(constraint):
            kept.append(constraint)
    if kept and part:
        originals.update(_copy(stand_in, kept))
    elif kept:
        stand_in.kept = Reference(kept, ctype=Constraint)
    cost = 0.0
    if objective is not None:
        cost = objective.expr
        cost = replace_expressions(cost, frozen) if id(objective) in owners else cost
        cost = int(objective.sense) * cost
    stand_in.cost = Objective(expr=cost)
    return stand_in, originals


def _copy(stand_in: BlockData, rows: list[ConstraintData]) -> dict[int, Any]:
    """Add the rows, in new variables. Return the originals by the ids of the copies."""
    free = {id(v): v for row in rows for v in variables_in(row.expr) if not v.fixed}
    stand_in.copies, stand_in.rows = Var(range(len(free))), ConstraintList()
    copies, originals = dict(zip(free, stand_in.copies.values(), strict=True)), {}
    for key, variable in copies.items():
        variable.bounds, originals[id(variable)] = free[key].bounds, free[key]
    for row in rows:
        added = stand_in.rows.add(with_body(row, replace_expressions(row.body, copies)))
        originals[id(added)] = row
    return originals


def with_body(
    constraint: ConstraintData, body: NumericValue, scale: float = 1.0
) -> tuple[Any, ...]:
    """Return a constraint's relation with another body, all divided by `scale`."""
    lower, upper = (None if b is None else b / scale for b in (constraint.lb, constraint.ub))
    return (body / scale, upper) if constraint.equality else (lower, body / scale, upper)
