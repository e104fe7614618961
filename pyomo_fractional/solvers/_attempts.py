"""The starts and scales in which a model is given to the solver, the most promising first."""

from collections.abc import Iterator

import numpy as np
from pyomo.dae import Integral
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ..components._starting import start_from_states
from ..model._linearisation import FEASIBLE, NEAR, Linearisation
from ..model._system import System
from ..model.scaling._scales import Scales
from ..numerics._arrays import sums_at
from ..pyomo_support._values import Snapshot
from ._call import Call
from ._scaled import with_users_factors
from ._starts import simulated
from .interfaces._discovery import solver_name
from .marching._fallback import SolveStep

_WELL_SCALED = 1e4  # scales within this factor of 1 are left to the solver
SIMILAR = 10  # scales that differ by less than this factor are not worth another solve
_WALKERS = ("scip_", "gurobi_direct_minlp")


def attempts(
    call: Call, start: Linearisation, given: Snapshot, solve_step: SolveStep
) -> Iterator[tuple[Linearisation, Scales | None]]:
    """Load each start, and yield it with the scales to solve in. None is the model as it is."""
    plan = [(False, scales) for scales in _ways(call, start)]
    if can_be_scaled(call) and not call.dynamic.integers:
        plan.insert(0 if _is_best_simulated(start) else 1, (True, None))
    # Another mesh's solution is near, but a solver would leave it for the inside of its bounds.
    near = NEAR if call.rtol is None or call.dynamic.objective is not None else FEASIBLE / 100
    for simulate, scales in plan:
        if not simulate:
            yield start, scales
        elif (point := simulated(start, solve_step, near)) is not None:
            yield point, with_users_factors(point)
        given.restore()
        start_from_states(call.dynamic.definitions)


def can_be_scaled(call: Call) -> bool:
    """Whether a copy can stand for the model. A persistent solver holds the original."""
    return not call.dynamic.not_algebra and not isinstance(call.solver, PersistentSolver)


def _ways(call: Call, start: Linearisation) -> list[Scales | None]:
    distance = start.scales.distance(None)
    # The newer interfaces that walk an expression do not know an Integral. A copy has none.
    sums = call.dynamic.quadratures if solver_name(call.solver).startswith(_WALKERS) else []
    always = call.always_scaled or any(isinstance(component, Integral) for component in sums)
    if not can_be_scaled(call) or (distance <= SIMILAR and not always):
        return [None]
    preferred = with_users_factors(start)
    # Without trajectories, a start says too little to overrule the user's units.
    as_it_is = distance <= _WELL_SCALED or not call.dynamic.systems
    ways = [None, preferred] if as_it_is and not always else [preferred, None]
    return ways if preferred is start.scales else [*ways, start.scales]


def _has_idle_coefficient(point: Linearisation) -> bool:
    grouping = point.grouping
    coefficients = grouping.nonlinear & (grouping.group_sizes == 1)
    if not (coefficients.any() and point.dynamic.systems):
        return False
    _, columns, entries, (_, width) = point.jacobian
    effects = grouping.by_group(sums_at(columns, np.abs(entries), width))
    used = grouping.by_group(np.bincount(columns, minlength=width).astype(float)) > 0
    return bool((coefficients & used & (effects < FEASIBLE)).any())


def _is_best_simulated(point: Linearisation) -> bool:
    """Whether a point that meets the equalities is a better start than this one."""
    dynamic, system = point.dynamic, point.dynamic.horizon()
    if not point.grouping.nonlinear.any():  # Only growth can defeat a solver on a linear model.
        return False
    # Where a state starts at zero, its coefficients have no effect yet, and a solver can send
    # them anywhere. Whether it does depends on the units, but not once the equations hold.
    if _has_idle_coefficient(point):
        return True
    if dynamic.objective is None:  # A mesh's equations can keep a solver in its restoration phase.
        cycles = not all(cycle.grid.uniform for cycle in dynamic.cycles)
        return cycles or (system is not None and not system.lacking) or _lacks_values(system)
    quadratic = point.program.linear.all() and dynamic.objective.polynomial_degree() in (0, 1, 2)
    return not quadratic and _lacks_values(system)


def _lacks_values(system: System | None) -> bool:
    states = () if system is None else system.states - system.rates
    return any(member.value is None for state in states for member in state.members[1:])
