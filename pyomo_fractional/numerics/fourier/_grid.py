"""Equispaced nodes on a period: ``t_j = j / N``, with the trapezoid rule's weights ``1 / N``.

A trajectory's resolution is judged by the decay of its Fourier coefficients, as in Chebfun.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Flags, Floats, Indices
from .._grid import SAMPLES, Grid, Shape, Spectrum, Truncation
from .._places import Places
from ._matrices import apply_symbol
from ._series import FourierSeries, frequencies, multiplicity, resample

# An interpolant is sampled this many times as finely, and read off a polynomial through so many
# samples. That is exact to rounding for a resolved trajectory, and to 1e-9 for a sawtooth.
_OVERSAMPLING, _POLYNOMIAL = 8, 12
_OFFSET = 0.381966  # of a gap: far from any simple fraction, so no harmonic aliases on both grids


class FourierGrid(Grid):
    periodic = uniform = True
    weighted = slice(0, None)
    widths = np.ones(1)
    at_precision_limit = np.zeros(1, dtype=bool)
    stretch = np.ones(1, dtype=np.intp)

    def __init__(self, nodes: int) -> None:
        self.size, self.has_sawtooth = nodes, nodes % 2 == 0
        self.fractions, self.samples = (np.arange(n) / n for n in (nodes, SAMPLES * nodes))
        self.weights, self.sample_weights = (np.full(n, 1 / n) for n in (nodes, SAMPLES * nodes))
        self.error_weights, self.element_ends = np.ones(nodes), np.zeros(nodes, dtype=bool)

    def series(self, values: Floats, length: float, start: float, shape: Shape) -> FourierSeries:
        return FourierSeries(values, length, start=start, drift=shape.drift)

    def interpolant(self, table: Floats, continuous: Flags) -> Callable[[Places], Floats]:
        harmonics, count = np.fft.rfft(table, axis=0) * _OVERSAMPLING, _OVERSAMPLING * self.size
        harmonics[-1] /= 1 + self.has_sawtooth  # On a finer grid a sawtooth is two waves.
        fine = np.fft.irfft(harmonics, count, axis=0)

        def at(places: Places) -> Floats:
            before, share = np.divmod((places.local + 1) / 2 * count, 1)
            steps, weights = _lagrange_weights(share)
            stencils = (before.astype(np.intp)[:, None] + steps) % count
            return np.einsum("ps,psk->pk", weights, fine[stencils])

        return at

    def node_places(self) -> Places:
        return Places.on_one_element(2 * self.fractions - 1)

    def sample_places(self) -> Places:
        return Places.on_one_element(2 * self.samples - 1)

    def richer_rule(self) -> tuple[Places, Floats]:
        count = 2 * self.size + 1
        fractions = (np.arange(count) + _OFFSET) / count
        return Places.on_one_element(2 * fractions - 1), np.full(count, 1 / count)

    def sampled(self, values: Floats, continuous: bool = False) -> Floats:
        harmonics = np.fft.rfft(values) * SAMPLES
        harmonics[-1] /= 1 + self.has_sawtooth  # On a finer grid a sawtooth is two waves.
        return np.fft.irfft(harmonics, self.samples.size)

    def slopes(self, values: Floats, drift: float) -> Floats:
        symbol = 1j * frequencies(self.size, 1.0)
        return apply_symbol(symbol, values - drift * self.fractions) + drift

    def spectrum(self, values: Floats, drift: float, noise: float, continuous: bool) -> Spectrum:
        amplitudes = self._amplitudes(values, drift)
        largest, below = float(amplitudes[1:].max()), amplitudes[1:-1][-2:].max(initial=noise)
        sawtooth = self.has_sawtooth and amplitudes[-1] > max(2 * below, 0.2 * largest)
        # Three nodes hold one harmonic, which is no tail. The residuals between them must tell.
        top = float(amplitudes[max(2, highest(self.size).start) :].max(initial=0.0))
        return Spectrum(largest, top, noise, bool(sawtooth))

    def truncation(self, table: Floats, continuous: Flags) -> Truncation:
        following, rates = self.next_harmonics(table)
        errors = self.omitted(following, rates, continuous)
        return Truncation(errors[:, None], rates[:, None], np.zeros((len(table), 1)))

    def omitted(self, following: Floats, rates: Floats, continuous: Flags) -> Floats:
        """Add up the harmonics from the `next_harmonics` on. Each also spoils one that is held."""
        remaining = np.maximum(1 - rates, 1 / max(self.size // 4, 2))
        return following * np.where(continuous, 2 / remaining, remaining**-0.5)

    def next_harmonics(self, table: Floats) -> tuple[Floats, Floats]:
        """Return the amplitude of each row's first omitted harmonic, and the ratio of their decay.

        The top quarter of the harmonics is carried on, at the rate at which it has fallen below the
        quarter before it. Three nodes hold one harmonic, which is no tail.
        """
        amplitudes = np.abs(np.fft.rfft(table)) * multiplicity(self.size) / self.size
        first, end = max(2, highest(self.size).start), amplitudes.shape[1]
        if first >= end:
            return np.zeros(len(table)), np.zeros(len(table))
        earlier = max(1, 2 * first - end)
        top, before = amplitudes[:, first:], amplitudes[:, earlier:].max(axis=1)
        rates = (top.max(axis=1) / np.where(before > 0, before, 1.0)) ** (1 / (first - earlier))
        return (top * rates[:, None] ** np.arange(end - first, 0, -1)).max(axis=1), rates

    def sawtooth_amplitudes(self, table: Floats) -> Floats:
        """Return each row's Nyquist amplitude. The nodes miss that wave's sine part altogether."""
        if not self.has_sawtooth:
            return np.zeros(len(table))
        return np.abs(table[:, ::2].sum(axis=1) - table[:, 1::2].sum(axis=1)) / self.size

    def aperiodicity(self, values: Floats, drift: float) -> float:
        return float(self._amplitudes(values, drift)[-2:].sum())

    def outline(self, series: FourierSeries, length: float, start: float) -> tuple[Floats, Floats]:
        values = resample(series, max(400, 4 * self.size))
        return np.linspace(0, 1, values.size + 1), np.append(values, values[0] + series.drift)

    def decay(self, values: Floats, shape: Shape) -> tuple[None, Floats]:
        return None, self._amplitudes(values, shape.drift)

    def equispaced(self, series: FourierSeries, times: Floats) -> Floats:
        return resample(series, len(times))

    def at_nodes(self, series: Any) -> Floats:
        if not isinstance(series, FourierSeries):
            return super().at_nodes(series)
        values = resample(series, self.size)
        return np.append(values, values[0] + series.drift)

    def _amplitudes(self, values: Floats, drift: float) -> Floats:
        return (
            np.abs(np.fft.rfft(values - drift * self.fractions))
            * multiplicity(self.size)
            / self.size
        )


def _lagrange_weights(shares: Floats) -> tuple[Indices, Floats]:
    """Return steps around a gap, and their weights at those shares of it, by barycentric form."""
    steps = np.arange(_POLYNOMIAL) + 1 - _POLYNOMIAL // 2
    signed = np.array([(-1) ** k * math.comb(_POLYNOMIAL - 1, k) for k in range(_POLYNOMIAL)])
    weights = signed / (np.maximum(shares, 1e-200)[:, None] - steps)
    return steps, weights / weights.sum(axis=1, keepdims=True)


def highest(nodes: int) -> slice:
    """Return the top quarter of the harmonics: at least two, since symmetry empties every other."""
    top = nodes // 2
    return slice(max(min(2, top), top + 1 - max(2, top // 4)), None)
