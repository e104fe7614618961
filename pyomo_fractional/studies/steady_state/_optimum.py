"""The best constant solution of a time-invariant model, with its Lagrange multipliers."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, VarData
from pyomo.environ import value

from ...components.sets._trajectories import Trajectory
from ...diagnostics._stationarity import Stationarity
from ...diagnostics._verification import Verification
from ...model._roles import Roles
from ...model._system import System
from ...model.equations._course import Course
from ...model.equations._equations import Equations
from ...model.equations._overall import OverallFunctions
from ...pyomo_support._values import rescaling
from ...solvers._call import Call
from ._small_model import SmallModel
from ._steady import SteadyEquations


class SteadyOptimum:
    """Solves for it when made, from the mean of the present values. The model is left as it was.

    Attributes
    ----------
    steady, point
        The equalities and the limits that hold at each instant, and their columns' values.
    conditions, overall
        The constraints on the whole period, and the objective and those as functions.
    levels
        Each trajectory's value, in the model's units.
    multipliers
        Those of the active rows and conditions, by id, for the objective as a minimisation.
    at_bounds
        The columns whose bounds are active.
    active, weakly_active
        The names of such inequalities and bounds.
    """

    def __init__(self, equations: Equations, call: Call) -> None:
        system, self._symbols = equations.system, equations.symbols
        self.conditions = [c for c in system.unindexed if not _sets_the_phase(system, c)]
        self.overall = OverallFunctions(self._symbols, [system.objective, *self.conditions])
        rows, roles = equations.equalities + equations.limits, Roles(equations)
        self.steady = SteadyEquations(equations, roles, rows, self._unknowns(equations, roles))
        nodal, unknowns = Course(equations).at_nodes(), self.steady.unknowns
        start = nodal[-1].copy()
        start[unknowns] = np.nan_to_num(nodal[:, unknowns]).mean(axis=0)

        small = SmallModel(self.steady, start)
        for condition in self.conditions:
            factor = rescaling(condition)
            lower, upper = (None if b is None else b / factor for b in (condition.lb, condition.ub))
            limits = (lower, upper) if factor > 0 else (upper, lower)
            small.add(condition, limits[0], condition.body / factor, limits[1])
        if small.unmet:
            raise ValueError(
                f"no constant solution satisfies '{small.unmet[0]}', so there is no steady state "
                "to test."
            )
        cost = small.at_rest(system.objective.expr)
        verification = small.solve(call, int(system.objective.sense) * cost)
        self.cost, self.point = float(value(cost)), small.point()
        self.levels = {t: self._value_of(t, t.members[-1]) for t in system.used}
        self.multipliers: dict[int, float] = {}
        self.at_bounds: list[int] = []
        self.active: list[str] = []
        self.weakly_active: list[str] = []
        if verification is not None:
            self._read_limits(verification, small.origins)

    def load(self, anchors: bool = False) -> None:
        """Give its values to the free variables, and perhaps to the nodes that fix the phase."""
        unknowns = (self._symbols.subjects[column] for column in self.steady.unknowns)
        for subject in [*self.levels, *(s for s in unknowns if not isinstance(s, Trajectory))]:
            members = subject.present if isinstance(subject, Trajectory) else [subject]
            for member in members:
                if anchors or not member.fixed:
                    member.set_value(self._value_of(subject, member), skip_validation=True)

    def _value_of(self, subject: Any, member: VarData) -> float:
        return float(self.point[self._symbols.column(subject)]) * rescaling(member)

    def _unknowns(self, equations: Equations, roles: Roles) -> list[int]:
        """Return the free columns. An unknown order, period or memory is held."""
        system, symbols = equations.system, equations.symbols
        held = {id(q.source) for d in system.definitions for q in d.operator.arguments}
        subjects: list[Any] = [t for t in system.used if roles.moves(t) and t not in system.rates]
        singles = (subject for subject in symbols.subjects if isinstance(subject, VarData))
        subjects += [v for v in singles if not v.fixed and id(v) not in held]
        columns = list(map(symbols.column, subjects))
        for member in map(symbols.member, columns):
            if not member.is_continuous():
                raise ValueError(
                    f"'{member.name}' is discrete, so it cannot vary by a little. Fix it."
                )
        return columns

    def _read_limits(self, verification: Verification, origins: dict[int, Any]) -> None:
        point, program = verification.point, verification.point.program
        rest = np.zeros(point.counts.size)
        conditions = verification.conditions or Stationarity(np.zeros(program.shape[0]), rest, rest)
        multipliers = (conditions.multipliers * point.scales.objective / point.row_units).tolist()
        rows = [origins[id(constraint)] for constraint in program.constraints]
        columns = [origins[id(variable)] for variable in program.variables]
        # The flags are those of the variables, and then of each inequality's slack.
        is_active, is_weakly_active = conditions.active(point)
        self.at_bounds = [columns[place] for place in np.flatnonzero(is_active[: len(columns)])]
        binding = [*np.flatnonzero(program.equality), *point.slack_rows[is_active[len(columns) :]]]
        self.multipliers = {id(rows[row]): multipliers[row] for row in binding}
        names = [f"the bounds of {self._symbols.subjects[column].name}" for column in columns]
        names += [rows[row].name for row in point.slack_rows]
        self.active = [names[place] for place in np.flatnonzero(is_active)]
        self.weakly_active = [names[p] for p in np.flatnonzero(is_weakly_active & ~is_active)]


def _sets_the_phase(system: System, constraint: ConstraintData) -> bool:
    """Whether the period is free, and a constraint is at some of the nodes only."""
    if not system.free_period:
        return False
    nodes = {node for _, node in system.touched(constraint)}
    return 0 < len(nodes) < system.nodes - system.weighted.start
