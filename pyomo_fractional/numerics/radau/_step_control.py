"""Choose a mesh by marching: an element whose error is too large is rejected, and tried smaller.

The width follows the usual rule for one-step methods, ``h * (tol / error)^(1 / (points + 1))``.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Flags, Floats, Indices, largest_by_label
from .._crossings import composite_rule, crossings
from .._equalities import UNDERFLOW, Residuals, solve_equalities
from .._places import NOWHERE, Places
from ._barriers import hides_a_barrier
from ._element import MAX_POINTS, RICHER, Element, element, local_coordinate
from ._element_rows import Linearised
from ._grading import narrowest
from ._kernel import Exponentials
from ._mesh import RadauMesh
from ._pieces import Piece, pieces_of, points_for
from ._stepping import NOISE, Derivatives, Stepper, newton_steps
from ._truncation import FAINT, Age, extrapolated, peak


class Instants(Protocol):
    """The equations at some times. Each method takes the unknowns, with a row for each time."""

    def residuals(self, unknowns: Floats) -> Floats: ...

    def levels(self, unknowns: Floats) -> Floats: ...

    @property
    def level_breaks(self) -> Flags:
        """At which of the levels an equation jumps or turns a corner."""

    def linearised(self, unknowns: Floats) -> Linearised: ...


_AT_A_BARRIER = 1e12  # an excess that makes an element much smaller, rather than richer
_NARROWEST = 1e-20  # of the horizon, at its start
_OUTSIDE = 1e-11  # of an unknown's size: what a bound may be broken by
_NEWTON_STEPS = 12  # after which a smaller element is the cheaper way
_NEGLIGIBLE = 1e30 * UNDERFLOW  # an error that may be what Newton's method takes for underflow
_FAR_TAIL = 1e-13  # of a pulse's effect: above the rounding of data such as 1 + tanh
_NUDGE = 1e-8  # of a state's size: a change that is far above rounding, and still linear
_MOST_CUTS = 6  # of one element at a switch, whose place each trial gives more exactly
_MARGIN = 0.01  # of the tolerance times the width: how far before a switch an element ends
_MOST_FAILURES, _NO_PROGRESS = 100, 1e-4  # So many in that share of the time so far are a stall.
_AHEAD = 1e3  # times its size so far, that an unknown's later size may count for


class Problem(NamedTuple):
    """An initial-value problem. Arrays have an entry for each z.

    The `host` mesh has the edges that must stay, and gives the places at which the `equations` are
    asked for. Unless they have `levels`, no function in them can make a narrow feature.
    `feeds_back` says which rows have such a function of an unknown that they themselves move.
    """

    host: RadauMesh
    equations: Callable[[Places], Instants]
    derivatives: Derivatives
    start: Floats
    bounds: tuple[Floats, Floats]
    groups: Indices
    levels: bool
    feeds_back: Flags


class _Trial(NamedTuple):
    """An element's solution, and its error over the tolerance.

    `switches` are the shares of its width at which an equation jumps or turns a corner, in order.
    """

    values: Floats
    excess: float
    switches: Floats = np.zeros(0)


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
        self._smooth_width = 0.0  # the widest that was cut at a switch which is still ahead
        self._failures: deque[float] = deque(maxlen=_MOST_FAILURES)  # of Newton's method, by time
        self._harmless: Floats | None = None  # It is found only if an unknown rises from rest.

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

    def on_host(self) -> Floats | None:
        """Return the unknowns at every point of the host, with no control of their error."""
        host = self._problem.host
        for place, piece in enumerate(pieces_of(host)):
            self._place = place
            if host.widths[place] < _NARROWEST:
                self._accept(Piece(piece.start, piece.end, 1), self._last[None], host.widths[place])
                continue
            values = self._solved(piece)
            if values is None:
                return None
            self._accept(piece, values, host.widths[place])
        return np.vstack(self.values)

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
        cuts, ends_at_switch = 0, False
        while True:
            trial = self._trial(piece)
            if trial.excess <= 1:
                break
            if trial.excess == math.inf and self._is_stalled(piece.start):
                return 0.0
            if piece.width < 4 * least:
                blows_up = self.growing().size > 0 and not trial.switches.size
                if blows_up or trial.excess == math.inf:
                    return 0.0
                break
            stop = self._before_switch(piece, trial.switches, least)
            ends_at_switch = stop is not None and cuts < _MOST_CUTS
            if stop is not None and ends_at_switch:
                self._smooth_width = max(self._smooth_width, piece.width)
                piece, cuts = (
                    Piece(piece.start, stop, piece.points, max(piece.stretch, 1)),
                    cuts + 1,
                )
            else:
                piece = self._richer_or_smaller(piece, trial.excess, least)
        self._accept(piece, trial.values, piece.width / self._span)
        width = self._next_width(piece, trial.excess)
        # At whole orders, the solution is as smooth after a switch as before it.
        if not self._is_fractional and (ends_at_switch or trial.switches.size):
            width = max(width, self._smooth_width)
        if trial.switches.size:
            self._smooth_width = 0.0
        return width

    def _is_stalled(self, time: float) -> bool:
        """Note a failure of Newton's method, and say if very many have brought no progress.

        At the edge of an equation's domain, a state can stand still on elements so small that each
        one's error passes.
        """
        self._failures.append(time)
        elapsed = time - self._problem.host.edges[0]
        is_full = len(self._failures) == _MOST_FAILURES
        return is_full and time - self._failures[0] < _NO_PROGRESS * elapsed

    def _richer_or_smaller(self, piece: Piece, excess: float, least: float) -> Piece:
        whole = piece.stretch > 1 or piece.end == self._problem.host.edges[self._place + 1]
        most = min(points_for(self._tol) + 5 * whole, MAX_POINTS)
        if piece.points < most and excess < math.inf:
            count = int(min(piece.points + math.ceil(math.log(excess, 3)), most))
            piece = piece._replace(points=count)
            if excess < 10 ** (most - piece.points + 3):
                return piece
        factor = float(np.clip(0.8 * excess ** (-1 / (piece.points + 1)), 0.25, 0.8))
        factor = max(factor ** max(piece.stretch, 1), 1 / 64 if excess < math.inf else 1 / 8)
        stop = piece.start + max(piece.width * factor, least)
        return Piece(piece.start, stop, piece.points, max(piece.stretch, 1))

    def _next_width(self, piece: Piece, excess: float) -> float:
        growth = 0.85 * max(excess, 1e-30) ** (-1 / (piece.points + 1))
        # Beside a singular point, the error keeps its size if the width grows as the distance does.
        since = self._age(piece).since * self._span
        growth *= 1 + piece.width / since if since and self._is_fractional else 1
        return piece.width * (2.5 if piece.stretch > 1 else float(np.clip(growth, 0.5, 4)))

    def _before_switch(self, piece: Piece, switches: Floats, least: float) -> float | None:
        """Return a time just before an element's first switch, but for one at its very start.

        The last node must stay on the near side. The next element has what is left as an error.
        """
        margin = _MARGIN * self._tol * piece.width
        if margin < 3 * least:  # No later element could be cut between here and the switch.
            margin = least / 100
        for time in (piece.start + piece.width * switches).tolist():
            if time > piece.start + max(3 * margin, 2 * least):
                return time - margin
        return None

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

    def _trial(self, piece: Piece) -> _Trial:
        rule, width, stepper = piece.rule, piece.width / self._span, self._stepper
        values = self._solved(piece)
        if values is None:
            return _Trial(self._last, math.inf)
        richer, sizes = element(rule.count + RICHER, rule.stretch), self._sizes(values)
        equations, switches, has_barrier = self._on_richer_points(piece, richer, values)
        if has_barrier:
            return _Trial(values, _AT_A_BARRIER, switches)
        residuals = stepper.residuals(piece._replace(points=richer.count), width, equations)
        (step,), noise = newton_steps([[residuals]], sizes)
        steps = np.vstack([0 * self._last, step])
        age = self._age(piece)
        errors = np.maximum(
            stepper.errors(richer, width, steps, age), self._tails(rule, width, values, age)
        )
        errors *= np.where(stepper.continuous, 1.0, min(100 * width, 1.0))
        # What rounding in the equations does to an unknown is no error of the mesh.
        floor = noise.max(axis=0) * np.where(stepper.continuous, 1.0, NOISE)
        # Many elements' errors add up, but for those just after a singular point, which fade.
        tol = self._tol / math.sqrt(1 + len(self.pieces) / 100 * (piece.stretch == 1))
        allowed = tol * sizes + floor + _NEGLIGIBLE
        peaks = np.abs(values).max(axis=0)
        leaves_rest = (errors > allowed) & (
            peaks > np.maximum(self.sizes, _AHEAD * abs(self._last))
        )
        if self._harmless is None and age.since and leaves_rest.any():
            self._harmless = _harmless_errors(self._problem, self._tol)
        if self._harmless is not None:
            allowed += self._harmless
        excess = float(np.max(errors / allowed))
        if not age.since and excess * self._tol < 0.3:
            # A state that starts from 0 is not judged by its size on ever smaller elements.
            self.sizes = np.maximum(self.sizes, peaks / 10)
        outside = np.abs(values - np.clip(values, *self._problem.bounds)) / (sizes + 1e-300)
        if _OUTSIDE < outside.max() < 10 * self._tol and width > 1e-9:
            excess = max(excess, min(outside.max() / _OUTSIDE, 100))
        return _Trial(values, excess if math.isfinite(excess) else math.inf, switches)

    def _on_richer_points(
        self, piece: Piece, richer: Element, values: Floats
    ) -> tuple[Linearised, Floats, bool]:
        """Return the equations about a solution, with any narrow feature in their residuals.

        With them come the switches, and whether the element hides a barrier.
        """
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
            return equations, np.zeros(0), False
        base = Places.on_one_element(richer.roots)
        narrow, levels = crossings(levels_at, base)
        if not narrow.size:
            return equations, np.zeros(0), False
        fine, shares = composite_rule(base, narrow, NOWHERE, np.array([rule.stretch]))
        instants, finely = at(fine.local)
        between = instants.residuals(finely)
        residuals = richer.projected(equations.residuals, fine.local, shares, between)
        switches = np.sort(rule.time(narrow.local[instants.level_breaks[levels]]))
        is_rate = self._problem.derivatives.is_rate(self._last.size)
        feeds_back = self._problem.feeds_back
        has_barrier = hides_a_barrier(equations, unknowns, is_rate, feeds_back, shares, between)
        return equations._replace(residuals=residuals), switches, has_barrier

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
        stepper, instants = self._stepper, self._instants(piece, piece.rule.points)
        operators = stepper.operators(piece, piece.width / self._span)

        def evaluate(unknowns: Floats) -> Residuals:
            equations = instants.linearised(unknowns.reshape(piece.points, -1))
            return stepper.rows.residuals(equations, operators)

        outcome = solve_equalities(
            evaluate,
            np.tile(self._last, piece.points),
            np.tile(self._sizes(self._last[None]), piece.points),
            owners=np.tile(np.arange(self._last.size), piece.points),
            # What a slow iteration leaves counts in the element's error, so this can be loose.
            acceptable=math.sqrt(self._tol) / 100,
            steps=_NEWTON_STEPS,
        )
        return outcome.unknowns.reshape(piece.points, -1) if outcome.solved else None

    def _instants(self, piece: Piece, times: Floats) -> Instants:
        """Return the equations at those shares of an element."""
        host, width = self._problem.host, piece.width
        since = piece.start - host.edges[self._place] + width * times
        until = host.edges[self._place + 1] - piece.end + width * (1 - times)
        local = local_coordinate(since, until, host.stretch[self._place])
        return self._problem.equations(Places.on_one_element(local, self._place))


def _harmless_errors(problem: Problem, tol: float) -> Floats:
    """Return an error for each unknown that cannot matter beside the size that it reaches.

    In the far tail of a pulse an unknown is tiny, and may be nothing but the data's rounding. It
    needs no digits there, unless the equations make a small change grow.
    """
    none = np.zeros(problem.start.size)
    values = StepControl(problem, tol).on_host()
    if values is None:
        return none
    sizes, states = np.abs(values).max(axis=0), problem.derivatives.states
    states = states[problem.derivatives.orders > 0]
    start = problem.start.copy()
    start[states] += _NUDGE * sizes[states]
    nudged = StepControl(problem._replace(start=start), tol).on_host()
    if nudged is None:
        return none
    changes = np.abs(nudged - values).max(axis=0)
    is_amplified = (changes > _AHEAD * _NUDGE * sizes)[states].any()
    return none if is_amplified else _FAR_TAIL * sizes
