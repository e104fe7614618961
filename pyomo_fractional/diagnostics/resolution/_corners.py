"""Which limits a solution reaches, and which of its controls therefore turn a corner or jump."""

import math

import numpy as np

from ...components.sets._trajectories import Trajectory, values
from ...model._linearisation import Linearisation
from ...model._sampling import Sampler
from ...model._system import System
from .._verification import Verification
from ._residuals import Residual, bound_residuals, equation_residual

# Beside a corner or a jump of a control, the states' errors fall only algebraically. They are
# allowed to be this much larger.
_AT_A_CORNER, _AT_A_JUMP = 10, 50


class Corners:
    """What no polynomial or harmonic can follow, and is no fault.

    Attributes
    ----------
    sizes
        What each residual that exists between the nodes is compared with.
    active
        The limits that are active at some node, on something that oscillates.
    controls
        The model's controls, if any may have a corner.
    cornered
        The trajectories that may.
    allowed
        The tolerance for the others.
    """

    def __init__(self, verification: Verification, system: System) -> None:
        point, spectra = verification.point, verification.spectra[system]
        self._point, self._system = point, system
        measured = _between(point, verification.samplers[system])
        self.sizes = {r: self._size(r) for r in measured if r.between is not None}
        self.active = [r for r in self.sizes if not r.equality and self._is_active(r)]
        discrete = {t for t in spectra if not t.members[0].is_continuous()}
        stepped = {t for t in spectra if spectra[t].stepped}
        limited = self.active or discrete
        self.controls = point.roles(system).controls if limited or stepped else set()
        self.cornered = self.controls | discrete if limited else self.controls & stepped
        self.moving = [t for t in self.cornered if t in spectra and not spectra[t].constant]
        self.jumps = any(t in stepped or self._jumps(t) for t in self.moving)
        factor = _AT_A_JUMP if self.jumps else _AT_A_CORNER if self.active else 1
        self.allowed = verification.tol * factor

    def _size(self, residual: Residual) -> float:
        point = self._point
        if residual.members[0].is_variable_type():  # For bounds, it is the whole range.
            return 2 * point.magnitude_of(residual.members, math.inf)
        return point.size_of(residual.members[0])

    def _is_active(self, limit: Residual) -> bool:
        point, weights = self._point, self._system.grid.error_weights
        noises = (point.noise_of(t.members) for t in limit.trajectories)
        # A state that starts from its bound is still near it on the smallest elements.
        active = (limit.at_nodes > -1e-4 * self.sizes[limit]) & (weights > 0.01)
        return bool(active.any()) and min(noises, default=math.inf) < math.inf

    def _jumps(self, trajectory: Trajectory) -> bool:
        """Whether it crosses its range, or steps between two levels, within two intervals."""
        numbers = values(trajectory)[self._system.weighted]
        if not self._system.periodic:
            numbers = np.append(numbers, numbers[::-1])
        across, single = (np.abs(numbers - np.roll(numbers, gap)) for gap in (2, 1))
        beside, size = np.roll(single, 2) + np.roll(single, -1), np.ptp(numbers)
        return bool(((across > 0.9 * size) | (across > np.maximum(size / 10, 5 * beside))).any())


def _between(point: Linearisation, sampler: Sampler) -> list[Residual]:
    """Return the residuals between the nodes, except where the spectra say as much."""
    system, row_of = sampler.system, point.program.row_of
    plain = point.grouping.constant_coefficients(point.entries)[point.grouping.row_group]
    equations = [
        equation
        for equation in filter(system.holds_throughout, system.constraints)
        if not plain[row_of.get(id(equation.members[-1]), 0)]
        and (system.discretization.continuous_inputs or not equation.members[-1].equality)
    ]
    return [equation_residual(sampler, e) for e in equations] + bound_residuals(sampler)
