"""What the checks share: facts about one point, each found once and only if asked for."""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..components.sets._trajectories import Trajectory, values
from ..model._linearisation import FEASIBLE, Linearisation
from ..model._projection import Undecided
from ..model._symmetry import symmetry
from ..model._system import System
from ..model._tolerance import TOL, Tolerance, tolerance_of
from ..numerics._arrays import Floats
from ..numerics._grid import Spectrum
from ..pyomo_support._values import rescalings, values_or_zero
from ._stationarity import STATIONARY, Stationarity, stationarity
from ._violations import Violation, violations
from .resolution._estimate import ErrorEstimate


class Verification:
    """`tol` is the relative error to allow, in place of the last solve's `rtol` or the default.

    Errors at the nodes up to `leeway` are no fault, where that is more than usual.

    Attributes
    ----------
    undecided
        Each property that a check could not decide, with the reason.
    """

    def __init__(self, point: Linearisation, tol: float | None = None, leeway: float = 0.0) -> None:
        self.point, self.dynamic, self.leeway, self._tol = point, point.dynamic, leeway, tol
        self.undecided: dict[str, str] = {}
        self.estimate = cache(lambda system: ErrorEstimate(point, system, self.conditions))
        self.symmetry = cache(lambda system: symmetry(self.dynamic.equations(system)))

    @property
    def tolerance(self) -> Tolerance | None:
        """That of the last solve, unless a `tol` takes its place."""
        return tolerance_of(self.dynamic.block) if self._tol is None else None

    @property
    def limit(self) -> float:
        """The estimated error above which the solution is unresolved."""
        return self._tol or (TOL if self.tolerance is None else self.tolerance.rtol)

    @property
    def tol(self) -> float:
        """The relative size from which a limit counts as broken between the nodes."""
        return self._tol or max(TOL, 0.0 if self.tolerance is None else 10 * self.tolerance.rtol)

    @property
    def error(self) -> float:
        """The estimate for the whole answer. A point that is no solution has none."""
        if self.broken or self.suboptimal:
            return math.nan
        estimates = list(map(self.estimate, self.dynamic.systems))
        errors = [estimate.error for estimate in estimates]
        errors += [part.error for estimate in estimates for part in estimate.drifting]
        return max(errors, default=0.0)

    @cached_property
    def violations(self) -> list[Violation]:
        """The worst first, down to well below a fault."""
        return violations(self.point, FEASIBLE / 100)

    @cached_property
    def broken(self) -> list[Violation]:
        return [v for v in self.violations if v.relative > max(FEASIBLE, self.leeway) or v.discrete]

    @cached_property
    def conditions(self) -> Stationarity | None:
        """The first-order conditions, if there is an objective and they can be checked."""
        if not self.point.scales.objective or self.dynamic.not_algebra:
            return None
        return self.attempt("optimality", stationarity, self.point)

    @property
    def optimality_error(self) -> float:
        if not self.point.scales.objective:
            return 0.0
        return math.nan if self.conditions is None else self.conditions.error

    @property
    def suboptimal(self) -> bool:
        return self.optimality_error > max(STATIONARY, self.leeway)

    @cached_property
    def spectra(self) -> dict[System, dict[Trajectory, Spectrum]]:
        """The spectrum of each unknown, and of each rate inside a derivative of higher order."""
        return {system: dict(self._spectra(system)) for system in self.dynamic.systems}

    def constant_cycles(self) -> Iterator[tuple[System, list[str]]]:
        """Yield each cycle whose unknowns are all constant, with their names."""
        for system in self.dynamic.cycles:
            spectra = self.spectra[system]
            constant = spectra and all(spectrum.constant for spectrum in spectra.values())
            if constant and system.definitions and not any(map(system.gain, system.drifts)):
                yield system, [trajectory.name for trajectory in spectra]

    def attempt(self, what: str, check: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result of a check, or None if it is undecided."""
        try:
            return check(*arguments)
        except Undecided as reason:
            self.undecided[what] = str(reason)
            return None

    def shift(self, point: Linearisation, only: System | None = None) -> Floats | None:
        """Return the scaled direction of a shift in time, if that changes nothing else."""
        for system in self.dynamic.cycles if only is None else [only]:
            moving = [t for t, spectrum in self.spectra[system].items() if not spectrum.constant]
            moving += [t for t in system.drifts if t not in moving and system.gain(t)]
            if not moving or self.symmetry(system).varying or self.symmetry(system).anchors:
                continue
            direction = np.zeros(point.counts.size)
            for trajectory in moving:
                numbers = system.grid.filled(values(trajectory))
                rates = system.grid.slopes(np.nan_to_num(numbers), system.gain(trajectory))
                for member, rate in zip(trajectory.present, [*rates, rates[0]], strict=False):
                    if (column := point.program.column_of.get(id(member))) is not None:
                        direction[column] = rate / point.units[column]
            if direction.any():
                return direction / np.linalg.norm(direction)
        return None

    def moved_by(self, direction: Floats) -> list[str]:
        """Name the variables that a direction moves: the inputs if any, else the states."""
        grouping, systems = self.point.grouping, self.dynamic.systems
        shares = grouping.group_sums(direction[: self.point.x.size] ** 2)
        order = np.argsort(-shares, kind="stable")
        moved = [grouping.subjects[g] for g in order if shares[g] >= 1e-6 * shares.max()]
        for role in ([s.rates for s in systems], [s.states for s in systems]):
            known = {id(trajectory) for trajectories in role for trajectory in trajectories}
            moved = [subject for subject in moved if id(subject) not in known] or moved
        return [subject.name for subject in moved]

    def _spectra(self, system: System) -> Iterator[tuple[Trajectory, Spectrum]]:
        inner = set() if system.discretization.continuous_inputs else system.states & system.rates
        for t in system.unknowns + [t for t in system.used if t in inner]:
            factors = rescalings(t.members)
            numbers = values_or_zero(t.members) * factors[0] / factors
            noise = self.point.noise_of(t.members)
            yield t, system.grid.spectrum(numbers, system.gain(t), noise, t in system.states)
