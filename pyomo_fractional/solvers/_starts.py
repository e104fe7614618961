"""Starting points that meet a model's equalities."""

from contextlib import suppress

import numpy as np
from pyomo.core.base import VarData

from ..model._dynamic_model import DynamicModel
from ..model._linearisation import NEAR, Linearisation
from ..model._projection import Projection, Undecided, newton_step
from ..model._roles import inputs
from ..model._system import System
from ..pyomo_support._values import set_free_values
from .interfaces._discovery import SolveError
from .marching._marching import March, SolveStep, final_values_freed, give_values, held

_MOST_STEPS = 8


def horizon(view: DynamicModel) -> System | None:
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
            list(March(DynamicModel(system.block).one_system(system.time), solve_step))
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
    return point.residuals[point.problem.equality].max(initial=0.0) <= NEAR
