"""Where a state drifts, do the equations and the integrands still repeat after a period?"""

from collections.abc import Iterator

import numpy as np
from pyomo.core.base import ExpressionData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Constraint

from ...components._mean import PeriodicMean, summands
from ...components.sets._trajectories import find_trajectories
from ...model._linearisation import Linearisation
from ...model._reading import Reader
from ...model._system import System
from ...numerics.fourier._grid import highest
from ...pyomo_support._evaluation import evaluated, excess
from ...pyomo_support._hierarchy import is_enforced
from ...pyomo_support._values import present_value
from .._finding import Finding, finding
from .._verification import Verification


def check_repetition(verification: Verification) -> Iterator[Finding]:
    point, tol = verification.point, verification.tol
    for system in (system for system in verification.dynamic.cycles if system.drifts):
        if names := list(_changed_equations(point, system, tol)):
            text = (
                "the equation does not hold once the states have drifted for a period, so the next "
                "period is not like this one. It must repeat, as sin(angle) does after a turn. If "
                "another variable in it drifts too, name that in drifting=."
            )
            yield finding("unresolved", "drifting equation", names, text)
        sums = [] if system.grid.holds_ramps else system.sums
        if names := [m.name for m in sums if _drifts(system, m) and _is_off(system, m, tol)]:
            text = (
                "the integrand drifts, so its sum over the nodes is only a rough one. Use "
                "something periodic, such as the state less its ramp."
            )
            yield finding("unresolved", "drifting integrand", names, text)


def _changed_equations(point: Linearisation, system: System, tol: float) -> Iterator[str]:
    """Name the equations that fail at the end, or the start, where they were dropped."""
    for equation in find_trajectories(system.block, system.time, Constraint):
        kept, redundant = system.discretization.ends(equation.members[0], equation.last)
        if redundant is None or not (is_enforced(kept) and kept.equality and _drifts(system, kept)):
            continue
        if excess(redundant, present_value).max() > tol * point.size_of(kept):
            yield equation.name


def _drifts(system: System, component: ComponentData) -> bool:
    return any(trajectory in system.drifts for trajectory, _ in system.touched(component))


def _is_off(system: System, total: ExpressionData, tol: float) -> bool:
    if isinstance(total.parent_component(), PeriodicMean):  # It lacks half a step of any ramp.
        terms = summands(total)
        gain = Reader(system).gain(terms)
        return bool(abs(gain) > system.nodes * tol * np.ptp(evaluated(terms)) > 0)
    # An Integral's trapezoids, one for each interval, are exact for a ramp but not for a curve.
    areas = evaluated(list(total.expr.args))
    if areas.size != system.nodes:
        return False  # Pyomo has merged them, so the integrand is linear.
    tail, ramp = (
        np.fft.rfft(terms)[highest(areas.size)] for terms in (areas, np.arange(areas.size))
    )
    rest = tail - ramp * (tail @ ramp.conj()).real / (ramp @ ramp.conj()).real
    return bool(
        np.abs(rest).max() > tol * np.abs(areas - areas.mean()).sum() + 1e-12 * abs(areas).sum()
    )
