"""A stretch of a trajectory that is over: its values at the nodes of some elements."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._grid import Grid
from ._element import MAX_POINTS, local_coordinate
from ._mesh import RadauMesh
from ._moments import on_itself
from ._pieces import Piece, pieces_of


class Past(NamedTuple):
    """Elements in a row, the `values` on each, and the value just `before` them."""

    pieces: list[Piece]
    values: list[Floats]
    before: float

    @classmethod
    def on(cls, mesh: Grid, values: Floats) -> Past:
        """Return the elements of a mesh, from the values at its nodes."""
        assert isinstance(mesh, RadauMesh)
        tables = [values[slice(*ends)] for ends in itertools.pairwise(mesh.firsts.tolist())]
        return cls(pieces_of(mesh), tables, float(values[0]))

    @property
    def start(self) -> float:
        return self.pieces[0].start

    @property
    def end(self) -> float:
        return self.pieces[-1].end

    @property
    def last(self) -> float:
        return float(self.values[-1][-1])

    def moved(self, origin: float, scale: float = 1.0, to: float = 0.0) -> Past:
        """Return it in the time ``to + scale * (t - origin)``."""
        pieces = [
            Piece(to + scale * (start - origin), to + scale * (end - origin), *rule)
            for start, end, *rule in self.pieces
        ]
        kept = [piece.width > 0 for piece in pieces]  # Floats may no longer hold the narrowest.
        values = list(itertools.compress(self.values, kept))
        return Past(list(itertools.compress(pieces, kept)), values, self.before)

    def since(self, time: float) -> Past:
        """Return the elements that end after that time."""
        gone = sum(piece.end <= time for piece in self.pieces[:-1])
        before = float(self.values[gone - 1][-1]) if gone else self.before
        return Past(self.pieces[gone:], self.values[gone:], before)

    def until(self, time: float) -> Past:
        """Return it up to a time after its start."""
        time = min(time, self.end)
        place = sum(piece.end < time - 8 * np.spacing(abs(time)) for piece in self.pieces)
        whole, values = self.pieces[place], self.values[place]
        part = whole._replace(end=min(time, whole.end))
        if part != whole:
            part = part if whole.stretch > 0 else Piece(whole.start, time, MAX_POINTS)
            values = _interpolated(whole, values, part.width * part.rule.points)
        return Past([*self.pieces[:place], part], [*self.values[:place], values], self.before)

    def between(self, start: float, end: float) -> Past:
        """Return it between two times, which need not be edges. Its last value is held."""
        if end > self.end:
            held = [*self.pieces, Piece(self.end, end, 1)], [*self.values, np.array([self.last])]
            return Past(*held, self.before).between(start, end)
        rest = self.until(end).since(start)
        whole, values = rest.pieces[0], rest.values[0]
        if start <= whole.start:
            return rest
        parts = _parts_after(whole, start)
        since = [part.start - whole.start + part.width * part.rule.points for part in parts]
        cut = [_interpolated(whole, values, times) for times in since]
        return Past([*parts, *rest.pieces[1:]], [*cut, *rest.values[1:]], self.just_after(start))

    def just_after(self, time: float) -> float:
        rest = self.since(time)
        return float(_interpolated(rest.pieces[0], rest.values[0], np.array(time - rest.start)))

    def slopes(self) -> Past:
        """Return the first derivative, in Galerkin form, after one of 0."""
        starts = [self.before, *(values[-1] for values in self.values)]
        slopes = [
            on_itself(piece.rule, 1.0) @ (values - start) / piece.width
            for piece, values, start in zip(self.pieces, self.values, starts, strict=False)
        ]
        return Past(self.pieces, slopes, 0.0)


def _parts_after(piece: Piece, time: float) -> list[Piece]:
    """Return elements from that time to the end of `piece`, which can hold its values there."""
    if piece.stretch <= 1:
        return [piece._replace(start=time)]
    # A root of the time since the start is smooth on elements no wider than their distance from it.
    edges = [time]
    while edges[-1] < piece.end:
        edges.append(min(2 * edges[-1] - piece.start, piece.end))
    return [Piece(*ends, MAX_POINTS) for ends in itertools.pairwise(edges)]


def _interpolated(piece: Piece, values: Floats, since: Floats) -> Floats:
    local = local_coordinate(since, piece.width - since, piece.rule.stretch)
    return values[-1] + piece.rule.lagrange(local) @ (values - values[-1])
