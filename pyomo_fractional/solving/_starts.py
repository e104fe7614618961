"""Starting points that meet a model's equalities."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from pyomo.core.base.var import VarData

from ..analysis._feasibility import relative_residuals
from ..analysis._linearisation import NEAR, Linearisation
from ..analysis._projection import Projection, Undecided, newton_step
from ..analysis._structure import inputs
from ..analysis._system import System
from ..analysis._view import ModelView
from ..components._evaluation import set_free_values
from ._marching import March, SolveStep, final_values_freed, give_values, held
from ._solvers import SolveError

_MOST_STEPS = 8


def horizon(view: ModelView) -> System | None:
    """Return the mesh along which a model can be simulated. Any other may be space."""
    meshes = [system for system in view.systems if not system.periodic]
    return min(meshes, key=lambda system: bool(system.start.lacking), default=None)


def simulated(start: Linearisation, solve_step: SolveStep) -> Linearisation | None:
    """Load a point that meets the equalities, unless `start` does or none is found."""
    if _meets_equalities(start):
        return None
    if (system := horizon(start.view)) is not None:
        return _by_marching(start, system, solve_step)
    return _by_newton(start) if start.grouping.curved.any() else None


def _by_marching(
    start: Linearisation, system: System, solve_step: SolveStep
) -> Linearisation | None:
    """Hold whatever the equations leave to choose, and simulate."""
    chosen: list[VarData] = [t.members[0] for t in system.start.lacking]
    if start.problem.equality.sum() < start.x.size:
        free = [t for t in inputs(start.grouping, system) if t not in system.rates]
        chosen += [member for trajectory in free for member in trajectory.members]
    if system.objective is not None or system.final_values() or system.conditions()[1]:
        chosen += [own for own in start.grouping.subjects if isinstance(own, VarData)]
    give_values(chosen)
    with suppress(SolveError):
        with held(chosen), final_values_freed(system):
            # What `system` has cached must not know of the variables that are held.
            list(March(ModelView(system.block).one_system(system.time), solve_step))
        return start.again()
    return None


def _by_newton(point: Linearisation) -> Linearisation | None:
    with suppress(Undecided):
        for _ in range(_MOST_STEPS):
            problem = point.problem
            step = newton_step(point, Projection(point, 1.0 * (np.maximum(*point.gaps) > 0)))
            x = np.clip(point.x - point.units * step[: point.x.size], problem.lower, problem.upper)
            if not np.isfinite(x).all():
                break
            set_free_values(problem.variables, x)
            if _meets_equalities(point := point.again()):
                return point
    return None


def _meets_equalities(point: Linearisation) -> bool:
    return relative_residuals(point, point.x)[point.problem.equality].max(initial=0.0) <= NEAR
