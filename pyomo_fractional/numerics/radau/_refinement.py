"""hp refinement: more points where an element's modes fall fast, and a cut where they do not.

The rule is Mavriplis's, for spectral elements. Cuts go in ratios of 4 towards a singular point.
"""

import bisect
import itertools
import math
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._grid import Truncation
from ._element import MAX_POINTS
from ._grading import narrowest
from ._junctions import Kind
from ._mesh import RadauMesh
from ._pieces import Piece, pieces_of, points_for

_SMOOTH = 0.6  # the ratio of one mode to the one before, up to which more points pay
_NEAR = 0.25  # of an element, within which an edge moves to a junction
_LAYERS = 8  # the most that are added at once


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
    controlled
        Whether a control follows the costates, which are singular before such a point.
    unbounded
        Whether they may grow without limit towards the end, where only layers serve.
    shifts
        The delays after which a control's junctions may show again.
    """

    edges: list[float]
    breaks: list[float]
    periodic: bool
    tol: float
    order: float
    stretch: int
    controlled: bool = False
    unbounded: bool = False
    shifts: Sequence[float] = ()

    def mesh(self, pieces: Sequence[Piece]) -> RadauMesh:
        pieces = [piece.within_precision() for piece in pieces]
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
            pieces = pieces[0].split(0.5)
        counts = (points_for(self.tol, p.width / span) + 3 * (p.stretch != 1) for p in pieces)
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
            early, late = piece.start in after, piece.end in before and self.controlled
            if self.stretch == 1 or piece.stretch > 1 or self._only_bridges(piece):
                found.append(piece)
            elif early and (late or piece.stretch < 0):
                left, right = piece.split(0.5)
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
        sensitivity: float = 0.0,
        stalled: bool = False,
    ) -> RadauMesh:
        """Return a mesh on which the `local` errors should be within the tolerance.

        Each junction is the share of the horizon at which a control reaches a limit or a kink is
        passed. The answer's error is `sensitivity` times the share by which switches are off.
        An element whose edge moves far is left as it is for now, unless the search has `stalled`.
        """
        # While a junction is misplaced, the lesser errors are mostly its doing.
        errors = np.minimum(local.errors, 1e10)
        excess = errors / max(self.tol, 1e-3 * errors.max() * bool(junctions))
        plans = dict(zip(pieces_of(mesh), zip(excess, *local[1:], strict=True), strict=True))
        pieces, done = list(plans), []
        # An element's last node is its edge. Right on a junction, the solver could not settle it.
        early = self.tol / max(sensitivity, 2)
        margins = {Kind.CORNER: math.sqrt(self.tol) / 10, Kind.ROOT: early}
        first, span = self.edges[0], self.edges[-1] - self.edges[0]
        times = {first + span * (at - margins.get(kind, 0.0)): kind for at, kind in junctions}
        later = {time + shift: kind for time, kind in times.items() for shift in self.shifts}
        if self.periodic:
            later = {first + (time - first) % span: kind for time, kind in later.items()}
        times |= {time: kind for time, kind in later.items() if time < self.edges[-1]}
        for time, kind in times.items():
            # The edge beside a kink may be another kink's. One that was just placed stays.
            near = {Kind.KINK: _NEAR / 100, Kind.PEAK: 0.0}.get(kind, _NEAR)
            pieces = self._with_edge(pieces, time, plans, stalled, near, times)
        for piece in pieces:
            done += self._refined(piece, *plans.get(piece, (0.0, 0.0, 0.0)))
        switches = [time for time, kind in times.items() if kind not in (Kind.CORNER, Kind.PEAK)]
        return self.mesh(self.graded(done, switches))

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
            [p for w in whole for p in ([w] if self._only_bridges(w) else w.split(0.5))]
        )

    @property
    def _mild(self) -> int:
        """Towards an end, more stretch than this loses a state's last values."""
        return 3 if points_for(self.tol) > 10 else 2

    def _with_edge(
        self, pieces: list[Piece], time: float, plans: dict[Piece, Any], stalled: bool = False,
        near: float = _NEAR, placed: Container[float] = (),
    ) -> list[Piece]:  # fmt: skip
        """Move a near edge to that time, or cut there. A slight move leaves the `plans` valid."""
        place = min(bisect.bisect_left(pieces, time, key=lambda piece: piece.end), len(pieces) - 1)
        piece = pieces[place]
        share = (time - piece.start) / piece.width
        edge, left = (piece.start, place - 1) if share < 0.5 else (piece.end, place)
        stays = edge in self.edges or (near < _NEAR and edge in placed)
        close = abs(time - edge) < 1e3 * self._narrowest(piece)
        if not 0 < share < 1 or ((stays or not near) and close and time not in self.edges):
            return pieces
        if stays or near < share < 1 - near:
            return [*pieces[:place], *piece.cut([time]), *pieces[place + 1 :]]
        moved = [pieces[left]._replace(end=time), pieces[left + 1]._replace(start=time)]
        if stalled or min(share, 1 - share) < piece.rule.weights[0 if share < 0.5 else -1]:
            pairs = zip(pieces[left : left + 2], moved, strict=True)
            plans |= {new: plans[old] for old, new in pairs if old in plans}
        return [*pieces[:left], *moved, *pieces[left + 2 :]]

    def _refined(self, piece: Piece, excess: float, rate: float, side: float) -> list[Piece]:
        """Return what takes the place of an element whose error is `excess` times too large."""
        if not excess > 1 or piece.width < 8 * self._narrowest(piece):
            return [piece]
        usual, crowded, smooth = points_for(self.tol), piece.stretch != 1, rate < _SMOOTH
        needed = piece.points + 1 + math.ceil(math.log(excess) / -math.log(min(rate, 0.8)))
        if needed <= min(usual + 6, MAX_POINTS) and (smooth or crowded or excess < 4):
            return [piece._replace(points=needed)]
        if piece.points < min(5, usual):  # Too few modes to tell.
            return [piece._replace(points=min(needed, usual))]
        if crowded and not (smooth and piece.stretch <= 3):
            return self._layers(piece, excess, piece.stretch < 0)
        if side and not smooth:
            return self._layers(piece, excess, side > 0)
        piece = piece._replace(points=max(piece.points, usual * (rate < 0.8)))
        if crowded:
            return piece.split(0.25 if piece.stretch > 0 else 0.75)
        count = int(np.clip(math.ceil(excess ** (1 / piece.points)), 2, 4))
        return piece.split(*np.arange(1, count) / count)

    def _layers(self, piece: Piece, excess: float, at_end: bool) -> list[Piece]:
        """Cut towards one end, as often as an error that goes as a power of the width needs."""
        edge, (first, *_, last) = piece.end if at_end else piece.start, self.edges
        power = 1 + max(self.order * (1 + at_end), 0.5)
        if edge == last and self.unbounded:
            power = max(2 * self.order - 1, 0.2)
        count = max(math.ceil(math.log(excess, 4) / power), piece.stretch // 4)
        most = _LAYERS if edge in (first, last, *self.breaks) else 2
        shares = 4.0 ** -np.arange(1, min(count, most) + 1)
        shares = shares[shares * piece.width > 2 * self._narrowest(piece)]
        piece = piece._replace(points=min(piece.points, points_for(self.tol) + 2))
        return piece.split(*(1 - shares if at_end else shares[::-1]))

    def _narrowest(self, piece: Piece) -> float:
        span = self.edges[-1] - self.edges[0]
        return narrowest(max(abs(piece.start), abs(piece.end), span * 1e-9))

    def _only_bridges(self, piece: Piece) -> bool:
        return piece.width < self._narrowest(piece)
