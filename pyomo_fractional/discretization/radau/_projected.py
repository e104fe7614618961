"""The formulation of a delay on a Radau mesh. Which nodes a row has depends on the delay."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import NumericValue

from ...numerics._arrays import Floats, Indices
from ...numerics.radau._mesh import RadauMesh
from ...numerics.radau._pieces import pieces_of
from ...numerics.radau._shift import Shifted, shifted
from ...operators._delay import Delay, History
from ...pyomo_support._units import times
from ...pyomo_support._walker import linear
from .._formulation import Formulation


class Projected(Formulation):
    """The projection of the shifted polynomials, at the delay's present value."""

    follows_arguments = False

    operator: Delay
    grid: RadauMesh

    def rows(
        self, block: BlockData, trajectories: list[list[VarData]], pasts: list[Any], units: Any
    ) -> list[list[NumericValue]]:
        return [list(self._rows(*pair, units)) for pair in zip(trajectories, pasts, strict=True)]

    def at_start(self, trajectory: list[VarData], past: Any, units: Any) -> Any:
        if self.grid.periodic:
            return None
        if not self._shift:
            return trajectory[0]
        start = self.grid.edges[:1]
        time = start - self._shift + min(8 * np.spacing(abs(start[0]) + self._shift), self._shift)
        return _before(past, time, np.ones((1, 1)), units)[0]

    def factors(self, block: BlockData) -> list[Any]:
        return [None] * (self.nodes - 1)

    def factor_values(self) -> Floats:
        return np.ones(self.nodes - 1)

    def apply(self, values: Floats, drift: float = 0.0) -> Floats:
        """The history is taken to be the first value."""
        parts = [
            matrix @ values[nodes] - drift * laps + image.early.sum(axis=1) * values[0]
            for nodes, matrix, laps, image in self._elements
        ]
        return np.concatenate([[np.nan], *parts])

    def sampled(
        self, values: Floats, samples: Floats, drift: float, given: Floats, continuous: bool
    ) -> tuple[Floats, Floats]:
        image = self.grid.filled(np.where(np.isfinite(given), given, self.apply(values)))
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

    def _rows(self, trajectory: list[VarData], past: Any, units: Any) -> Iterator[NumericValue]:
        for nodes, matrix, laps, image in self._elements:
            known: list[Any] = [None] * len(matrix)
            if not self.grid.periodic and image.times.size:
                known = _before(past, image.times, image.early, units)
            elif self.grid.periodic and past is not None:
                known = [-count * past for count in laps.tolist()]
            for row, term in zip(matrix, known, strict=True):
                used = np.flatnonzero(row)
                total = linear(row[used].tolist(), [trajectory[n] for n in nodes[used].tolist()])
                yield total if term is None else total + term if used.size else term


def _before(history: History, at: Floats, matrix: Floats, units: Any) -> list[Any]:
    if history.function is None:
        return [share * history.level for share in matrix.sum(axis=1).tolist()]
    return [times(units, number) for number in (matrix @ history.function(at)).tolist()]
