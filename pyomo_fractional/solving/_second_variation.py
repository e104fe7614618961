"""The second variation of the cost about a steady state, one frequency at a time.

A small oscillation ``Re(z exp(i omega t))`` of the variables changes the cost by ``z* H z / 4``,
where H is the Hessian of the Lagrangian at one node. It is feasible if ``J z = 0`` for the active
constraints, and if each derivative's entry is its symbol times its state's.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from ..analysis._symmetry import symmetry
from ..analysis._system import System
from ..components._trajectories import Trajectory
from ..formulations._messages import listing, subject
from ..spectral._checks import Floats
from ._snapshot import Snapshot
from ._solvers import Solver
from ._steady import gradient, steady_state


class SecondVariation:
    """Solves for the steady state when made. The model is left as it was."""

    def __init__(self, system: System, solver: Solver, options: Mapping[str, Any] | None) -> None:
        _check(system)
        self._system = system
        self._trajectories = [
            trajectory for trajectory in system.used if not all(m.fixed for m in trajectory.members)
        ]
        snapshot = Snapshot(system.block)
        try:
            self.steady = steady_state(system, solver, options)
            self.steady.load(even_if_fixed=True)  # a phase condition may fix node 0
            first = [trajectory.members[0] for trajectory in self._trajectories]
            local = [limit for limit in self.steady.limits if limit.each_node]
            self._jacobian = [gradient(limit.body, first) for limit in local]
            self._hessian = self._local_hessian()
        except (DifferentiationException, PyomoException) as error:
            raise ValueError(
                f"{subject(system.block)} cannot be differentiated twice ({error}). Use multistart."
            ) from None
        finally:
            snapshot.restore()
        self._sizes = np.array(
            [max(1.0, abs(self.steady.levels[trajectory])) for trajectory in self._trajectories]
        )
        self._hessian *= np.outer(self._sizes, self._sizes)
        # Rounding, and the solver's tolerance, leave this much doubt in each curvature.
        self.noise = 1e-9 * float(np.abs(self._hessian).max(initial=0.0))

    def along(self, harmonic: float) -> tuple[float, dict[Trajectory, complex]]:
        """Return the least curvature at a multiple of the base frequency, and its direction.

        The direction has unit length, each variable measured by its steady value or by 1,
        whichever is larger. The curvature is infinite where nothing can oscillate.
        """
        from scipy.linalg import eigh, null_space

        rows = np.array(self._jacobian + self._derivative_rows(harmonic)) * self._sizes
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        basis = null_space(rows / np.where(lengths > 0, lengths, 1.0), rcond=1e-12)
        if not basis.size:
            return math.inf, {}
        own = basis[[trajectory not in self._system.rates for trajectory in self._trajectories]]
        curvatures, vectors = eigh(basis.conj().T @ self._hessian @ basis, own.conj().T @ own)
        direction = self._sizes * (basis @ vectors[:, 0])
        return float(curvatures[0]), dict(zip(self._trajectories, direction, strict=True))

    def _derivative_rows(self, harmonic: float) -> list[Any]:
        system, rows = self._system, []
        for derivative in system.derivatives:
            omega = 2 * math.pi * harmonic / derivative.operator.period.value()
            symbol = derivative.operator.symbol_at(np.array([omega]))[0]
            for state, trajectory, factor in system.images(derivative):
                rows.append(
                    np.array(
                        [
                            (o is trajectory) - factor * symbol * (o is state)
                            for o in self._trajectories
                        ]
                    )
                )
        return rows

    def _local_hessian(self) -> Floats:
        """Return H. A function of means couples all nodes alike, which no oscillation feels."""
        system = self._system
        weighted = [
            (limit.each_node, limit.multiplier * limit.body) for limit in self.steady.limits
        ]
        whole = int(system.objective.sense) * system.objective.expr
        whole += sum(term for each_node, term in weighted if not each_node)
        lagrangian = system.nodes * whole + sum(term for each_node, term in weighted if each_node)
        first = [trajectory.members[0] for trajectory in self._trajectories]
        ends = [
            trajectory.members[0] if trajectory.end is None else trajectory.end
            for trajectory in self._trajectories
        ]
        every = [member for trajectory in self._trajectories for member in trajectory.members]
        # On a ContinuousSet, node 0 has two variables, and expressions may use either.
        twice = [end is not start for start, end in zip(first, ends, strict=True)]
        partials = differentiate(lagrangian, wrt_list=first + ends, mode="reverse_symbolic")
        size = len(first)
        blocks = np.zeros((size, size, system.nodes))
        for row in range(size):
            partial = partials[row] + partials[size + row] if twice[row] else partials[row]
            blocks[row] = gradient(partial, every).reshape(size, system.nodes)
            blocks[row, :, 0] += gradient(partial, ends) * twice
        coupling = blocks[:, :, 1:]
        if np.ptp(coupling, axis=2).max(initial=0.0) > 1e-9 * np.abs(blocks).max(initial=0.0):
            raise ValueError(
                f"'{system.objective.name}', or a constraint on the whole period, joins "
                "neighbouring nodes. Write it with derivatives instead, or use multistart."
            )
        return blocks[:, :, 0] - blocks[:, :, 1]


def _check(system: System) -> None:
    name = subject(system.block)
    if system.objective is None or not system.derivatives:
        raise ValueError(f"{name} needs an active objective and a derivative to have a pi test.")
    found = symmetry(system)
    # With a free period, a condition at one time only sets the phase.
    varying = found.varying + ([] if system.free_period else found.anchors)
    if varying:
        raise ValueError(
            f"{name} is time-dependent, through {listing(varying)}, so it has no steady state "
            "to test. Use multistart."
        )
    spanning = found.unindexed + [
        trajectory.name
        for trajectory in system.equations
        if trajectory.complete
        and any(node != 1 for _, node in system.touched(trajectory.members[1]))
    ]
    if spanning:
        raise ValueError(
            f"{listing(spanning)}: the test needs constraints that are indexed by "
            f"'{system.time.name}' and hold at one node each. Rewrite them, or use multistart."
        )
