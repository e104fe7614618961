"""Where a state drifts, do the equations and the integrands still repeat after a period?"""

from collections.abc import Iterator

import numpy as np
from pyomo.core.base import ExpressionData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Constraint

from ...components._mean import PeriodicMean, integrand
from ...components.sets._trajectories import find_trajectories
from ...model._gain import Gains
from ...model._linearisation import Linearisation
from ...model._system import System
from ...numerics._grid import highest
from ...pyomo_support._evaluation import evaluated, excess
from ...pyomo_support._hierarchy import is_enforced
from ...pyomo_support._messages import listing
from ...pyomo_support._values import present_value
from .._finding import Finding


def repetition(point: Linearisation, system: System, tol: float) -> Iterator[Finding]:
    if not system.drifts:
        return
    if names := list(_changed_equations(point, system, tol)):
        yield Finding(
            "unresolved",
            f"{listing(names)}: the equation does not hold once the states have drifted for a "
            "period, so the next period is not like this one. It must repeat, as sin(angle) does "
            "after a turn. If another variable in it drifts too, name that in drifting=.",
        )
    sums = [] if system.on_mesh else system.sums  # A mesh's weights suit a ramp too.
    if names := [m.name for m in sums if _drifts(system, m) and _is_off(system, m, tol)]:
        yield Finding(
            "unresolved",
            f"{listing(names)}: the integrand drifts, so its sum over the nodes is only a rough "
            "one. Use something periodic, such as the state less its ramp.",
        )


def _changed_equations(point: Linearisation, system: System, tol: float) -> Iterator[str]:
    """Name the equations that fail at the end, or the start, where they were dropped."""
    for family in find_trajectories(system.block, system.time, Constraint):
        kept, spare = (family.members[0], family.last)[:: -1 if system.on_mesh else 1]
        if spare is None or not (is_enforced(kept) and kept.equality and _drifts(system, kept)):
            continue
        if excess(spare, present_value).max() > tol * point.size_of(kept):
            yield family.name


def _drifts(system: System, component: ComponentData) -> bool:
    return any(trajectory in system.drifts for trajectory, _ in system.touched(component))


def _is_off(system: System, total: ExpressionData, tol: float) -> bool:
    if isinstance(total.parent_component(), PeriodicMean):  # It lacks half a step of any ramp.
        terms = integrand(total)
        gain = Gains(system.block.model(), system.time).of(terms)
        return bool(abs(gain) > system.nodes * tol * np.ptp(evaluated(terms)) > 0)
    # An Integral's trapezoids, one for each interval, are exact for a ramp but not for a curve.
    areas = evaluated(list(total.expr.args))
    if areas.size != system.nodes:
        return False  # Pyomo has merged them, so the integrand is linear.
    tail, ramp = (np.fft.rfft(own)[highest(areas.size)] for own in (areas, np.arange(areas.size)))
    rest = tail - ramp * (tail @ ramp.conj()).real / (ramp @ ramp.conj()).real
    return bool(
        np.abs(rest).max() > tol * np.abs(areas - areas.mean()).sum() + 1e-12 * abs(areas).sum()
    )
