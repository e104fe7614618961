"""From a cycle to the linear equations of its small disturbances, and their modes."""

import math
from collections.abc import Iterable

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._roles import Equation
from ...model.equations._variation import varying_rows
from ...numerics._arrays import Floats
from ...numerics.floquet._floquet import ROUGH, Effort, floquet
from ...numerics.floquet._modes import Modes
from ...numerics.floquet._variational import Singular, Term, TransferFunction, Variational
from ...pyomo_support._messages import listing
from ...pyomo_support._values import rescaling
from ...pyomo_support._walker import variables_in
from ._cycle import Cycle
from ._dynamics import Dynamics

_STEADY = 1e-8  # of an input's scale. A solver leaves that much noise in a constant one.
_MOVING = 1e-4  # of a trajectory's scale


class Disturbances:
    """The structure is read once. `modes` is for the values that the model has at the time."""

    def __init__(self, cycle: Cycle, inputs: Iterable[Trajectory] = ()) -> None:
        self._cycle, self._system = cycle, cycle.system
        self.dynamics = dynamics = Dynamics(cycle, inputs)
        equations = cycle.equations
        # A derivative that is fixed is its own equation.
        self._rows = [
            equation.row or equations.output(equation.name, equation.uses[0].members)
            for equation in dynamics.equations
        ]
        self._algebra = equations.functions(self._rows).at_nodes()
        self._used = list(dict.fromkeys(t for e in dynamics.equations for t in e.uses))
        self._moving = [t for t in self._used if t not in dynamics.roles.held]
        terms = {equations.symbols.column(t): term for term, t in enumerate(self._used)}
        rows, columns = self._algebra.structure.jacobian_at
        self._moves = np.isin(columns, list(terms))  # for each entry of the Jacobian
        self._entry_rows = rows[self._moves]
        self._entry_terms = np.array([terms[c] for c in columns[self._moves]], dtype=np.intp)
        self._at_end = np.array(list(map(self._uses_drifted_end, dynamics.equations)), bool)[rows]
        self._scales = {
            t: cycle.scale(t.members[-1]) / abs(rescaling(t.members[-1]))
            for t in [*dynamics.unknowns, *dynamics.inputs, *self._used]
        }
        self._varies = False  # in time. Along a branch, a forcing that has shown once stays.
        self.only_growth = False

    def modes(self, effort: Effort, guess: complex | None = None) -> Modes:
        """Return the modes, in the time that makes the period 2 pi."""
        if not self._used:
            return Modes()
        if (size := len(self.dynamics.unknowns)) > effort.rows:
            return Modes(doubt=f"it has {size:,} trajectories, past the limit of {effort.rows:,}")
        x, (terms, sizes) = self._cycle.at_nodes(), self._terms()
        entries = self._coefficients(x) * sizes
        if not np.isfinite(entries).all():
            name = self._rows[self._entry_rows[np.isfinite(entries).all(0).argmin()]].name
            return Modes(doubt=f"{name} has no finite derivative on the cycle")
        variational = Variational(
            terms, self._entry_rows, self._entry_terms, entries, self._shift(x)
        )
        self.only_growth, nodes = variational.has_cuts, self._system.nodes
        tail, row = variational.roughness(nodes)
        if tail > ROUGH:
            return Modes(
                doubt=f"{nodes} nodes do not resolve the coefficients of "
                f"{self._rows[row].name}, whose highest harmonics are {tail:.1e} of "
                "the largest. Use more nodes"
            )
        try:
            nearby = self._coefficients(self._perturbed(x)) * sizes
            nearby = np.where(np.isfinite(nearby), nearby, entries)
            levels = (
                min(map(variational.free_levels, nearby[[1, nodes // 2]]))
                if variational.states
                else 0
            )
            phase = variational.shift is not None and variational.bandwidth > 0
            return floquet(variational, levels + phase, effort, guess)
        except (Singular, np.linalg.LinAlgError):
            names = listing(t.name for t in self.dynamics.unknowns)
            return Modes(doubt=f"the equations are singular on the cycle, and do not fix {names}")

    def _terms(self) -> tuple[list[Term], Floats]:
        """Return them, and each coefficient's factor into the scales and the period of 2 pi."""
        terms, sizes, unknowns = [], [], {t: n for n, t in enumerate(self.dynamics.unknowns)}
        for base, steps in map(self.dynamics.roles.sources.__getitem__, self._used):
            symbol, size = TransferFunction(), self._scales[base]
            for step in steps:
                symbol, operator = step.operator.transfer_function().after(symbol), step.operator
                size *= step.factor * (math.tau / operator.length.value()) ** operator.order.value()
            terms.append(Term(unknowns[base], symbol))
            sizes.append(size)
        return terms, np.array(sizes)[self._entry_terms]

    def _coefficients(self, x: Floats) -> Floats:
        """Return the slopes in the moving trajectories, with a row for each node."""
        slopes = self._algebra.jacobian(x, mended=True)
        if self._at_end.any():
            gains = np.zeros(x.shape[1])
            for trajectory in self._system.drifts:
                gains[self._column(trajectory)] = self._gain(trajectory)
            later = self._algebra.jacobian(x + gains, mended=True)
            slopes[0, self._at_end] = later[0, self._at_end]
        return slopes[:, self._moves]

    def _uses_drifted_end(self, equation: Equation) -> bool:
        """Whether an equation skips the start, and so has a drifting state a period later."""
        if equation.row is None or not self._system.drifts:
            return False
        ends = {id(trajectory.end) for trajectory in self._system.drifts}
        return any(id(variable) in ends for variable in variables_in(equation.row.members[0].expr))

    def _column(self, trajectory: Trajectory) -> int:
        return self._cycle.equations.symbols.column(trajectory)

    def _gain(self, trajectory: Trajectory) -> float:
        return self._system.gain(trajectory) / rescaling(trajectory.members[0])

    def _perturbed(self, x: Floats) -> Floats:
        """Return a point nearby at which nothing vanishes by chance."""
        draws = np.random.default_rng(0).uniform(0.02, 0.05, (len(self._moving), len(x)))
        perturbed = x.copy()
        for trajectory, shares in zip(self._moving, draws, strict=True):
            perturbed[:, self._column(trajectory)] += shares * self._scales[trajectory]
        return perturbed

    def _shift(self, x: Floats) -> Floats | None:
        """Return the unknowns' rates of change, if the cycle shifted in time is a solution too."""
        if self._varies:
            return None
        steady = {
            self._column(t): x[0, self._column(t)]
            for t in self.dynamics.inputs
            if np.ptp(x[:, self._column(t)]) <= _STEADY * self._scales[t]
        }
        self._varies = bool(varying_rows(self._cycle.equations, self._rows, self._moving, steady))
        rates = [
            self._system.grid.slopes(x[:, self._column(t)], self._gain(t)) / self._scales[t]
            for t in self.dynamics.unknowns
        ]
        is_at_rest = np.ptp(rates, axis=1).max() <= _MOVING
        return None if self._varies or is_at_rest else np.transpose(rates)
