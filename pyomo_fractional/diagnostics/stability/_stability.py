"""Would the system settle on this cycle?"""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import BlockData

from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation
from ...model._selection import input_members
from ...numerics._arrays import Complexes
from ...numerics.floquet._floquet import Effort
from ...numerics.floquet._modes import Modes
from ...pyomo_support._messages import listing
from .._finding import Finding, finding
from ._cycle import Cycle, Refused, fourier_system, linearised
from ._disturbances import Disturbances

# Measured so that `stability` takes under a minute, and `diagnose` about a second.
FULL, QUICK = Effort(1_500, True), Effort(400, False)
_NO_CYCLE = ("infeasible", "underdetermined", "nyquist", "suboptimal")
_MOST_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Stability:
    """What `stability` found. Print it for a report.

    Attributes
    ----------
    stable
        ``True`` if small disturbances die out, ``False`` if one grows, and ``None`` for no verdict.
    exponents
        Floquet's exponents, per unit of time, the fastest growth first. A mode is
        ``exp(exponent * t)`` times a periodic function. With infinite memory only the growing ones
        exist, and with a finite memory or a delay only those or the slowest few are given.
    multipliers
        What a period multiplies each mode by: ``exp(exponent * period)``.
    notes
        What was held, and what limits the conclusion.
    """

    stable: bool | None
    exponents: Complexes
    multipliers: Complexes
    notes: list[str]

    def __str__(self) -> str:
        report = [_headline(self)]
        if self.exponents.size:
            report.append(f"  {'exponent':<32}{'multiplier':<32}size")
        pairs = list(zip(self.exponents, self.multipliers, strict=True))
        report += [f"  {_shown(s):<32}{_shown(m):<32}{abs(m):.4g}" for s, m in pairs[:_MOST_SHOWN]]
        report += [f"  and {len(pairs) - _MOST_SHOWN} more"] * (len(pairs) > _MOST_SHOWN)
        return "\n".join(report + [textwrap.fill(note, 96) for note in self.notes])


def stability(model: BlockData, *, inputs: Any = ()) -> Stability:
    """Say whether small disturbances of the cycle in a model die out.

    The inputs are held at their trajectories, and every Var that time does not index at its value.
    Bounds and inequalities play no part. A shift in time of a time-invariant model, or a change in
    a conserved total, neither grows nor decays, and does not count.

    Parameters
    ----------
    model
        A solved periodic model on Fourier nodes. It is not changed.
    inputs
        The unfixed trajectories to hold, as Vars or slices. They are needed only where the
        equations do not tell the inputs from the outputs.

    Raises
    ------
    ValueError
        If the values are no solution, the inputs are in doubt, or the model is on a mesh or has
        equations that join different nodes.
    """
    dynamic = DynamicModel(model)
    members = list(input_members("stability", model, inputs))
    try:
        system = fourier_system(dynamic)
        named = [system.places[id(v)][0] for v in members if id(v) in system.places]
        cycle = Cycle(system, linearised(dynamic))
        return _report(cycle, Disturbances(cycle, named), FULL)
    except Refused as reason:
        raise ValueError(f"stability: {reason}") from None


def remark_on_stability(point: Linearisation, findings: list[Finding]) -> tuple[str, list[Finding]]:
    """Return a few words for a diagnosis, and its finding if the cycle is unstable."""
    dynamic = point.dynamic
    if point.scales.objective or not all(s.periodic and s.definitions for s in dynamic.systems):
        return "", []
    if any(found.kind in _NO_CYCLE for found in findings):
        return "", []
    try:
        cycle = Cycle(fourier_system(dynamic), point)
        report = _report(cycle, disturbances := Disturbances(cycle), QUICK)
    except ValueError:  # A refusal, or derivatives that disagree on the period.
        report = None
    if report is None or report.stable is None:
        return "not judged here; stability(model) says more", []
    if report.stable:
        return "stable", []
    names = (trajectory.name for trajectory in disturbances.dynamics.unknowns)
    text = (
        f"{_growth(report)}, so the system would not settle on this cycle. That is no fault. For a "
        "cycle that it would settle on, start from other values; stability says more."
    )
    multipliers = report.multipliers.tolist()
    return "unstable", [finding("unstable", "multiplier", names, text, multipliers=multipliers)]


def _report(cycle: Cycle, disturbances: Disturbances, effort: Effort) -> Stability:
    modes, period = disturbances.modes(effort), cycle.system.axis.length.value()
    found = np.append(modes.exponents, np.zeros(modes.neutral))
    found = found[np.lexsort((-found.imag, -found.real.astype(np.float32)))]
    turns = np.where(found.imag == 0.5, -1.0, np.exp(1j * math.tau * found.imag))
    multipliers = np.exp(np.minimum(math.tau * found.real, 709)) * turns
    notes = _notes(modes, disturbances.only_growth)
    parameters = filter(cycle.point.dynamic.is_parameter, cycle.point.program.variables)
    scalars = [v.name for v in parameters if v is not cycle.system.axis.length.source]
    if held := [t.name for t in disturbances.dynamics.inputs] + scalars:
        notes.append(f"Held as they are: {listing(held)}.")
    return Stability(modes.stable, np.multiply(found, math.tau / period), multipliers, notes)


def _notes(modes: Modes, only_growth: bool) -> list[str]:
    notes = []
    if modes.doubt:
        start = "The reason is that" if modes.stable is None else "There may be more modes, since"
        notes.append(f"{start} {modes.doubt}.")
    elif modes.stable is None:
        notes.append(
            "A mode neither grows nor decays, within the error that the nodes leave, as at a fold "
            "or with no damping. If there should be none, use more nodes."
        )
    if modes.neutral:
        notes.append(
            f"{modes.neutral} of the multipliers must be 1, for a shift in time, a conserved total "
            "or a free level. That says nothing about stability."
        )
    if only_growth:
        notes.append(
            "With infinite memory only growing modes have exponents. The rest of a disturbance "
            "fades as a power of time, not exponentially."
        )
    if modes.unlisted is not None and modes.unlisted < 0 and not modes.doubt:
        notes.append(
            "The modes that are not listed have multipliers below about "
            f"{math.exp(max(math.tau * modes.unlisted, -700)):.2g}."
        )
    return notes


def _headline(report: Stability) -> str:
    if report.stable is None:
        return "No verdict on this cycle's stability."
    return "The cycle is stable." if report.stable else f"The cycle is unstable: {_growth(report)}."


def _growth(report: Stability) -> str:
    if not (report.exponents.real > 0).any():
        return "a disturbance grows too quickly to be measured"
    size = abs(report.multipliers[0])
    amount = f"{size:.4g} times" if size > 1.01 else f"by {max(size - 1, 1e-16):.2g} of itself"
    return f"a disturbance grows {amount} in each period"


def _shown(number: complex) -> str:
    return f"{number.real:.8g}" + (f" {number.imag:+.8g}i" if number.imag else "")
