"""Move a few variables to wanted values, as far as the constraints that contain them allow.

The equalities are solved by Newton's method, for the variables that are least reluctant to leave
their wanted values. A bound or an inequality that then fails is made to hold exactly, and the
equalities are solved again. No solver is called, so a persistent one keeps its model.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import VarData

from ...numerics._arrays import Flags, Floats, Indices, sums_at
from ...numerics._newton import Iterate, newton
from ...numerics._sparse import Sparse
from ...pyomo_support._evaluation import evaluate
from ...pyomo_support._values import present_value

_DIFFERENCE = 1e-6  # of a variable's size: the step that balances truncation and rounding
_SOLVED = 1e-13  # of a row's terms, which is a few hundred units of rounding
_HOLDS = 1e-9  # of a row's terms: far below the 1e-6 from which `diagnose` reports a violation
_NO_SLOPE = 1e-9  # of a row's terms: a central difference leaves about 1e-10 of rounding
_MOST_BINDING = 50  # bounds and inequalities, each of which costs a solve of the equalities


class Wish(NamedTuple):
    """A variable's `wanted` value, its typical `size`, and its `reluctance` to take another."""

    variable: VarData
    wanted: float
    size: float
    reluctance: float


class Row(NamedTuple):
    """The constraint ``lower <= body <= upper``, and the wishes' variables that are in it."""

    lower: float
    body: Any
    upper: float
    variables: list[VarData]


def grant(wishes: Sequence[Wish], rows: Sequence[Row]) -> None:
    """Load values that meet the rows. Variables for which none are found keep those they have."""
    for group, its_rows in _independent_groups(wishes, rows):
        with np.errstate(all="ignore"):
            values = _Group(group, its_rows).consistent_values()
        if values is not None:
            for wish, number in zip(group, values.tolist(), strict=True):
                wish.variable.set_value(number, skip_validation=True)


def _independent_groups(
    wishes: Sequence[Wish], rows: Sequence[Row]
) -> Iterator[tuple[list[Wish], list[Row]]]:
    """Yield the wishes that rows join to one another, with those rows."""
    from scipy.sparse.csgraph import connected_components

    column_of = {id(wish.variable): column for column, wish in enumerate(wishes)}
    pairs = [
        (column_of[id(row.variables[0])], column_of[id(variable)])
        for row in rows
        for variable in row.variables
    ]
    firsts, others = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    graph = Sparse(firsts, others, np.ones(firsts.size), (len(wishes), len(wishes)))
    count, labels = connected_components(graph.csc(), directed=False)
    groups: list[tuple[list[Wish], list[Row]]] = [([], []) for _ in range(count)]
    for wish, label in zip(wishes, labels, strict=True):
        groups[label][0].append(wish)
    for row in rows:
        groups[labels[column_of[id(row.variables[0])]]][1].append(row)
    yield from groups


