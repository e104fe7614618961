"""Elements in their places, and the points and the stretch that suit a tolerance."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._element import MAX_STRETCH, Element, element
from ._mesh import RadauMesh


class Piece(NamedTuple):
    start: float
    end: float
    points: int
    stretch: int = 1

    @property
    def rule(self) -> Element:
        return element(self.points, self.stretch)

    @property
    def width(self) -> float:
        return self.end - self.start

    def cut(self, times: Sequence[float]) -> list["Piece"]:
        """Return its parts. The one at a crowded end keeps the stretch."""
        edges = itertools.pairwise([self.start, *times, self.end])
        parts = [Piece(start, end, self.points) for start, end in edges]
        crowded = 0 if self.stretch > 0 else -1
        parts[crowded] = parts[crowded]._replace(stretch=self.stretch)
        return parts

    def split(self, *shares: float) -> list["Piece"]:
        """Cut it at those shares of its width."""
        return self.cut([float(self.start + self.width * share) for share in shares])

    def within_precision(self) -> "Piece":
        """Return it with no more stretch, and then no more points, than floats can tell apart."""
        piece, spacing = self, 100 * np.spacing(max(abs(self.start), abs(self.end)))
        while piece.points > 1:
            gaps = np.diff(piece.rule.points, prepend=0.0) * piece.width
            if gaps.min() > (0 if piece.start == 0 and piece.stretch > 1 else spacing):
                break
            less = piece.stretch - int(np.sign(piece.stretch)) if abs(piece.stretch) > 2 else 1
            piece = piece._replace(stretch=less, points=piece.points - (piece.stretch == 1))
        return piece


def pieces_of(mesh: RadauMesh) -> list[Piece]:
    columns = mesh.edges[:-1], mesh.edges[1:], mesh.points, mesh.stretch
    return list(map(Piece, *(column.tolist() for column in columns)))


def points_for(tol: float, width: float = 1.0) -> int:
    """Return the points that suit a tolerance. A narrow element, of a horizon of 1, needs fewer."""
    usual = min(2 - 1.6 * math.log10(tol), 17)
    return max(round(usual * min((10 * width) ** 0.25, 1)), 3)


def stretch_for(orders: Sequence[float], tol: float) -> int:
    """Return one that makes each ``t^order`` a polynomial, or else smooth enough."""
    power = 1.1 - 0.3 * math.log10(tol)
    # The highest order's matrix is ill conditioned beyond the fourth power.
    most = min(math.floor(4.2 / max(orders, default=1.0)), MAX_STRETCH)
    enough = min(math.ceil(power / min(orders, default=1.0)), most)
    exact = (q for q in range(1, enough) if all(abs(q * a - round(q * a)) < 1e-9 for a in orders))
    return next(exact, enough)
