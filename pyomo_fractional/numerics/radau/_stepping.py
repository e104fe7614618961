"""Newton's method, one element at a time, for ``F(z, t) = 0`` and ``z_r = D^a z_s``.

The past is held exactly, as the values of the kernel's exponentials. One step on elements of higher
degree estimates a solution's error, as in defect correction. Time runs from 0 to 1.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Flags, Floats, Indices
from .._sparse import Sparse
from ._element import Element
from ._kernel import Exponentials, Kernel
from ._mesh import RadauMesh
from ._moments import on_itself
from ._truncation import INSTANT, Age, error_samples

RICHER = 2  # more points on each element


class Derivatives(NamedTuple):
    """For each, ``factor * z[rate] = D^order z[state]``. An index of -1 stands for given values."""

    states: Indices
    rates: Indices
    orders: Floats
    factors: Floats


class Linearised(NamedTuple):
    """The equations about a trajectory. All but the first two arrays have a row for each point.

    `entries` are the Jacobian's, at `rows` and `columns`. `states` and `rates` have a value for
    each derivative.
    """

    rows: Indices
    columns: Indices
    entries: Floats
    residuals: Floats
    states: Floats
    rates: Floats

    def at(self, points: slice) -> "Linearised":
        return Linearised(self.rows, self.columns, *(table[points] for table in self[2:]))


class Stepper:
    """The derivatives and their past, from states at `start`. `unknowns` counts z.

    Attributes
    ----------
    continuous
        Which unknowns are states.
    """

    def __init__(
        self, derivatives: Derivatives, unknowns: int, start: Floats, kernel: Exponentials
    ) -> None:
        self._derivatives, self._kernel, self._start = derivatives, kernel, start
        self._distinct, self._kinds = np.unique(derivatives.orders, return_inverse=True)
        self._whole = derivatives.orders == 1  # These remember only the last value.
        self._remembers = not self._whole.all()
        self.history = np.zeros((derivatives.orders.size, kernel.rates.size))
        self.continuous: Flags = np.isin(np.arange(unknowns), derivatives.states)
        ordinary = np.isin(np.arange(unknowns), derivatives.states[self._whole])
        self._brevity = np.where(ordinary, INSTANT, 1.0)  # These are smooth, unless they step.

    def step(self, rule: Element, width: float, equations: Linearised, sizes: Floats) -> Floats:
        """Return Newton's step on the next element, with a row for each point."""
        (states, rates, orders, factors), size = self._derivatives, sizes.size
        diagonal = np.array([on_itself(rule, a) for a in self._distinct.tolist()])[self._kinds]
        weights, changes = factors * width**orders, equations.states - self._start
        misses = weights * equations.rates - np.einsum("dij,jd->id", diagonal, changes)
        if self._remembers:
            for kind, out in enumerate(self._kernel.on_element(rule, width)[0]):
                alike = (self._kinds == kind) & ~self._whole
                misses[:, alike] -= out @ self.history[alike].T
        offsets = size * np.arange(rule.count)[:, None]
        defining = offsets + equations.residuals.shape[1] + np.arange(orders.size)
        at_state, at_rate = (np.where(z < 0, -1, offsets + z) for z in (states, rates))
        matrix = Sparse.of(
            (rule.count * size,) * 2,
            (offsets + equations.rows, offsets + equations.columns, equations.entries),
            (defining, at_rate, weights),
            (defining[:, None], at_state, -diagonal.transpose(1, 2, 0)),
        )
        right = np.hstack([equations.residuals, misses]).ravel()
        return -matrix.solve(right, np.tile(sizes, rule.count)).reshape(-1, size)

    def advance(self, rule: Element, width: float, states: Floats) -> None:
        """Add an element with these values of the states to the past."""
        changes = states - self._start
        if self._remembers:
            _, into, decay = self._kernel.on_element(rule, width)
            self.history = self.history * decay + (into @ changes).T
        self._start = self._start + self._whole * changes[-1]

    def errors(self, rule: Element, width: float, steps: Floats, age: Age) -> Floats:
        """Return a state's largest step on an element, and any other unknown's mean step.

        The first row of `steps` is that at the element's start.
        """
        times, basis = error_samples(rule)
        sampled = np.abs(basis @ rule.joined @ steps)
        sampled *= age.weights(width * times[:, None], self._brevity)
        return np.where(self.continuous, sampled.max(axis=0), rule.weights @ np.abs(steps[1:]))


class Corrections(NamedTuple):
    """For each element and unknown: the `errors` as `Stepper` has them, and the step at its end."""

    errors: Floats
    ends: Floats


def corrections(
    mesh: RadauMesh, equations: Linearised, derivatives: Derivatives, start: Floats, sizes: Floats,
    carried: bool,
) -> Corrections:  # fmt: skip
    """Take Newton's step towards the solution on `mesh`.

    Unless the steps are `carried` on to later elements, each shows what arises there alone.
    """
    kernel = Kernel(mesh, np.unique(derivatives.orders))
    stepper = Stepper(derivatives, sizes.size, start, kernel)
    parts = [
        equations.at(slice(a - 1, b - 1))
        for a, b in zip(mesh.firsts, mesh.firsts[1:], strict=False)
    ]
    pieces = list(zip(mesh.elements, mesh.widths.tolist(), parts, mesh.ages, strict=True))
    if mesh.periodic:
        lap = Stepper(derivatives, sizes.size, start, kernel)
        for rule, width, part, _ in pieces:
            lap.advance(rule, width, part.states)
        stepper.history = lap.history * kernel.cycles
    errors, ends = [], [np.zeros(sizes.size)]
    for rule, width, part, age in pieces:
        step = stepper.step(rule, width, part, sizes)
        errors.append(stepper.errors(rule, width, np.vstack([ends[-1] * carried, step]), age))
        ends.append(step[-1])
        moved = np.pad(step, ((0, 0), (0, 1)))[:, derivatives.states]
        stepper.advance(rule, width, part.states + moved if carried else part.states)
    return Corrections(np.array(errors), np.array(ends[1:]))