class _Group:
    """Wishes that depend on one another. Each has a column."""

    def __init__(self, wishes: list[Wish], rows: list[Row]) -> None:
        self._wishes, self._rows = wishes, rows
        self._column_of = {id(wish.variable): column for column, wish in enumerate(wishes)}
        self._sizes = np.array([wish.size for wish in wishes])
        self._lower = np.array([row.lower for row in rows])
        self._upper = np.array([row.upper for row in rows])

    def consistent_values(self) -> Floats | None:
        """Return values near the wanted ones that meet the rows and the bounds, or None."""
        values = np.array([wish.wanted for wish in self._wishes])
        if not self._rows:
            return values
        bounds = np.array([wish.variable.bounds for wish in self._wishes], dtype=float)
        lowest, highest = np.where(np.isnan(bounds), [-math.inf, math.inf], bounds).T
        held = np.array([not wish.variable.is_continuous() for wish in self._wishes])
        # What each row's body must equal. It is NaN for an inequality that does not bind.
        levels = np.where(self._lower == self._upper, self._lower, math.nan)
        allowed = self._solvers_violations()
        for _ in range(_MOST_BINDING):
            values = self._solve_equalities(values, levels, held)
            clipped = np.clip(values, lowest, highest)
            overshoots = np.abs(values - clipped) / self._sizes
            if overshoots.max() > _SOLVED:
                worst = overshoots.argmax()
                values[worst], held[worst] = clipped[worst], True
                continue
            bodies, _, terms = self._linearised(clipped)
            excesses = (self._violations(bodies) - allowed) / terms
            if excesses.max() <= _HOLDS:
                return clipped
            worst = excesses.argmax()
            if np.isnan(excesses[worst]) or not np.isnan(levels[worst]):
                return None
            levels[worst] = np.clip(bodies[worst], self._lower[worst], self._upper[worst])
        return None

    def _violations(self, bodies: Floats) -> Floats:
        return np.maximum(self._lower - bodies, bodies - self._upper)

    def _solvers_violations(self) -> Floats:
        """Return how far each row is from holding now. No better can be asked of other values."""
        bodies = np.array([evaluate(row.body, present_value) for row in self._rows], dtype=float)
        return np.fmax(self._violations(bodies), 0.0)

    def _solve_equalities(self, start: Floats, levels: Floats, held: Flags) -> Floats:
        """Return the values at which Newton's method ends, for the rows that have a level."""
        from scipy.sparse.linalg import splu

        rows, columns = self._pivots(start, ~np.isnan(levels), held)
        if not rows.size:
            return start

        def linearised(values: Floats) -> Iterate:
            bodies, slopes, terms = self._linearised(values)
            residuals = (bodies - levels)[rows]

            def step() -> Floats | None:
                try:
                    factors = splu(slopes.csc()[rows][:, columns])
                except RuntimeError:  # The matrix is singular.
                    return None
                correction = np.zeros(values.size)
                correction[columns] = factors.solve(residuals) * self._sizes[columns]
                return correction

            return float(np.abs(residuals / terms[rows]).max()), step

        return newton(linearised, start, _SOLVED, rounding=_HOLDS)[0]

    def _pivots(self, values: Floats, binding: Flags, held: Flags) -> tuple[Indices, Indices]:
        """Return as many `binding` rows as can be solved, and the least reluctant columns."""
        from scipy.sparse.csgraph import min_weight_full_bipartite_matching

        _, slopes, terms = self._linearised(values)
        rows, columns, entries, (height, width) = slopes
        usable = binding[rows] & ~held[columns] & (np.abs(entries) > _NO_SLOPE * terms[rows])
        reluctances = np.array([wish.reluctance for wish in self._wishes])
        # Each row also has a column of its own, dearer than any other, so that a matching exists.
        everyone, dearest = np.arange(height), reluctances.sum() + 1
        costs = Sparse.of(
            (height, width + height),
            (rows[usable], columns[usable], reluctances[columns[usable]]),
            (everyone, width + everyone, dearest),
        )
        rows, columns = min_weight_full_bipartite_matching(costs.csc().tocsr())
        return rows[columns < width], columns[columns < width]

    def _linearised(self, values: Floats) -> tuple[Floats, Sparse, Floats]:
        """Return the bodies, their change for each column's size, and the size of their terms."""
        bodies, parts = np.empty(len(self._rows)), []
        for number, row in enumerate(self._rows):
            columns = np.array([self._column_of[id(variable)] for variable in row.variables])
            bodies[number], changes = self._differences(row, values[columns], self._sizes[columns])
            parts.append((number, columns, changes))
        slopes = Sparse.of((bodies.size, values.size), *parts)
        rows, _, entries, _ = slopes
        terms = sums_at(rows, np.abs(entries), bodies.size) + np.abs(bodies)
        return bodies, slopes, np.maximum(terms, np.finfo(float).tiny)

    @staticmethod
    def _differences(row: Row, values: Floats, sizes: Floats) -> tuple[float, Floats]:
        """Return a row's body and its slopes. Differences serve for an external function too."""
        count = values.size
        steps = np.diag(_DIFFERENCE * sizes)
        trials = values[:, None] + np.hstack([np.zeros((count, 1)), steps, -steps])
        trials_of = dict(zip(map(id, row.variables), trials, strict=True))
        bodies = evaluate(row.body, lambda v: trials_of.get(id(v), present_value(v)))
        body, above, below = bodies[0], bodies[1 : count + 1], bodies[count + 1 :]
        # At the end of a function's domain, as for a root at 0, only one side has a value.
        one_sided = np.where(np.isnan(above), body - below, above - body)
        changes = np.where(np.isnan(above - below), one_sided, (above - below) / 2)
        return float(body), np.nan_to_num(changes) / _DIFFERENCE
