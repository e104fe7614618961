"""Elements with Radau points, and the polynomials through values at them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .._arrays import Floats, Indices
from .._grid import SAMPLES, Grid, Shape
from ._grading import cut_short
from ._piecewise import PiecewisePolynomial

MAX_POINTS = 20  # on one element
HISTORY_TOL = 1e-10
_CUT_SHORT = 0.01  # the importance of an element in place of layers that floats cannot hold
_BOOLE = np.array([32, 12, 32, 7]) / 90  # and 7 / 90 at the start of the interval


class Element(NamedTuple):
    """Radau's rule on [0, 1], whose last point is 1.

    `own` maps values at the points to Legendre coefficients. `joined` does so for one degree
    more, given the value at 0 first.
    """

    points: Floats
    weights: Floats
    own: Floats
    joined: Floats


@functools.cache
def element(count: int) -> Element:
    radau = legendre.Legendre([0] * (count - 1) + [-1, 1])
    roots = radau.roots().real
    roots = np.append((roots - radau(roots) / radau.deriv()(roots))[:-1], 1.0)
    own = np.linalg.inv(legendre.legvander(roots, count - 1))
    joined = np.linalg.inv(legendre.legvander(np.append(-1.0, roots), count))
    return Element((roots + 1) / 2, own[0], own, joined)


class RadauMesh(Grid):
    """The start, which has no weight, and then `points` nodes on each element.

    `edges` are in any unit of time. `tol` is the accuracy of a compressed history on this mesh.
    If it is `periodic`, the start is the same moment as the last node. Layers lead to the
    `singular` edges.

    Attributes
    ----------
    element_importance
        What an error on each element counts for: the root of its width over the largest.
    layers
        Which elements are so small that they only lead to a singular point.
    """

    def __init__(
        self,
        edges: ArrayLike,
        points: int,
        tol: float = HISTORY_TOL,
        periodic: bool = False,
        singular: Sequence[float] = (),
    ) -> None:
        self.edges, self.points, self.tol = np.array(edges, dtype=float), points, tol
        self.periodic = periodic
        self.element, span = element(points), self.edges[-1] - self.edges[0]
        self.widths = np.diff(self.edges) / span
        self.size = 1 + points * self.widths.size
        self.fractions = (self.times() - self.edges[0]) / span
        self.weights = np.append(0.0, np.outer(self.widths, self.element.weights))
        self.cut_short = cut_short(self.edges, singular)
        self.element_importance = np.sqrt(self.widths / self.widths.max())
        self.element_importance[self.cut_short] *= _CUT_SHORT
        self.importance = self.by_node(self.element_importance)
        self.layers = self.element_importance <= 0.1

        steps = np.diff(self.element.points, prepend=0.0)
        inner = (
            self.element.points - np.outer(np.arange(SAMPLES)[::-1] / SAMPLES, steps)
        ).T.ravel()
        self._at_samples = legendre.legvander(2 * inner - 1, points)
        self.samples = np.append(
            0.0, self.fractions[:-1:points, None] + np.outer(self.widths, inner)
        )
        gaps = np.outer(self.widths, steps).ravel()
        self.sample_weights = np.append(0.0, np.outer(gaps, _BOOLE))
        self.sample_weights[:-1:SAMPLES] += _BOOLE[-1] * gaps

    def times(self) -> Floats:
        """Return the nodes, in the unit of the edges. Each edge is exactly one of them."""
        before_end = np.outer(np.diff(self.edges), 1 - self.element.points)
        return np.append(self.edges[0], self.edges[1:, None] - before_end)

    def by_node(self, numbers: Floats) -> Floats:
        """Spread a number for each element over its nodes. The start takes the first."""
        return np.append(numbers[0], np.repeat(numbers, self.points))

    def coefficients(self, values: Floats, continuous: bool) -> Floats:
        """Return the Legendre coefficients on each element, up to the degree `points`."""
        table = values[1:].reshape(-1, self.points)
        if continuous:
            return np.column_stack([values[: -1 : self.points], table]) @ self.element.joined.T
        return np.pad(table @ self.element.own.T, ((0, 0), (0, 1)))

    def filled(self, values: Floats) -> Floats:
        """The start takes the first element's limit."""
        if np.isfinite(values[0]) or not np.isfinite(values[1:]).all():
            return values
        own = self.element.own @ values[1 : self.points + 1]
        return np.append(legendre.legval(-1.0, own), values[1:])

    def series(
        self, values: Floats, length: float, start: float, shape: Shape
    ) -> PiecewisePolynomial:
        return PiecewisePolynomial(self, values, length, start, shape)

    def slopes(self, values: Floats, drift: float) -> Floats:
        own = legendre.legder(self.coefficients(values, True), axis=1) * 2 / self.widths[:, None]
        slopes = legendre.legval(2 * self.element.points - 1, own.T).ravel()
        return np.append(slopes[-1], slopes)

    def sampled(self, values: Floats, continuous: bool = False) -> Floats:
        return np.append(values[0], self.coefficients(values, continuous) @ self._at_samples.T)

    def cardinal(self, node: int) -> tuple[Indices, Floats, int]:
        if node == 0:
            return np.zeros(1, dtype=np.intp), np.ones(1), 0
        place = (node - 1) % self.points
        window = SAMPLES * (node - 1 - place) + 1 + np.arange(SAMPLES * self.points)
        weights = self._at_samples[:, :-1] @ self.element.own[:, place]
        return window, weights, SAMPLES * (place + 1) - 1

    def roughness(self, table: Floats) -> float:
        columns = table.reshape(self.size, -1).T
        return max(float(self.tails(column, False).max()) for column in columns)

    def tails(self, values: Floats, continuous: bool) -> Floats:
        """Return each element's highest coefficient, times its importance.

        A value that may jump at an edge is judged with or without the one before it, whichever
        is smoother.
        """
        tails = self._top(self.coefficients(values, True))
        if not continuous:
            own = self.coefficients(values, False)[:, :-1]
            tails = np.minimum(tails, self._top(own) * (self.points > 1))
        return tails * self.element_importance

    def _top(self, coefficients: Floats) -> Floats:
        degree = coefficients.shape[1] - 1
        if degree > 4:  # Symmetry can empty every other one.
            return np.abs(coefficients[:, -2:]).max(axis=1)
        if self.widths.size == 1:
            return np.abs(coefficients[:, -1])
        # One polynomial, such as a ramp, has the same highest derivative throughout and no error.
        powers = self.widths**degree
        changes = np.abs(np.diff(coefficients[:, -1] / powers)) * np.minimum(
            powers[1:], powers[:-1]
        )
        return np.minimum(np.abs(coefficients[:, -1]), changes.sum())
