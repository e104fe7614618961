"""The starts and scales in which a model is given to the solver, the most promising first."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from pyomo.dae import Integral
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ..analysis._arrays import sums_at
from ..analysis._feasibility import relative_residuals
from ..analysis._linearisation import FEASIBLE, NEAR, Linearisation
from ..analysis._projection import Projection, Undecided, newton_step
from ..analysis._scales import Scales
from ..analysis._system import System
from ..analysis._verdict import foreign_components
from ..components._evaluation import set_free_values
from ..components._starting import start_derivatives
from ._call import Call
from ._marching import March
from ._scaled import with_users_factors
from ._snapshot import Snapshot
from ._solvers import SolveError, solver_name

_WELL_SCALED = 1e4  # scales within this factor of 1 are left to the solver
SIMILAR = 10  # scales that differ by less than this factor are not worth another solve
_MOST_STEPS = 8
_WALKERS = ("scip_", "gurobi_direct_minlp")


def attempts(
    call: Call, start: Linearisation, given: Snapshot
) -> Iterator[tuple[Linearisation, Scales | None]]:
    """Load each start, and yield it with the scales to solve in. None is the model as it is."""
    plan = [(False, scales) for scales in _ways(call, start)]
    if can_be_scaled(call) and not call.view.integers:
        # Where a state starts at zero, its coefficients have no effect yet, and a solver can send
        # them anywhere. Whether it does depends on the units, but not once the equations hold.
        first = _has_idle_coefficient(start) or _horizon(start) or _is_cycle_on_mesh(start)
        plan.insert(0 if first else 1, (True, None))
    for simulate, scales in plan:
        if not simulate:
            yield start, scales
        elif (point := _simulated(start)) is not None:
            yield point, with_users_factors(point)
        given.restore()
        start_derivatives(call.view.derivatives)


def can_be_scaled(call: Call) -> bool:
    """Whether a copy can stand for the model. A persistent solver is tied to the original."""
    return not foreign_components(call.view) and not isinstance(call.solver, PersistentSolver)


def _ways(call: Call, start: Linearisation) -> list[Scales | None]:
    distance = start.scales.distance(None)
    # The newer interfaces that walk an expression do not know an Integral. A copy has none.
    sums = call.view.quadratures if solver_name(call.solver).startswith(_WALKERS) else []
    always = call.always_scaled or any(isinstance(own, Integral) for own in sums)
    if not can_be_scaled(call) or (distance <= SIMILAR and not always):
        return [None]
    preferred = with_users_factors(start)
    # Without trajectories, a start says too little to overrule the user's units.
    as_it_is = distance <= _WELL_SCALED or not call.view.systems
    ways = [None, preferred] if as_it_is and not always else [preferred, None]
    return ways if preferred is start.scales else [*ways, start.scales]


def _has_idle_coefficient(point: Linearisation) -> bool:
    grouping = point.grouping
    coefficients = grouping.curved & (grouping.group_sizes == 1)
    if not (coefficients.any() and point.view.systems):
        return False
    _, columns, entries, (_, width) = point.jacobian
    effects = grouping.by_group(sums_at(columns, np.abs(entries), width))
    used = grouping.by_group(np.bincount(columns, minlength=width).astype(float)) > 0
    return bool((coefficients & used & (effects < FEASIBLE)).any())


def _horizon(point: Linearisation) -> System | None:
    """Return the mesh of a nonlinear initial-value problem, which is best solved step by step."""
    view = point.view
    meshes = (s for s in view.systems if not (s.periodic or s.start.lacking))
    return next(meshes, None) if view.objective is None and point.grouping.curved.any() else None


def _is_cycle_on_mesh(point: Linearisation) -> bool:
    """Whether it has only such equations. They can keep a solver in its restoration phase."""
    view = point.view
    return view.objective is None and any(s.periodic and s.on_mesh for s in view.systems)


def _simulated(start: Linearisation) -> Linearisation | None:
    """Load a point near `start` that meets the equalities, if Newton's method leads to one."""
    point = start
    if (system := _horizon(start)) is not None:
        if relative_residuals(start, start.x)[start.problem.equality].max(initial=0.0) > NEAR:
            with suppress(SolveError):
                list(March(system))
                return start.again()
        return None
    with suppress(Undecided):
        for _ in range(_MOST_STEPS if start.grouping.curved.any() else 0):
            problem = point.problem
            if relative_residuals(point, point.x)[problem.equality].max(initial=0.0) <= NEAR:
                return None if point is start else point
            step = newton_step(point, Projection(point, 1.0 * (np.maximum(*point.gaps) > 0)))
            x = np.clip(point.x - point.units * step[: point.x.size], problem.lower, problem.upper)
            if not np.isfinite(x).all():
                break
            set_free_values(problem.variables, x)
            point = point.again()
    return None
