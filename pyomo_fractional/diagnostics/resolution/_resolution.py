"""Are there enough nodes? It tells a corner, where a limit is reached, from a coarse grid."""

import math
from collections.abc import Iterator

import numpy as np

from ...components.sets._axis import is_radau
from ...components.sets._trajectories import Trajectory
from ...model._linearisation import FEASIBLE, Linearisation
from ...model._roles import controls
from ...model._sampling import Sampler
from ...model._system import System, values
from ...numerics.radau._mesh import RadauMesh
from ...pyomo_support._messages import listing
from .._finding import Finding
from .._stationarity import Stationarity
from ._aliasing import aliasing, spikes, trapezoids
from ._growth import growth
from ._residuals import Residual
from ._spectrum import Spectrum
from ._switches import Switches

# Beside a corner or a jump of a control, the states' errors fall only algebraically. They are
# allowed to be this much larger.
_AT_A_CORNER, _AT_A_JUMP = 10, 50
_OF_A_RATE = 10  # likewise for the first derivative inside one of higher order
_TAIL = {
    False: "the highest harmonics are still {:.1e} of the largest",
    True: "the highest power on an element is still {:.1e} of the swing",
}
_MISPLACED = "its data jump inside elements, which leaves {:.1e} of the time in doubt"
_SPIKE = (
    "about {:.1e} of it is lost in a spike on the smallest elements. If that is a control, a bound "
    "on it cures this, and more layers= may"
)
_TRAPEZOIDS = (
    "pyomo.dae's trapezoids are off by {:.1e}, which an Integral that is declared before "
    "'fractional.radau' avoids"
)


def resolution(
    point: Linearisation,
    sampler: Sampler,
    harmonics: dict[Trajectory, Spectrum],
    measured: list[Residual],
    conditions: Stationarity | None,
    tol: float,
) -> Iterator[Finding]:
    """Yield at most one finding of each kind: infeasible, unresolved and saturated."""
    system = sampler.system
    more = f"Use more than {system.nodes} nodes; refine finds how many."
    if system.on_mesh:
        more = "Use more elements; refine finds how many."
    sizes = {r: _size(point, r) for r in measured if r.between is not None}
    limits = [r for r in sizes if not r.equality]
    reached = [r for r in limits if _is_reached(point, r, sizes[r], system)]
    discrete = {t for t in harmonics if not t.members[0].is_continuous()}
    stepped = {t for t in harmonics if harmonics[t].stepped}
    free = controls(point.grouping, system) if reached or discrete or stepped else set()
    cornered = free | discrete if reached or discrete else free & stepped
    moving = [t for t in cornered if t in harmonics and not harmonics[t].constant]
    jumps = any(t in stepped or _jumps(t, system) for t in moving)
    allowed = tol * (_AT_A_JUMP if jumps else _AT_A_CORNER if reached else 1)

    broken = [
        r
        for r in limits
        if r.error_between > tol * sizes[r] and not (r in reached and r.trajectories & cornered)
    ]
    if broken:
        yield Finding(
            "infeasible",
            f"{listing(r.name for r in broken)}: violated between the nodes, by up to "
            f"{max(r.error_between for r in broken):.1e}. {more} Or leave a margin.",
        )

    tails = {
        t.name: s.tail
        for t, s in harmonics.items()
        if t not in cornered and s.unresolved(allowed * (_OF_A_RATE if t in system.rates else 1))
    }
    # A control's own corners cost little, since the optimiser allows for where the nodes are.
    for t, s in () if cornered else harmonics.items():
        if not s.constant and s.corner > tol * s.oscillation and s.top > s.noise:
            tails.setdefault(t.name, s.tail)
    missed = {
        r.name: r.error_between
        for r in sizes
        if r.equality
        and r.error_between - 2 * r.error > allowed * sizes[r]
        and not r.trajectories & cornered
    }
    aliased = {
        a.name: a.error for a in aliasing(point, sampler, allowed) if not a.trajectories & cornered
    }
    # A mesh's tails can miss data that jump inside an element.
    wanted = system.on_mesh or tails or missed or aliased or jumps
    switches = Switches(point, system, free, conditions) if wanted else None
    advice = "" if switches is None else switches.advice()
    misplaced = {} if switches is None else switches.misplaced
    symptoms = [
        f"{listing(found)}: {words.format(max(found.values()))}."
        for found, words in (
            (tails, _TAIL[system.on_mesh]),
            (missed, "the residual between the nodes is up to {:.1e}"),
            (aliased, "the nodes miss {:.1e} of its variation"),
            ({name: error for name, error in misplaced.items() if error > tol}, _MISPLACED),
            (spikes(system, tol), _SPIKE),
            (trapezoids(system, tol), _TRAPEZOIDS),
        )
        if found
    ]
    if tails and isinstance(system.grid, RadauMesh):
        worst = max(
            (s for t, s in harmonics.items() if t.name in tails), key=lambda s: s.tail
        ).worst
        place = "The worst is from {:.12g} to {:.12g}.".format(*system.grid.edges[worst:][:2])
        more = (
            f"{place} {advice}"
            if advice
            else f"{more} {place} {_usual_cause(system, system.grid, worst)}"
        )
    elif advice:
        more = advice if system.on_mesh else f"{more} {advice}"
    if symptoms and system.drifts:
        more += (
            " If that does not help, an equation differs after the drift of one period, or another"
            " variable drifts too."
        )
    if symptoms:
        yield Finding("unresolved", " ".join([*symptoms, more]))
    elif problem := growth(point, system, allowed):
        yield Finding("unresolved", problem)

    rough = any(harmonics[t].unresolved(tol) for t in moving)
    # Steps that lie at a mesh's breaks leave nothing to remark on.
    slight = tol if system.on_mesh and jumps and not advice else FEASIBLE
    corners = [
        r for r in reached if r not in broken and (rough or r.error_between > slight * sizes[r])
    ]
    if switches is not None and switches.optimal and not symptoms:
        corners = corners or [r for r in reached if r.trajectories & cornered]
    if corners:
        overshoot = f"{max(r.error_between for r in corners):.1e} between the nodes"
        effect = (
            f"The polynomials pass it by up to {overshoot}."
            if system.on_mesh
            else f"The corners make the interpolant overshoot by {overshoot}, so clip a control "
            "before applying it."
        )
        yield Finding(
            "saturated",
            f"{listing(r.name for r in corners)}: reached for part of the time, which is no fault. "
            f"{effect} The cost converges slowly; check it with refine. "
            f"{'' if symptoms else advice}".rstrip(),
        )


