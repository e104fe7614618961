"""Elements with Radau points, and the polynomials through values at them.

On each element ``x = sum over n of c_n P_n``, for Legendre's polynomials. The last c_n estimates
the error there, as in spectral element methods.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .._arrays import Floats, Indices, ratio
from .._grid import SAMPLES, Grid, Shape, Spectrum
from .._jumps import jumps
from ._element import element
from ._grading import at_precision_limit
from ._piecewise import PiecewisePolynomial, drawing_times, with_steps

HISTORY_TOL = 1e-10
_CORNER = 30  # a corner's error over the last coefficient that it leaves
_FAST = 0.2  # of its range: a state's change on a layer that is no mere singular point
_VISIBLE = 1e-3  # of the range, for a jump
_TIMES = 32
_AT_PRECISION_LIMIT = 0.01  # the error weight of an element that floats cannot divide
_BOOLE = np.array([32, 12, 32, 7]) / 90  # and 7 / 90 at the start of the interval


class RadauMesh(Grid):
    """The start, which has no weight, and then `points` nodes on each element.

    `edges` are in any unit of time. `tol` is the accuracy of a compressed history on this mesh.
    If it is `periodic`, the start is the same moment as the last node. Layers lead to the
    `singular` edges.

    Attributes
    ----------
    element_error_weights
        What an error on each element counts for: the root of its width over the largest.
    layers
        Which elements are so small that they only lead to a singular point.
    """

    weighted = slice(1, None)
    holds_ramps = True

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
        self.at_precision_limit = at_precision_limit(self.edges, singular)
        self.element_error_weights = np.sqrt(self.widths / self.widths.max())
        self.element_error_weights[self.at_precision_limit] *= _AT_PRECISION_LIMIT
        self.error_weights = self.by_node(self.element_error_weights)
        self.layers = self.element_error_weights <= 0.1
        self.element_ends = np.append(False, np.arange(1, self.size) % points == 0)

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
        return np.pad(table @ self.element.to_legendre.T, ((0, 0), (0, 1)))

    def filled(self, values: Floats) -> Floats:
        """The start takes the first element's limit."""
        if np.isfinite(values[0]) or not np.isfinite(values[1:]).all():
            return values
        coefficients = self.element.to_legendre @ values[1 : self.points + 1]
        return np.append(legendre.legval(-1.0, coefficients), values[1:])

    def series(
        self, values: Floats, length: float, start: float, shape: Shape
    ) -> PiecewisePolynomial:
        edges, coefficients = self.edges, self.coefficients(values, shape.continuous)
        mean, span = float(self.widths @ coefficients[:, 0]), edges[-1] - edges[0]
        if not shape.continuous and self.points > 1 and self.size > 3:
            fractions = self.fractions[1:]
            steps = jumps(fractions, values[1:] - shape.drift * fractions, self.periodic, _VISIBLE)
            edges, coefficients = with_steps(edges, coefficients, values[1:], steps)
        if (start, length) != (edges[0], span):
            edges = start + (edges - edges[0]) * (length / span)
        limits = min(shape.lower, values.min()), max(shape.upper, values.max())
        return PiecewisePolynomial(
            edges, coefficients, values[0], limits, self.periodic, mean, shape.drift
        )

    def slopes(self, values: Floats, drift: float) -> Floats:
        derivatives = (
            legendre.legder(self.coefficients(values, True), axis=1) * 2 / self.widths[:, None]
        )
        slopes = legendre.legval(2 * self.element.points - 1, derivatives.T).ravel()
        return np.append(slopes[-1], slopes)

    def sampled(self, values: Floats, continuous: bool = False) -> Floats:
        return np.append(values[0], self.coefficients(values, continuous) @ self._at_samples.T)

    def cardinal(self, node: int) -> tuple[Indices, Floats, int]:
        if node == 0:
            return np.zeros(1, dtype=np.intp), np.ones(1), 0
        place = (node - 1) % self.points
        window = SAMPLES * (node - 1 - place) + 1 + np.arange(SAMPLES * self.points)
        weights = self._at_samples[:, :-1] @ self.element.to_legendre[:, place]
        return window, weights, SAMPLES * (place + 1) - 1

    def roughness(self, table: Floats) -> float:
        columns = table.reshape(self.size, -1).T
        return max(float(self.tails(column, False).max()) for column in columns)

    def aperiodicity(self, values: Floats, drift: float) -> float:
        return abs(values[-1] - values[0] - drift)

    def outline(
        self, series: PiecewisePolynomial, length: float, start: float
    ) -> tuple[Floats, Floats]:
        times = drawing_times(series)
        return (times - start) / length, series(times)

    def decay(self, values: Floats, shape: Shape) -> tuple[Floats, Floats]:
        centres = self.fractions[self.element_ends] - self.widths / 2
        return centres, self.tails(values, shape.continuous)

    def signature(self, series: PiecewisePolynomial) -> Floats:
        return np.append(series.mean, series(np.arange(1, _TIMES + 1) / _TIMES))

    def spike_error(self, values: Floats) -> float:
        tails = self.tails(values, False) / self.element_error_weights
        peaks = np.abs(values[1:]).reshape(-1, self.points).max(axis=1)
        # Like a cost's, a Gaussian rule's error goes as the square of the tail.
        return float(self.widths @ (self.layers * tails**2 / np.where(peaks > 0, peaks, np.inf)))

    def element_edges(self, element: int) -> tuple[float, ...]:
        return tuple(self.edges[element : element + 2].tolist())

    def spectrum(self, values: Floats, drift: float, noise: float, order: float | None) -> Spectrum:
        values, continuous = values - drift * self.fractions, order is not None
        if not continuous:
            values = self.filled(np.append(np.nan, values[1:]))
        tails = self.tails(values, continuous)
        stepped = self.points > 1 and self.tails(values, True).max() > max(100 * tails.max(), noise)
        if order is None:
            # Beside a singular point it may be huge. That must not hide a tail elsewhere.
            deviations = (values - self.weights @ values)[1:]
            amplitude = float(np.ptp(deviations * self.error_weights[1:])) / 2
            peaks = np.abs(deviations).reshape(-1, self.points).max(axis=1)
            tails *= np.minimum(1.0, ratio(np.array(2 * amplitude), peaks))
        else:
            amplitude = float(np.ptp(values)) / 2
            tails = tails if self.points == 1 else self._on_layers(values, order, tails)
        corners = self._corners(tails) * continuous
        worst, top = int(np.maximum(tails, corners).argmax()), float(tails.max())
        return Spectrum(amplitude, top, noise, False, worst, bool(stepped), float(corners.max()))

    def tails(self, values: Floats, continuous: bool) -> Floats:
        """Return each element's last Legendre coefficient, times its error weight.

        A value that may jump at an edge is judged with or without the one before it, whichever
        is smoother.
        """
        tails = self._top(self.coefficients(values, True))
        if not continuous:
            separate = self.coefficients(values, False)[:, :-1]
            tails = np.minimum(tails, self._top(separate) * (self.points > 1))
        return tails * self.element_error_weights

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

    def _on_layers(self, values: Floats, order: float, tails: Floats) -> Floats:
        """Return a state's tails. On a layer it may step, but may not move too fast to follow.

        That is faster than a bounded derivative would move it. Just before the end of a horizon,
        only an unbounded control does so, and the error is that of the final value.
        """
        changes = np.ptp(values[1:].reshape(-1, self.points), axis=1)
        least = np.append(np.full(changes.size - 1, _FAST), _FAST * self.periodic)
        fast = changes > np.ptp(values) * np.maximum(least, 100 * self.widths**order)
        stepping = self.tails(values, False) / np.where(fast, self.element_error_weights, 1.0)
        # The error at the end of an element at the limit of floats is no tail of the next one.
        return np.where(self.layers | np.roll(self.at_precision_limit, 1), stepping, tails)

    def _corners(self, tails: Floats) -> Floats:
        """Return the error of each element whose tail stands alone. It falls only slowly."""
        outer = (tails[-1], tails[0]) if self.periodic else (np.inf, 0.0)
        beside = np.maximum(np.append(outer[0], tails[:-1]), np.append(tails[1:], outer[1]))
        # The outermost layer stands out by itself, so one narrower than a neighbour needs more.
        padded = np.pad(self.widths, 1, "wrap" if self.periodic else "constant")
        layer = self.widths < 0.9 * np.maximum(padded[:-2], padded[2:])
        alone = tails > np.where(layer, 100, 5) * beside
        return _CORNER * tails * alone * ~self.layers
