"""Equispaced nodes, and the interpolant through them from the discrete Fourier transform.

x(t) = Re sum over k from 0 to N / 2 of c_k exp(2 pi i k t / T) + drift t / T
"""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import count, positive, real, real_array
from .._arrays import Complexes, Floats
from ._symbol import fractional_symbol, ramp_rate


def fourier_nodes(period: float, nodes: int) -> Floats:
    """Return the times ``period * j / nodes`` for ``j = 0 .. nodes - 1``."""
    nodes = count("nodes", nodes, 2)
    return positive("period", period) * np.arange(nodes) / nodes


def frequencies(nodes: int, period: float) -> Floats:
    """Return the angular frequencies of harmonics ``0 .. nodes // 2``."""
    return 2 * math.pi / period * np.arange(nodes // 2 + 1)


def multiplicity(nodes: int) -> Floats:
    """Count the exponentials in each harmonic: one in the mean and the sawtooth, else two."""
    counts = np.full(nodes // 2 + 1, 2.0)
    counts[0] = 1.0
    if nodes % 2 == 0:
        counts[-1] = 1.0
    return counts


class FourierSeries:
    """The trigonometric interpolant through values at equispaced nodes.

    Call it with a time, or an array of times, anywhere on the real line. For an even number of
    values the highest (sawtooth) harmonic is a cosine.

    Parameters
    ----------
    values
        The values at ``start + fourier_nodes(period, len(values))``.
    period
        The length of one cycle.
    start
        The time of the first value.
    drift
        What the values gain in one period. The series is then a ramp plus a periodic part.
    """

    def __init__(
        self, values: ArrayLike, period: float, *, start: float = 0.0, drift: float = 0.0
    ) -> None:
        samples = real_array("FourierSeries: values", values)
        if samples.ndim != 1 or samples.size < 2:
            raise ValueError(
                f"FourierSeries: values has shape {samples.shape}. "
                "Pass a flat sequence of at least 2 numbers."
            )
        self._period = positive("FourierSeries: period", period)
        self._start = real("FourierSeries: start", start)
        if not math.isfinite(self._start):
            raise ValueError(f"FourierSeries: start is {start}. Pass a finite time.")
        self._nodes = samples.size
        self._drift = float(real_array("FourierSeries: drift", real("FourierSeries: drift", drift)))
        samples -= self._drift * np.arange(samples.size) / samples.size
        # The series is the real part of the sum over k of coefficient_k exp(i omega_k t).
        self._coefficients: Complexes = (
            np.fft.rfft(samples) * multiplicity(samples.size) / samples.size
        )

    @property
    def period(self) -> float:
        """The length of one cycle."""
        return self._period

    @property
    def mean(self) -> float:
        """The mean over the period that begins at the start."""
        return float(self._coefficients[0].real) + self._drift / 2

    @property
    def drift(self) -> float:
        """What the series gains in one period."""
        return self._drift

    @property
    def amplitudes(self) -> Floats:
        """The amplitude of each harmonic, without the ramp; entry 0 is the size of the mean."""
        return np.abs(self._coefficients)

    def __call__(self, times: ArrayLike) -> Any:
        """Return the value at a time, or the values at an array of times."""
        cycles = (real_array("FourierSeries: times", times) - self._start) / self._period
        turn = np.exp(2j * math.pi * (cycles % 1.0))
        values = np.polynomial.polynomial.polyval(turn, self._coefficients).real
        values = values + self._drift * cycles
        return float(values) if values.ndim == 0 else values

    def _harmonics(self, origin: float) -> tuple[Floats, Complexes]:
        """Return the frequencies above 0, and their coefficients in the time since `origin`."""
        numbers, cycles = (
            np.arange(1, self._coefficients.size),
            (origin - self._start) / self._period,
        )
        turns = np.exp(2j * math.pi * numbers * (cycles % 1.0))
        return 2 * math.pi / self._period * numbers, self._coefficients[1:] * turns

    def derivative(self, order: float = 1, memory: float = math.inf) -> FourierSeries:
        """Return the derivative of this series, exact at every time.

        The derivative of a sawtooth harmonic has a sine part, which vanishes at the nodes but
        not between them. It is kept.
        """
        omega = frequencies(self._nodes, self._period)
        symbol = fractional_symbol(omega, order, memory)
        rate = self._drift and self._drift * ramp_rate(order, memory) / self._period
        result = copy.copy(self)
        result._coefficients, result._drift = self._coefficients * symbol, 0.0
        result._coefficients[0] += rate
        return result

    def __repr__(self) -> str:
        return f"<FourierSeries: {self._nodes} nodes, period {self._period:g}, mean {self.mean:g}>"


def resample(series: FourierSeries, points: int) -> Floats:
    """Return `series` at `points` equispaced times from its start, by one FFT."""
    folded = np.zeros(points, dtype=complex)
    np.add.at(folded, np.arange(series._coefficients.size) % points, series._coefficients)
    return np.fft.ifft(folded).real * points + series.drift * np.arange(points) / points


def extremes(series: FourierSeries) -> tuple[float, float]:
    """Return the least and the largest value in the first period."""
    fine = resample(series, 64 * series._coefficients.size)
    fine = np.append(fine, fine[0] + series.drift)
    before, after = (
        np.append(fine[-2] - series.drift, fine[:-1]),
        np.append(fine[1:], fine[1] + series.drift),
    )
    # A parabola through three samples finds a peak between them.
    peaks = (fine - before) * (after - fine) < 0
    peaks[[0, -1]] &= not series.drift
    fine[peaks] -= (after - before)[peaks] ** 2 / (8 * (after - 2 * fine + before)[peaks])
    return float(fine.min()), float(fine.max())
