"""The best constant solution of a time-invariant model, with its Lagrange multipliers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import ConcreteModel, ConstraintList, Objective, VarList, value

from ..analysis._system import System, values
from ..analysis._view import ModelView
from ..components._evaluation import present_value
from ..components._trajectories import Trajectory
from ..spectral._checks import Floats
from ._solve import run
from ._solvers import Solver


@dataclass(frozen=True)
class Limit:
    """An active constraint of the user's model, or an active bound of one of its trajectories."""

    name: str
    body: NumericValue
    each_node: bool
    multiplier: float


@dataclass
class SteadyState:
    cost: float
    levels: dict[Trajectory, float]
    scalars: list[tuple[Any, float]]
    # The multipliers belong to the objective as a minimisation.
    limits: list[Limit]
    pressed: list[str]
    grazed: list[str]

    def load(self, *, even_if_fixed: bool = False) -> None:
        pairs = [
            (m, level) for trajectory, level in self.levels.items() for m in trajectory.present
        ]
        for variable, level in pairs + self.scalars:
            if even_if_fixed or not variable.fixed:
                variable.set_value(level, skip_validation=True)


def steady_state(system: System, solver: Solver, options: Mapping[str, Any] | None) -> SteadyState:
    """Solve a copy of the model with one variable for each trajectory."""
    small = ConcreteModel(f"the steady state of {system.block.name}")
    small.v, small.c = VarList(), ConstraintList()
    twins: dict[int, Any] = {}
    by_trajectory: dict[Trajectory, Any] = {}
    for trajectory in system.used:
        numbers = np.nan_to_num(values(trajectory))
        free = [member for member in trajectory.members if not member.fixed]
        twin = float(numbers[0])
        if free:
            twin = (
                0.0 if trajectory in system.rates else _twin(small, free[-1], float(numbers.mean()))
            )
        by_trajectory[trajectory] = twin
        twins.update({id(member): twin for member in trajectory.present})

    anchors = system.free_period
    sources = [
        (trajectory.name, trajectory.members[0], True)
        for trajectory in system.equations
        if trajectory.complete
    ]
    sources += [(c.name, c, False) for c in system.loose if not (anchors and _is_anchor(system, c))]
    held = {
        id(q.source) for derivative in system.derivatives for q in derivative.operator.quantities
    }
    scalars = []
    for component in [system.objective, *(constraint for _, constraint, _ in sources)]:
        for variable in identify_variables(component.expr):
            if id(variable) not in twins:
                twin = present_value(variable)
                if not variable.fixed and id(variable) not in held:
                    twin = _twin(small, variable, variable.value or 0.0)
                    scalars.append((variable, twin))
                twins[id(variable)] = twin

    rows = []
    for name, constraint, each_node in sources:
        body = replace_expressions(constraint.body, twins)
        if any(True for _ in identify_variables(body)):
            small.c.add(
                (constraint.lb, body)
                if constraint.equality
                else (constraint.lb, body, constraint.ub)
            )
        elif _gap(value(body), constraint.lb, constraint.ub) < -1e-8:
            raise ValueError(
                f"no constant solution satisfies '{name}', so there is no steady state to test."
            )
        rows.append(_Row(name, constraint.body, each_node, body, constraint.lb, constraint.ub))
    cost = replace_expressions(system.objective.expr, twins)
    small.objective = Objective(expr=int(system.objective.sense) * cost)
    if len(small.c) or any(True for _ in identify_variables(cost)):
        run(ModelView(small), solver, options)

    bounded = [
        (trajectory.name, trajectory.members[0], True, twin)
        for trajectory, twin in by_trajectory.items()
    ]
    bounded += [(variable.name, variable, False, twin) for variable, twin in scalars]
    rows += [
        _Row(f"the bounds of {name}", variable, each_node, twin, *twin.bounds)
        for name, variable, each_node, twin in bounded
        if not isinstance(twin, float)
    ]
    return SteadyState(
        value(cost),
        {trajectory: value(twin) for trajectory, twin in by_trajectory.items()},
        [(variable, twin.value) for variable, twin in scalars],
        *_limits(small, rows),
    )


def gradient(expression: NumericValue, variables: list[VarData]) -> Floats:
    """Return the derivatives of an expression at the variables' present values."""
    if not variables or not getattr(expression, "is_potentially_variable", bool)():
        return np.zeros(len(variables))
    return np.array(differentiate(expression, wrt_list=variables, mode="reverse_numeric"), float)


@dataclass(frozen=True)
class _Row:
    name: str
    original: Any
    each_node: bool
    body: NumericValue
    lower: float | None
    upper: float | None


def _twin(small: BlockData, variable: VarData, start: float) -> Any:
    if not variable.is_continuous():
        raise ValueError(f"'{variable.name}' is discrete, so it cannot vary by a little. Fix it.")
    twin = small.v.add()
    twin.bounds = lower, upper = variable.bounds
    twin.set_value(
        float(
            np.clip(start, -np.inf if lower is None else lower, np.inf if upper is None else upper)
        )
    )
    return twin


def _is_anchor(system: System, constraint: ConstraintData) -> bool:
    return 0 < len({node for _, node in system.touched(constraint)}) < system.nodes


def _gap(level: float, lower: float | None, upper: float | None) -> float:
    """Return the relative distance to the nearer limit; it is negative outside them."""
    sides = ((lower, 1), (upper, -1))
    gaps = [side * (level - limit) / (1 + abs(limit)) for limit, side in sides if limit is not None]
    return min(gaps, default=np.inf)


def _limits(small: BlockData, rows: list[_Row]) -> tuple[list[Limit], list[str], list[str]]:
    """Find the multipliers by least squares, which is free of any solver's sign convention."""
    variables = list(small.v.values())
    active = [row for row in rows if _gap(value(row.body), row.lower, row.upper) < 1e-5]
    descent = gradient(small.objective.expr, variables)
    normals = np.array([gradient(row.body, variables) for row in active]).reshape(
        len(active), len(variables)
    )
    sizes = np.linalg.norm(normals, axis=1)
    sizes[sizes == 0] = 1.0
    forces = np.linalg.lstsq((normals / sizes[:, None]).T, -descent, rcond=None)[0]
    limits, pressed, grazed = [], [], []
    for row, force, size in zip(active, forces, sizes, strict=True):
        if row.lower != row.upper:
            if abs(force) < 1e-4 * max(1.0, float(np.linalg.norm(descent))):
                grazed.append(row.name)
                continue
            pressed.append(row.name)
        limits.append(Limit(row.name, row.original, row.each_node, float(force / size)))
    return limits, pressed, grazed
