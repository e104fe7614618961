"""From a cycle to the linear equations of its small disturbances, and their modes."""

import math
from collections.abc import Iterable

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...numerics._arrays import Floats, sums_at
from ...numerics.floquet._floquet import ROUGH, Effort, floquet
from ...numerics.floquet._modes import Modes
from ...numerics.floquet._variational import Singular, Term, TransferFunction, Variational
from ...pyomo_support._messages import listing
from ...pyomo_support._values import rescalings
from ._cycle import Cycle
from ._dynamics import Dynamics

_UNCHANGED = 1e-8  # of an equation's scale, by a shift in time
_MOVING = 1e-4  # of a trajectory's scale


class Disturbances:
    """The structure is read once. `modes` is for the values that the model has at the time."""

    def __init__(self, cycle: Cycle, inputs: Iterable[Trajectory] = ()) -> None:
        self._cycle, self._system = cycle, cycle.system
        self.dynamics = dynamics = Dynamics(cycle, inputs)
        equations, nodes = dynamics.equations, cycle.system.nodes
        self._used = list(dict.fromkeys(t for equation in equations for t in equation.uses))
        number: dict[Trajectory | None, int] = {t: place for place, t in enumerate(self._used)}
        pairs = [(row, number[t]) for row, equation in enumerate(equations) for t in equation.uses]
        self._rows, self._columns = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self._constant = np.array([1.0 * (equations[row].row is None) for row in self._rows])
        # Where each entry of the Jacobian goes, among those pairs at every node.
        slots = {pair: slot for slot, pair in enumerate(pairs)}
        tables = [cycle.program.rows(e.row.members if e.row else ()) for e in equations]
        homes = {r: (f, node) for f, at in enumerate(tables) for node, r in enumerate(at.tolist())}
        owners = [number.get(cycle.system.places.get(id(v), (None,))[0]) for v in cycle.variables]
        rows, columns = cycle.program.jacobian_at
        found = [
            (entry, home[1] * len(pairs) + slots[home[0], owner])
            for entry, (row, column) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True))
            if (home := homes.get(row)) is not None and (owner := owners[column]) is not None
        ]
        self._entries, self._slots = np.array(found, dtype=np.intp).reshape(-1, 2).T
        self._factors = rescalings(cycle.variables)
        self._row_factors = rescalings(cycle.program.constraints)
        self._equation_rows = np.concatenate([np.zeros(0, int), *tables]).reshape(-1, nodes)
        self._members = {
            t: np.array([cycle.column_of.get(id(member), -1) for member in t.present])
            for t in [*dynamics.unknowns, *self._used]
        }
        self.only_growth = False

    def modes(self, effort: Effort, guess: complex | None = None) -> Modes:
        """Return the modes, in the time that makes the period 2 pi."""
        if not self._used:
            return Modes()
        if (size := len(self.dynamics.unknowns)) > effort.rows:
            return Modes(doubt=f"it has {size:,} trajectories, past the limit of {effort.rows:,}")
        x, (terms, sizes) = self._cycle.values(), self._terms()
        entries = self._coefficients(x) * sizes
        if not np.isfinite(entries).all():
            name = self.dynamics.equations[self._rows[np.isfinite(entries).all(0).argmin()]].name
            return Modes(doubt=f"{name} has no finite derivative on the cycle")
        variational = Variational(terms, self._rows, self._columns, entries, self._shift(x))
        self.only_growth, nodes = variational.has_cuts, self._system.nodes
        tail, row = variational.roughness(nodes)
        if tail > ROUGH:
            return Modes(
                doubt=f"{nodes} nodes do not resolve the coefficients of "
                f"{self.dynamics.equations[row].name}, whose highest harmonics are {tail:.1e} of "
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
            symbol, size = TransferFunction(), self._scale(base)
            for step in steps:
                symbol, operator = step.operator.transfer_function().after(symbol), step.operator
                size *= step.factor * (math.tau / operator.length.value()) ** operator.order.value()
            terms.append(Term(unknowns[base], symbol))
            sizes.append(size)
        return terms, np.array(sizes)[self._columns]

    def _coefficients(self, x: Floats) -> Floats:
        program, nodes = self._cycle.program, self._system.nodes
        rows, columns = program.jacobian_at
        entries = program.jacobian(x) * self._factors[columns] / self._row_factors[rows]
        sums = sums_at(self._slots, entries[self._entries], nodes * self._rows.size)
        return sums.reshape(nodes, -1) + self._constant

    def _scale(self, trajectory: Trajectory) -> float:
        column = self._members[trajectory].max()
        return float(self._cycle.scales[column] / abs(self._factors[column]))

    def _perturbed(self, x: Floats) -> Floats:
        """Return a point nearby at which nothing vanishes by chance."""
        columns = np.concatenate([places[places >= 0] for places in self._members.values()])
        perturbed, draws = x.copy(), np.random.default_rng(0).uniform(0.02, 0.05, columns.size)
        perturbed[columns] += draws * self._cycle.scales[columns]
        return perturbed

    def _shift(self, x: Floats) -> Floats | None:
        """Return the unknowns' rates of change, if the cycle is a solution one node later too."""
        cycle, system, later, slopes = self._cycle, self._system, x.copy(), {}
        for trajectory, columns in self._members.items():
            if (columns[: system.nodes] >= 0).all():
                nodal = x[columns[: system.nodes]] / self._factors[columns[: system.nodes]]
                gain = system.gain(trajectory) / self._factors[columns[0]]
                onward = np.append(nodal[1:], nodal[:2] + gain)[: columns.size]
                later[columns[columns >= 0]] = (onward * self._factors[columns])[columns >= 0]
                slopes[trajectory] = nodal, gain
        program, (rows, columns) = cycle.program, cycle.program.jacobian_at
        before, after = (program.offsets(y) / self._row_factors for y in (x, later))
        changes = _UNCHANGED * cycle.scales + 1e-13 * np.abs(x)
        room = sums_at(rows, np.abs(program.jacobian(x)) * changes[columns], before.size)
        table = self._equation_rows
        room = np.abs(room / self._row_factors)[table].max(axis=1, keepdims=True)
        if not (np.abs(after[table] - np.roll(before[table], -1, axis=1)) <= room).all():
            return None
        rates = [system.grid.slopes(*slopes[t]) / self._scale(t) for t in self.dynamics.unknowns]
        return np.transpose(rates) if np.ptp(rates, axis=1).max() > _MOVING else None
