"""What a trajectory's harmonics say about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..modeling._lines import Line
from ..spectral import FourierSeries
from ..spectral._checks import Floats
from ._cycle import Cycle, values

# An oscillation this small, beside 1 or the mean, is taken for the solver's noise.
_NOISE = 1e-7


@dataclass(frozen=True)
class Spectrum:
    amplitudes: Floats
    nodes: int

    @property
    def noise(self) -> float:
        return _NOISE * max(1.0, self.amplitudes[0])

    @property
    def oscillation(self) -> float:
        return float(self.amplitudes[1:].max())

    @property
    def constant(self) -> bool:
        return self.oscillation <= 10 * self.noise

    @property
    def tail(self) -> float:
        """The largest of the highest harmonics, relative to the largest of all.

        They are the top quarter, and at least two, since symmetry often empties every other one.
        """
        top = self.nodes // 2
        highest = float(self.amplitudes[max(min(2, top), top + 1 - max(2, top // 4)) :].max())
        return 0.0 if self.constant else highest / self.oscillation

    def unresolved(self, tol: float) -> bool:
        return self.tail > max(tol, self.noise / max(self.oscillation, self.noise))

    @property
    def sawtooth(self) -> bool:
        """Whether the Nyquist mode is large, and stands above the harmonics next to it."""
        if self.nodes % 2 or self.constant:
            return False
        nyquist, below = self.amplitudes[-1], self.amplitudes[1:-1][-2:]
        return bool(nyquist > 0.2 * self.oscillation and nyquist > 2 * below.max(initial=0.0))


def spectra(cycle: Cycle) -> dict[Line, Spectrum]:
    """Return the spectrum of each unknown that has values."""
    found = {}
    for line in cycle.unknowns:
        numbers = values(line)
        if np.isfinite(numbers).all():
            found[line] = Spectrum(FourierSeries(numbers, 1.0).amplitudes, cycle.nodes)
    return found
