"""Starting points that meet a model's equalities."""

import math
from contextlib import suppress

import numpy as np
from pyomo.util.subsystems import TemporarySubsystemManager

from ..model._horizon import Horizon
from ..model._linearisation import NEAR, Linearisation
from ..model._projection import Projection, Undecided, newton_step
from ..numerics._arrays import Floats
from ..numerics._newton import Iterate, newton
from ..pyomo_support._values import give_values, set_free_values
from .interfaces._discovery import SolveError
from .marching._fallback import SolveStep
from .marching._marching import March, final_values_freed, held_for_a_start

_MOST_STEPS = 8


def simulated(
    start: Linearisation, solve_step: SolveStep, near: float = NEAR
) -> Linearisation | None:
    """Load a point that meets the equalities, unless `start` is that `near` or none is found."""
    if _error(start) <= near:
        return None
    if (system := start.dynamic.horizon()) is not None:
        return _by_marching(start, system, solve_step)
    return _by_newton(start) if start.grouping.nonlinear.any() else None


def _by_marching(
    start: Linearisation, system: Horizon, solve_step: SolveStep
) -> Linearisation | None:
    """Hold whatever the equations leave to choose, and simulate."""
    chosen = held_for_a_start(start, system)
    give_values(chosen)
    start.roles(system)  # The equations are read only once, and must not take those for data.
    with suppress(SolveError):
        with TemporarySubsystemManager(to_fix=chosen), final_values_freed(system):
            list(March(start.dynamic, system, solve_step, warm=_error(start) <= NEAR))
        return start.again()
    return None


def _by_newton(point: Linearisation) -> Linearisation | None:
    def linearised(x: Floats) -> Iterate:
        nonlocal point
        if not np.isfinite(x).all():
            return math.inf, lambda: None
        if x is not point.x:
            set_free_values(point.program.variables, x)
            point = point.again()

        def step() -> Floats:
            tangent = Projection(point, 1.0 * (np.maximum(*point.gaps) > 0))
            return x - point.x + point.units * newton_step(point, tangent)[: x.size]

        return _error(point), step

    bounds = point.program.lower, point.program.upper
    with suppress(Undecided):
        if newton(linearised, point.x, NEAR, steps=_MOST_STEPS, bounds=bounds)[1]:
            return point
    return None


def _error(point: Linearisation) -> float:
    return float(point.residuals[point.program.equality].max(initial=0.0))
