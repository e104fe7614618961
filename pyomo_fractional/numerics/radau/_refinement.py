"""hp refinement: more points where an element's modes fall fast, and a cut where they do not.

The rule is Mavriplis's, for spectral elements. Cuts go in ratios of 4 towards a singular point.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from .._grid import Truncation
from ._element import MAX_POINTS, MAX_STRETCH, Element, element
from ._grading import narrowest
from ._junctions import Kind
from ._mesh import RadauMesh
from ._truncation import AFTER_A_SWITCH

_SMOOTH = 0.6  # the ratio of one mode to the one before, up to which more points pay
_LAYERS = 8  # the most that are added at once


class Piece(NamedTuple):
    """An element in its place."""

    start: float
    end: float
    points: int
    stretch: int = 1

    @property
    def rule(self) -> Element:
        return element(self.points, self.stretch)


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


class Refiner(NamedTuple):
    """How meshes are made for one problem, to a tolerance `tol` on each element.

    Attributes
    ----------
    edges
        The times that must stay edges, the two ends among them.
    breaks
        Those at which the data jump or turn a corner.
    order, stretch
        The lowest order, and the stretch beside a singular point.
    optimised
        Whether there are costates, which are singular before such a point.
    unbounded
        Whether they may grow without limit towards the end, where only layers serve.
    """

    edges: list[float]
    breaks: list[float]
    periodic: bool
    tol: float
    order: float
    stretch: int
    optimised: bool = False
    unbounded: bool = False

    def mesh(self, pieces: Sequence[Piece]) -> RadauMesh:
        pieces = [self._within_precision(piece) for piece in pieces]
        starts, ends, points, stretch = zip(*pieces, strict=True)
        edges = [*starts, ends[-1]]
        return RadauMesh(
            edges, points, periodic=self.periodic, singular=self.breaks, stretch=stretch
        )

    def first(self, points: int | None = None) -> RadauMesh:
        """Return a coarse mesh. Its elements have that many `points`, or what suits them."""
        span = self.edges[-1] - self.edges[0]
        pieces = [Piece(a, b, 0) for a, b in itertools.pairwise(self.edges)]
        pieces = self.graded(pieces, [])
        if points is None and len(pieces) == 1:
            pieces = _cut(pieces[0], [0.5])
        counts = (
            points_for(self.tol, (p.end - p.start) / span) + 3 * (p.stretch != 1) for p in pieces
        )
        pairs = zip(pieces, counts, strict=True)
        return self.mesh([p._replace(points=points or min(n, MAX_POINTS)) for p, n in pairs])

    def graded(self, pieces: list[Piece], switches: Sequence[float]) -> list[Piece]:
        """Stretch the plain elements beside the singular points."""
        first, last = self.edges[0], self.edges[-1]
        # A switch must fall between two nodes, so they may not crowd much there.
        after = dict.fromkeys(switches, min(self.stretch, 3))
        after |= dict.fromkeys([*self.breaks, *[first] * (not self.periodic)], self.stretch)
        before = {*self.breaks, *[last] * (first in after and not self.unbounded)}
        found = []
        for piece in pieces:
            early, late = piece.start in after, piece.end in before and self.optimised
            if self.stretch == 1 or piece.stretch > 1 or self._is_sliver(piece):
                found.append(piece)
            elif early and (late or piece.stretch < 0):
                left, right = _cut(piece, [0.5])
                found += [
                    left._replace(stretch=after.get(piece.start, 1)),
                    right._replace(stretch=-self._mild),
                ]
            else:
                stretch = after[piece.start] if early else -self._mild if late else piece.stretch
                found.append(piece._replace(stretch=stretch))
        return found

    def refined(
        self,
        mesh: RadauMesh,
        local: Truncation,
        junctions: Sequence[tuple[float, Kind]] = (),
        stalled: bool = False,
    ) -> RadauMesh:
        """Return a mesh on which the `local` errors should be within the tolerance.

        Each junction is the share of the horizon at which a control reaches a limit.
        An element whose edge moves far is left as it is for now, unless the search has `stalled`.
        """
        # While a junction is misplaced, the lesser errors are mostly its doing.
        excess = local.errors / max(self.tol, 1e-3 * local.errors.max() * bool(junctions))
        plans = dict(zip(pieces_of(mesh), zip(excess, *local[1:], strict=True), strict=True))
        pieces, done = list(plans), []
        # An element's last node is its edge. Right on a junction, the solver could not settle it.
        early = self.tol * AFTER_A_SWITCH ** (1 - self.order) / 2
        margins = {Kind.CORNER: math.sqrt(self.tol) / 10, Kind.ROOT: early, Kind.STEP: 0.0}
        first, span = self.edges[0], self.edges[-1] - self.edges[0]
        times = {first + span * (at - margins[kind]): kind for at, kind in junctions}
        for time in times:
            pieces = self._with_edge(pieces, time, plans, stalled)
        for piece in pieces:
            done += self._refined(piece, *plans.get(piece, (0.0, 0.0, 0.0)))
        return self.mesh(self.graded(done, [t for t, kind in times.items() if kind != Kind.CORNER]))

    def covering(self, mesh: RadauMesh) -> RadauMesh:
        """Return a mesh with any of the `edges` that it lacks."""
        if not (missing := np.setdiff1d(self.edges, mesh.edges).tolist()):
            return mesh
        pieces = pieces_of(mesh)
        for time in missing:
            pieces = self._with_edge(pieces, time, {})
        return self.mesh(self.graded(pieces, []))

    def halved(self, mesh: RadauMesh) -> RadauMesh:
        whole = pieces_of(mesh)
        return self.mesh(
            [p for w in whole for p in ([w] if self._is_sliver(w) else _cut(w, [0.5]))]
        )

    @property
    def _mild(self) -> int:
        """Towards an end, more stretch than this loses a state's last values."""
        return 3 if points_for(self.tol) > 10 else 2

    def _with_edge(
        self, pieces: list[Piece], time: float, plans: dict[Piece, Any], stalled: bool = False
    ) -> list[Piece]:
        """Move a near edge to that time, or cut there. A slight move leaves the `plans` valid."""
        place = min(int(np.searchsorted([piece.end for piece in pieces], time)), len(pieces) - 1)
        piece = pieces[place]
        share = (time - piece.start) / (piece.end - piece.start)
        if not 0 <= share <= 1:
            return pieces
        edge, left = (piece.start, place - 1) if share < 0.5 else (piece.end, place)
        if time == edge or (
            edge in self.edges
            and time not in self.edges
            and abs(time - edge) < 1e3 * self._narrowest(piece)
        ):
            return pieces
        if edge in self.edges or 0.25 < share < 0.75:
            parts = [piece._replace(end=time), piece._replace(start=time)]
            parts[0] = parts[0]._replace(stretch=max(piece.stretch, 1))
            parts[1] = parts[1]._replace(stretch=piece.stretch if piece.stretch < 0 else 1)
            return [*pieces[:place], *parts, *pieces[place + 1 :]]
        moved = [pieces[left]._replace(end=time), pieces[left + 1]._replace(start=time)]
        if stalled or min(share, 1 - share) < piece.rule.weights[0 if share < 0.5 else -1]:
            plans |= {
                new: plans[old]
                for old, new in zip(pieces[left:], moved, strict=False)
                if old in plans
            }
        return [*pieces[:left], *moved, *pieces[left + 2 :]]

    def _refined(self, piece: Piece, excess: float, rate: float, side: float) -> list[Piece]:
        if not excess > 1 or piece.end - piece.start < 8 * self._narrowest(piece):
            return [piece]
        usual, crowded = points_for(self.tol), piece.stretch != 1
        most = min(usual + 6, MAX_POINTS)
        needed = piece.points + 1 + math.ceil(math.log(excess) / -math.log(min(rate, 0.8)))
        if needed <= most and (rate < _SMOOTH or crowded or excess < 4):
            return [piece._replace(points=needed)]
        if piece.points < min(5, usual):  # Too few modes to tell.
            return [piece._replace(points=min(needed, usual))]
        side = (
            -np.sign(piece.stretch) if crowded and (rate >= _SMOOTH or piece.stretch > 3) else side
        )
        if not side or (rate < _SMOOTH and piece.stretch <= 3):
            count = int(np.clip(math.ceil(excess ** (1 / piece.points)), 2, 4))
            points = max(piece.points, usual) if rate < 0.8 else piece.points
            shares = np.arange(1, count) / count
            return _cut(
                piece._replace(points=points),
                shares if not crowded else [0.5 + np.sign(-piece.stretch) / 4],
            )
        at_end = side > 0 and piece.end == self.edges[-1] and self.unbounded
        power = max(2 * self.order - 1, 0.2) if at_end else max(self.order * (1 + (side > 0)), 0.5)
        singular = (piece.end if side > 0 else piece.start) in (
            *self.breaks,
            *self.edges[:: len(self.edges) - 1],
        )
        layers = math.ceil(math.log(excess, 4) / (power if at_end else power + 1))
        steps = 4.0 ** -np.arange(
            1, min(max(layers, piece.stretch // 4), _LAYERS if singular else 2) + 1
        )
        steps = steps[steps * (piece.end - piece.start) > 2 * self._narrowest(piece)]
        piece = piece._replace(points=min(piece.points, usual + 2))
        return _cut(piece, 1 - steps if side > 0 else steps[::-1])

    def _narrowest(self, piece: Piece) -> float:
        span = self.edges[-1] - self.edges[0]
        return narrowest(max(abs(piece.start), abs(piece.end), span * 1e-9))

    def _is_sliver(self, piece: Piece) -> bool:
        return piece.end - piece.start < self._narrowest(piece)

    def _within_precision(self, piece: Piece) -> Piece:
        """Return it with no more stretch, and then no more points, than floats can tell apart."""
        spacing = 100 * np.spacing(max(abs(piece.start), abs(piece.end)))
        while piece.points > 1:
            gaps = np.diff(piece.rule.points, prepend=0.0) * (piece.end - piece.start)
            if gaps.min() > (0 if piece.start == 0 < piece.stretch - 1 else spacing):
                break
            less = piece.stretch - int(np.sign(piece.stretch)) if abs(piece.stretch) > 2 else 1
            piece = piece._replace(stretch=less, points=piece.points - (piece.stretch == 1))
        return piece


def _cut(piece: Piece, shares: Sequence[float] | Floats) -> list[Piece]:
    """Cut it at those shares of its width. The part at a crowded end keeps the stretch."""
    inner = (piece.start + (piece.end - piece.start) * np.asarray(shares)).tolist()
    edges = [piece.start, *inner, piece.end]
    parts = [Piece(start, end, piece.points) for start, end in itertools.pairwise(edges)]
    crowded = 0 if piece.stretch > 0 else -1
    parts[crowded] = parts[crowded]._replace(stretch=piece.stretch)
    return parts
