"""A copy of the model in given scales, for a solver whose tolerances are absolute.

Each variable becomes ``present value + scale * y``. The user's model is only read.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base import VarData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.expr import ExpressionReplacementVisitor, native_types
from pyomo.environ import (
    ConcreteModel,
    Constraint,
    Objective,
    Reals,
    SOSConstraint,
    Suffix,
    Var,
    value,
)
from pyomo.opt import SolverResults

from ..model._linearisation import Linearisation
from ..model.scaling._scales import Scales
from ..numerics._arrays import Floats
from ..pyomo_support._hierarchy import is_enforced
from ..pyomo_support._program import with_body
from ..pyomo_support._values import set_free_values, values_or_zero
from ..pyomo_support._walker import linear

_ON_COLUMNS = ("rc", "lrc", "urc", "ipopt_zL", "ipopt_zU")


def with_users_factors(point: Linearisation) -> Scales:
    """Return the model's scales, except where a ``scaling_factor`` Suffix gives one."""
    program, dynamic, scales = point.program, point.dynamic, point.scales
    model = dynamic.block.model()
    if not any(s and s.local_name == "scaling_factor" for s in model.component_objects(Suffix)):
        return scales
    finder = SuffixFinder("scaling_factor", context=model)

    def preferred(members: Sequence[ComponentData], default: Any) -> Floats:
        factors = np.abs([finder.find(member) or 0.0 for member in members])
        return np.divide(1.0, factors, out=default + np.zeros(len(members)), where=factors > 0)

    nodes = scales.counts.max(initial=1.0)
    objective = nodes * preferred(dynamic.objectives, scales.objective / nodes).sum()
    return replace(
        scales,
        variables=preferred(program.variables, scales.variables),
        rows=preferred(program.constraints, scales.rows),
        objective=objective,
    )


class _Substitution(ExpressionReplacementVisitor):
    """Also puts in the value of each Param and fixed Var, which belong to the original model."""

    def beforeChild(self, node: Any, child: Any, place: int) -> tuple[bool, Any]:
        leaf = type(child) not in native_types and not child.is_expression_type()
        if leaf and id(child) not in self.substitute and child.is_fixed():
            return False, value(child, exception=False)
        return super().beforeChild(node, child, place)


class ScaledCopy:
    """The rows that are active now, and the objective that is, with one node's share near 1."""

    def __init__(self, point: Linearisation, scales: Scales) -> None:
        program, self._dynamic = point.program, point.dynamic
        self._program, self._rows = program, scales.rows
        self._cost = scales.objective / scales.counts.max(initial=1.0) or 1.0
        self._units = np.where(program.integer, 1.0, scales.variables)
        self._origin = program.point() * ~program.integer
        for special in self._dynamic.special_sets:
            self._origin[program.columns(special.get_variables())] = 0.0
        self.model = ConcreteModel(self._dynamic.block.name)
        self._add_variables()
        self._copied = _Substitution(self._stand_ins).walk_expression
        self._add_constraints()
        [self._objective] = self._dynamic.block.component_data_objects(Objective, active=True)
        cost = self._copied(self._objective.expr) / self._cost
        self.model.objective = Objective(expr=cost, sense=self._objective.sense)
        for suffix in self._dynamic.block.component_objects(
            Suffix, active=True, descend_into=False
        ):
            self._add_suffix(suffix)

    def copies_of(self, variables: list[VarData]) -> list[VarData]:
        return [self._variables[column] for column in self._program.columns(variables)]

    def hand_back(self, results: SolverResults) -> None:
        """Put the solution, the duals and the reported cost into the user's units."""
        program = self._program
        x = self._origin + self._units * values_or_zero(self._variables)
        set_free_values(program.variables, np.clip(x, program.lower, program.upper))
        for suffix in self.model.component_objects(Suffix):
            if suffix.import_enabled():
                target = self._dynamic.block.component(suffix.local_name)
                target.clear()
                for original, scaled, unit in self._counterparts(suffix.local_name):
                    if suffix.get(scaled) is not None:
                        target[original] = suffix[scaled] * unit
        for name in ("lower_bound", "upper_bound"):
            if isinstance(bound := getattr(results.problem, name, None), float):
                setattr(results.problem, name, bound * self._cost)

    def _add_variables(self) -> None:
        program, model = self._program, self.model
        model.y = Var(range(len(program.variables)))
        self._variables = list(model.y.values())
        self._stand_ins = {}
        table = (
            np.array([program.lower, program.upper, program.point()]) - self._origin
        ) / self._units
        rows = np.vstack([table, self._origin, self._units]).T.tolist()
        for variable, scaled, (lower, upper, start, origin, unit) in zip(
            program.variables, self._variables, rows, strict=True
        ):
            scaled.domain = Reals if variable.is_continuous() else variable.domain
            scaled.bounds = lower, upper
            scaled.set_value(start, skip_validation=True)
            scaled.fixed = variable.fixed
            self._stand_ins[id(variable)] = origin + unit * scaled

    def _add_constraints(self) -> None:
        from scipy.sparse import csr_array

        program, model, (rows, columns) = self._program, self.model, self._program.jacobian_at
        entries = program.jacobian(self._origin) * self._units[columns] / self._rows[rows]
        matrix = csr_array((entries, (rows, columns)), program.shape)
        limits = (
            np.array([program.row_lower, program.row_upper]) - program.bodies(self._origin)
        ) / self._rows
        model.c = Constraint(range(program.shape[0]))
        for row, (constraint, (first, last)) in enumerate(
            zip(program.constraints, itertools.pairwise(matrix.indptr.tolist()), strict=True)
        ):
            if not is_enforced(constraint):
                continue
            if not program.linear[row]:
                body = self._copied(constraint.body)
                model.c[row] = with_body(constraint, body, float(self._rows[row]))
            elif last > first:
                variables = [self._variables[c] for c in matrix.indices[first:last].tolist()]
                body = linear(matrix.data[first:last].tolist(), variables)
                lower, upper = limits[:, row].tolist()
                model.c[row] = (body, upper) if program.equality[row] else (lower, body, upper)
        for place, special in enumerate(self._dynamic.special_sets):
            items = [(program.column_of.get(id(v)), v, w) for v, w in special.get_items()]
            members = [v if column is None else self._variables[column] for column, v, _ in items]
            rule = partial(lambda block, given: given, given=(members, [w for _, _, w in items]))
            model.add_component(f"sos_{place}", SOSConstraint(rule=rule, sos=special.level))

    def _add_suffix(self, suffix: Suffix) -> None:
        name = suffix.local_name
        copy = Suffix(direction=suffix.direction, datatype=suffix.datatype)
        self.model.add_component(name, copy)
        if name == "scaling_factor":
            copy[self.model.objective] = 1.0  # The factors are in the algebra already.
        elif suffix.export_enabled():
            for original, scaled, unit in self._counterparts(name):
                if original in suffix:
                    copy[scaled] = suffix[original] if unit == 1 else suffix[original] / unit

    def _counterparts(self, name: str) -> Iterator[tuple[ComponentData, ComponentData, float]]:
        """Yield each original, its copy, and the unit of a Suffix's value on that."""
        program, ones = self._program, np.ones(max(self._program.shape), dtype=int)
        on_rows = {"dual": self._cost / self._rows, "slack": self._rows}.get(name, ones).tolist()
        for row, scaled in self.model.c.items():
            yield program.constraints[row], scaled, on_rows[row]
        on_columns = self._cost / self._units if name.startswith(_ON_COLUMNS) else ones
        yield from zip(program.variables, self._variables, on_columns.tolist(), strict=False)
