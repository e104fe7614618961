"""The best constant solution of a time-invariant model, with its Lagrange multipliers."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.expr import replace_expressions
from pyomo.environ import ConcreteModel, ConstraintList, Objective, VarList, value

from ...components.sets._trajectories import Trajectory, values
from ...diagnostics._stationarity import Stationarity
from ...diagnostics._verification import Verification
from ...model._dynamic_model import DynamicModel
from ...model._linearisation import FEASIBLE
from ...model._system import System
from ...pyomo_support._evaluation import excess, largest_term
from ...pyomo_support._program import with_body
from ...pyomo_support._values import present_value, within_bounds
from ...pyomo_support._walker import variables_in
from ...solvers._call import Call
from ...solvers._run import run


@dataclass(frozen=True)
class Limit:
    """An active constraint or bound. A trajectory stands for one at every node."""

    subject: Any  # a Trajectory, or a single constraint or variable
    multiplier: float | None  # None for a bound


@dataclass
class SteadyState:
    cost: float
    levels: dict[Trajectory, float]
    scalars: list[tuple[VarData, float]]
    # The multipliers belong to the objective as a minimisation.
    limits: list[Limit] = field(default_factory=list)
    active: list[str] = field(default_factory=list)
    weakly_active: list[str] = field(default_factory=list)

    def load(self) -> None:
        pairs = [(m, level) for t, level in self.levels.items() for m in t.present]
        for variable, level in pairs + self.scalars:
            if not variable.fixed:
                variable.set_value(level, skip_validation=True)


def steady_state(system: System, call: Call) -> SteadyState:
    """Solve a copy of the model with one variable for each trajectory."""
    small = ConcreteModel(f"the steady state of {system.block.name}")
    small.v, small.c = VarList(), ConstraintList()
    by_trajectory: dict[Trajectory, Any] = {}
    for trajectory in system.used:
        numbers = np.nan_to_num(values(trajectory))
        free = [member for member in trajectory.members if not member.fixed]
        constant = float(numbers[0])
        if free:
            constant = (
                0.0
                if trajectory in system.rates
                else _constant(small, free[-1], float(numbers.mean()))
            )
        by_trajectory[trajectory] = constant
    delayed = {image.target: image.source for image in system.images if image.operator.dc_gain}
    by_trajectory.update((target, by_trajectory[source]) for target, source in delayed.items())
    constants = {
        id(member): constant for t, constant in by_trajectory.items() for member in t.present
    }

    anchors = system.free_period
    sources: list[Any] = list(filter(system.holds_throughout, system.constraints))
    constraints = [equation.present[0] for equation in sources]
    unindexed = [c for c in system.unindexed if not (anchors and _is_anchor(system, c))]
    sources, constraints = sources + unindexed, constraints + unindexed
    held = {
        id(q.source) for definition in system.definitions for q in definition.operator.arguments
    }
    scalars = []
    for component in [system.objective, *constraints]:
        for variable in variables_in(component.expr):
            if id(variable) not in constants:
                constant = present_value(variable)
                if not variable.fixed and id(variable) not in held:
                    constant = _constant(small, variable, variable.value or 0.0)
                    scalars.append((variable, constant))
                constants[id(variable)] = constant

    originals: dict[int, Any] = {
        id(constant): t for t, constant in by_trajectory.items() if t not in delayed
    }
    originals.update({id(constant): variable for variable, constant in scalars})

    def leaf(variable: VarData) -> float:
        return value(constants[id(variable)])

    for source, constraint in zip(sources, constraints, strict=True):
        body = replace_expressions(constraint.body, constants)
        if variables_in(body):
            originals[id(small.c.add(with_body(constraint, body)))] = source
            continue
        if excess(constraint, leaf).max() > FEASIBLE * largest_term(constraint.expr, leaf):
            raise ValueError(
                f"no constant solution satisfies '{source.name}', so there is no steady state "
                "to test."
            )
    cost = replace_expressions(system.objective.expr, constants)
    small.objective = Objective(expr=int(system.objective.sense) * cost)
    verification = None
    if len(small.c) or variables_in(cost):
        verification = run(
            replace(call, dynamic=DynamicModel(small), always_scaled=True)
        ).verification
    steady = SteadyState(
        value(cost),
        {trajectory: value(constant) for trajectory, constant in by_trajectory.items()},
        [(variable, constant.value) for variable, constant in scalars],
    )
    if verification is not None:
        _add_limits(steady, verification, originals)
    return steady


def _constant(small: BlockData, variable: VarData, start: float) -> Any:
    if not variable.is_continuous():
        raise ValueError(f"'{variable.name}' is discrete, so it cannot vary by a little. Fix it.")
    constant = small.v.add()
    constant.bounds = variable.bounds
    constant.set_value(within_bounds(variable, start))
    return constant


def _is_anchor(system: System, constraint: ConstraintData) -> bool:
    return (
        0
        < len({node for _, node in system.touched(constraint)})
        < system.nodes - system.weighted.start
    )


def _add_limits(steady: SteadyState, verification: Verification, originals: dict[int, Any]) -> None:
    point, program = verification.point, verification.point.program
    rest = np.zeros(point.counts.size)
    conditions = verification.conditions or Stationarity(np.zeros(program.shape[0]), rest, rest)
    multipliers = conditions.multipliers * point.scales.objective / point.row_units
    limits = [
        Limit(originals[id(c)], y)
        for c, y in zip(program.constraints, multipliers.tolist(), strict=True)
    ]
    steady.limits += itertools.compress(limits, program.equality)
    by_column = [Limit(originals[id(v)], None) for v in program.variables]
    by_column += [limits[row] for row in point.slack_rows]
    for limit, active, weakly_active in zip(by_column, *conditions.active(point), strict=True):
        name = ("the bounds of " if limit.multiplier is None else "") + limit.subject.name
        if active:
            steady.limits.append(limit)
            steady.active.append(name)
        elif weakly_active:
            steady.weakly_active.append(name)
