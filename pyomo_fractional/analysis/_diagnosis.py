"""Can this solution be trusted?"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

from pyomo.core.base.block import BlockData

from ..components._trajectories import Trajectory
from ..formulations._messages import listing
from ..spectral._checks import positive
from ._residuals import Residual, residuals
from ._spectrum import Spectrum, spectra
from ._structure import degrees_of_freedom
from ._symmetry import symmetry
from ._system import System
from ._view import ModelView

_FEASIBLE = 1e-6  # relative to the largest term of a constraint, or to 1
# Beside a corner, errors fall only algebraically, so they are allowed to be this much larger.
_CORNER_ALLOWANCE = 10


@dataclass(frozen=True)
class Finding:
    """One thing to know about a solution.

    Attributes
    ----------
    kind
        ``"infeasible"``, ``"nyquist"``, ``"unresolved"``, ``"steady"``, ``"phase"``,
        ``"underdetermined"``, ``"quadrature"``, or ``"saturated"``, which alone is not a fault.
    message
        The component, what was found, and what to do.
    """

    kind: str
    message: str


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Print it for a report.

    Attributes
    ----------
    feasibility_error
        The largest absolute violation at the nodes, with each derivative recomputed from its
        state: the paper's absolute discrete feasibility error.
    residual_between_nodes
        The largest absolute residual of a time-indexed equality between the nodes.
    violation_between_nodes
        The largest violation of a bound or a path inequality between the nodes.
    tails
        For each unknown trajectory, its highest harmonics relative to its largest.
    findings
        A list of `Finding`.
    """

    feasibility_error: float
    residual_between_nodes: float
    violation_between_nodes: float
    tails: dict[str, float]
    findings: list[Finding]

    @property
    def ok(self) -> bool:
        """Whether no finding is a fault."""
        return all(finding.kind == "saturated" for finding in self.findings)

    def __str__(self) -> str:
        worst = max(self.tails, key=self.tails.__getitem__, default=None)
        report = [
            "No fault found." if self.ok else "Check this solution.",
            f"  feasibility error at the nodes  {self.feasibility_error:.1e}",
            f"  residual between the nodes      {self.residual_between_nodes:.1e}",
            f"  violation between the nodes     {self.violation_between_nodes:.1e}",
        ]
        if worst is not None:
            report.append(f"  largest spectral tail           {self.tails[worst]:.1e} ({worst})")
        report += [
            textwrap.fill(
                f"[{f.kind}] {f.message}", 96, initial_indent="  ", subsequent_indent="    "
            )
            for f in self.findings
        ]
        return "\n".join(report)


def diagnose(model: BlockData, *, tol: float = 1e-3) -> Diagnosis:
    """Check the values now in a model, at the nodes and between them.

    Parameters
    ----------
    model
        A solved model. It is not changed.
    tol
        The relative size above which a spectral tail, or an error between the nodes, is reported.
    """
    tol = positive("diagnose: tol", tol)
    measured: list[Residual] = []
    tails: dict[str, float] = {}
    findings: list[Finding] = []
    systems = ModelView(model).required_systems()
    for system in systems:
        own, harmonics = residuals(system), spectra(system)
        measured += own
        tails.update({trajectory.name: spectrum.tail for trajectory, spectrum in harmonics.items()})
        findings += _infeasible(own)
        findings += misleading(system, harmonics)
        findings += _resolution(system, own, harmonics, tol)
        findings += _setup(system)
    findings += underdetermined(systems)
    return Diagnosis(
        max((r.error for r in measured), default=0.0),
        max((r.error_between for r in measured if r.equality), default=0.0),
        max((r.error_between for r in measured if not r.equality), default=0.0),
        tails,
        list(dict.fromkeys(findings)),
    )


def misleading(system: System, harmonics: dict[Trajectory, Spectrum]) -> Iterator[Finding]:
    """Yield the findings that are cheap enough to look for after every solve."""
    sawtooth = [trajectory.name for trajectory, spectrum in harmonics.items() if spectrum.sawtooth]
    if sawtooth and system.derivatives:
        yield Finding(
            "nyquist",
            f"{listing(sawtooth)}: the solution is a sawtooth that exists only on this even grid. "
            f"Solve again with an odd number of nodes, such as {system.nodes + 1}.",
        )
    constant = bool(harmonics) and all(spectrum.constant for spectrum in harmonics.values())
    if not constant or not system.derivatives:
        return
    names = listing(trajectory.name for trajectory in harmonics)
    if system.free_period:
        yield Finding(
            "steady",
            f"{names}: the cycle has collapsed to a constant, so the free period means nothing. "
            "Start from an oscillation, bound its amplitude away from zero, or use multistart.",
        )
    elif _optimises(system) and not symmetry(system).varying:
        yield Finding(
            "steady",
            f"{names}: the solution is constant. On a time-invariant model a solver can stop at "
            "the steady state although a cycle is better. Check with pi_test or multistart.",
        )


