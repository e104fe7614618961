"""The error of an equation or an integrand that does not repeat once the states have drifted."""

from collections.abc import Iterator

import numpy as np
from pyomo.core.base import ExpressionData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Constraint

from ...components._mean import PeriodicMean, summands
from ...components.sets._trajectories import find_trajectories
from ...model._linearisation import FEASIBLE, Linearisation
from ...model._reading import Reader
from ...model._system import System
from ...numerics.fourier._grid import highest
from ...pyomo_support._evaluation import evaluated, excess
from ...pyomo_support._hierarchy import is_enforced
from ...pyomo_support._values import present_value
from ._parts import Cause, Part

_ROUNDING = 1e-12  # of a sum


def drift_errors(point: Linearisation, system: System) -> list[Part]:
    """Return the errors that are more than a solver leaves."""
    if not (system.periodic and system.drifts):
        return []
    parts = list(_changed_equations(point, system))
    for total in [] if system.grid.holds_ramps else system.sums:
        if _drifts(system, total):
            error = _error_of_sum(system, total)
            parts.append(Part(total.name, error, cause=Cause.DRIFTING_INTEGRAND))
    return [part._replace(error=min(part.error, 1.0)) for part in parts if part.error > FEASIBLE]


def _changed_equations(point: Linearisation, system: System) -> Iterator[Part]:
    """Yield each equation's residual at the end, or the start, where it was dropped."""
    for equation in find_trajectories(system.block, system.time, Constraint):
        kept, redundant = system.discretization.ends(equation.members[0], equation.last)
        if redundant is None or not (is_enforced(kept) and kept.equality and _drifts(system, kept)):
            continue
        error = float(excess(redundant, present_value).max()) / point.size_of(kept)
        yield Part(equation.name, error, cause=Cause.DRIFTING_EQUATION)


def _drifts(system: System, component: ComponentData) -> bool:
    return any(trajectory in system.drifts for trajectory, _ in system.touched(component))


def _error_of_sum(system: System, total: ExpressionData) -> float:
    """Return the error of a sum over Fourier nodes, relative to its integrand's variation."""
    if isinstance(total.parent_component(), PeriodicMean):  # It lacks half a step of any ramp.
        terms = summands(total)
        variation = float(np.ptp(evaluated(terms)))
        return abs(Reader(system).gain(terms)) / system.nodes / variation if variation else 0.0
    # An Integral's trapezoids, one for each interval, are exact for a ramp but not for a curve.
    areas = evaluated(list(total.expr.args))
    if areas.size != system.nodes:
        return 0.0  # Pyomo has merged them, so the integrand is linear.
    tail, ramp = (
        np.fft.rfft(terms)[highest(areas.size)] for terms in (areas, np.arange(areas.size))
    )
    rest = np.abs(tail - ramp * (tail @ ramp.conj()).real / (ramp @ ramp.conj()).real).max()
    if rest <= _ROUNDING * np.abs(areas).sum():
        return 0.0
    return float(rest / np.abs(areas - areas.mean()).sum())
