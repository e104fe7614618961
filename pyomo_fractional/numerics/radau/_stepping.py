"""Newton's method, one element at a time, for ``F(z, t) = 0`` and ``z_r = D^a z_s``, or a delay.

The past is held exactly, as the values of the kernel's exponentials. One step on elements of higher
degree estimates a solution's error, as in defect correction. Time runs from 0 to 1.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Flags, Floats, Indices
from .._equalities import Residuals, newton_correction
from .._sparse import Sparse
from ._element import Element
from ._element_rows import ElementRows, Linearised, OperatorRows
from ._kernel import Exponentials, Kernel
from ._mesh import RadauMesh
from ._moments import on_itself
from ._pieces import Piece, pieces_of
from ._shift import shifted
from ._truncation import INSTANT, Age, error_samples

NOISE = 100  # times one draw of the rounding, up to which an error may be that
_MOST_TOGETHER = 20_000  # numbers that are handled at once, which bounds the memory
_EPSILON = float(np.finfo(float).eps)


class Derivatives(NamedTuple):
    """For each, ``factor * z[rate] = D^order z[state]``. An index of -1 stands for given values.

    One of order 0 is a delay, whose shift `delays` has, in the time of the edges. `known` gives
    what the time before the start adds to a rate on an element.
    """

    states: Indices
    rates: Indices
    orders: Floats
    factors: Floats
    delays: Mapping[int, float] = {}
    known: Mapping[int, Callable[[Piece], Floats]] = {}

    def is_rate(self, unknowns: int) -> Flags:
        """Say which of so many unknowns are derivatives."""
        return np.isin(np.arange(unknowns), self.rates[self.orders > 0])

    @property
    def distinct(self) -> Floats:
        """The orders that a kernel needs."""
        return np.unique(np.where(self.orders > 0, self.orders, self.orders.max() or 1.0))


class Stepper:
    """The derivatives and their past, from states at `start`. `unknowns` counts z.

    Attributes
    ----------
    continuous
        Which unknowns are states.
    rows
        Joins the `operators` of an element to its equations.
    """

    def __init__(
        self, derivatives: Derivatives, unknowns: int, start: Floats, kernel: Exponentials
    ) -> None:
        self._derivatives, self._kernel, self._start = derivatives, kernel, start
        self._distinct, orders = derivatives.distinct, derivatives.orders
        self._kinds = np.searchsorted(self._distinct, orders)
        self._whole = orders == 1  # These remember only the last value.
        self._fractional = (orders > 0) & ~self._whole
        self._remembers = self._fractional.any()
        self._pieces: list[Piece] = []
        self._past: list[Floats] = []
        self._shifted: dict[tuple[Piece, int], tuple[Floats, Any]] = {}
        self._known: dict[Piece, Floats] = {}
        self.rows = ElementRows(derivatives.states, derivatives.rates, unknowns)
        self.history = np.zeros((derivatives.orders.size, kernel.rates.size))
        self.continuous: Flags = np.isin(np.arange(unknowns), derivatives.states[orders > 0])
        ordinary = np.isin(np.arange(unknowns), derivatives.states[self._whole])
        self._brevity = np.where(ordinary, INSTANT, 1.0)  # These are smooth, unless they step.

    def copy(self) -> Stepper:
        """Return a stepper with the same past, and a future of its own."""
        twin = copy.copy(self)
        twin._pieces, twin._past, twin._shifted = list(self._pieces), list(self._past), {}
        return twin

    def residuals(self, piece: Piece, width: float, equations: Linearised) -> Residuals:
        """Return the rows of the next element."""
        return self.rows.residuals(equations, self.operators(piece, width))

    def operators(self, piece: Piece, width: float) -> OperatorRows:
        """Return the operators on the next element. Each row is multiplied by ``width**order``."""
        _, _, orders, factors, delays, histories = self._derivatives
        blocks = np.array([on_itself(piece.rule, order) for order in self._distinct.tolist()])
        diagonal, level = blocks[self._kinds], self._start.copy()
        known = np.zeros((piece.points, orders.size))
        if self._remembers:
            for kind, out in enumerate(self._kernel.on_element(piece.rule, width)[0]):
                alike = (self._kinds == kind) & self._fractional
                known[:, alike] = out @ self.history[alike].T
        for place in delays:
            diagonal[place], known[:, place] = self._delayed(piece, place)
            level[place] = 0.0
        if histories:
            known += self._from_history(piece, width)
        weights = (factors * width**orders)[None].repeat(piece.points, 0)
        return OperatorRows(weights, diagonal, level, known)

    def _from_history(self, piece: Piece, width: float) -> Floats:
        if piece not in self._known:
            _, _, orders, factors, _, known = self._derivatives
            rates = np.zeros((piece.points, orders.size))
            rates[:, list(known)] = np.transpose([image(piece) for image in known.values()])
            self._known[piece] = rates * factors * width**orders
        return self._known[piece]

    def _delayed(self, piece: Piece, place: int) -> tuple[Floats, Floats]:
        """Return a delay's diagonal block on the next element, and what earlier ones give it."""
        if (piece, place) not in self._shifted:
            self._pieces.append(piece)
            blocks = shifted(self._pieces, piece, self._derivatives.delays[place]).blocks
            self._pieces.pop()
            own = blocks.pop(len(self._pieces), np.zeros((piece.points,) * 2))
            known = sum(matrix @ self._past[number][:, place] for number, matrix in blocks.items())
            self._shifted[piece, place] = own, known
        return self._shifted[piece, place]

    def advance(self, piece: Piece, width: float, states: Floats) -> None:
        """Add an element with these values of the states to the past."""
        changes = states - self._start
        if self._remembers:
            _, into, decay = self._kernel.on_element(piece.rule, width)
            self.history = self.history * decay + (into @ changes).T
        self._start = self._start + self._whole * changes[-1]
        self._known.clear()
        if self._derivatives.delays:
            self._pieces.append(piece)
            self._past.append(states)
            self._shifted.clear()

    def errors(self, rule: Element, width: float, steps: Floats, age: Age) -> Floats:
        """Return a state's largest step on an element, and any other unknown's mean step.

        The first row of `steps` is that at the element's start.
        """
        return self.errors_and_counted(rule, width, steps, age)[0]

    def errors_and_counted(
        self, rule: Element, width: Any, steps: Floats, age: Age
    ) -> tuple[Floats, Floats]:
        """Return the `errors`, and the same without the instant after a singular point.

        The `steps` may have a leading axis for elements, as the `width` and the `age` then do.
        """
        times, basis = error_samples(rule)
        sampled, later = np.abs(basis @ rule.joined @ steps), width * times[:, None]
        means = rule.weights @ np.abs(steps[..., 1:, :])
        weighted = (sampled * age.weights(later, self._brevity)).max(axis=-2)
        counted = (sampled * age.counts(later, self._brevity)).max(axis=-2)
        return np.where(self.continuous, weighted, means), np.where(self.continuous, counted, means)


