"""Choose a mesh by marching: an element whose error is too large is rejected, and tried smaller.

The width follows the usual rule for one-step methods, ``h * (tol / error)^(1 / (points + 1))``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats, Indices, largest_by_label
from .._crossings import composite_rule, crossings
from .._newton import Iterate, newton
from .._places import NOWHERE, Places
from ._element import MAX_POINTS, RICHER, Element, element, local_coordinate
from ._grading import narrowest
from ._kernel import Exponentials
from ._mesh import RadauMesh
from ._pieces import Piece, points_for
from ._stepping import NOISE, Derivatives, Linearised, Stepper
from ._truncation import FAINT, Age, extrapolated, peak


class Instants(Protocol):
    """The equations at some times. Each method takes the unknowns, with a row for each time."""

    def residuals(self, unknowns: Floats) -> Floats: ...

    def levels(self, unknowns: Floats) -> Floats: ...

    def linearised(self, unknowns: Floats) -> Linearised: ...


_NARROWEST = 1e-20  # of the horizon, at its start
_OUTSIDE = 1e-11  # of an unknown's size: what a bound may be broken by
_AHEAD = 1e3  # times its size so far, that an unknown's later size may count for


class Problem(NamedTuple):
    """An initial-value problem. Arrays have an entry for each z.

    The `host` mesh has the edges that must stay, and gives the places at which the `equations` are
    asked for. Unless they have `levels`, no function in them can make a narrow feature.
    """

    host: RadauMesh
    equations: Callable[[Places], Instants]
    derivatives: Derivatives
    start: Floats
    bounds: tuple[Floats, Floats]
    groups: Indices
    levels: bool


class StepControl:
    """It keeps the host's edges. `later` has sizes that the unknowns are known to reach.

    Attributes
    ----------
    pieces, values
        The accepted elements, and the unknowns on each.
    sizes
        The largest value of each unknown so far.
    """

    def __init__(self, problem: Problem, tol: float, later: Floats | float = 0.0) -> None:
        self._problem, self._tol, host = problem, tol, problem.host
        self._span, orders = host.edges[-1] - host.edges[0], problem.derivatives.distinct
        kernel = Exponentials(orders, _NARROWEST, int(np.abs(host.stretch).max()))
        start = problem.start[problem.derivatives.states]
        self._stepper = Stepper(problem.derivatives, problem.start.size, start, kernel)
        self._last, self.sizes = problem.start, np.abs(problem.start)
        self.pieces: list[Piece] = []
        self.values: list[Floats] = []
        self.points, self._later, self._is_fractional = 0, later, orders.min() < 1

    def run(self, most: int, report: Callable[[float], object]) -> bool:
        """March with at most that many points, `report` each share, and say if it got through."""
        host, width = self._problem.host, math.inf
        for place, rule in enumerate(host.elements):
            self._place = place
            time, end = host.edges[place : place + 2].tolist()
            if host.widths[place] < _NARROWEST:  # It only bridges a jump.
                self._accept(Piece(time, end, 1), self._last[None], host.widths[place])
                continue
            count = max(rule.count, points_for(self._tol, host.widths[place]))
            piece = Piece(time, end, count if end - time > narrowest(end) else 1, rule.stretch)
            if 3 * width < end - time and host.ages[place].since:
                piece = Piece(time, time + width, points_for(self._tol))
            while time < end:
                if self.points > most or (width := self._advance(piece)) == 0:
                    return False
                report((self.pieces[-1].end - time) / self._span)
                time = self.pieces[-1].end
                left = math.ceil((end - time) / width - 0.1)
                stop = end if left <= 1 else time + (width if left > 3 else (end - time) / left)
                piece = Piece(time, stop, points_for(self._tol))
        return True

    def growing(self) -> Indices:
        """Return the states that have been growing without a sign of stopping, fastest first."""
        ends = np.abs([self._problem.start, *(values[-1] for values in self.values[-12:])])[-12:]
        rises = np.diff(ends, axis=0)
        steady = (rises > 0).all(axis=0) & (rises[-4:].sum(axis=0) > 0.5 * rises[:4].sum(axis=0))
        found = np.flatnonzero(steady & self._stepper.continuous & (len(ends) == 12))
        return found[np.argsort(ends[0, found] / ends[-1, found])]

    def _advance(self, piece: Piece) -> float:
        """Accept that element, or a richer or smaller one. Return the next width, or else 0."""
        least = max(narrowest(piece.start) * 10, _NARROWEST * self._span)
        while True:
            width, (values, excess) = piece.width, self._trial(piece)
            smallest = width < 4 * least
            if excess <= 1 or (smallest and excess < math.inf and not self.growing().size):
                break
            if smallest:
                return 0.0
            whole = piece.stretch > 1 or piece.end == self._problem.host.edges[self._place + 1]
            most = min(points_for(self._tol) + 5 * whole, MAX_POINTS)
            if piece.points < most and excess < math.inf:
                count = int(min(piece.points + math.ceil(math.log(excess, 3)), most))
                piece = piece._replace(points=count)
                if excess < 10 ** (most - piece.points + 3):
                    continue
            factor = float(np.clip(0.8 * excess ** (-1 / (piece.points + 1)), 0.25, 0.8))
            factor = max(factor ** max(piece.stretch, 1), 1 / 64 if excess < math.inf else 1 / 8)
            stop = piece.start + max(width * factor, least)
            piece = Piece(piece.start, stop, piece.points, max(piece.stretch, 1))
        self._accept(piece, values, width / self._span)
        growth = 0.85 * max(excess, 1e-30) ** (-1 / (piece.points + 1))
        # Beside a singular point, the error keeps its size if the width grows as the distance does.
        since = self._age(piece).since * self._span
        growth *= 1 + width / since if since and self._is_fractional else 1
        return width * (2.5 if piece.stretch > 1 else float(np.clip(growth, 0.5, 4)))

    def _age(self, piece: Piece) -> Age:
        host = self._problem.host
        since, instant = host.ages[self._place]
        return Age(since + (piece.start - host.edges[self._place]) / self._span, instant)

    def _accept(self, piece: Piece, values: Floats, width: float) -> None:
        self._stepper.advance(piece, width, values[:, self._problem.derivatives.states])
        self._last, self.sizes = values[-1], np.maximum(self.sizes, np.abs(values).max(axis=0))
        self.pieces.append(piece)
        self.values.append(values)
        self.points += piece.points

    def _trial(self, piece: Piece) -> tuple[Floats, float]:
        """Return the solution on an element, and its error over the tolerance."""
        rule, width, stepper = piece.rule, piece.width / self._span, self._stepper
        values = self._solved(piece)
        if values is None:
            return self._last, math.inf
        richer, sizes = element(rule.count + RICHER, rule.stretch), self._sizes(values)
        equations = self._on_richer_points(piece, richer, values)
        step, noise = stepper.step(piece._replace(points=richer.count), width, equations, sizes)
        steps = np.vstack([0 * self._last, step])
        age = self._age(piece)
        errors = np.maximum(
            stepper.errors(richer, width, steps, age), self._tails(rule, width, values, age)
        )
        errors *= np.where(stepper.continuous, 1.0, min(100 * width, 1.0))
        # What rounding in the equations does to an unknown is no error of the mesh.
        floor = noise * np.where(stepper.continuous, 1.0, NOISE)
        # Many elements' errors add up, but for those just after a singular point, which fade.
        tol = self._tol / math.sqrt(1 + len(self.pieces) / 100 * (piece.stretch == 1))
        excess = float(np.max(errors / (tol * sizes + floor + 1e-300)))
        if not age.since and excess * self._tol < 0.3:
            # A state that starts from 0 is not judged by its size on ever smaller elements.
            self.sizes = np.maximum(self.sizes, np.abs(values).max(axis=0) / 10)
        outside = np.abs(values - np.clip(values, *self._problem.bounds)) / (sizes + 1e-300)
        if _OUTSIDE < outside.max() < 10 * self._tol and width > 1e-9:
            excess = max(excess, min(outside.max() / _OUTSIDE, 100))
        return values, excess if math.isfinite(excess) else math.inf

    def _on_richer_points(self, piece: Piece, richer: Element, values: Floats) -> Linearised:
        """Return the equations about a solution. Their residuals include any narrow feature."""
        rule = piece.rule

        def at(local: Floats) -> tuple[Instants, Floats]:
            joined = legendre.legvander(local, rule.count) @ rule.joined
            # The level is taken off, to spare the digits.
            smooth = self._last + joined[:, 1:] @ (values - self._last)
            others = values[-1] + rule.lagrange(local) @ (values - values[-1])
            unknowns = np.where(self._stepper.continuous, smooth, others)
            return self._instants(piece, rule.time(local)), unknowns

        def levels_at(places: Places) -> Floats:
            instants, unknowns = at(places.local)
            return instants.levels(unknowns)

        instants, unknowns = at(richer.roots)
        equations = instants.linearised(unknowns)
        if not self._problem.levels:
            return equations
        base = Places.on_one_element(richer.roots)
        narrow = crossings(levels_at, base).places
        if not narrow.size:
            return equations
        fine, shares = composite_rule(base, narrow, NOWHERE, np.array([rule.stretch]))
        instants, unknowns = at(fine.local)
        between = instants.residuals(unknowns)
        residuals = richer.projected(equations.residuals, fine.local, shares, between)
        return equations._replace(residuals=residuals)

    def _tails(self, rule: Element, width: float, values: Floats, age: Age) -> Floats:
        """Return what the polynomials leave out, which shows the data's detail too."""
        states, table = self._stepper.continuous, np.vstack([self._last, values]) - values[-1]
        separate = np.pad(rule.to_legendre @ table[1:], ((0, 1), (0, 0)))
        modes = rule.to_modes @ np.where(states, rule.joined @ table, separate)
        factors = np.where(states, peak(rule, width, age), 0.2)  # Only the others' mean counts.
        return extrapolated(modes.T, rule.count - ~states, factors).errors

    def _sizes(self, values: Floats) -> Floats:
        sizes = np.maximum(self.sizes, np.abs(values).max(axis=0))
        # An early error may grow as its unknown does, so the later size counts only up to a point.
        sizes = np.maximum(sizes, np.minimum(self._later, _AHEAD * sizes))
        return np.maximum(sizes, FAINT * largest_by_label(self._problem.groups, sizes))

    def _solved(self, piece: Piece) -> Floats | None:
        rule, width = piece.rule, piece.width / self._span
        values = np.tile(self._last, (rule.count, 1))
        instants = self._instants(piece, rule.points)
        equations, errors = instants.linearised(values), [math.inf] * 2

        def is_defined(x: Floats) -> bool:
            nonlocal equations
            equations = instants.linearised(x)
            return bool(np.isfinite(equations.residuals).all())

        def linearised(x: Floats) -> Iterate:
            nonlocal values
            step, noise = self._stepper.step(piece, width, equations, self._sizes(x))
            values = x + step
            sizes = self._sizes(values) + NOISE * noise / tol + 1e-300
            errors.append(float(np.max(np.sqrt(rule.weights @ (step / sizes) ** 2))))
            hopeless = not errors[-1] < 2 * errors[-3]
            return errors[-1], lambda: None if hopeless else -step

        # The step that is taken last leaves about the square of its length.
        tol = math.sqrt(self._tol) / 100
        solved = newton(linearised, values, tol, steps=12, is_defined=is_defined)[1]
        return values if solved else None

    def _instants(self, piece: Piece, times: Floats) -> Instants:
        """Return the equations at those shares of an element."""
        host, width = self._problem.host, piece.width
        since = piece.start - host.edges[self._place] + width * times
        until = host.edges[self._place + 1] - piece.end + width * (1 - times)
        local = local_coordinate(since, until, host.stretch[self._place])
        return self._problem.equations(Places.on_one_element(local, self._place))
