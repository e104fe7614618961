"""From a cycle to the linear equations of its small disturbances, and their modes."""

import math
from collections.abc import Iterable

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._instants import Instants
from ...numerics._arrays import Floats, sums_at
from ...numerics.floquet._floquet import ROUGH, Effort, floquet
from ...numerics.floquet._modes import Modes
from ...numerics.floquet._variational import Singular, Symbol, Term, Variational
from ...pyomo_support._messages import listing
from ...pyomo_support._values import rescalings
from ._cycle import Cycle

_UNCHANGED = 1e-8  # of an equation's scale, by a shift in time
_MOVING = 1e-4  # of a trajectory's scale


class Disturbances:
    """The structure is read once. `modes` is for the values that the model has at the time."""

    def __init__(self, cycle: Cycle, inputs: Iterable[Trajectory] = ()) -> None:
        self._cycle, self._system = cycle, cycle.system
        self.instants = instants = Instants(cycle, inputs)
        families, nodes = instants.families, cycle.system.nodes
        self._used = list(dict.fromkeys(t for family in families for t in family.uses))
        number: dict[Trajectory | None, int] = {t: place for place, t in enumerate(self._used)}
        pairs = [(row, number[t]) for row, family in enumerate(families) for t in family.uses]
        self._rows, self._columns = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self._constant = np.array([1.0 * (not families[row].rows) for row in self._rows])
        # Where each entry of the Jacobian goes, among those pairs at every node.
        slots = {pair: slot for slot, pair in enumerate(pairs)}
        homes = {r: (f, node) for f, own in enumerate(families) for node, r in enumerate(own.rows)}
        owners = [number.get(cycle.system.places.get(id(v), (None,))[0]) for v in cycle.variables]
        rows, columns = cycle.problem.jacobian_at
        found = [
            (entry, home[1] * len(pairs) + slots[home[0], owner])
            for entry, (row, column) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True))
            if (home := homes.get(row)) is not None and (owner := owners[column]) is not None
        ]
        self._entries, self._slots = np.array(found, dtype=np.intp).reshape(-1, 2).T
        self._factors = rescalings(cycle.variables)
        self._row_factors = rescalings(cycle.problem.constraints)
        self._family_rows = np.array([f.rows for f in families if f.rows], np.intp).reshape(
            -1, nodes
        )
        self._members = {
            t: np.array([cycle.column_of.get(id(member), -1) for member in t.present])
            for t in [*instants.unknowns, *self._used]
        }
        self.only_growth = False

    def modes(self, effort: Effort, guess: complex | None = None) -> Modes:
        """Return the modes, in the time that makes the period 2 pi."""
        if not self._used:
            return Modes()
        if (size := len(self.instants.unknowns)) > effort.rows:
            return Modes(doubt=f"it has {size:,} trajectories, past the limit of {effort.rows:,}")
        x, (terms, sizes) = self._cycle.values(), self._terms()
        entries = self._coefficients(x) * sizes
        if not np.isfinite(entries).all():
            name = self.instants.families[self._rows[np.isfinite(entries).all(0).argmin()]].name
            return Modes(doubt=f"{name} has no finite derivative on the cycle")
        equations = Variational(terms, self._rows, self._columns, entries, self._shift(x))
        self.only_growth, nodes = equations.has_cuts, self._system.nodes
        tail, row = equations.roughness(nodes)
        if tail > ROUGH:
            return Modes(
                doubt=f"{nodes} nodes do not resolve the coefficients of "
                f"{self.instants.families[row].name}, whose highest harmonics are {tail:.1e} of "
                "the largest. Use more nodes"
            )
        try:
            nearby = self._coefficients(self._shaken(x)) * sizes
            nearby = np.where(np.isfinite(nearby), nearby, entries)
            levels = (
                min(map(equations.free_levels, nearby[[1, nodes // 2]])) if equations.states else 0
            )
            phase = equations.shift is not None and equations.bandwidth > 0
            return floquet(equations, levels + phase, effort, guess)
        except (Singular, np.linalg.LinAlgError):
            names = listing(t.name for t in self.instants.unknowns)
            return Modes(doubt=f"the equations are singular on the cycle, and do not fix {names}")

    def _terms(self) -> tuple[list[Term], Floats]:
        """Return them, and each coefficient's factor into the scales and the period of 2 pi."""
        terms, sizes, unknowns = [], [], {t: n for n, t in enumerate(self.instants.unknowns)}
        for base, steps in map(self.instants.sources.__getitem__, self._used):
            symbol, size = Symbol(), self._scale(base)
            for derivative, replaced in steps:
                period, order, _ = derivative.operator.values()
                symbol = derivative.operator.variational_symbol().after(symbol)
                size *= (math.tau / period) ** order
                size *= derivative.replaced_factor() if replaced else 1.0
            terms.append(Term(unknowns[base], symbol))
            sizes.append(size)
        return terms, np.array(sizes)[self._columns]

    def _coefficients(self, x: Floats) -> Floats:
        problem, nodes = self._cycle.problem, self._system.nodes
        rows, columns = problem.jacobian_at
        entries = problem.jacobian(x) * self._factors[columns] / self._row_factors[rows]
        sums = sums_at(self._slots, entries[self._entries], nodes * self._rows.size)
        return sums.reshape(nodes, -1) + self._constant

    def _scale(self, trajectory: Trajectory) -> float:
        column = self._members[trajectory].max()
        return float(self._cycle.scales[column] / abs(self._factors[column]))

    def _shaken(self, x: Floats) -> Floats:
        """Return a point nearby at which nothing vanishes by chance."""
        columns = np.concatenate([own[own >= 0] for own in self._members.values()])
        shaken, draws = x.copy(), np.random.default_rng(0).uniform(0.02, 0.05, columns.size)
        shaken[columns] += draws * self._cycle.scales[columns]
        return shaken

    def _shift(self, x: Floats) -> Floats | None:
        """Return the unknowns' rates of change, if the cycle is a solution one node later too."""
        cycle, system, later, slopes = self._cycle, self._system, x.copy(), {}
        for trajectory, columns in self._members.items():
            if (columns[: system.nodes] >= 0).all():
                own = x[columns[: system.nodes]] / self._factors[columns[: system.nodes]]
                gain = system.gain(trajectory) / self._factors[columns[0]]
                onward = np.append(own[1:], own[:2] + gain)[: columns.size]
                later[columns[columns >= 0]] = (onward * self._factors[columns])[columns >= 0]
                slopes[trajectory] = own, gain
        problem, (rows, columns) = cycle.problem, cycle.problem.jacobian_at
        before, after = (
            (problem.bodies(own) - problem.row_upper) / self._row_factors for own in (x, later)
        )
        reach = _UNCHANGED * cycle.scales + 1e-13 * np.abs(x)
        room = sums_at(rows, np.abs(problem.jacobian(x)) * reach[columns], before.size)
        own = self._family_rows
        room = np.abs(room / self._row_factors)[own].max(axis=1, keepdims=True)
        if not (np.abs(after[own] - np.roll(before[own], -1, axis=1)) <= room).all():
            return None
        rates = [system.grid.slopes(*slopes[t]) / self._scale(t) for t in self.instants.unknowns]
        return np.transpose(rates) if np.ptp(rates, axis=1).max() > _MOVING else None
