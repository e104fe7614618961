"""The starting points that multistart tries."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.environ import ConstraintList, Objective, VarList, value

from ..analysis._system import Cycle, values
from ..components._trajectories import Line
from ..formulations._formulation import OwnBlock, linear
from ._second_variation import SecondVariation
from ._solvers import SolveError

logger = logging.getLogger(__name__)

_LOW_HARMONICS = 16


class Seeds:
    """Starting values along one time set: a constant, plus an oscillation in one harmonic."""

    def __init__(self, cycle: Cycle, solver: Any, options: Any) -> None:
        self._cycle = cycle
        self._top = (cycle.nodes - 1) // 2
        self._variation: SecondVariation | None = None
        try:
            self._variation = SecondVariation(cycle, solver, options)
        except (ValueError, SolveError) as error:
            logger.info("multistart: seeding about the mean of the given values, since %s", error)

    def harmonics(self) -> list[int]:
        """Return the low harmonics that the grid holds, and the most promising higher ones."""
        held = range(1, self._top + 1)
        return [*held[:_LOW_HARMONICS], *self._improving(held[_LOW_HARMONICS:])[:3]]

    def load(self, harmonic: int, amplitude: float) -> None:
        cycle = self._cycle
        if self._variation is not None:
            self._variation.steady.load()
        levels = {line: float(np.nan_to_num(values(line)).mean()) for line in cycle.unknowns}
        held = 0 < harmonic <= self._top
        direction = self._direction(harmonic, levels) if held else {}
        turn = np.exp(2j * math.pi * harmonic * np.arange(cycle.nodes + 1) / cycle.nodes)
        for line, level in levels.items():
            wave = level + amplitude * (direction.get(line, 0) * turn).real
            for member, number in zip(line.present, wave.tolist(), strict=False):
                if not member.fixed and member.is_continuous():
                    lower, upper = member.bounds
                    number = number if lower is None else max(number, lower)
                    member.set_value(number if upper is None else min(number, upper))

    def warn_of_harmonics_beyond(self) -> None:
        for beyond in self._improving(range(self._top + 1, _LOW_HARMONICS + 1))[:1]:
            logger.warning(
                "multistart: harmonic %d beats the steady state, but '%s' has too few nodes to "
                "hold it. Use at least %d.",
                beyond,
                self._cycle.time.name,
                2 * beyond + 1,
            )

    def _improving(self, harmonics: range) -> list[int]:
        """Return those that beat the steady state, best first."""
        variation = self._variation
        if variation is None:
            return []
        ranked = sorted((variation.along(harmonic)[0], harmonic) for harmonic in harmonics)
        return [harmonic for curvature, harmonic in ranked if curvature < -variation.noise]

    def _direction(self, harmonic: int, levels: dict[Line, float]) -> dict[Line, complex]:
        """Follow the linearised dynamics where they are known; else swing each state in turn."""
        sizes = {line: max(1.0, 0.1 * abs(level)) for line, level in levels.items()}
        states = [line for line in levels if line in self._cycle.states]
        direction = {} if self._variation is None else self._variation.along(harmonic)[1]
        lead = max(states, key=lambda line: abs(direction.get(line, 0)) / sizes[line], default=None)
        if lead is not None and abs(direction.get(lead, 0)) > 1e-9:
            return {line: z * sizes[lead] / direction[lead] for line, z in direction.items()}
        return {line: sizes[line] * 1j**place for place, line in enumerate(states or levels)}


@contextmanager
def sawtooth_penalty(cycles: list[Cycle]) -> Iterator[None]:
    """Charge the objective for the sawtooth mode of each state, for the time being.

    A solver that follows negative curvature finds the sawtooth from any start. A resolved
    solution has next to none of that mode, so the charge leaves it where it is. Constraining
    the mode to zero would make the Jacobian singular wherever one state drives another.
    """
    model, objective = cycles[0].block, cycles[0].objective
    penalty = OwnBlock()
    model.add_component(unique_component_name(model, "sawtooth_penalty"), penalty)
    try:
        penalty.mode, penalty.definition = VarList(), ConstraintList()
        for cycle in cycles:
            for line in cycle.unknowns if cycle.nodes % 2 == 0 else ():
                if line in cycle.states:
                    size = cycle.nodes * max(1.0, float(np.abs(np.nan_to_num(values(line))).max()))
                    signs = [(-1) ** node / size for node in range(cycle.nodes)]
                    penalty.definition.add(penalty.mode.add() == linear(signs, line.members))
        weight = 100 * max(1.0, abs(value(objective, exception=False) or 0.0))
        charge = int(objective.sense) * weight * sum(mode**2 for mode in penalty.mode.values())
        penalty.objective = Objective(expr=objective.expr + charge, sense=objective.sense)
        objective.deactivate()
        yield
    finally:
        objective.activate()
        model.del_component(penalty)
