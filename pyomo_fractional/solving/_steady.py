"""The best constant solution of a time-invariant model, with its Lagrange multipliers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.environ import ConcreteModel, ConstraintList, Objective, VarList, value

from ..analysis._system import Cycle, values
from ..components._evaluation import present_value
from ..components._trajectories import Line
from ..spectral._checks import Floats
from ._solve import run


@dataclass(frozen=True)
class Limit:
    """An active constraint of the user's model, or an active bound of one of its lines."""

    name: str
    body: Any
    each_node: bool
    multiplier: float


@dataclass
class SteadyState:
    cost: float
    levels: dict[Line, float]
    scalars: list[tuple[Any, float]]
    # The multipliers belong to the objective as a minimisation.
    limits: list[Limit]
    pressed: list[str]
    grazed: list[str]

    def load(self, *, even_if_fixed: bool = False) -> None:
        pairs = [(m, level) for line, level in self.levels.items() for m in line.present]
        for variable, level in pairs + self.scalars:
            if even_if_fixed or not variable.fixed:
                variable.set_value(level, skip_validation=True)


def steady_state(cycle: Cycle, solver: Any, options: Mapping[str, Any] | None) -> SteadyState:
    """Solve a copy of the model with one variable for each trajectory."""
    small = ConcreteModel(f"the steady state of {cycle.block.name}")
    small.v, small.c = VarList(), ConstraintList()
    twins: dict[int, Any] = {}
    by_line: dict[Line, Any] = {}
    for line in cycle.used:
        numbers = np.nan_to_num(values(line))
        free = [member for member in line.members if not member.fixed]
        twin = float(numbers[0])
        if free:
            twin = 0.0 if line in cycle.slopes else _twin(small, free[-1], float(numbers.mean()))
        by_line[line] = twin
        twins.update({id(member): twin for member in line.present})

    anchors = cycle.free_period
    sources = [(line.name, line.members[0], True) for line in cycle.equations if line.complete]
    sources += [(c.name, c, False) for c in cycle.loose if not (anchors and _is_anchor(cycle, c))]
    held = {id(q.source) for slope in cycle.derivatives for q in slope.operator.quantities}
    scalars = []
    for component in [cycle.objective, *(constraint for _, constraint, _ in sources)]:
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
    cost = replace_expressions(cycle.objective.expr, twins)
    small.objective = Objective(expr=int(cycle.objective.sense) * cost)
    if len(small.c) or any(True for _ in identify_variables(cost)):
        run(small, [], solver, options)

    bounded = [(line.name, line.members[0], True, twin) for line, twin in by_line.items()]
    bounded += [(variable.name, variable, False, twin) for variable, twin in scalars]
    rows += [
        _Row(f"the bounds of {name}", variable, each_node, twin, *twin.bounds)
        for name, variable, each_node, twin in bounded
        if not isinstance(twin, float)
    ]
    return SteadyState(
        value(cost),
        {line: value(twin) for line, twin in by_line.items()},
        [(variable, twin.value) for variable, twin in scalars],
        *_limits(small, rows),
    )


def gradient(expression: Any, variables: list[Any]) -> Floats:
    """Return the derivatives of an expression at the variables' present values."""
    if not variables or not getattr(expression, "is_potentially_variable", bool)():
        return np.zeros(len(variables))
    return np.array(differentiate(expression, wrt_list=variables, mode="reverse_numeric"), float)


@dataclass(frozen=True)
class _Row:
    name: str
    original: Any
    each_node: bool
    body: Any
    lower: float | None
    upper: float | None


def _twin(small: Any, variable: Any, start: float) -> Any:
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


def _is_anchor(cycle: Cycle, constraint: Any) -> bool:
    return 0 < len({node for _, node in cycle.touched(constraint)}) < cycle.nodes


def _gap(level: float, lower: float | None, upper: float | None) -> float:
    """Return the relative distance to the nearer limit; it is negative outside them."""
    sides = ((lower, 1), (upper, -1))
    gaps = [side * (level - limit) / (1 + abs(limit)) for limit, side in sides if limit is not None]
    return min(gaps, default=np.inf)


def _limits(small: Any, rows: list[_Row]) -> tuple[list[Limit], list[str], list[str]]:
    """Find the multipliers by least squares, which is free of any solver's sign convention."""
    variables = list(small.v.values())
    active = [row for row in rows if _gap(value(row.body), row.lower, row.upper) < 1e-5]
    slope = gradient(small.objective.expr, variables)
    normals = np.array([gradient(row.body, variables) for row in active]).reshape(
        len(active), len(variables)
    )
    sizes = np.linalg.norm(normals, axis=1)
    sizes[sizes == 0] = 1.0
    forces = np.linalg.lstsq((normals / sizes[:, None]).T, -slope, rcond=None)[0]
    limits, pressed, grazed = [], [], []
    for row, force, size in zip(active, forces, sizes, strict=True):
        if row.lower != row.upper:
            if abs(force) < 1e-4 * max(1.0, float(np.linalg.norm(slope))):
                grazed.append(row.name)
                continue
            pressed.append(row.name)
        limits.append(Limit(row.name, row.original, row.each_node, float(force / size)))
    return limits, pressed, grazed
