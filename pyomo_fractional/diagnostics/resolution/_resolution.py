"""Are there enough nodes? It tells a corner, where a limit is reached, from a coarse grid.

A smooth function's coefficients fall quickly, so the last ones estimate its error, as usual in
spectral methods.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ...components.sets._axis import span_of
from ...discretization._schemes import is_chosen
from ...model._linearisation import FEASIBLE
from ...model._system import System
from ...model._tolerance import Tolerance
from ...pyomo_support._messages import listing
from .._finding import Finding, finding
from .._verification import Verification
from ._aliasing import aliasing, spikes, trapezoids
from ._corners import Corners
from ._growth import accumulated
from ._switches import Switches

_OF_A_RATE = 10  # how much larger the tail of the rate inside a higher derivative may be
_SYMPTOMS = {
    "tail": "the {coefficient} is still {:.1e} of the amplitude",
    "residual": "the residual between the nodes is up to {:.1e}",
    "aliasing": "the nodes miss {:.1e} of its variation",
    "jump": "its data jump inside elements, which leaves {:.1e} of the time in doubt",
    "table": "the nodes miss {:.1e} of its table",
    "spike": "about {:.1e} of it is lost in a spike on the smallest elements. If that is a "
    "control, a bound on it cures this, and more layers= may",
    "trapezoids": "pyomo.dae's trapezoids are off by {:.1e}, which an Integral that is declared "
    "before 'fractional.radau' avoids",
}
_IF_DRIFTING = (
    " If that does not help, an equation differs after the drift of one period, or another "
    "variable drifts too."
)


def check_resolution(verification: Verification) -> Iterator[Finding]:
    for system in verification.dynamic.systems:
        resolution = _Resolution(verification, system)
        found = resolution.infeasible(), resolution.unresolved(), resolution.saturated()
        yield from filter(None, found)


class _Resolution:
    """`_errors` has, for each symptom that is found, the error of each component with it."""

    def __init__(self, verification: Verification, system: System) -> None:
        self._point, self._tol, self._system = verification.point, verification.tol, system
        self._estimate, self._tolerance = verification.estimate(system), verification.tolerance
        self._spectra, self._discretization = verification.spectra[system], system.discretization
        self._corners = corners = Corners(verification, system)
        self._broken = [
            r
            for r, size in corners.sizes.items()
            if not r.equality
            and r.error_between > self._tol * size
            and not (r in corners.active and r.trajectories & corners.cornered)
        ]
        self._switches = Switches(self._point, system)
        # On points that were chosen for the tolerance, the estimate says all.
        self._chosen = is_chosen(system.time) and self._tolerance is not None
        self._errors = {} if self._chosen else self._symptoms(verification)

    def _symptoms(self, verification: Verification) -> dict[str, dict[str, float]]:
        corners, system = self._corners, self._system
        missed = (r for r in corners.sizes if r.equality and not r.trajectories & corners.cornered)
        aliased = aliasing(self._point, verification.samplers[system], corners.allowed)
        errors = {
            "tail": self._tails(),
            "residual": {
                r.name: r.error_between
                for r in missed
                if r.error_between - 2 * r.error > corners.allowed * corners.sizes[r]
            },
            "aliasing": {a.name: a.error for a in aliased if not a.trajectories & corners.cornered},
        }
        # A mesh's tails can miss data that jump inside an element.
        if not self._discretization.continuous_inputs or corners.jumps or any(errors.values()):
            self._switches.find(corners.controls, verification.conditions)
        errors["jump"] = self._switches.misplaced(self._tol)
        errors["table"] = {p.name: p.error for p in self._estimate.tables if p.error > self._tol}
        errors |= {"spike": spikes(system, self._tol), "trapezoids": trapezoids(system, self._tol)}
        return {symptom: found for symptom, found in errors.items() if found}

    def infeasible(self) -> Finding | None:
        if not self._broken:
            return None
        error = max(r.error_between for r in self._broken)
        more = self._discretization.finer(None, "")
        text = f"violated between the nodes, by up to {error:.1e}. {more} Or leave a margin."
        names, unit = (r.name for r in self._broken), self._discretization.unit
        return finding("infeasible", "between nodes", names, text, error=error, unit=unit)

    def unresolved(self) -> Finding | None:
        estimate = self._estimate
        if self._tolerance is not None:
            return self._beyond(self._tolerance)
        if not self._errors:
            if estimate.damped or estimate.pointwise is None or estimate.carried is None:
                return estimate.damped
            allowed = self._corners.allowed
            return accumulated(self._system, estimate.pointwise, estimate.carried, allowed)
        discretization, tails = self._discretization, self._errors.get("tail", {})
        words = [
            f"{listing(found)}: "
            + _SYMPTOMS[symptom].format(max(found.values()), coefficient=discretization.coefficient)
            for symptom, found in self._errors.items()
        ]
        spectra = (spectrum for t, spectrum in self._spectra.items() if t.name in tails)
        worst = max(spectra, key=lambda spectrum: spectrum.tail).worst if tails else None
        advice, data = self._switches.advice()
        remedy = discretization.finer(worst, advice) + _IF_DRIFTING * bool(self._system.drifts)
        symptom, first = next(iter(self._errors.items()))
        data |= {
            "cause": symptom,
            "components": list(dict.fromkeys(itertools.chain(*self._errors.values()))),
            "error": float(max(first.values())),
            "symptoms": self._errors,
            "drifts": [trajectory.name for trajectory in self._system.drifts],
            "unit": discretization.unit,
        }
        if worst is not None and (edges := discretization.grid.element_edges(worst)):
            data["element"] = edges
        return Finding("unresolved", ". ".join([*words, remedy]), data)

    def _beyond(self, tolerance: Tolerance) -> Finding | None:
        """Report an estimate that is above the tolerance."""
        estimate, discretization = self._estimate, self._discretization
        name, error = max([estimate.worst[:2], *self._unseen(tolerance)], key=lambda pair: pair[1])
        if error <= tolerance.rtol:
            return None
        if estimate.damped is not None:
            return replace(estimate.damped, data=estimate.damped.data | {"error": error})
        advice, data = self._switches.advice()
        worst = estimate.element if name == estimate.worst.name else None
        data |= {"error": error, "rtol": tolerance.rtol, "unit": discretization.unit}
        if worst is not None and (edges := discretization.grid.element_edges(worst)):
            data |= {"element": edges, "times": data.get("times", list(edges))}
        remedy = discretization.finer(worst, advice)
        if tolerance.limit:
            remedy = f"{discretization.place(worst)} {tolerance.limit}"
            remedy += f" {self._cause(worst)}" * (not tolerance.explained)
        text = f"the error is about {error:.1e}, above rtol={tolerance.rtol:g}. {remedy.strip()}"
        return finding("unresolved", "tolerance", [name], text, **data)

    def _unseen(self, tolerance: Tolerance) -> Iterable[tuple[str, float]]:
        """Return the errors that the nodes' values do not show: those of the data between them."""
        if self._chosen:
            return [tolerance.unseen]
        return self._switches.misplaced(0.0).items()

    def _cause(self, worst: int | None) -> str:
        estimate, system = self._estimate, self._system
        if estimate.growth > 30:
            return "Small errors grow along the horizon."
        if abs(system.time.first()) > 1e3 * (span_of(system.time) or 0.0):
            return "Floats are coarse at such times, so count time from 0."
        if not self._corners.controls and system.objective is None:
            return "The solution or its data may be rough there, or too fine for floats."
        if worst is not None and not system.periodic and system.grid.widths[worst:].sum() < 1e-6:
            return "A control grows without limit towards the end, so bound it."
        return "A control may switch or chatter there, which the solver's tolerance blurs."

    def saturated(self) -> Finding | None:
        if self._chosen:
            return None  # The corners are resolved, or else that is reported.
        corners, smooth = self._corners, self._discretization.continuous_inputs
        advice, data = self._switches.advice()
        rough = any(self._spectra[t].unresolved(self._tol) for t in corners.moving)
        # Steps that lie at a mesh's breaks leave nothing to remark on.
        slight = self._tol if not smooth and corners.jumps and not advice else FEASIBLE
        limits = [
            r
            for r in corners.active
            if r not in self._broken and (rough or r.error_between > slight * corners.sizes[r])
        ]
        if self._switches.optimal and not self._errors:
            limits = limits or [r for r in corners.active if r.trajectories & corners.cornered]
        if not limits:
            return None
        error = max(r.error_between for r in limits)
        text = (
            "reached for part of the time, which is no fault. The interpolant overshoots by up to "
            f"{error:.1e} between the nodes{', so clip a control before applying it' * smooth}. "
            f"The cost converges slowly; check it with refine. {advice * (not self._errors)}"
        )
        data = ({} if self._errors else data) | {"error": error, "unit": self._discretization.unit}
        return finding("saturated", "corner", (r.name for r in limits), text.rstrip(), **data)

    def _tails(self) -> dict[str, float]:
        corners, rates = self._corners, self._system.rates
        tails = {
            t.name: s.tail
            for t, s in self._spectra.items()
            if t not in corners.cornered
            and s.unresolved(corners.allowed * (_OF_A_RATE if t in rates else 1))
        }
        # A control's corners cost little, since the optimiser allows for where the nodes are.
        for t, s in () if corners.cornered else self._spectra.items():
            if not s.constant and s.corner > self._tol * s.amplitude and s.top > s.noise:
                tails.setdefault(t.name, s.tail)
        return tails
