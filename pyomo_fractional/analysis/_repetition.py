"""Where a state drifts, do the equations and the integrands still repeat after a period?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.expression import ExpressionData
from pyomo.environ import Constraint

from ..components._evaluation import excess, present_value
from ..components._mean import PeriodicMean, integrand
from ..components._trajectories import find_trajectories, is_enforced
from ..formulations._messages import listing
from ._finding import Finding
from ._gain import Gains
from ._linearisation import Linearisation
from ._spectrum import highest
from ._system import System, evaluated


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
