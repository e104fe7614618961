"""The error that `rtol` bounds, measured against a much finer solution of the same problem.

The problems' own functions compare with closed forms, but only at a few times and for one
trajectory. The finer solution is held to those functions, and then gives every trajectory densely.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import diagnose
from pyomo_fractional.model._dynamic_model import DynamicModel
from pyomo_fractional.model._reading import Reader

INSTANT, AFTER_A_SWITCH = (
    1e-6,
    1e-3,
)  # the shares of the horizon that docs/guides/tolerance.md omits
_BETWEEN = 6  # samples between two nodes


@dataclass(frozen=True)
class Solution:
    """A solved model's trajectories by name, as functions of the share of the horizon."""

    states: dict
    others: dict
    nodes: np.ndarray
    cost: float | None

    @classmethod
    def of(cls, m):
        system = DynamicModel(m).along(m.t)
        reader, states, others = Reader(system), {}, {}
        for trajectory in system.used:
            members = trajectory.members
            if all(member.value is not None for member in members[1:]):
                values = reader.solved(trajectory.name, members)
                series = system.grid.series(values, 1.0, 0.0, reader.shape(members))
                (states if trajectory in system.states else others)[trajectory.name] = series
        cost = None if system.objective is None else pyo.value(system.objective)
        return cls(states, others, system.grid.fractions, cost)


@dataclass(frozen=True)
class Reference:
    """A fine `solution`, whose own error is at most `doubt`.

    `omitted` has the start and the length of each interval in which a state's error does not count.
    """

    solution: Solution
    doubt: float
    omitted: list

    @classmethod
    def of(cls, m, error, jumps=(), switches=()):
        """Take a finely solved model. Its data's `jumps` and control's `switches` are shares."""
        omitted = [(start, INSTANT) for start in (0, *jumps)]
        omitted += [(start - AFTER_A_SWITCH, 2 * AFTER_A_SWITCH) for start in switches]
        return cls(Solution.of(m), max(error(), diagnose(m).error), omitted)

    def errors(self, m):
        """Return a model's largest error in the states and the cost, and that in all else."""
        solution, right = Solution.of(m), self.solution
        nodes = np.unique(np.r_[solution.nodes, right.nodes, np.sum(self.omitted, axis=1), 1])
        nodes = nodes[(nodes <= 1) & (np.diff(nodes, prepend=-1) > 1e-13)]
        gaps = np.diff(nodes)
        times = (nodes[:-1, None] + np.outer(gaps, np.arange(0.5, _BETWEEN) / _BETWEEN)).ravel()
        weights = np.repeat(gaps / _BETWEEN, _BETWEEN)
        counted = np.ones(times.size, dtype=bool)
        for start, length in self.omitted:
            counted &= (times < start) | (times > start + length)

        in_states, in_others = [0.0], [0.0]
        for name, exact in right.states.items():
            size = np.abs(exact(np.append(0.0, times))).max()
            misses = np.abs(solution.states[name](times) - exact(times))
            in_states.append(misses[counted].max() / size if size > self.doubt else 0.0)
        if right.cost is not None:
            in_states.append(abs(solution.cost / right.cost - 1))
        for name, exact in right.others.items():
            size = np.abs(exact(times)).max()
            misses = np.abs(solution.others[name](times) - exact(times))
            in_others.append(weights @ misses / size if size > self.doubt else 0.0)
        return max(in_states), max(in_others)
