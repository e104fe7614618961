"""Is a model time-invariant? Shift arbitrary trajectories by one node, and see what changes."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.base import VarData

from ..components._mean import PeriodicMean, summands
from ..components.sets._axis import span_of
from ..components.sets._trajectories import Trajectory, values
from ..numerics._arrays import Floats
from ..pyomo_support._evaluation import agree, evaluate, excess, nearby
from ._linearisation import Linearisation
from ._system import System

_SAME = 1e-9  # of the scale


@dataclass
class Symmetry:
    """The names of what tells one time from another."""

    # Data, bounds, dynamics or a cost that vary with time.
    varying: list[str] = field(default_factory=list)
    # Conditions at single times, such as a phase condition.
    anchors: list[str] = field(default_factory=list)
    # Constraints that hold at every node, though time does not index them.
    unindexed: list[str] = field(default_factory=list)


def symmetry(point: Linearisation, system: System) -> Symmetry:
    found = Symmetry()
    for trajectory in system.used:
        _check_variable(trajectory, found)
    leaf = _Trial(point, system)
    sums = _unweighted(system, leaf)
    for trajectory in system.constraints:
        if not system.holds_throughout(trajectory):
            few = len(trajectory.present) <= 2
            (found.anchors if few else found.varying).append(
                trajectory.present[0].name if few else trajectory.name
            )
            continue
        results = np.array(
            [np.broadcast_to(excess(c, leaf, sums), (2, 2)) for c in trajectory.present]
        )
        size = point.size_of(trajectory.present[0])
        if not agree(np.roll(results[..., 0], -1, axis=0), results[..., 1], _SAME * size):
            found.varying.append(trajectory.name)

    others = [(c, np.broadcast_to(excess(c, leaf, sums), (2, 2))) for c in system.unindexed]
    moved = [
        (c, both)
        for c, both in others
        if not agree(both[:, 0], both[:, 1], _SAME * point.size_of(c))
    ]
    if moved:
        ordered = np.sort([result for _, result in moved], axis=0)
        size = max(point.size_of(c) for c, _ in moved)
        permuted = agree(ordered[..., 0], ordered[..., 1], _SAME * size)
        (found.unindexed if permuted else found.anchors).extend(c.name for c, _ in moved)
    if system.objective is not None:
        before, after = np.broadcast_to(evaluate(system.objective.expr, leaf, sums), 2)
        if abs(before - after) > _SAME * point.scales.objective + 1e-13 * abs(before):
            found.varying.append(system.objective.name)
    return found


def _unweighted(system: System, leaf: _Trial) -> dict[int, Any]:
    """Return a mesh's sums with equal weights, since its weights change with a shift."""
    found: dict[int, Any] = {}
    for member in system.sums if not system.grid.uniform else ():
        is_mean = isinstance(member.parent_component(), PeriodicMean)
        terms = summands(member)
        mean = sum(evaluate(term, leaf, found) for term in terms) / len(terms)
        found[id(member)] = mean * (1.0 if is_mean else span_of(system.time) or 1.0)
    return found


def _check_variable(trajectory: Trajectory, found: Symmetry) -> None:
    fixed = [member for member in trajectory.present if member.fixed]
    if all(member.fixed for member in trajectory.members):
        if np.ptp(values(trajectory)) > 1e-12 * np.abs(values(trajectory)).max():
            found.varying.append(trajectory.name)
        return
    unusual = len(trajectory.members) - max(
        Counter(member.bounds for member in trajectory.members).values()
    )
    if len(fixed) > 2 or unusual > 2:
        found.varying.append(trajectory.name)
    elif fixed or unusual:
        found.anchors.append(fixed[0].name if fixed else f"the bounds of {trajectory.name}")


class _Trial:
    """Gives each variable two values: an arbitrary one, and that of the next node."""

    def __init__(self, point: Linearisation, system: System) -> None:
        self._point = point
        self._places, self._nodes = system.places, system.nodes - system.weighted.start
        self._first = system.weighted.start
        self._gains = {t: system.gain(t) for t in system.drifts}
        self._random = np.random.default_rng(0)
        self._others: dict[int, float] = {}
        self._trajectories = {t: self._draw(t.members, self._nodes) for t in system.variables}

    def __call__(self, variable: VarData) -> Any:
        if id(variable) in self._places:
            trajectory, node = self._places[id(variable)]
            steps = node - self._first + np.arange(2) + self._nodes * (variable is trajectory.end)
            ramp = self._gains.get(trajectory, 0.0) * steps / self._nodes
            return self._trajectories[trajectory].take(steps, mode="wrap") + ramp
        if id(variable) not in self._others:
            self._others[id(variable)] = self._draw([variable], 1)[0]
        return self._others[id(variable)]

    def _draw(self, members: list[VarData], count: int) -> Floats:
        """Return values within half a scale of the first member's, or that value if it is fixed."""
        step = self._point.scale_of(members, 0.0) / 2
        return nearby(members[0], step, self._random.uniform(0.1, 0.9, count))
