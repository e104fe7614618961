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
from .._equalities import newton_correction
from ._element import Element
from ._element_rows import ElementRows, Linearised, OperatorRows
from ._kernel import Exponentials, Kernel
from ._mesh import RadauMesh
from ._moments import on_itself
from ._pieces import Piece, pieces_of
from ._shift import shifted
from ._truncation import INSTANT, Age, error_samples

NOISE = 100  # times one draw of the rounding, up to which an error may be that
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
        self, rule: Element, width: float, steps: Floats, age: Age
    ) -> tuple[Floats, Floats]:
        """Return the `errors`, and the same without the instant after a singular point.

        The `steps` may have leading axes.
        """
        times, basis = error_samples(rule)
        sampled, later = np.abs(basis @ rule.joined @ steps), width * times[:, None]
        means = rule.weights @ np.abs(steps[..., 1:, :])
        weighted = (sampled * age.weights(later, self._brevity)).max(axis=-2)
        counted = (sampled * age.counts(later, self._brevity)).max(axis=-2)
        return np.where(self.continuous, weighted, means), np.where(self.continuous, counted, means)


def newton_steps(
    steppers: Sequence[Stepper], piece: Piece, width: float, equations: Linearised, sizes: Floats
) -> tuple[Floats, Floats]:
    """Return Newton's step on the next element after each stepper's past, by point.

    With them comes about how far rounding moves each unknown, if all have those `sizes`.
    """
    residuals = [each.rows.residuals(equations, each.operators(piece, width)) for each in steppers]
    sizes = np.concatenate([sizes] * piece.points)
    signs = np.sin(np.arange(sizes.size) ** 2.0 + 1)
    rounding = _EPSILON * residuals[0].terms(sizes) * signs
    right = np.array([*(-each.values for each in residuals), rounding]).T
    # The past adds only known terms, so the Jacobian is the same after each.
    solutions = newton_correction(residuals[0].jacobian, right, sizes)
    solutions = solutions.T.reshape(len(steppers) + 1, piece.points, -1)
    return solutions[:-1], np.abs(solutions[-1]).max(axis=0)


class Corrections(NamedTuple):
    """For each element: `errors`, `counted` and `noise` as `Stepper` has them, and the `steps`."""

    errors: Floats
    counted: Floats
    noise: Floats
    steps: list[Floats]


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
    errors, noises, steps = [], [], []
    at_start = np.zeros((len(steppers), 1, sizes.size))
    for piece, width, age, part in zip(
        pieces_of(mesh), mesh.widths.tolist(), mesh.ages, parts, strict=True
    ):
        step, noise = newton_steps(steppers, piece, width, part, sizes)
        steps.append(step)
        noises.append(noise)
        from_start = np.concatenate([at_start, step], axis=1)
        errors.append(alone.errors_and_counted(piece.rule, width, from_start, age))
        alone.advance(piece, width, part.states)
        if also_carried:
            steppers[1].advance(piece, width, part.states + _of_states(step[1], derivatives))
            at_start[1] = step[1, -1]
    weighted, counted = np.transpose(errors, (1, 2, 0, 3))
    noise = NOISE * np.array(noises) * ~alone.continuous
    return [
        Corrections(weighted[kind], counted[kind], noise, [step[kind] for step in steps])
        for kind in range(len(steppers))
    ]


def left_over(mesh: RadauMesh, derivatives: Derivatives, steps: list[Floats]) -> list[Floats]:
    """Return what steps that were not carried on add to the rates, on the elements after theirs."""
    moves, (orders, factors) = [_of_states(s, derivatives) for s in steps], derivatives[2:4]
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
