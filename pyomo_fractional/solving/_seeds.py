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

from ..analysis._system import System, values
from ..components._trajectories import Trajectory
from ..formulations._formulation import OwnBlock, linear
from ._second_variation import SecondVariation
from ._solvers import SolveError, Solver

logger = logging.getLogger(__name__)

_LOW_HARMONICS = 16


class Seeds:
    """Starting values along one time set: a constant, plus an oscillation in one harmonic."""

    def __init__(self, system: System, solver: Solver, options: Any) -> None:
        self._system = system
        self._top = (system.nodes - 1) // 2
        self._variation: SecondVariation | None = None
        try:
            self._variation = SecondVariation(system, solver, options)
        except (ValueError, SolveError) as error:
            logger.info("multistart: seeding about the mean of the given values, since %s", error)

    def harmonics(self) -> list[int]:
        """Return the low harmonics that the grid holds, and the most promising higher ones."""
        held = range(1, self._top + 1)
        return [*held[:_LOW_HARMONICS], *self._improving(held[_LOW_HARMONICS:])[:3]]

    def load(self, harmonic: int, amplitude: float) -> None:
        system = self._system
        if self._variation is not None:
            self._variation.steady.load()
        levels = {
            trajectory: float(np.nan_to_num(values(trajectory)).mean())
            for trajectory in system.unknowns
        }
        held = 0 < harmonic <= self._top
        direction = self._direction(harmonic, levels) if held else {}
        turn = np.exp(2j * math.pi * harmonic * np.arange(system.nodes + 1) / system.nodes)
        for trajectory, level in levels.items():
            wave = level + amplitude * (direction.get(trajectory, 0) * turn).real
            for member, number in zip(trajectory.present, wave.tolist(), strict=False):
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
                self._system.time.name,
                2 * beyond + 1,
            )

    def _improving(self, harmonics: range) -> list[int]:
        """Return those that beat the steady state, best first."""
        variation = self._variation
        if variation is None:
            return []
        ranked = sorted((variation.along(harmonic)[0], harmonic) for harmonic in harmonics)
        return [harmonic for curvature, harmonic in ranked if curvature < -variation.noise]

    def _direction(
        self, harmonic: int, levels: dict[Trajectory, float]
    ) -> dict[Trajectory, complex]:
        """Follow the linearised dynamics where they are known; else swing each state in turn."""
        sizes = {trajectory: max(1.0, 0.1 * abs(level)) for trajectory, level in levels.items()}
        states = [trajectory for trajectory in levels if trajectory in self._system.states]
        direction = {} if self._variation is None else self._variation.along(harmonic)[1]
        lead = max(
            states,
            key=lambda trajectory: abs(direction.get(trajectory, 0)) / sizes[trajectory],
            default=None,
        )
        if lead is not None and abs(direction.get(lead, 0)) > 1e-9:
            return {
                trajectory: z * sizes[lead] / direction[lead] for trajectory, z in direction.items()
            }
        return {
            trajectory: sizes[trajectory] * 1j**place
            for place, trajectory in enumerate(states or levels)
        }


@contextmanager
def sawtooth_penalty(systems: list[System]) -> Iterator[None]:
    """Charge the objective for the sawtooth mode of each state, for the time being.

    A solver that follows negative curvature finds the sawtooth from any start. A resolved
    solution has next to none of that mode, so the charge leaves it where it is. Constraining
    the mode to zero would make the Jacobian singular wherever one state drives another.
    """
    model, objective = systems[0].block, systems[0].objective
    penalty = OwnBlock()
    model.add_component(unique_component_name(model, "sawtooth_penalty"), penalty)
    try:
        penalty.mode, penalty.definition = VarList(), ConstraintList()
        for system in systems:
            for trajectory in system.unknowns if system.nodes % 2 == 0 else ():
                if trajectory in system.states:
                    size = system.nodes * max(
                        1.0, float(np.abs(np.nan_to_num(values(trajectory))).max())
                    )
                    signs = [(-1) ** node / size for node in range(system.nodes)]
                    penalty.definition.add(penalty.mode.add() == linear(signs, trajectory.members))
        weight = 100 * max(1.0, abs(value(objective, exception=False) or 0.0))
        charge = int(objective.sense) * weight * sum(mode**2 for mode in penalty.mode.values())
        penalty.objective = Objective(expr=objective.expr + charge, sense=objective.sense)
        objective.deactivate()
        yield
    finally:
        objective.activate()
        model.del_component(penalty)
