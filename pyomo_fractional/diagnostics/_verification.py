"""Run the checks in order. A finding that explains another hides it."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.component import ActiveComponent
from pyomo.environ import Block, Component, Constraint, Objective, SOSConstraint, Suffix

from ..components.sets._trajectories import Trajectory
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import FEASIBLE, NEAR, Linearisation
from ..model._projection import Undecided
from ..model._roles import controls
from ..model._sampling import Sampler
from ..model._symmetry import Symmetry, symmetry
from ..model._system import System, values
from ..numerics._arrays import Floats
from ..pyomo_support._messages import listing
from ._finding import Finding, merged
from ._stationarity import STATIONARY, Stationarity, stationarity
from .checks._deleted import switched_off
from .checks._feasibility import Violation, describe_violations, violations
from .checks._repetition import repetition
from .checks._saddle import descent
from .checks._slopes import free_slopes
from .checks._uniqueness import Isolation, isolation
from .resolution._residuals import Residual, bound_residuals, equation_residual
from .resolution._resolution import resolution
from .resolution._spectrum import Spectrum, spectra

_ALGEBRA = (Block, Constraint, Objective, Suffix, SOSConstraint)


class Verification:
    """The checks of one point, each made once and only if asked for.

    Errors up to `leeway` are no fault, where that is more than usual.
    """

    def __init__(self, point: Linearisation, tol: float = 1e-3, leeway: float = 0.0) -> None:
        self.point, self.view, self.tol, self.leeway = point, point.view, tol, leeway
        self.foreign = foreign_components(self.view)
        self._undecided: list[str] = []
        self._symmetries: dict[System, Symmetry] = {}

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
        if not self.point.scales.objective or self.foreign:
            return None
        return self._attempt("optimality", stationarity, self.point)

    @property
    def optimality_error(self) -> float:
        if not self.point.scales.objective:
            return 0.0
        return math.nan if self.conditions is None else self.conditions.error

    @property
    def suboptimal(self) -> bool:
        return self.optimality_error > max(STATIONARY, self.leeway)

    @cached_property
    def samplers(self) -> dict[System, Sampler]:
        return {system: Sampler(system) for system in self.view.systems}

    @cached_property
    def spectra(self) -> dict[System, dict[Trajectory, Spectrum]]:
        return {system: spectra(self.point, system) for system in self.view.systems}

    def findings(self) -> list[Finding]:
        found = self._first(
            self._infeasible,
            self._unstarted,
            self._free_slopes,
            self._sawtooth,
            self._collapsed,
            self._suboptimal,
        )
        if not found:
            found = self._first(self._steady, self._saddle, self._underdetermined)
            if not any(finding.kind == "underdetermined" for finding in found):
                found += merged(self._phase())
                found += merged(
                    f for s in self.samplers for f in repetition(self.point, s, self.tol)
                )
                for on_mesh in (False, True):  # The remedies differ.
                    found += merged(self._resolution(on_mesh))
            found += self._unchecked()
        return list(dict.fromkeys(found + merged(self._quadrature())))

    def _first(self, *checks: Callable[[], Iterator[Finding]]) -> list[Finding]:
        return next(filter(None, (merged(check()) for check in checks)), [])

    def _attempt(self, what: str, check: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return check(*arguments)
        except Undecided as reason:
            self._undecided.append(f"The solution's {what} was not checked: {reason}.")
            return None

    def _between(self, sampler: Sampler) -> list[Residual]:
        """Return the residuals between the nodes, except where the spectra say as much."""
        grouping, row_of = self.point.grouping, self.point.problem.row_of
        plain = grouping.constant_coefficients(self.point.entries)[grouping.family]
        system = sampler.system
        equations = [
            e
            for e in filter(system.holds_throughout, system.equations)
            if not plain[row_of.get(id(e.members[-1]), 0)]
            and not (system.on_mesh and e.members[-1].equality)
        ]
        return [equation_residual(sampler, e) for e in equations] + bound_residuals(sampler)

    def _resolution(self, on_mesh: bool) -> Iterator[Finding]:
        for system, sampler in self.samplers.items():
            if system.on_mesh == on_mesh:
                between, harmonics = self._between(sampler), self.spectra[system]
                yield from resolution(
                    self.point, sampler, harmonics, between, self.conditions, self.tol
                )

    def _quadrature(self) -> Iterator[Finding]:
        for derivative in self.view.definitions:
            if problem := derivative.operator.quadrature_problem(derivative.axis.nodes):
                yield Finding("quadrature", f"{derivative.name}: {problem}")

    def _infeasible(self) -> Iterator[Finding]:
        if self.broken:
            yield Finding(
                "infeasible",
                f"{describe_violations(self.broken)} Solve the model, and check that the solver "
                "converged.",
            )

    def _unstarted(self) -> Iterator[Finding]:
        for system in self.view.systems:
            if not system.periodic and system.start.lacking:
                controlled = bool(controls(self.point.grouping, system))
                if problem := system.start.missing(controlled):
                    yield Finding("underdetermined", problem)

    def _free_slopes(self) -> Iterator[Finding]:
        for rate, space in free_slopes(self.view):
            yield Finding(
                "underdetermined",
                f"{rate.name}: 'dae.collocation' lets the slope jump between the elements of "
                f"'{space.name}', so a second derivative does not fix the solution. Use one "
                "element with more points, or finite differences, or skip the equation at each "
                "inner edge and make the slope continuous there.",
            )

    def _sawtooth(self) -> Iterator[Finding]:
        for system, harmonics in self.spectra.items():
            names = [t.name for t, spectrum in harmonics.items() if spectrum.sawtooth]
            if names and system.definitions:
                yield Finding(
                    "nyquist",
                    f"{listing(names)}: the solution is a sawtooth that exists only on this even "
                    f"grid. Solve again with an odd number of nodes, such as {system.nodes + 1}.",
                )

    def _suboptimal(self) -> Iterator[Finding]:
        if self.suboptimal and self.conditions is not None:
            yield Finding(
                "suboptimal",
                f"{self.view.objective.name}: the point is feasible, but a small change in "
                f"{self._movers(self.conditions.errors)} improves it. The optimality error is "
                f"{self.conditions.error:.1e}. Solve the model, or tighten the solver's tolerance.",
            )

    def _constant(self) -> Iterator[tuple[System, str]]:
        """Yield each system whose unknowns are all constant, with their names."""
        for system, harmonics in self.spectra.items():
            if not system.periodic or any(map(system.gain, system.drifts)):
                continue
            if system.definitions and harmonics and all(s.constant for s in harmonics.values()):
                yield system, listing(trajectory.name for trajectory in harmonics)

    def _collapsed(self) -> Iterator[Finding]:
        for system, names in self._constant():
            if system.free_period:
                yield Finding(
                    "steady",
                    f"{names}: the cycle has collapsed to a constant, so the free period means "
                    "nothing. Start from an oscillation, bound its amplitude away from zero, or "
                    "use multistart.",
                )

    def _steady(self) -> Iterator[Finding]:
        # A linear program's cycle is no better than its own mean.
        nonlinear = self.point.grouping.curved.any() or self.view.integers or self.view.special_sets
        for system, names in self._constant() if nonlinear else ():
            if self.point.scales.objective and not self._symmetry(system).varying:
                yield Finding(
                    "steady",
                    f"{names}: the solution is constant. On a time-invariant model a solver can "
                    "stop at the steady state although a cycle is better. Check with pi_test or "
                    "multistart.",
                )

    def _saddle(self) -> Iterator[Finding]:
        if self.conditions is None:
            return
        direction = self._attempt("curvature", descent, self.point, self.conditions, self._shift)
        if direction is not None:
            yield Finding(
                "saddle",
                f"{self.view.objective.name}: the point is stationary, but no optimum: a change in "
                f"{self._movers(direction)} improves it. Start from other values, or use "
                "multistart.",
            )

    def _underdetermined(self) -> Iterator[Finding]:
        if self.point.scales.objective or self.foreign:
            return
        found = self._attempt("uniqueness", isolation, self.point, self._shift) or Isolation()
        direction, distance = (
            found.direction,
            0.0 if found.step is None else np.linalg.norm(found.step),
        )
        if found.step is not None and distance > max(NEAR, 1e3 * self.leeway):
            yield Finding(
                "infeasible",
                f"{self._movers(found.step)}: the equations nearly hold, but so weakly that their "
                f"solution is still {distance:.1e} of the scale away. Solve the model, or "
                "tighten the solver's tolerance.",
            )
        if direction is not None:
            problem = self.point.problem
            spare = problem.shape[1] - problem.integer.sum() - problem.equality.sum()
            reason = f"{spare} more unknowns than equations" if spare > 0 else "dependent equations"
            yield Finding(
                "underdetermined",
                f"There is no objective that varies, and there are {reason}, so this is one "
                "solution among many. Fix the inputs or a level "
                f"(free now: {self._movers(direction)}), or add an objective.",
            )

    def _phase(self) -> Iterator[Finding]:
        for system in self.view.systems:
            if system.free_period and self._shift(self.point, system) is not None:
                yield Finding(
                    "phase",
                    f"{system.unknowns[0].name}: the period is free and nothing fixes the phase, "
                    "so every shift in time is a solution too. Add a phase condition, such as "
                    "fixing a state's first derivative to 0 at the first node.",
                )

    def _unchecked(self) -> Iterator[Finding]:
        what = "optimality" if self.view.objective is not None else "uniqueness"
        if self.foreign:
            yield Finding(
                "unchecked",
                f"{listing(c.name for c in self.foreign)}: not algebra, so neither they nor the "
                f"solution's {what} were checked. Transform the model first.",
            )
        if loose := switched_off(self.point):
            yield Finding(
                "unchecked",
                f"{listing(loose)}: in use, but its equalities are deactivated or outside this "
                "Block, so nothing holds it to the derivative of its state. Activate it, or fix "
                "its values.",
            )
        if rough := self.point.rough:
            owners = listing(found.owner.parent_component().name for found, _ in rough)
            held = listing(v.parent_component().name for _, variables in rough for v in variables)
            yield Finding(
                "unchecked",
                f"{owners}: an external function or a kink has no derivative to use here, so the "
                f"solution's {what} was not checked for changes in {held}.",
            )
        yield from (Finding("unchecked", message) for message in self._undecided)

    def _symmetry(self, system: System) -> Symmetry:
        if system not in self._symmetries:
            self._symmetries[system] = symmetry(self.point, system)
        return self._symmetries[system]

    def _shift(self, point: Linearisation, only: System | None = None) -> Floats | None:
        """Return the scaled direction of a shift in time, if that changes nothing else."""
        for system in self.view.systems if only is None else [only]:
            moving = [t for t, spectrum in self.spectra[system].items() if not spectrum.constant]
            moving += [t for t in system.drifts if t not in moving and system.gain(t)]
            if not (moving and system.periodic):
                continue
            if (found := self._symmetry(system)).varying or found.anchors:
                continue
            direction = np.zeros(point.counts.size)
            for trajectory in moving:
                numbers = system.grid.filled(values(trajectory))
                rates = system.grid.slopes(np.nan_to_num(numbers), system.gain(trajectory))
                for member, rate in zip(trajectory.present, [*rates, rates[0]], strict=False):
                    if (column := point.problem.column_of.get(id(member))) is not None:
                        direction[column] = rate / point.units[column]
            if direction.any():
                return direction / np.linalg.norm(direction)
        return None

    def _movers(self, direction: Floats) -> str:
        """Name the variables that a direction moves: the inputs if any, else the states."""
        grouping, systems = self.point.grouping, self.view.systems
        shares = grouping.group_sums(direction[: self.point.x.size] ** 2)
        order = np.argsort(-shares, kind="stable")
        moved = [grouping.subjects[g] for g in order if shares[g] >= 1e-6 * shares.max()]
        rates = {id(t) for system in systems for t in system.rates}
        states = {id(t) for system in systems for t in system.states}
        own = [subject for subject in moved if id(subject) not in rates] or moved
        return listing(s.name for s in [s for s in own if id(s) not in states] or own)


def foreign_components(view: DynamicModel) -> list[Component]:
    """Return what restricts the model without being algebra, such as a Disjunction."""
    active = (c for c in view.components(None) if isinstance(c, ActiveComponent))
    return [component for component in active if component.ctype not in _ALGEBRA]