def newton_steps(elements: Sequence[Sequence[Residuals]], sizes: Floats) -> tuple[Floats, Floats]:
    """Return Newton's steps on separate elements, with a row for each of their points in turn.

    Each element has its residuals after one or more pasts, and there is a table of steps for each.
    One more table has about how far rounding moves the unknowns, if they have those `sizes`.
    """
    # A past adds only known terms, so the Jacobian is the same after each.
    jacobian = Sparse.block_diagonal([after[0].jacobian for after in elements])
    values = np.hstack([[residuals.values for residuals in after] for after in elements])
    places = np.concatenate([np.arange(after[0].values.size) for after in elements])
    every_size = sizes[places % sizes.size]
    terms = Residuals(values[0], jacobian, values[0]).terms(every_size)
    rounding = _EPSILON * terms * np.sin(places**2.0 + 1)
    solutions = newton_correction(jacobian, np.vstack([-values, rounding]).T, every_size)
    solutions = solutions.T.reshape(len(values) + 1, -1, sizes.size)
    return solutions[:-1], np.abs(solutions[-1])


class Corrections(NamedTuple):
    """The `errors`, `counted` and `noise` of each element, and the `steps` at all their points."""

    errors: Floats
    counted: Floats
    noise: Floats
    steps: Floats


def corrections(
    mesh: RadauMesh,
    equations: Linearised,
    derivatives: Derivatives,
    start: Floats,
    sizes: Floats,
    also_carried: bool,
) -> list[Corrections]:
    """Take Newton's step towards the solution on `mesh`.

    In the first result, each step shows what arises on its element alone. If they are to be
    `also_carried` on to later elements, there is a second result.
    """
    parts = [equations.at(slice(*ends)) for ends in itertools.pairwise(mesh.firsts - 1)]
    alone = _started(mesh, derivatives, sizes.size, start, [part.states for part in parts])
    steppers = [alone, alone.copy()] if also_carried else [alone]
    pieces, widths = list(pieces_of(mesh)), mesh.widths.tolist()
    # Steps that are not carried on are independent, so many elements are solved at once.
    together = 1 if also_carried else max(_MOST_TOGETHER // (sizes.size * mesh.points.max()), 1)
    solved = []
    for first in range(0, len(parts), together):
        residuals = []
        for element in range(first, min(first + together, len(parts))):
            piece, width, part = pieces[element], widths[element], parts[element]
            residuals.append([stepper.residuals(piece, width, part) for stepper in steppers])
            alone.advance(piece, width, part.states)
        solved.append(newton_steps(residuals, sizes))
        if also_carried:
            carried_step = solved[-1][0][1]
            steppers[1].advance(piece, width, part.states + _of_states(carried_step, derivatives))
    steps, noise = (np.concatenate(tables, axis=-2) for tables in zip(*solved, strict=True))
    noise = NOISE * np.maximum.reduceat(noise, mesh.firsts[:-1] - 1) * ~alone.continuous
    results = []
    for table, is_carried in zip(steps, (False, True), strict=False):
        errors, counted = _sizes_of(mesh, alone, table, is_carried)
        results.append(Corrections(errors, counted, noise, table))
    return results


def _sizes_of(mesh: RadauMesh, stepper: Stepper, steps: Floats, is_carried: bool) -> Floats:
    """Return the `errors_and_counted` of each element, from the `steps` at all the points."""
    from_start = np.vstack([np.zeros(steps.shape[1]), steps])
    sizes, ages = np.empty((2, mesh.widths.size, steps.shape[1])), np.array(mesh.ages)
    for rule, elements in mesh.kinds.items():
        tables = from_start[mesh.firsts[elements, None] + np.arange(-1, rule.count)]
        if not is_carried:
            tables[:, 0] = 0.0
        for some in np.array_split(np.arange(elements.size), 1 + tables.size // _MOST_TOGETHER):
            chosen = elements[some]
            widths, age = mesh.widths[chosen, None, None], Age(*ages[chosen].T[..., None, None])
            sizes[:, chosen] = stepper.errors_and_counted(rule, widths, tables[some], age)
    return sizes


def left_over(mesh: RadauMesh, derivatives: Derivatives, steps: Floats) -> list[Floats]:
    """Return what steps that were not carried on add to the rates, on the elements after theirs."""
    moves = np.split(_of_states(steps, derivatives), mesh.firsts[1:-1] - 1)
    orders, factors = derivatives.orders, derivatives.factors
    derivatives = derivatives._replace(known={})
    stepper, found = _started(mesh, derivatives, 0, moves[-1][-1] * mesh.periodic, moves), []
    for piece, width, move in zip(pieces_of(mesh), mesh.widths.tolist(), moves, strict=True):
        found.append(stepper.operators(piece, width).image(0 * move) / (factors * width**orders))
        stepper.advance(piece, width, move)
    return found


def _of_states(step: Floats, derivatives: Derivatives) -> Floats:
    return step[:, derivatives.states] * (derivatives.states >= 0)


def _started(
    mesh: RadauMesh, derivatives: Derivatives, unknowns: int, start: Floats, states: list[Floats]
) -> Stepper:
    """Return a Stepper whose past is at rest, or on a period repeats those `states`."""
    kernel = Kernel(mesh, derivatives.distinct)
    stepper = Stepper(derivatives, unknowns, start, kernel)
    if mesh.periodic:
        lap = stepper.copy()
        for piece, width, table in zip(pieces_of(mesh), mesh.widths, states, strict=True):
            lap.advance(piece, width, table)
        stepper.history = lap.history * kernel.cycles
    return stepper
