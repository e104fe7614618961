"""Are there enough nodes? It tells a corner, where a limit is reached, from a coarse grid."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..components._trajectories import Trajectory
from ..formulations._messages import listing
from ._expressions import aliasing
from ._finding import Finding
from ._linearisation import FEASIBLE, Linearisation
from ._residuals import Residual
from ._sampling import Sampler
from ._spectrum import Spectrum
from ._structure import controls
from ._system import values

# Beside a corner or a jump of a control, the states' errors fall only algebraically. They are
# allowed to be this much larger.
_AT_A_CORNER, _AT_A_JUMP = 10, 50


def resolution(
    point: Linearisation,
    sampler: Sampler,
    harmonics: dict[Trajectory, Spectrum],
    measured: list[Residual],
    tol: float,
) -> Iterator[Finding]:
    """Yield at most one finding of each kind: infeasible, unresolved and saturated."""
    system = sampler.system
    more = f"Use more than {system.nodes} nodes; refine finds how many."
    sizes = {r: _size(point, r) for r in measured if r.between is not None}
    limits = [r for r in sizes if not r.equality]
    reached = [r for r in limits if _is_reached(point, r, sizes[r])]
    discrete = {t for t in harmonics if not t.members[0].is_continuous()}
    cornered = controls(point.grouping, system) | discrete if reached or discrete else set()
    moving = [t for t in cornered if t in harmonics and not harmonics[t].constant]
    allowed = tol * (_AT_A_JUMP if any(map(_jumps, moving)) else _AT_A_CORNER if reached else 1)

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
        t.name: s.tail for t, s in harmonics.items() if t not in cornered and s.unresolved(allowed)
    }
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
    symptoms = [
        f"{listing(found)}: {words.format(max(found.values()))}."
        for found, words in (
            (tails, "the highest harmonics are still {:.1e} of the largest"),
            (missed, "the residual between the nodes is up to {:.1e}"),
            (aliased, "the nodes miss {:.1e} of its variation"),
        )
        if found
    ]
    if symptoms and system.drifts:
        more += (
            " If that does not help, an equation differs after the drift of one period, or another"
            " variable drifts too."
        )
    if symptoms:
        yield Finding("unresolved", " ".join([*symptoms, more]))

    rough = any(harmonics[t].unresolved(tol) for t in moving)
    corners = [
        r for r in reached if r not in broken and (rough or r.error_between > FEASIBLE * sizes[r])
    ]
    if corners:
        yield Finding(
            "saturated",
            f"{listing(r.name for r in corners)}: reached for part of the period, which is no "
            "fault. The corners make the interpolant overshoot by "
            f"{max(r.error_between for r in corners):.1e} between the nodes, so clip a control "
            "before applying it. The cost converges slowly; check it with refine.",
        )


def _size(point: Linearisation, residual: Residual) -> float:
    """Return what a residual between the nodes is compared with: for bounds, the full swing."""
    if residual.members[0].is_variable_type():
        return 2 * point.of_variables(point.scales.variable_sizes, residual.members, math.inf)
    return point.size_of(residual.members[0])


def _is_reached(point: Linearisation, limit: Residual, size: float) -> bool:
    """Whether an inequality is active at some node, on something that oscillates."""
    noises = [
        point.of_variables(point.scales.noise, t.members, math.inf) for t in limit.trajectories
    ]
    return bool((limit.at_nodes > -1e-4 * size).any()) and min(noises, default=math.inf) < math.inf


def _jumps(trajectory: Trajectory) -> bool:
    """Whether, within two intervals, it crosses its range or steps from one level to another."""
    numbers = values(trajectory)
    across, single = (np.abs(numbers - np.roll(numbers, gap)) for gap in (2, 1))
    beside = np.roll(single, 2) + np.roll(single, -1)
    size = np.ptp(numbers)
    return bool(((across > 0.9 * size) | (across > np.maximum(size / 10, 5 * beside))).any())
