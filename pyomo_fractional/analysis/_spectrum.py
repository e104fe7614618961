"""What a trajectory's harmonics say about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..components._evaluation import values_or_zero
from ..components._trajectories import Trajectory
from ..spectral import FourierSeries
from ..spectral._checks import Floats
from ._system import System, values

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
    def jagged(self) -> bool:
        """Whether there is a Nyquist mode that stands above the harmonics next to it."""
        below = self.amplitudes[1:-1][-2:].max(initial=self.noise)
        return self.nodes % 2 == 0 and bool(self.amplitudes[-1] > 2 * below)

    @property
    def sawtooth(self) -> bool:
        """Whether that mode is also a large part of the oscillation."""
        large = self.amplitudes[-1] > 0.2 * self.oscillation
        return self.jagged and not self.constant and bool(large)


def spectrum_of(numbers: Floats) -> Spectrum:
    return Spectrum(FourierSeries(numbers, 1.0).amplitudes, len(numbers))


def is_plainly_a_cycle(system: System) -> bool:
    """Whether the states alone rule out a sawtooth and a constant, which saves reading the rest."""
    trajectories = [
        trajectory
        for derivative in system.derivatives
        for trajectory in derivative.members(derivative.state)
    ]
    states = [spectrum_of(values_or_zero(trajectory)) for trajectory in trajectories]
    return not all(s.constant for s in states) and not any(s.jagged for s in states)


def spectra(system: System) -> dict[Trajectory, Spectrum]:
    """Return the spectrum of each unknown that has values."""
    found = {}
    for trajectory in system.unknowns:
        numbers = values(trajectory)
        if np.isfinite(numbers).all():
            found[trajectory] = spectrum_of(numbers)
    return found
