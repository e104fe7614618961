"""A mesh as a Grid: its interpolants, and how well they resolve a trajectory.

The last Legendre coefficient estimates the error on an element, as in spectral element methods.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Flags, Floats, Indices, ratio
from .._grid import SAMPLES, Shape, Spectrum, Truncation
from .._jumps import jumps
from .._places import Places
from ._element import RICHER, Element, local_coordinate
from ._layout import Layout
from ._moments import on_itself
from ._piecewise import PiecewisePolynomial, drawing_times, with_steps
from ._truncation import extrapolated, peak

_VISIBLE = 1e-3  # of the range, for a jump
_BOOLE = np.array([32, 12, 32, 7]) / 90  # and 7 / 90 at the start of the interval


class RadauMesh(Layout):
    """Elements with Radau points."""

    @cached_property
    def samples(self) -> Floats:  # type: ignore[override]
        steps = np.outer(np.diff(self.fractions), np.arange(SAMPLES)[::-1] / SAMPLES)
        return np.append(0.0, self.fractions[1:, None] - steps)

    @cached_property
    def sample_weights(self) -> Floats:  # type: ignore[override]
        gaps = np.diff(self.fractions)
        weights = np.append(0.0, np.outer(gaps, _BOOLE))
        weights[:-1:SAMPLES] += _BOOLE[-1] * gaps
        return weights

    def filled(self, values: Floats) -> Floats:
        """The start takes the first element's limit."""
        if np.isfinite(values[0]) or not np.isfinite(values[1:]).all():
            return values
        first = self.elements[0].lagrange(np.array(-1.0)) @ values[1 : self.firsts[1]]
        return np.append(first, values[1:])

    def series(
        self, values: Floats, length: float, start: float, shape: Shape
    ) -> PiecewisePolynomial:
        edges, stretch = self.edges, self.stretch
        coefficients, span = self.coefficients(values, shape.continuous), edges[-1] - edges[0]
        mean = float(self.widths @ self.modes(values, shape.continuous)[:, 0])
        if not shape.continuous and self.points.max() > 1 and self.size > 3:
            edges, stretch, coefficients = self._stepped(values, shape.drift, coefficients)
        if (start, length) != (edges[0], span):
            edges = start + (edges - edges[0]) * (length / span)
            kept = np.diff(edges) > 0  # Late on, floats no longer hold the narrowest.
            edges, stretch, coefficients = (
                edges[np.r_[True, kept]],
                stretch[kept],
                coefficients[kept],
            )
        limits = min(shape.lower, values.min()), max(shape.upper, values.max())
        return PiecewisePolynomial(
            edges, stretch, coefficients, values[0], limits, self.periodic, mean, shape.drift
        )

    def steps(self, values: Floats, least: float) -> Flags:
        """Where the points crowd, a slope may be steep by nature, so the gaps are widened."""
        scales = np.repeat(self.widths, self.points) / self.node_widths
        if scales.max() == 1 and self.widths.min() > 1e-14:
            return super().steps(values, least)
        gaps = np.diff(self.fractions) * np.sqrt(scales * np.append(scales[0], scales[:-1]))
        gaps = np.maximum(gaps, 1e-14)
        return jumps(np.cumsum(gaps) / gaps.sum(), values, self.periodic, least)

    def jumps_at_edges(self, values: Floats) -> Floats:
        """Return by how much the interpolant jumps at the start of each element."""
        before, signs = (
            np.roll(values[self.element_ends], 1),
            (-1.0) ** np.arange(self.points.max() + 1),
        )
        # Beyond crowded points the polynomial says little, so the first of them counts too.
        after = np.array([self.coefficients(values, False) @ signs, values[self.firsts[:-1]]])
        return np.abs(after - before).min(axis=0) * (self.periodic | (np.arange(before.size) > 0))

    def _stepped(
        self, values: Floats, drift: float, coefficients: Floats
    ) -> tuple[Floats, Indices, Floats]:
        """Return edges, stretches and coefficients, with lines where an element holds a jump."""
        steps = np.append(False, self.steps((values - drift * self.fractions)[1:], _VISIBLE))
        steps &= ~self.element_ends
        whole = ~self.by_element(np.logical_or, steps).astype(bool)
        parts = [(self.edges[1:][whole], self.stretch[whole], coefficients[whole])]
        for rule, places in self.kinds.items():
            if (cut := ~whole[places]).any():
                nodes, places = self.nodes_of(rule)[cut], places[cut]
                ends, lines = with_steps(rule, values[nodes], steps[nodes[:, :-1]])
                ends = self.edges[places + 1, None] - np.outer(
                    np.diff(self.edges)[places], 1 - ends
                )
                lines = np.pad(lines, ((0, 0), (0, coefficients.shape[1] - 2)))
                parts.append((ends.ravel(), np.ones(ends.size, dtype=int), lines))
        ends, stretch, coefficients = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(ends)
        return np.append(self.edges[0], ends[order]), stretch[order], coefficients[order]

    def slopes(self, values: Floats, drift: float) -> Floats:
        slopes = np.empty(self.size)
        for rule, places in self.kinds.items():
            nodes = self.nodes_of(rule)
            changes = values[nodes] - values[nodes[:, :1] - 1]
            slopes[nodes] = changes @ on_itself(rule, 1.0).T / self.widths[places, None]
        return np.append(slopes[-1], slopes[1:])

    def interpolant(self, table: Floats, continuous: Flags) -> Callable[[Places], Floats]:
        by_trajectory = self.coefficients(table.T, False)
        if continuous.any():
            by_trajectory[continuous] = self.coefficients(table.T[continuous], True)
        by_degree = np.ascontiguousarray(by_trajectory.T)

        def at(places: Places) -> Floats:
            values = np.zeros((places.size, table.shape[1]))
            basis = legendre.legvander(places.local, len(by_degree) - 1)
            for polynomial, coefficients in zip(basis.T, by_degree, strict=True):
                values += polynomial[:, None] * coefficients[places.elements]
            return values

        return at

    def node_places(self) -> Places:
        return Places.on_each_element([rule.roots for rule in self.elements])

    def sample_places(self) -> Places:
        local = [_sample_coordinates(rule) for rule in self.elements]
        return Places.on_each_element([np.append(-1.0, local[0]), *local[1:]])

    @cached_property
    def richer(self) -> RadauMesh:
        """The same elements with more points, apart from those that only bridge a jump."""
        points = self.points + RICHER * (self.widths > 1e-13)
        return RadauMesh(self.edges, points, self.tol, self.periodic, self.singular, self.stretch)

    def richer_rule(self) -> tuple[Places, Floats]:
        return self.richer.node_places(), self.richer.weights[1:]

    def sampled(self, values: Floats, continuous: bool = False) -> Floats:
        found, coefficients = np.empty((self.size, SAMPLES)), self.coefficients(values, continuous)
        for rule, places in self.kinds.items():
            table = coefficients[places, : rule.count + 1] @ _at_samples(rule).T
            found[self.nodes_of(rule)] = table.reshape(places.size, -1, SAMPLES)
        return np.append(values[0], found[1:])

    def truncation(self, table: Floats, continuous: Flags) -> Truncation:
        table = np.column_stack([np.where(continuous, table[:, 0], table[:, 1]), table[:, 1:]])
        # Two points alone show no decay, so they are taken with the value before them.
        joined = continuous[:, None] | (self.points < 3)
        modes = np.where(joined[..., None], self.modes(table, True), self.modes(table, False))
        peaks = list(map(peak, self.elements, self.widths, self.ages))
        return extrapolated(modes, self.points - ~joined, np.where(continuous[:, None], peaks, 1.0))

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

    def is_layer(self, element: int) -> bool:
        return bool(self.layers[element])

    def element_edges(self, element: int) -> tuple[float, ...]:
        return tuple(self.edges[element : element + 2].tolist())

    def spectrum(self, values: Floats, drift: float, noise: float, continuous: bool) -> Spectrum:
        values = values - drift * self.fractions
        if not continuous:
            values = self.filled(np.append(np.nan, values[1:]))
        tails = self.tails(values, continuous)
        if not continuous:
            # Beside a singular point it may be huge. That must not hide a tail elsewhere.
            deviations = values - self.weights @ values
            amplitude = float(np.ptp((deviations * self.error_weights)[1:])) / 2
            peaks = self.by_element(np.maximum, np.abs(deviations))
            tails *= np.minimum(1.0, ratio(np.array(2 * amplitude), peaks))
        else:
            amplitude = float(np.ptp(values)) / 2
        return Spectrum(amplitude, float(tails.max()), noise)

    def tails(self, values: Floats, continuous: bool) -> Floats:
        """Return each element's last Legendre coefficient, times its error weight.

        A value that may jump at an edge is judged with or without the one before it, whichever
        is smoother.
        """
        tails = self._top(self.modes(values, True), self.points)
        if not continuous:
            separate = self._top(self.modes(values, False), self.points - 1)
            tails = np.minimum(tails, separate * (self.points > 1))
        return tails * self.element_error_weights

    def _top(self, modes: Floats, degrees: Indices) -> Floats:
        places = np.arange(degrees.size)
        last, before = modes[places, degrees], modes[places, degrees - 1]
        # Symmetry can empty every other one.
        tops = np.maximum(np.abs(last), np.abs(before) * (degrees > 4))
        if len(self.kinds) > 1 or degrees.size == 1 or degrees[0] > 4:
            return tops
        # One polynomial, such as a ramp, has the same highest derivative throughout and no error.
        powers = self.widths**degrees
        changes = np.abs(np.diff(last / powers)) * np.minimum(powers[1:], powers[:-1])
        return np.minimum(tops, changes.sum())


@cache
def _at_samples(rule: Element) -> Floats:
    """Return Legendre's polynomials at an element's samples."""
    return legendre.legvander(_sample_coordinates(rule), rule.count)


@cache
def _sample_coordinates(rule: Element) -> Floats:
    steps = np.outer(np.diff(rule.points, prepend=0.0), np.arange(SAMPLES)[::-1] / SAMPLES)
    times = (rule.points[:, None] - steps).ravel()
    local = local_coordinate(times, 1 - times, rule.stretch)
    local[SAMPLES - 1 :: SAMPLES] = rule.roots
    return local
