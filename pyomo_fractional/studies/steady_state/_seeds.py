"""The starting points that multistart tries."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pyomo.environ import ConstraintList, Objective, VarList
from pyomo.util.subsystems import TemporarySubsystemManager

from ...components._starting import start_from_states
from ...components.sets._trajectories import Trajectory
from ...model._linearisation import Linearisation
from ...model._system import System
from ...numerics._arrays import Floats
from ...pyomo_support._hierarchy import GeneratedBlock, temporary
from ...pyomo_support._threads import Logger
from ...pyomo_support._values import Snapshot, set_free_values, values_or_zero, within_bounds
from ...pyomo_support._walker import linear
from ...solvers._call import Call
from ...solvers.interfaces._discovery import SolveError
from ._second_variation import SecondVariation

logger = Logger(__name__)

_LOW_HARMONICS = 16


class Seeds:
    """Starting values along one time set: a constant, plus an oscillation in one harmonic."""

    def __init__(self, system: System, call: Call) -> None:
        self._system, self._dynamic = system, call.dynamic
        self._gains = {t: system.gain(t) for t in system.drifts}
        self._top = system.top_harmonic
        self._variation: SecondVariation | None = None
        try:
            self._variation = SecondVariation(system, call)
            self._levels = {t: self._variation.steady.levels[t] for t in system.unknowns}
            scales = self._variation.scales
        except (ValueError, SolveError) as error:
            logger.info("multistart: seeding about the mean of the given values, since %s", error)
            self._levels = {
                t: float((values_or_zero(t.members) - self._ramp(t)[:-1]).mean())
                for t in system.unknowns
            }
            scales = self._scales_at_the_mean()
        # Where the scale is just the level, an amplitude of that size would take the seed to zero.
        self._sizes = {
            t: scales[t] / (2 if math.isclose(scales[t], abs(level)) else 1)
            for t, level in self._levels.items()
        }

    def harmonics(self) -> list[int]:
        """Return the low harmonics that the grid holds, and the most promising higher ones."""
        held = range(1, self._top + 1)
        return [*held[:_LOW_HARMONICS], *self._improving(held[_LOW_HARMONICS:])[:3]]

    def load(self, harmonic: int, amplitude: float) -> None:
        system = self._system
        if self._variation is not None:
            self._variation.steady.load()
        held = 0 < harmonic <= self._top
        direction = self._direction(harmonic) if held else {}
        turn = np.exp(2j * math.pi * harmonic * np.append(system.grid.fractions, 1))
        for trajectory, level in self._levels.items():
            wave = (
                level
                + self._ramp(trajectory)
                + amplitude * (direction.get(trajectory, 0) * turn).real
            )
            for member, number in zip(trajectory.present, wave.tolist(), strict=False):
                if not member.fixed and member.is_continuous():
                    member.set_value(within_bounds(member, number))

    def warn_of_harmonics_beyond(self) -> None:
        for beyond in self._improving(range(self._top + 1, _LOW_HARMONICS + 1))[:1]:
            logger.warning(
                "multistart: harmonic %d beats the steady state, but '%s' has too few nodes to "
                "hold it. Use at least %d.",
                beyond,
                self._system.time.name,
                2 * beyond + 1,
            )

    def _ramp(self, trajectory: Trajectory) -> Floats:
        return self._gains.get(trajectory, 0.0) * np.append(self._system.grid.fractions, 1)

    def _improving(self, harmonics: range) -> list[int]:
        """Return those that beat the steady state, best first."""
        variation = self._variation
        if variation is None:
            return []
        found = {harmonic: variation.along(harmonic) for harmonic in harmonics}
        return sorted((k for k in found if found[k].improves), key=lambda k: found[k].curvature)

    def _scales_at_the_mean(self) -> dict[Trajectory, float]:
        with Snapshot(self._system.block):
            for trajectory, level in self._levels.items():
                set_free_values(
                    trajectory.present, level + self._ramp(trajectory)[: len(trajectory.present)]
                )
            start_from_states(self._system.definitions)
            point = Linearisation.of(self._dynamic)
        return {t: point.scale_of(t.members) for t in self._levels}

    def _direction(self, harmonic: int) -> dict[Trajectory, complex]:
        """Follow the linearised dynamics where they are known; else move the states in turn."""
        sizes = self._sizes
        states = [t for t in sizes if t in self._system.states]
        direction = {} if self._variation is None else self._variation.along(harmonic).direction
        shares = {t: abs(direction.get(t, 0)) / sizes[t] for t in states}
        lead = max(states, key=shares.__getitem__, default=None)
        if lead is not None and shares[lead] > 1e-9:
            return {t: z * sizes[lead] / direction[lead] for t, z in direction.items()}
        return {t: sizes[t] * 1j**place for place, t in enumerate(states or sizes)}


@contextmanager
def sawtooth_penalty(point: Linearisation) -> Iterator[None]:
    """Charge the objective for the sawtooth mode of each state, for the time being.

    A solver that follows negative curvature finds the sawtooth from any start. A resolved
    solution has next to none of that mode, so the charge leaves it where it is. Constraining
    the mode to zero would make the Jacobian singular wherever one state forces another.
    """
    objective = point.dynamic.objective
    with temporary(point.dynamic.block, "sawtooth_penalty", GeneratedBlock()) as penalty:
        penalty.mode, penalty.definition = VarList(), ConstraintList()
        for system in (system for system in point.dynamic.systems if system.grid.has_sawtooth):
            for state in (t for t in system.unknowns if t in system.states):
                size = system.nodes * point.scale_of(state.members)
                signs = [(-1) ** node / size for node in range(system.nodes)]
                penalty.definition.add(penalty.mode.add() == linear(signs, state.members))
        weight = 100 * point.scales.objective
        charge = int(objective.sense) * weight * sum(mode**2 for mode in penalty.mode.values())
        penalty.objective = Objective(expr=objective.expr + charge, sense=objective.sense)
        with TemporarySubsystemManager(to_deactivate=[objective]):
            yield
