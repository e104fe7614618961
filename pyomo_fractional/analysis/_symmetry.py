"""Is a model time-invariant? Shift arbitrary trajectories by one node, and see what changes."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..components._evaluation import agree, evaluate, excess, nearby, present_value
from ..components._trajectories import Line
from ._system import Cycle, values


@dataclass
class Symmetry:
    """The names of what tells one time from another."""

    # Data, bounds, dynamics or a cost that vary with time.
    varying: list[str] = field(default_factory=list)
    # Conditions at single times, such as a phase condition.
    anchors: list[str] = field(default_factory=list)
    # Constraints that hold at every node, though time does not index them.
    unindexed: list[str] = field(default_factory=list)


def symmetry(cycle: Cycle) -> Symmetry:
    found = Symmetry()
    for line in cycle.used:
        _check_variable(line, found)
    leaf = _Trial(cycle)
    for line in cycle.equations:
        if not line.complete:
            few = len(line.present) <= 2
            (found.anchors if few else found.varying).append(
                line.present[0].name if few else line.name
            )
            continue
        results = np.array([np.broadcast_to(excess(c, leaf), (2, 2)) for c in line.members])
        if not agree(np.roll(results[..., 0], -1, axis=0), results[..., 1]):
            found.varying.append(line.name)

    loose = [(c.name, np.broadcast_to(excess(c, leaf), (2, 2))) for c in cycle.loose]
    moved = [(name, result) for name, result in loose if not agree(*result.T)]
    if moved:
        ordered = np.sort([result for _, result in moved], axis=0)
        permuted = agree(ordered[..., 0], ordered[..., 1])
        (found.unindexed if permuted else found.anchors).extend(name for name, _ in moved)
    if cycle.objective is not None:
        before, after = np.broadcast_to(evaluate(cycle.objective.expr, leaf), 2)
        if abs(before - after) > 1e-11 * max(abs(before), abs(after)):
            found.varying.append(cycle.objective.name)
    return found


def _check_variable(line: Line, found: Symmetry) -> None:
    fixed = [member for member in line.present if member.fixed]
    if all(member.fixed for member in line.members):
        if not agree(values(line), values(line)[0]):
            found.varying.append(line.name)
        return
    unusual = len(line.members) - max(Counter(member.bounds for member in line.members).values())
    if len(fixed) > 2 or unusual > 2:
        found.varying.append(line.name)
    elif fixed or unusual:
        found.anchors.append(fixed[0].name if fixed else f"the bounds of {line.name}")


class _Trial:
    """Gives each variable two values: an arbitrary one, and that of the next node."""

    def __init__(self, cycle: Cycle) -> None:
        self._places = cycle.places
        self._random = np.random.default_rng(0)
        self._others: dict[int, float] = {}
        self._lines = {
            line: nearby(line.members[0], self._random.uniform(0.1, 0.9, cycle.nodes))
            for line in cycle.variables
        }

    def __call__(self, variable: Any) -> Any:
        if id(variable) in self._places:
            line, node = self._places[id(variable)]
            return self._lines[line].take([node, node + 1], mode="wrap")
        if variable.fixed:
            return present_value(variable)
        return self._others.setdefault(
            id(variable), nearby(variable, self._random.uniform(0.1, 0.9))
        )
