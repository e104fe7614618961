"""The formulation of a delay on a Radau mesh. Which nodes a row has depends on the delay."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import NumericValue

from ...numerics._arrays import Floats, Indices
from ...numerics.radau._element_rows import OperatorRows
from ...numerics.radau._mesh import RadauMesh
from ...numerics.radau._pieces import Piece, pieces_of
from ...numerics.radau._shift import Shifted, shifted
from ...operators._delay import Delay, History
from ...pyomo_support._units import times
from ...pyomo_support._values import rescaling
from ...pyomo_support._walker import linear
from .._formulation import Formulation
from .._terms import Terms


class Projected(Formulation):
    """The projection of the shifted polynomials, at the delay's present value."""

    follows_arguments = False

    operator: Delay
    grid: RadauMesh

    def rows(
        self, block: BlockData, trajectories: list[list[VarData]], pasts: list[Any], units: Any
    ) -> list[list[NumericValue]]:
        if not self.grid.periodic:
            # At each node: the share of the history's level, and what is known as a number.
            self.terms = Terms(block, len(trajectories), self.nodes, 2)
            self._params = self.terms.params()
        pairs = enumerate(zip(trajectories, pasts, strict=True))
        return [list(self._rows(place, *pair, units)) for place, pair in pairs]

    def at_start(self, place: int, trajectory: list[VarData], past: Any, units: Any) -> Any:
        if self.grid.periodic:
            return None
        return self._term(place, 0, past, units) if self._shift else trajectory[0]

    def load(self, pasts: list[Any]) -> None:
        if self.terms is not None:
            self.terms.write(np.array([self._early(history) for history in pasts]))

    def known(self, history: History, piece: Piece) -> Floats:
        """Return what a history adds to the image on any element."""
        return _with_level(self._early_on(history, piece), history)

    def factors(self, block: BlockData) -> list[Any]:
        return [None] * (self.nodes - 1)

    def factor_values(self) -> Floats:
        return np.ones(self.nodes - 1)

    def apply(self, values: Floats, past: Any = 0.0) -> Floats:
        drift = past if self.grid.periodic else 0.0
        parts = [matrix @ values[nodes] - drift * laps for nodes, matrix, laps, _ in self._elements]
        early = 0.0 if self.grid.periodic else _with_level(self._early(past), past)
        return np.concatenate([[np.nan], *parts]) + early

    def by_element(
        self, table: Floats, columns: Indices, places: list[int], pasts: list[Any]
    ) -> Iterator[OperatorRows]:
        assert self.terms is not None
        early = np.column_stack(list(map(_with_level, self.terms.read()[places], pasts)))
        edges = itertools.pairwise(self.grid.firsts.tolist())
        for (first, end), (nodes, matrix, _, _) in zip(edges, self._elements, strict=True):
            is_own, diagonal = nodes >= first, np.zeros((end - first, end - first))
            diagonal[:, nodes[is_own] - first] = matrix[:, is_own]
            known = matrix[:, ~is_own] @ table[np.ix_(nodes[~is_own], columns)] + early[first:end]
            yield OperatorRows.alike(np.ones(end - first), diagonal, np.zeros(columns.size), known)

    def sampled(
        self, values: Floats, samples: Floats, past: Any, given: Floats, continuous: bool
    ) -> tuple[Floats, Floats]:
        image = self.grid.filled(np.where(np.isfinite(given), given, self.apply(values, past)))
        return image, self.grid.sampled(image, continuous)

    def gain(self) -> float:
        return 1.0

    @cached_property
    def _shift(self) -> float:
        return self.operator.shift(self.grid.edges[-1] - self.grid.edges[0])

    @cached_property
    def _elements(self) -> list[tuple[Indices, Floats, Floats, Shifted]]:
        """For each: the nodes that reach it, their matrix, and how many periods ago they were."""
        mesh, shift, laps = self.grid, self._shift, 0.0
        sources = pieces = pieces_of(mesh)
        if mesh.periodic:
            laps, shift = divmod(shift, span := mesh.edges[-1] - mesh.edges[0])
            sources = [p._replace(start=p.start - span, end=p.end - span) for p in pieces] + pieces
        found, earlier = [], len(sources) - len(pieces)
        for piece in pieces:
            image = shifted(sources, piece, shift)
            places = [place % len(pieces) for place in image.blocks]
            nodes = np.array([n for p in places for n in range(*mesh.firsts[p : p + 2])], int)
            matrix = np.hstack([np.zeros((piece.points, 0)), *image.blocks.values()])
            ago = np.repeat([laps + (p < earlier) for p in image.blocks], mesh.points[places])
            found.append((nodes, matrix, matrix @ ago, image))
        return found

    def _rows(
        self, place: int, trajectory: list[VarData], past: Any, units: Any
    ) -> Iterator[NumericValue]:
        for first, (nodes, matrix, laps, image) in zip(
            self.grid.firsts, self._elements, strict=False
        ):
            known: list[Any] = [None] * len(matrix)
            if not self.grid.periodic and image.times.size:
                known = [self._term(place, first + n, past, units) for n in range(len(matrix))]
            elif self.grid.periodic and past is not None:
                known = [-count * past for count in laps.tolist()]
            for row, term in zip(matrix, known, strict=True):
                used = np.flatnonzero(row)
                total = linear(row[used].tolist(), [trajectory[n] for n in nodes[used].tolist()])
                yield total if term is None else total + term if used.size else term

    def _term(self, place: int, node: int, history: History, units: Any) -> Any:
        share, number = self._params[place][node]
        known = times(units, number)
        return known if history.level is None else share * history.level + known

    def _early(self, history: History) -> Floats:
        """Return the terms at each node."""
        first = float(self.grid.edges[0])
        start: Floats = np.zeros((1, 2))
        time = first - self._shift + min(8 * np.spacing(abs(first) + self._shift), self._shift)
        if history.recent is not None and time > history.recent.start:
            start[0, 1] = history.recent.just_after(time)
        elif self._shift:
            start = _sampled(history, np.array([time]), np.ones((1, 1)))
        return np.vstack([start, *(self._early_on(history, p) for p in pieces_of(self.grid))])

    def _early_on(self, history: History, piece: Piece) -> Floats:
        first, recent = float(self.grid.edges[0]), history.recent
        if piece.start >= first + self._shift:
            return np.zeros((piece.points, 2))
        sources, values = recent[:2] if recent else ([Piece(first, first, 1)], [])
        blocks, at, early = shifted(sources, piece, self._shift, history.cuts)
        found = _sampled(history, at, early)
        found[:, 1] += sum(matrix @ values[number] for number, matrix in blocks.items())
        return found


def _sampled(history: History, at: Floats, matrix: Floats) -> Floats:
    found = np.zeros((len(matrix), 2))
    if history.function is None:
        found[:, 0] = matrix.sum(axis=1)
    elif at.size:
        found[:, 1] = matrix @ history.function(at)
    return found


def _with_level(terms: Floats, history: History) -> Floats:
    """Return what the terms add to the image, in the units from before any 'core.scale_model'."""
    factor = rescaling(history.level) if isinstance(history.level, VarData) else 1.0
    return terms @ (history.present_level() / factor, 1.0)
