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
from ..analysis._system import Cycle
from ..components._trajectories import Line
from ..formulations._messages import listing, subject
from ..spectral._checks import Floats
from ._snapshot import Snapshot
from ._steady import gradient, steady_state


class SecondVariation:
    """Solves for the steady state when made. The model is left as it was."""

    def __init__(self, cycle: Cycle, solver: Any, options: Mapping[str, Any] | None) -> None:
        _check(cycle)
        self._cycle = cycle
        self._lines = [line for line in cycle.used if not all(m.fixed for m in line.members)]
        snapshot = Snapshot(cycle.block)
        try:
            self.steady = steady_state(cycle, solver, options)
            self.steady.load(even_if_fixed=True)  # a phase condition may fix node 0
            first = [line.members[0] for line in self._lines]
            local = [limit for limit in self.steady.limits if limit.each_node]
            self._jacobian = [gradient(limit.body, first) for limit in local]
            self._hessian = self._local_hessian()
        except (DifferentiationException, PyomoException) as error:
            raise ValueError(
                f"{subject(cycle.block)} cannot be differentiated twice ({error}). Use multistart."
            ) from None
        finally:
            snapshot.restore()
        self._sizes = np.array([max(1.0, abs(self.steady.levels[line])) for line in self._lines])
        self._hessian *= np.outer(self._sizes, self._sizes)
        # Rounding, and the solver's tolerance, leave this much doubt in each curvature.
        self.noise = 1e-9 * float(np.abs(self._hessian).max(initial=0.0))

    def along(self, harmonic: float) -> tuple[float, dict[Line, complex]]:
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
        own = basis[[line not in self._cycle.slopes for line in self._lines]]
        curvatures, vectors = eigh(basis.conj().T @ self._hessian @ basis, own.conj().T @ own)
        direction = self._sizes * (basis @ vectors[:, 0])
        return float(curvatures[0]), dict(zip(self._lines, direction, strict=True))

    def _derivative_rows(self, harmonic: float) -> list[Any]:
        cycle, rows = self._cycle, []
        for slope in cycle.derivatives:
            omega = 2 * math.pi * harmonic / slope.operator.period.value()
            symbol = slope.operator.symbol_at(np.array([omega]))[0]
            for state, line, factor in cycle.images(slope):
                rows.append(
                    np.array([(o is line) - factor * symbol * (o is state) for o in self._lines])
                )
        return rows

    def _local_hessian(self) -> Floats:
        """Return H. A function of means couples all nodes alike, which no oscillation feels."""
        cycle = self._cycle
        weighted = [
            (limit.each_node, limit.multiplier * limit.body) for limit in self.steady.limits
        ]
        whole = int(cycle.objective.sense) * cycle.objective.expr
        whole += sum(term for each_node, term in weighted if not each_node)
        lagrangian = cycle.nodes * whole + sum(term for each_node, term in weighted if each_node)
        first = [line.members[0] for line in self._lines]
        ends = [line.members[0] if line.end is None else line.end for line in self._lines]
        every = [member for line in self._lines for member in line.members]
        # On a ContinuousSet, node 0 has two variables, and expressions may use either.
        twice = [end is not start for start, end in zip(first, ends, strict=True)]
        slopes = differentiate(lagrangian, wrt_list=first + ends, mode="reverse_symbolic")
        size = len(first)
        blocks = np.zeros((size, size, cycle.nodes))
        for row in range(size):
            slope = slopes[row] + slopes[size + row] if twice[row] else slopes[row]
            blocks[row] = gradient(slope, every).reshape(size, cycle.nodes)
            blocks[row, :, 0] += gradient(slope, ends) * twice
        coupling = blocks[:, :, 1:]
        if np.ptp(coupling, axis=2).max(initial=0.0) > 1e-9 * np.abs(blocks).max(initial=0.0):
            raise ValueError(
                f"'{cycle.objective.name}', or a constraint on the whole period, joins "
                "neighbouring nodes. Write it with derivatives instead, or use multistart."
            )
        return blocks[:, :, 0] - blocks[:, :, 1]


def _check(cycle: Cycle) -> None:
    name = subject(cycle.block)
    if cycle.objective is None or not cycle.derivatives:
        raise ValueError(f"{name} needs an active objective and a derivative to have a pi test.")
    found = symmetry(cycle)
    # With a free period, a condition at one time only sets the phase.
    varying = found.varying + ([] if cycle.free_period else found.anchors)
    if varying:
        raise ValueError(
            f"{name} is time-dependent, through {listing(varying)}, so it has no steady state "
            "to test. Use multistart."
        )
    spanning = found.unindexed + [
        line.name
        for line in cycle.equations
        if line.complete and any(node != 1 for _, node in cycle.touched(line.members[1]))
    ]
    if spanning:
        raise ValueError(
            f"{listing(spanning)}: the test needs constraints that are indexed by "
            f"'{cycle.time.name}' and hold at one node each. Rewrite them, or use multistart."
        )
