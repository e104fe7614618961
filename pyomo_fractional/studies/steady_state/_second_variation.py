"""The second variation of the cost about a steady state, one frequency at a time.

A small oscillation ``Re(z exp(i omega t))`` of the variables changes the cost by ``z* H z / 4``,
where H is the Hessian of the Lagrangian at one node. It is feasible if ``J z = 0`` for the active
constraints, and if each derivative's entry is its symbol times its state's.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._linearisation import Linearisation
from ...model._symmetry import symmetry
from ...model._system import System
from ...model.equations._equations import Equations
from ...numerics._arrays import Floats, Indices
from ...numerics._sparse import Sparse
from ...pyomo_support._folding import Unreadable
from ...pyomo_support._messages import listing, subject
from ...pyomo_support._values import Snapshot, rescaling
from ...solvers._call import Call
from ._optimum import SteadyOptimum

# Of the Hessian's largest entry. A function of means joins all pairs of nodes alike, to rounding.
_JOINED_ALIKE = 1e-9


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
        # As a column, a fixed exponent of 1 would leave a power no second derivative at 0.
        used = (variable for variable, _ in call.dynamic.contents.variables.values())
        constants = [v for v in used if v.fixed and id(v) not in system.places]
        equations = (
            Equations(system, (), constants) if constants else call.dynamic.equations(system)
        )
        # A phase condition may fix a node, which moves with the rest.
        self._trajectories = [t for t in system.used if not all(m.fixed for m in t.members)]
        try:
            _check(equations)
            self.steady = SteadyOptimum(equations, call)
            with Snapshot(system.block):
                self.steady.load(anchors=True)
                point = Linearisation.of(call.dynamic)
                for found, _ in point.nonsmooth:
                    raise Unreadable(f"'{found.owner.name}' has a kink or an external function")
        except Unreadable as error:
            raise ValueError(
                f"{subject(system.block)} cannot be differentiated twice ({error}). Use multistart."
            ) from None
        self.scales = {t: point.scale_of(t.members) for t in self._trajectories}
        self._sizes = np.array(list(self.scales.values()))
        self._declared_sizes = self._sizes / [rescaling(t.members[-1]) for t in self._trajectories]
        # The place of each of the equations' columns among the trajectories, or -1.
        self._places = np.full(self.steady.point.size, -1)
        self._places[list(map(equations.symbols.column, self.scales))] = range(self._sizes.size)
        self._jacobian, self._hessian = self._active_rows(), self._scaled_hessian()
        if not (np.isfinite(self._jacobian).all() and np.isfinite(self._hessian).all()):
            raise ValueError(
                f"{subject(system.block)} cannot be differentiated twice at its steady state. Use "
                "multistart."
            )

    def along(self, harmonic: float) -> Oscillation:
        """Return the best oscillation at a multiple of the base frequency."""
        from scipy.linalg import eigh, null_space

        rows = np.array([*self._jacobian, *self._derivative_rows(harmonic)]) * self._declared_sizes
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

    def _active_rows(self) -> Floats:
        """Return J: the active constraints and bounds that hold at each instant."""
        optimum, size = self.steady, self._sizes.size
        algebra, rows = optimum.steady.algebra, optimum.steady.rows
        numbers, columns = algebra.structure.jacobian_at
        entries = numbers, self._places[columns], algebra.jacobian(optimum.point, mended=True)
        is_active = np.array([id(row) in optimum.multipliers for row in rows], dtype=bool)
        bounded = [place for place in self._places[optimum.at_bounds] if place >= 0]
        return np.vstack(
            [Sparse.of((len(rows), size), entries).dense()[is_active], np.eye(size)[bounded]]
        )

    def _scaled_hessian(self) -> Floats:
        """Return H in the model's scales. No oscillation feels a function of means."""
        optimum, system = self.steady, self._system
        algebra, rows = optimum.steady.algebra, optimum.steady.rows
        multipliers = np.array([optimum.multipliers.get(id(row), 0.0) for row in rows])
        at_the_node = self._by_trajectory(
            *algebra.structure.hessian_at, algebra.hessian(optimum.point, multipliers)
        )
        blocks = self._overall_blocks()
        largest = max(np.abs(blocks).max(), np.abs(blocks[0] + at_the_node).max())
        if np.ptp(blocks[1:], axis=0).max() > _JOINED_ALIKE * largest:
            raise ValueError(
                f"'{system.objective.name}', or a constraint on the whole period, joins "
                "neighbouring nodes. Write it with derivatives instead, or use multistart."
            )
        return at_the_node + blocks[0] - blocks[1]

    def _overall_blocks(self) -> Floats:
        """Return the rest of the Lagrangian's Hessian, between the first node and each node.

        Each block is divided by the weight of its second node.
        """
        optimum, system, overall = self.steady, self._system, self.steady.overall
        multipliers = [optimum.multipliers.get(id(c), 0.0) for c in optimum.conditions]
        factors = np.array([float(system.objective.sense), *multipliers])
        entries = overall.algebra.hessian(overall.flattened(optimum.point), factors)
        first, second = map(overall.columns_and_nodes, overall.algebra.structure.hessian_at)
        kept = first[1] == 0
        columns, others, nodes, entries = (a[kept] for a in (first[0], *second, entries))
        return np.array([
            self._by_trajectory(columns, others, np.where(nodes == node, entries / weight, 0.0))
            for node, weight in enumerate(system.grid.weights[system.weighted])
        ])  # fmt: skip

    def _by_trajectory(self, first: Indices, second: Indices, entries: Floats) -> Floats:
        """Return second derivatives by pairs of columns as a matrix in the model's scales."""
        size, rows, columns = self._sizes.size, self._places[first], self._places[second]
        kept = (rows >= 0) & (columns >= 0)
        matrix = Sparse(rows[kept], columns[kept], entries[kept], (size, size)).dense()
        return matrix * np.outer(self._declared_sizes, self._declared_sizes)


def _check(equations: Equations) -> None:
    system = equations.system
    name = subject(system.block)
    if system.objective is None or not system.definitions:
        raise ValueError(f"{name} needs an active objective and a derivative to have a pi test.")
    if system.drifts:
        raise ValueError(
            f"{listing(t.name for t in system.drifts)}: a state that drifts has no steady state to "
            "test. Write a summed cost as a PeriodicMean, or use multistart."
        )
    found = symmetry(equations)
    # With a free period, a condition at one time only sets the phase.
    varying = found.varying + ([] if system.free_period else found.anchors)
    if varying:
        raise ValueError(
            f"{name} is time-dependent, through {listing(varying)}, so it has no steady state "
            "to test. Use multistart."
        )
    rows = equations.equalities + equations.limits
    spanning = found.unindexed + [row.name for row in rows if not equations.is_local(row)]
    if spanning:
        raise ValueError(
            f"{listing(spanning)}: the test needs constraints that are indexed by "
            f"'{system.time.name}' and hold at one node each. Rewrite them, or use multistart."
        )
