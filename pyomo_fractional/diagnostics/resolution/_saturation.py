"""Which limits a solution reaches, and which it breaks between the nodes."""

import math
from collections.abc import Iterator

from ...model._linearisation import FEASIBLE, Linearisation
from ...model._system import System
from .._finding import Finding, finding
from ._limits import Limit, bounds, inequalities
from ._missed_pulses import briefly_broken
from ._switches import Switches

_ACTIVE = 1e-4  # of a limit's size: an interior-point solver leaves a slack of up to this
# A state that starts from its bound is still near it on elements of less than this error weight.
_LEAST_WEIGHT = 0.01


class Saturation:
    """The limits along one set, of which one is broken by more than `tol` of its size.

    Attributes
    ----------
    reached
        Those that are active at some node, on something that varies.
    broken
        The violation of each that fails between the nodes, by its name. A control that reaches its
        limit turns a corner there, which any interpolant overshoots, so that is no violation.
    """

    def __init__(self, point: Linearisation, system: System, tol: float) -> None:
        self._point, self._system, self._tol = point, system, tol
        equations = point.dynamic.equations(system)
        limits = [*inequalities(equations), *bounds(system)]
        self._sizes = {limit: self._size(limit) for limit in limits}
        self.reached = list(filter(self._is_reached, limits))
        controls = point.roles(system).controls if self.reached else set()
        self._on_controls = [
            limit
            for limit in self.reached
            if any(t in controls or not t.members[0].is_continuous() for t in limit.trajectories)
        ]
        self.broken = briefly_broken(point, equations, tol)
        for limit in limits:
            if limit.overshoot > tol * self._sizes[limit] and limit not in self._on_controls:
                self.broken[limit.name] = max(limit.overshoot, self.broken.get(limit.name, 0.0))

    def infeasible(self) -> Finding:
        """Report the limits that are `broken`."""
        discretization = self._system.discretization
        error, more = max(self.broken.values()), discretization.finer(None, "")
        text = f"violated between the nodes, by up to {error:.1e}. {more} Or leave a margin."
        unit = discretization.unit
        return finding("infeasible", "between nodes", self.broken, text, error=error, unit=unit)

    def remarks(self, switches: Switches, with_advice: bool) -> Iterator[Finding]:
        """Remark on the limits that are reached and overshot, or at which a control switches."""
        discretization = self._system.discretization
        smooth = discretization.continuous_inputs
        advice, data = switches.advice()
        # Steps that lie at a mesh's breaks leave nothing to remark on.
        slight = self._tol if switches.controls_step and not (smooth or advice) else FEASIBLE
        limits = [
            limit
            for limit in self.reached
            if limit.name not in self.broken and limit.overshoot > slight * self._sizes[limit]
        ]
        if with_advice and switches.optimal:
            limits = limits or self._on_controls
        if not limits:
            return
        error = max(limit.overshoot for limit in limits)
        clipping = ", so clip a control before applying it" if smooth else ""
        text = (
            "reached for part of the time, which is no fault. The interpolant overshoots by up to "
            f"{error:.1e} between the nodes{clipping}. The cost converges slowly; check it with "
            f"refine. {advice if with_advice else ''}"
        )
        data = (data if with_advice else {}) | {"error": error, "unit": discretization.unit}
        yield finding(
            "saturated", "corner", (limit.name for limit in limits), text.rstrip(), **data
        )

    def _size(self, limit: Limit) -> float:
        if limit.members[0].is_variable_type():  # For bounds, it is the whole range.
            return 2 * self._point.magnitude_of(limit.members, math.inf)
        return self._point.size_of(limit.members[0])

    def _is_reached(self, limit: Limit) -> bool:
        counts = self._system.grid.error_weights > _LEAST_WEIGHT
        is_active = (limit.at_nodes > -_ACTIVE * self._sizes[limit]) & counts
        noises = (self._point.noise_of(t.members) for t in limit.trajectories)
        return bool(is_active.any()) and min(noises, default=math.inf) < math.inf
