"""Where the nodes lie on [0, 1], what each weighs, and what lies between them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Floats, Indices
from .fourier._matrices import apply_symbol
from .fourier._series import FourierSeries, frequencies, resample

SAMPLES = 4  # for each interval between two nodes; sample ``SAMPLES * node`` is the node
_REACH = 64  # nodes; longer grids interpolate their data locally, to keep the work linear


class Shape(NamedTuple):
    """What is known of a trajectory besides its values. Fourier nodes heed only the drift."""

    drift: float = 0.0
    continuous: bool = False
    lower: float = -np.inf
    upper: float = np.inf


class Grid:
    """The interface of Fourier nodes and of a Radau mesh.

    Values that are `continuous` cannot jump between two elements, as a state cannot.

    Attributes
    ----------
    fractions, weights
        The nodes, and their shares of a mean.
    samples, sample_weights
        The same for a finer grid.
    importance
        What an error at each node counts for, up to 1.
    """

    size: int
    periodic: bool
    fractions: Floats
    weights: Floats
    samples: Floats
    sample_weights: Floats
    importance: Floats

    def series(self, values: Floats, length: float, start: float, shape: Shape) -> Any:
        """Return the interpolant, as a function of a time that runs for `length` from `start`."""
        raise NotImplementedError

    def sampled(self, values: Floats, continuous: bool = False) -> Floats:
        """Return the interpolant at the samples."""
        raise NotImplementedError

    def cardinal(self, node: int) -> tuple[Indices, Floats, int]:
        """Return the samples that a node's value reaches, its weights there, and its own place."""
        raise NotImplementedError

    def roughness(self, table: Floats) -> float:
        """Return the size of the finest detail in a table that has a row for each node."""
        raise NotImplementedError

    def slopes(self, values: Floats, drift: float) -> Floats:
        """Return the derivative of a continuous cycle at the nodes, for a period of 1."""
        raise NotImplementedError

    def filled(self, values: Floats) -> Floats:
        """Return the values, with one for a node that has no weight and lacks it."""
        return values

    def sample_importance(self) -> Floats:
        return np.repeat(self.importance, SAMPLES)[-self.samples.size :]


class FourierGrid(Grid):
    periodic = True

    def __init__(self, nodes: int) -> None:
        self.size = nodes
        self.fractions, self.samples = (np.arange(n) / n for n in (nodes, SAMPLES * nodes))
        self.weights, self.sample_weights = (np.full(n, 1 / n) for n in (nodes, SAMPLES * nodes))
        self.importance = np.ones(nodes)

    def series(self, values: Floats, length: float, start: float, shape: Shape) -> FourierSeries:
        return FourierSeries(values, length, start=start, drift=shape.drift)

    def sampled(self, values: Floats, continuous: bool = False) -> Floats:
        return resample(FourierSeries(values, 1.0), self.samples.size)

    def cardinal(self, node: int) -> tuple[Indices, Floats, int]:
        offsets, weights = self._stencil
        return (SAMPLES * node + offsets) % self.samples.size, weights, -int(offsets[0])

    def roughness(self, table: Floats) -> float:
        harmonics = np.fft.rfft(table, axis=0)
        harmonics[: highest(self.size).start] = 0
        return float(np.abs(np.fft.irfft(harmonics, self.size, axis=0)).max())

    def slopes(self, values: Floats, drift: float) -> Floats:
        symbol = 1j * frequencies(self.size, 1.0)
        return apply_symbol(symbol, values - drift * self.fractions) + drift

    @cached_property
    def _stencil(self) -> tuple[Indices, Floats]:
        if self.size <= 2 * _REACH + 1:
            return np.arange(self.samples.size), self.sampled(np.eye(self.size)[0])
        offsets = np.arange(-SAMPLES * _REACH, SAMPLES * _REACH + 1)
        distance = offsets / SAMPLES
        return offsets, np.sinc(distance) * np.exp(-0.5 * (8 * distance / _REACH) ** 2)


def highest(nodes: int) -> slice:
    """Return the top quarter of the harmonics: at least two, since symmetry empties every other."""
    top = nodes // 2
    return slice(max(min(2, top), top + 1 - max(2, top // 4)), None)
