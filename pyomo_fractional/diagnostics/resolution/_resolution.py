"""Are there enough nodes? The error estimate decides, and its parts give the explanation."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from ...components.sets._axis import span_of
from ...model._system import System
from ...model._tolerance import Tolerance
from ...pyomo_support._messages import listing
from .._finding import Finding, finding
from .._verification import Verification
from ._growth import accumulated
from ._parts import Cause
from ._saturation import Saturation
from ._switches import Switches

_GROWTH = 30  # times the largest error of an element, from which errors are said to add up
_EXPLAINS = 0.1  # of the error: a residual of that size is named as its cause
_SYMPTOMS = {
    Cause.TAIL: "the error is about {:.1e}, as the {coefficient} shows",
    Cause.RESIDUAL: "the residual between the nodes makes an error of about {:.1e}",
    Cause.ALIASING: "the nodes miss {:.1e} of it",
    Cause.JUMP: "its data jump inside elements, where the error is up to {:.1e}",
    Cause.TABLE: "the nodes miss {:.1e} of its table",
    Cause.SPIKE: "about {:.1e} of it is lost in a spike on the smallest elements. If that is a "
    "control, a bound on it cures this, and more layers= may",
    Cause.TRAPEZOIDS: "pyomo.dae's trapezoids are off by {:.1e}, which an Integral that is "
    "declared before 'fractional.radau' avoids",
}
_IF_DRIFTING = (
    " If that does not help, an equation differs after the drift of one period, or another "
    "variable drifts too."
)


def check_resolution(verification: Verification) -> Iterator[Finding]:
    for system in verification.dynamic.systems:
        yield from _Resolution(verification, system).findings()


class _Resolution:
    """The findings along one set."""

    def __init__(self, verification: Verification, system: System) -> None:
        self._verification, self._system = verification, system
        self._estimate, self._discretization = verification.estimate(system), system.discretization

    def findings(self) -> Iterator[Finding]:
        verification = self._verification
        is_unresolved = self._estimate.error > verification.limit
        saturation = Saturation(verification.point, self._system, verification.tol)
        if saturation.broken:
            yield saturation.infeasible()
        if is_unresolved:
            yield self._unresolved()
        # On chosen points the corners are resolved, or else that has been reported.
        if saturation.reached and not self._estimate.is_chosen:
            yield from saturation.remarks(self._switches, with_advice=not is_unresolved)

    @cached_property
    def _switches(self) -> Switches:
        return Switches(self._verification.point, self._system, self._verification.conditions)

    def _unresolved(self) -> Finding:
        estimate, verification = self._estimate, self._verification
        if estimate.damped is not None:
            return replace(estimate.damped, data=estimate.damped.data | {"error": estimate.error})
        if verification.tolerance is not None:
            return self._beyond(verification.tolerance)
        if estimate.is_small_on_each_element(verification.limit):
            assert estimate.pointwise is not None and estimate.carried is not None
            added = accumulated(
                self._system, estimate.pointwise, estimate.carried, verification.tol
            )
            if added is not None:
                return replace(added, data=added.data | {"error": estimate.error})
        return self._by_symptoms()

    def _by_symptoms(self) -> Finding:
        estimate, discretization = self._estimate, self._discretization
        symptoms: dict[Cause, dict[str, float]] = {}
        parts = estimate.above(self._verification.limit)
        # A derivative's error follows from its state's, so it is named only where it stands alone.
        rates = {trajectory.name for trajectory in self._system.rates}
        for part in [part for part in parts if part.name not in rates] or parts:
            symptoms.setdefault(part.cause, {}).setdefault(part.name, part.error)
        # So does a trajectory's from a feature that the mesh misses, unless it is far larger.
        missed = max(symptoms.get(Cause.RESIDUAL, {}).values(), default=0.0)
        if missed >= _EXPLAINS * estimate.error:
            symptoms.pop(Cause.TAIL, None)
        if self._switches.misplaced:
            symptoms[Cause.JUMP] = dict.fromkeys(self._switches.misplaced, estimate.error)
        symptoms = {cause: symptoms[cause] for cause in _SYMPTOMS if cause in symptoms}
        words = [
            f"{listing(errors)}: "
            + _SYMPTOMS[cause].format(max(errors.values()), coefficient=discretization.coefficient)
            for cause, errors in symptoms.items()
        ]
        worst = None if list(symptoms) == [Cause.TRAPEZOIDS] else estimate.element
        advice, data = self._switches.advice()
        remedy = discretization.finer(worst, advice)
        if self._system.drifts:
            remedy += _IF_DRIFTING
        data |= {
            "cause": next(iter(symptoms)).value,
            "components": list(dict.fromkeys(itertools.chain(*symptoms.values()))),
            "error": estimate.error,
            "symptoms": {cause.value: errors for cause, errors in symptoms.items()},
            "drifts": [trajectory.name for trajectory in self._system.drifts],
            "unit": discretization.unit,
        }
        edges = () if worst is None else discretization.grid.element_edges(worst)
        if edges:
            data["element"] = edges
        return Finding("unresolved", ". ".join([*words, remedy]), data)

    def _beyond(self, tolerance: Tolerance) -> Finding:
        """Report an estimate that is above the `rtol` of the last solve."""
        estimate, discretization = self._estimate, self._discretization
        error, worst = estimate.error, estimate.element
        advice, data = ("", {}) if estimate.is_chosen else self._switches.advice()
        data |= {"error": error, "rtol": tolerance.rtol, "unit": discretization.unit}
        edges = discretization.grid.element_edges(worst)
        if edges:
            data |= {"element": edges, "times": data.get("times", list(edges))}
        remedy = discretization.finer(worst, advice)
        if tolerance.limit:
            remedy = f"{discretization.place(worst)} {tolerance.limit}"
            if not tolerance.explained:
                remedy += f" {self._likely_cause(worst)}"
        text = f"the error is about {error:.1e}, above rtol={tolerance.rtol:g}. {remedy.strip()}"
        return finding("unresolved", "tolerance", [estimate.worst.name], text, **data)

    def _likely_cause(self, worst: int) -> str:
        system = self._system
        if self._estimate.growth > _GROWTH:
            return "Small errors grow along the horizon."
        if abs(system.time.first()) > 1e3 * (span_of(system.time) or 0.0):
            return "Floats are coarse at such times, so count time from 0."
        if system.objective is None:
            return "The solution or its data may be rough there, or too fine for floats."
        if not system.periodic and system.grid.widths[worst:].sum() < 1e-6:
            return "A control grows without limit towards the end, so bound it."
        return "A control may switch or chatter there, which the solver's tolerance blurs."
