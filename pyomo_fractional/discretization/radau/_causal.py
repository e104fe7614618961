"""The formulations on a Radau mesh, where a row involves only the past and its element.

Each row is multiplied by ``width**order``, which puts it in the state's units on any element.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from operator import add, mul
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import NumericValue, SumExpression

from ...numerics._arrays import Floats, Indices
from ...numerics._grid import Grid
from ...numerics.radau._element_rows import OperatorRows
from ...numerics.radau._galerkin import (
    Stage,
    fractional_stages,
    ordinary_stages,
    run_stages,
    solve_stages,
)
from ...numerics.radau._memory import Memory
from ...numerics.radau._mesh import RadauMesh
from ...numerics.radau._pieces import Piece, pieces_of
from ...operators._derivative import FactoredDerivative
from ...operators._operator import Operator
from ...pyomo_support._computed import chebyshev_basis, computed
from ...pyomo_support._units import times
from ...pyomo_support._walker import linear
from .._formulation import Formulation
from .._terms import Terms

# The nodes in a stage. A row has a coefficient for each one before it, and for each history
# variable; where the order can change, it has a series for each.
STAGE, VARYING_STAGE = 40, 12
_FIT = 32  # orders, at which the rows are computed to find those series


class Causal(Formulation):
    """The matrix itself: block triangular on a horizon, full on a cycle, banded at order 1."""

    has_history = True
    rounding = 1e-9  # in a row with dozens of large coefficients

    operator: FactoredDerivative
    grid: RadauMesh

    def rows(
        self, block: BlockData, trajectories: list[list[VarData]], pasts: list[Any], units: Any
    ) -> list[list[NumericValue]]:
        if size := sum(len(stage.carry) for stage in self._stages):
            self._declare(block, len(trajectories), size, units)
        basis = None if self.operator.order.constant else self._basis(block)
        definitions, known = [], self._declare_terms(block, len(trajectories), basis, units)
        for place, trajectory in enumerate(trajectories):
            if self.grid.periodic and pasts[place] is None:
                # So that a Block which lacks the periodicity constraints still has its cycle.
                trajectory = [trajectory[-1], *trajectory[1:]]
            auxiliaries = self.auxiliaries[place] if size else []
            unused, history = iter(auxiliaries), auxiliaries[size - len(self._stages[-1].carry) :]
            rows, carried = [], []
            for stage in self._stages:
                nodes = trajectory[stage.first : stage.first + stage.rows.shape[1]]
                variables = [trajectory[stage.first - 1], *history, *nodes]
                rows += self._rows(stage, variables, basis)
                carried += [linear(row, variables) for row in stage.carry.tolist()]
                history = [next(unused) for _ in stage.carry]
            self._define(block, place, carried)
            definitions.append(list(map(add, rows, known[place])) if known else rows)
        return definitions

    def load(self, pasts: list[Any]) -> None:
        assert self.terms is not None
        fitted = self.operator.order.variable
        found = np.zeros((len(pasts), self.nodes - 1, _FIT if fitted else 1))
        if places := [place for place, past in enumerate(pasts) if past is not None]:
            orders, to_series = _fit() if fitted else (self._orders(), np.ones((1, 1)))
            rows = self._from_memory([pasts[place] for place in places], orders)
            found[places] = rows.transpose(0, 2, 1) @ to_series.T
        self.terms.write(found)

    def known(self, memory: Memory, piece: Piece) -> Floats:
        """Return what a memory adds to the derivative on any element."""
        since, width = self._in_real_time(piece)
        orders = self._orders()
        return memory.derivative(piece.rule, since, width, orders)[0] / width**orders

    def factors(self, block: BlockData) -> list[Any]:
        operator = self.operator
        order = operator.share(operator.algebra(operator.order, block))
        length = operator.algebra(operator.length, block)
        widths = self.grid.node_widths.tolist()
        factors = {width: (width * length) ** order for width in set(widths)}
        return [factors[width] for width in widths]

    def factor_values(self) -> Floats:
        lengths = self.grid.node_widths * self.operator.values()[0]
        return lengths ** self.operator.present_order()

    def apply(self, values: Floats, past: Any = 0.0) -> Floats:
        rows = self._run(values)[1][1:] + self._present_terms(past)
        return np.append(np.nan, rows / self.factor_values())

    def inverse(self, start: float, image: Floats, past: Any) -> Floats:
        rows = image[1:] * self.factor_values() - self._present_terms(past)
        return solve_stages(self._stages, start, rows, self._mix())

    def by_element(
        self, table: Floats, columns: Indices, places: list[int], pasts: list[Any]
    ) -> Iterator[OperatorRows]:
        factors, mix, firsts = self.factor_values(), self._mix(), self.grid.firsts.tolist()
        terms = np.zeros((self.nodes - 1, columns.size))
        if self.terms is not None and any(past is not None for past in pasts):
            series = self.terms.read()[places]
            terms = (series @ mix[: series.shape[-1]]).T
        history, element = np.zeros((0, columns.size)), 0
        for stage in self._stages:
            level, stop = table[stage.first - 1, columns], stage.first + stage.rows.shape[1]
            given = history  # and then the changes from the level at the stage's nodes so far
            while firsts[element] < stop:
                first, end = firsts[element : element + 2]
                own = slice(first - stage.first, end - stage.first)
                series = stage.rows[:, own, : 1 + len(given) + end - first]
                if len(series) > 1:
                    series = series[: self._series_length(element, series)]
                rows = np.einsum("k,kij->ij", mix[: len(series)], series[..., 1:])
                known = rows[:, : len(given)] @ given + terms[first - 1 : end - 1]
                diagonal = rows[:, len(given) :]
                yield OperatorRows.alike(factors[first - 1 : end - 1], diagonal, level, known)
                given, element = np.vstack([given, table[first:end, columns] - level]), element + 1
            history = stage.carry[:, 1:] @ given

    def sampled(
        self, values: Floats, samples: Floats, past: Any, given: Floats, continuous: bool
    ) -> tuple[Floats, Floats]:
        implied, factors = self.apply(values, past), self.factor_values()
        # On a small element the quotient is mostly rounding, so it counts for less.
        kept = np.append(1.0, 1 - factors / factors.max())
        mixed = np.append(given[0], (implied + kept * (given - implied))[1:])
        image = self.grid.filled(np.where(np.isfinite(mixed), mixed, implied))
        return image, self.grid.sampled(image, continuous)

    def gain(self) -> float:
        return float((np.pi / self.operator.values()[0]) ** self.operator.present_order())

    def auxiliary_values(self, values: Floats) -> Floats:
        return self._run(values)[0]

    def _nodes_in_stage(self) -> float:
        return math.inf

    @cached_property
    def _stages(self) -> list[Stage]:
        """Where the order can change, a stage's rows are the terms of a Chebyshev series in it."""
        mesh, nodes = self.grid, self._nodes_in_stage()
        if self.operator.ordinary:
            return ordinary_stages(mesh)
        if self.operator.order.constant:
            return fractional_stages(mesh, self._orders(), nodes)
        orders, to_series = _fit()
        return [
            stage._replace(rows=np.tensordot(to_series, stage.rows, 1))
            for stage in fractional_stages(mesh, orders, nodes)
        ]

    def _run(self, values: Floats) -> tuple[Floats, Floats]:
        return run_stages(self._stages, values, self._mix())

    def _mix(self) -> Floats:
        degree = len(self._stages[0].rows) - 1
        return chebyshev.chebvander(2 * self.operator.present_order() - 1, degree)[0]

    def _orders(self) -> Floats:
        return np.array([self.operator.present_order()])

    def _declare_terms(
        self, block: BlockData, trajectories: int, basis: list[Any] | None, units: Any
    ) -> list[list[Any]]:
        """Return what a memory adds to each row: a Param, or a series in an order that is a Var."""
        if self.grid.periodic or self.operator.ordinary:
            return []
        series = basis if basis is not None and self.operator.order.variable else [1]
        self.terms = Terms(block, trajectories, self.nodes - 1, len(series))
        self.follows_arguments = False
        return [
            [times(units, sum(map(mul, row[1:], series[1:]), row[0])) for row in rows]
            for rows in self.terms.params()
        ]

    def _present_terms(self, past: Any) -> Floats | float:
        return self._from_memory([past], self._orders())[0, 0] if isinstance(past, Memory) else 0.0

    def _from_memory(self, memories: list[Memory], orders: Floats) -> Floats:
        """Return what they add to the rows, by memory, order and node."""
        parts = []
        for piece in pieces_of(self.grid):
            rule, (since, width) = piece.rule, self._in_real_time(piece)
            found = [memory.derivative(rule, since, width, orders) for memory in memories]
            parts.append(np.array(found) * rule.scales ** orders[:, None])
        return np.concatenate(parts, axis=-1)

    def _in_real_time(self, piece: Piece) -> tuple[float, float]:
        first, last = float(self.grid.edges[0]), float(self.grid.edges[-1])
        pace = self.operator.value(self.operator.length) / (last - first)
        return pace * (piece.start - first), pace * piece.width

    def _basis(self, block: BlockData) -> list[Any]:
        operator = self.operator
        order = operator.share(operator.algebra(operator.order, block))
        argument = computed(block, "range", operator.checked_range) * order - 1
        return chebyshev_basis(block, "order", argument, _FIT)

    def _rows(self, stage: Stage, variables: list[VarData], basis: list[Any] | None) -> list[Any]:
        grid, table = self.grid, stage.rows
        nodes, rows = table.shape[1], []
        wraps = self.grid.periodic and len(self._stages) == 1
        for place in range(*np.searchsorted(grid.firsts, [stage.first, stage.first + nodes])):
            first, count = int(grid.firsts[place]) - stage.first, grid.elements[place].count
            used = variables if wraps else variables[: len(variables) - nodes + first + count]
            coefficients = table[:, first : first + count, : len(used)]
            if basis is None:
                rows += [linear(row, used) for row in coefficients[0].tolist()]
                continue
            kept = coefficients[: self._series_length(place, coefficients)]
            for series in kept.transpose(1, 0, 2).tolist():
                terms = zip(basis, series, strict=False)
                rows.append(SumExpression([term * linear(row, used) for term, row in terms]))
        return rows

    def _series_length(self, element: int, coefficients: Floats) -> int:
        """Return how many terms of an element's series in the order matter to its rows."""
        grid = self.grid
        # Beside a long past, the derivative is that much smaller than a diagonal block.
        past = 1.0 if grid.periodic else grid.fractions[grid.firsts[element + 1] - 1]
        least = grid.tol * max(grid.widths[element] / past, 1e-2)
        matter = np.abs(coefficients).sum(axis=-1).max(axis=-1) > least
        return int(np.flatnonzero(matter).max()) + 1


@cache
def _fit() -> tuple[Floats, Floats]:
    """Return orders, and the map from values at them to a Chebyshev series."""
    points = chebyshev.chebpts1(_FIT)
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, _FIT - 1))


class Staged(Causal):
    """The same map in stages, each of which knows the past by a few dozen history variables."""

    compressed = True

    def __init__(self, operator: Operator, grid: Grid) -> None:
        super().__init__(operator, grid)
        self.accuracy = self.grid.tol

    def _nodes_in_stage(self) -> float:
        return STAGE if self.operator.order.constant else VARYING_STAGE