def underdetermined(systems: list[System]) -> Iterator[Finding]:
    """Yield a finding if a model with no objective has more unknowns than equations."""
    if len(systems) != 1 or systems[0].objective is not None:
        return
    system = systems[0]
    # One spare freedom with a free period is the phase, which has a finding of its own.
    freedom = degrees_of_freedom(system)
    if freedom > system.free_period:
        inputs = [
            trajectory for trajectory in system.unknowns if trajectory not in system.states
        ] or system.unknowns
        yield Finding(
            "underdetermined",
            f"There is no objective, and {freedom} more unknowns than equations, so this is one "
            f"solution among many. Fix the inputs (free now: {listing(i.name for i in inputs)}), "
            "or add an objective.",
        )


def _optimises(system: System) -> bool:
    return system.objective is not None and bool(system.touched(system.objective) or system.loose)


def _infeasible(measured: list[Residual]) -> Iterator[Finding]:
    broken = [r for r in measured if r.error > _FEASIBLE * max(1.0, r.scale)]
    if broken:
        broken.sort(key=lambda r: -r.error)
        yield Finding(
            "infeasible",
            f"{listing(r.name for r in broken)}: violated at the nodes, by up to "
            f"{broken[0].error:.1e}. Solve the model, and check that the solver converged.",
        )


def _resolution(
    system: System, measured: list[Residual], harmonics: dict[Trajectory, Spectrum], tol: float
) -> Iterator[Finding]:
    """Tell a corner where a limit is reached from a grid that is too coarse."""
    more = f"Use more than {system.nodes} nodes; refine finds how many."
    limits = [r for r in measured if not r.equality and r.between is not None]
    reached = [r for r in limits if _is_reached(r)]
    controls = set(system.unknowns) - system.states
    allowed = tol * _CORNER_ALLOWANCE if reached else tol

    for limit in limits:
        overshoot = limit.error_between
        if _exceeds(overshoot, limit, tol) and not (
            limit in reached and limit.trajectories & controls
        ):
            yield Finding(
                "infeasible",
                f"{limit.name}: violated between the nodes, by up to {overshoot:.1e}. {more} "
                "Or leave a margin.",
            )
        elif limit in reached and (
            _exceeds(overshoot, limit, _FEASIBLE)
            or any(
                harmonics[trajectory].unresolved(tol)
                for trajectory in controls
                if trajectory in harmonics
            )
        ):
            yield Finding(
                "saturated",
                f"{limit.name}: reached for part of the period, which is no fault. The corners "
                f"make the interpolant overshoot by {overshoot:.1e} between the nodes, so clip "
                "a control before applying it. The cost converges slowly; check it with refine.",
            )

    rough = {
        trajectory.name: spectrum.tail
        for trajectory, spectrum in harmonics.items()
        if spectrum.unresolved(allowed)
        and not spectrum.sawtooth
        and not (reached and trajectory in controls)
    }
    if rough:
        yield Finding(
            "unresolved",
            f"{listing(rough)}: the highest harmonics are still {max(rough.values()):.1e} of "
            f"the largest. {more}",
        )
    if not any(spectrum.sawtooth for spectrum in harmonics.values()):
        missed = [
            r
            for r in measured
            if r.equality
            and _exceeds(r.error_between - 2 * r.error, r, allowed)
            and not (reached and r.trajectories & controls)
        ]
        if missed:
            yield Finding(
                "unresolved",
                f"{listing(r.name for r in missed)}: the residual between the nodes is up to "
                f"{max(r.error_between for r in missed):.1e}. {more}",
            )


def _exceeds(error: float, residual: Residual, tol: float) -> bool:
    return error > max(tol * residual.scale, _FEASIBLE)


def _is_reached(limit: Residual) -> bool:
    """Whether an inequality is active at some nodes and slack at others."""
    active = limit.at_nodes > -1e-4 * limit.scale
    return bool(limit.scale > _FEASIBLE and active.any() and not active.all())


def _setup(system: System) -> Iterator[Finding]:
    for derivative in system.derivatives:
        problem = derivative.operator.quadrature_problem(system.nodes)
        if problem:
            yield Finding("quadrature", f"{derivative.name}: {problem}")
    if system.free_period and system.unknowns:
        found = symmetry(system)
        if not (found.varying or found.anchors):
            yield Finding(
                "phase",
                f"{system.unknowns[0].name}: the period is free and nothing fixes the phase, so "
                "every shift in time is a solution too. Add a phase condition, such as fixing a "
                "state's first derivative to 0 at the first node.",
            )
