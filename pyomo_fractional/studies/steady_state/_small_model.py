"""The steady equations as a Pyomo model, for when a solver is needed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.core.base import VarData
from pyomo.core.expr import replace_expressions
from pyomo.environ import ConcreteModel, ConstraintList, Objective, VarList, value

from ...diagnostics._verification import Verification
from ...model._dynamic_model import DynamicModel
from ...model._linearisation import FEASIBLE
from ...model.equations._rows import RowKind
from ...numerics._arrays import Floats
from ...pyomo_support._evaluation import largest_term
from ...pyomo_support._values import present_value, rescaling
from ...pyomo_support._walker import variables_in
from ...solvers._call import Call
from ...solvers._run import run
from ._steady import SteadyEquations


class SmallModel:
    """A model with one variable for each unknown, which starts from a point of the equations.

    Attributes
    ----------
    origins
        By their ids, the column of each variable, and the row or the condition of each constraint.
    unmet
        The names of the constraints that have no unknown left in them, and do not hold.
    """

    def __init__(self, steady: SteadyEquations, start: Floats) -> None:
        self._steady, self._start, self._symbols = steady, start, steady.equations.symbols
        self.block = ConcreteModel(f"the steady state of {self._symbols.system.block.name}")
        self.block.levels, self.block.rows = VarList(), ConstraintList()
        self.origins: dict[int, Any] = {}
        self.unmet: list[str] = []
        self._variables: dict[int, VarData] = {}
        for column, lower, upper in zip(steady.unknowns.tolist(), *steady.bounds, strict=True):
            variable = self._variables[column] = self.block.levels.add()
            variable.bounds = float(lower), float(upper)
            variable.set_value(float(min(max(start[column], lower), upper)))
            self.origins[id(variable)] = column
        for row in steady.rows:
            self.add(row, 0.0 if row.kind is RowKind.EQUALITY else None, row.last_residual(), 0.0)

    def add(self, origin: Any, lower: float | None, body: Any, upper: float | None) -> None:
        """Add a constraint whose body is in the variables of the whole model."""
        steady_body = self.at_rest(body)
        if variables_in(steady_body):
            relation = (steady_body, upper) if lower == upper else (lower, steady_body, upper)
            self.origins[id(self.block.rows.add(relation))] = origin
            return
        level = value(steady_body)
        slack = FEASIBLE * largest_term(body, lambda variable: value(self._stand_in(variable)))
        if (lower is not None and level < lower - slack) or (
            upper is not None and level > upper + slack
        ):
            self.unmet.append(origin.name)

    def at_rest(self, expression: Any) -> Any:
        """Return an expression of the whole model in terms of this one's variables."""
        stand_ins = {id(v): self._stand_in(v) for v in variables_in(expression)}
        return replace_expressions(expression, stand_ins)

    def solve(self, call: Call, cost: Any = None) -> Verification | None:
        """Solve it, unless there is nothing to solve, and minimise any `cost` in its variables."""
        if cost is not None:
            self.block.objective = Objective(expr=cost)
        if not len(self.block.rows) and (cost is None or not variables_in(cost)):
            return None
        return run(replace(call, dynamic=DynamicModel(self.block), always_scaled=True)).verification

    def point(self) -> Floats:
        """Return the point of the equations that its variables now stand for."""
        point = self._start.copy()
        point[list(self._variables)] = [variable.value for variable in self._variables.values()]
        return self._steady.completed(point)

    def _stand_in(self, variable: VarData) -> Any:
        if id(variable) in self._symbols.constants:
            return present_value(variable)
        subject = self._symbols.system.places.get(id(variable), (variable,))[0]
        column = self._symbols.column(subject)
        if column >= self._start.size:  # Only a factor of 0 has kept it out of the equations.
            return 0.0
        base, gain = int(self._steady.bases[column]), float(self._steady.gains[column])
        level = self._variables.get(base, float(self._start[base]))
        return gain * rescaling(variable) * level if gain else 0.0