def _usual_cause(system: System, mesh: RadauMesh, worst: int) -> str:
    """Say why that element of a mesh may be the least resolved."""
    if not is_radau(system.time):
        return "'fractional.radau' grades the mesh at the start, and where inputs jump."
    if mesh.cut_short[worst]:
        return "Floats allow no narrower element there, so count time from 0."
    if worst == mesh.widths.size - 1 and mesh.layers[worst] and not system.periodic:
        return "A control grows without limit towards the end, so bound it."
    if worst == 0 and not system.periodic:
        return "More layers= would resolve the start."
    return "If an input jumps there, or just before, pass that time in breaks=."


def _size(point: Linearisation, residual: Residual) -> float:
    """Return what a residual between the nodes is compared with: for bounds, the full swing."""
    if residual.members[0].is_variable_type():
        return 2 * point.of_variables(point.scales.variable_sizes, residual.members, math.inf)
    return point.size_of(residual.members[0])


def _is_reached(point: Linearisation, limit: Residual, size: float, system: System) -> bool:
    """Whether an inequality is active at some node, on something that oscillates."""
    noises = [
        point.of_variables(point.scales.noise, t.members, math.inf) for t in limit.trajectories
    ]
    # A state that starts from its bound is still near it on the smallest elements.
    active = (limit.at_nodes > -1e-4 * size) & (system.grid.importance > 0.01)
    return bool(active.any()) and min(noises, default=math.inf) < math.inf


def _jumps(trajectory: Trajectory, system: System) -> bool:
    """Whether, within two intervals, it crosses its range or steps from one level to another."""
    numbers = values(trajectory)[system.weighted]
    if not system.periodic:
        numbers = np.append(numbers, numbers[::-1])
    across, single = (np.abs(numbers - np.roll(numbers, gap)) for gap in (2, 1))
    beside = np.roll(single, 2) + np.roll(single, -1)
    size = np.ptp(numbers)
    return bool(((across > 0.9 * size) | (across > np.maximum(size / 10, 5 * beside))).any())
