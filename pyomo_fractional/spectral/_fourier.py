"""Equispaced nodes and the trigonometric interpolant through them."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._checks import Complexes, Floats, count, positive, real, real_array
from ._symbol import fractional_symbol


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
    """

    def __init__(self, values: ArrayLike, period: float, *, start: float = 0.0) -> None:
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
        """The mean over one period."""
        return float(self._coefficients[0].real)

    @property
    def amplitudes(self) -> Floats:
        """The amplitude of each harmonic; entry 0 is the size of the mean."""
        return np.abs(self._coefficients)

    def __call__(self, times: ArrayLike) -> Any:
        """Return the value at a time, or the values at an array of times."""
        cycles = (real_array("FourierSeries: times", times) - self._start) / self._period % 1.0
        turn = np.exp(2j * math.pi * cycles)
        values = np.polynomial.polynomial.polyval(turn, self._coefficients).real
        return float(values) if values.ndim == 0 else values

    def derivative(self, order: float = 1, memory: float = math.inf) -> FourierSeries:
        """Return the derivative of this series, exact at every time.

        The derivative of a sawtooth harmonic has a sine part, which vanishes at the nodes but
        not between them. It is kept.
        """
        omega = frequencies(self._nodes, self._period)
        return filtered(self, fractional_symbol(omega, order, memory))

    def __repr__(self) -> str:
        return f"<FourierSeries: {self._nodes} nodes, period {self._period:g}, mean {self.mean:g}>"


def filtered(series: FourierSeries, symbol: Complexes) -> FourierSeries:
    """Return `series` with each harmonic multiplied by its entry in `symbol`."""
    result = copy.copy(series)
    result._coefficients = series._coefficients * symbol
    return result


def resample(series: FourierSeries, points: int) -> Floats:
    """Return `series` at `points` equispaced times from its start, by one FFT."""
    folded = np.zeros(points, dtype=complex)
    np.add.at(folded, np.arange(series._coefficients.size) % points, series._coefficients)
    return np.fft.ifft(folded).real * points
