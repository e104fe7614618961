"""The second variation of the cost about a steady state, one frequency at a time.

A small oscillation ``Re(z exp(i omega t))`` of the variables changes the cost by ``z* H z / 4``,
where H is the Hessian of the Lagrangian at one node. It is feasible if ``J z = 0`` for the active
constraints, and if each derivative's entry is its symbol times its state's.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.util.subsystems import TemporarySubsystemManager

from ...components._starting import start_from_states
from ...components.sets._trajectories import Trajectory
from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation
from ...model._symmetry import symmetry
from ...model._system import System
from ...numerics._arrays import Floats, sums_at
from ...pyomo_support._folding import Unreadable
from ...pyomo_support._messages import listing, subject
from ...pyomo_support._values import Snapshot
from ...solvers._call import Call
from ._steady import steady_state


@dataclass(frozen=True, eq=False)
class Oscillation:
    """The small oscillation that does best at one frequency, in the model's scales.

    `curvature` is infinite where nothing can oscillate. `value` is the least curvature when each
    variable is measured by its steady value or by 1, whichever is larger.
    """

    curvature: float = math.inf
    value: float = math.inf
    improves: bool = False
    direction: dict[Trajectory, complex] = field(default_factory=dict)


class SecondVariation:
    """Solves for the steady state when made. The model is left as it was."""

    def __init__(self, system: System, call: Call) -> None:
        self._system = system
        self._trajectories = [t for t in system.used if not all(m.fixed for m in t.members)]
        # A phase condition may fix a node, which must move with the rest.
        anchors = [m for t in self._trajectories for m in t.present if m.fixed]
        try:
            _check(call.dynamic, system)
            self.steady = steady_state(system, call)
            with Snapshot(system.block), TemporarySubsystemManager(to_unfix=anchors):
                self.steady.load()
                start_from_states(system.definitions)
                point = Linearisation.of(call.dynamic)
                for found, _ in point.nonsmooth:
                    raise Unreadable(f"'{found.owner.name}' has a kink or an external function")
        except Unreadable as error:
            raise ValueError(
                f"{subject(system.block)} cannot be differentiated twice ({error}). Use multistart."
            ) from None
        self.scales = {t: point.scale_of(t.members) for t in self._trajectories}
        self._sizes = np.array(list(self.scales.values()))
        self._jacobian, hessian = self._at_one_node(point)
        self._hessian = hessian * np.outer(self._sizes, self._sizes)

    def along(self, harmonic: float) -> Oscillation:
        """Return the best oscillation at a multiple of the base frequency."""
        from scipy.linalg import eigh, null_space

        rows = np.array(self._jacobian + self._derivative_rows(harmonic)) * self._sizes
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        basis = null_space(rows / np.where(lengths > 0, lengths, 1.0), rcond=1e-12)
        if not basis.size:
            return Oscillation()
        independent = np.array([t not in self._system.rates for t in self._trajectories])
        reduced_hessian = basis.conj().T @ self._hessian @ basis
        curvatures, vectors = eigh(
            reduced_hessian, basis[independent].conj().T @ basis[independent]
        )
        best = basis @ vectors[:, 0]
        # Rounding, and the solver's tolerance, leave this much doubt in the curvature.
        shares = np.abs(best) + 1e-3 * np.abs(best).max()
        noise = 1e-9 * shares @ np.abs(self._hessian) @ shares

        weights = self._sizes / [max(1.0, abs(self.steady.levels[t])) for t in self._trajectories]
        measured = (weights[:, None] * basis)[independent]
        plain = curvatures[0] / np.linalg.norm(measured @ vectors[:, 0]) ** 2
        if np.linalg.cond(measured) < 1e4:
            plain = eigh(reduced_hessian, measured.conj().T @ measured, eigvals_only=True)[0]
        direction = dict(zip(self._trajectories, self._sizes * best, strict=True))
        return Oscillation(
            float(curvatures[0]), float(plain), bool(curvatures[0] < -noise), direction
        )

    def _derivative_rows(self, harmonic: float) -> list[Any]:
        rows = []
        for image in self._system.images:
            omega = math.tau * harmonic / image.operator.length.value()
            symbol = image.factor * image.operator.symbol(np.array([omega]))[0]
            rows.append(
                [(t is image.target) - symbol * (t is image.source) for t in self._trajectories]
            )
        return rows

    def _at_one_node(self, point: Linearisation) -> tuple[list[Floats], Floats]:
        """Return the rows of J, and H. No oscillation feels a function of means."""
        system, program, size = self._system, point.program, len(self._trajectories)
        weights = system.grid.weights[system.weighted]
        # Each column's trajectory and node. The two ends of a ContinuousSet are one node.
        places = {trajectory: place for place, trajectory in enumerate(self._trajectories)}
        owners, node = system.locate(program.variables)
        which = np.array([*(places.get(t, -1) for t in system.variables), -1])[owners]
        node = np.where(which < 0, -1, (node - system.weighted.start) % weights.size)

        rows, multipliers = [], np.zeros(program.shape[0])
        for limit in self.steady.limits:
            each_node = isinstance(limit.subject, Trajectory)
            if limit.multiplier is not None:
                members = limit.subject.present if each_node else [limit.subject]
                numbers = [program.row_of[id(member)] for member in members]
                multipliers[numbers] = limit.multiplier * (weights if each_node else 1)
                if each_node:
                    in_row = np.flatnonzero(program.jacobian_at[0] == numbers[1])
                    used = which[program.jacobian_at[1][in_row]]
                    rows.append(sums_at(used + 1, point.entries[in_row], size + 1)[1:])
            elif each_node:
                rows.append(np.array([1.0 * (t is limit.subject) for t in self._trajectories]))

        entries, (first, second) = program.hessian(point.x, multipliers), program.hessian_at
        kept = (node[first] == 0) & (node[second] >= 0)
        blocks = np.zeros((size, size, weights.size))
        np.add.at(
            blocks,
            (which[first[kept]], which[second[kept]], node[second[kept]]),
            entries[kept] / weights[node[second[kept]]],
        )
        scaled = blocks * np.outer(self._sizes, self._sizes)[:, :, None]
        if np.ptp(scaled[:, :, 1:], axis=2).max(initial=0.0) > 1e-9 * np.abs(scaled).max(
            initial=0.0
        ):
            raise ValueError(
                f"'{system.objective.name}', or a constraint on the whole period, joins "
                "neighbouring nodes. Write it with derivatives instead, or use multistart."
            )
        return rows, blocks[:, :, 0] - blocks[:, :, 1]


def _check(dynamic: DynamicModel, system: System) -> None:
    name = subject(system.block)
    if system.objective is None or not system.definitions:
        raise ValueError(f"{name} needs an active objective and a derivative to have a pi test.")
    if system.drifts:
        raise ValueError(
            f"{listing(t.name for t in system.drifts)}: a state that drifts has no steady state to "
            "test. Write a summed cost as a PeriodicMean, or use multistart."
        )
    found = symmetry(dynamic.equations(system))
    # With a free period, a condition at one time only sets the phase.
    varying = found.varying + ([] if system.free_period else found.anchors)
    if varying:
        raise ValueError(
            f"{name} is time-dependent, through {listing(varying)}, so it has no steady state "
            "to test. Use multistart."
        )
    spanning = found.unindexed + [
        trajectory.name
        for trajectory in system.constraints
        if system.holds_throughout(trajectory)
        and any(node != 1 for _, node in system.touched(trajectory.members[1]))
    ]
    if spanning:
        raise ValueError(
            f"{listing(spanning)}: the test needs constraints that are indexed by "
            f"'{system.time.name}' and hold at one node each. Rewrite them, or use multistart."
        )
