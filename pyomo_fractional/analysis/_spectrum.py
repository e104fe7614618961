"""What a trajectory's harmonics say about it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..components._evaluation import values_or_zero
from ..components._trajectories import Trajectory
from ..formulations._quantity import rescalings
from ..spectral._checks import Floats
from ..spectral._fourier import FourierSeries
from ._linearisation import Linearisation
from ._system import System


@dataclass(frozen=True)
class Spectrum:
    """`noise` is the amplitude below which a harmonic means nothing."""

    amplitudes: Floats
    nodes: int
    noise: float

    @property
    def oscillation(self) -> float:
        return float(self.amplitudes[1:].max())

    @property
    def constant(self) -> bool:
        return self.oscillation <= self.noise

    @property
    def tail(self) -> float:
        """The largest of the highest harmonics, relative to the largest of all."""
        if self.constant:
            return 0.0
        return float(self.amplitudes[highest(self.nodes)].max()) / self.oscillation

    def unresolved(self, tol: float) -> bool:
        return not self.constant and self.tail > max(tol, self.noise / self.oscillation)

    @property
    def sawtooth(self) -> bool:
        """Whether a Nyquist mode stands above its neighbours, and is much of the oscillation."""
        below = self.amplitudes[1:-1][-2:].max(initial=self.noise)
        stands_out = self.amplitudes[-1] > max(2 * below, 0.2 * self.oscillation)
        return self.nodes % 2 == 0 and bool(stands_out)


def highest(nodes: int) -> slice:
    """Return the top quarter of the harmonics: at least two, since symmetry empties every other."""
    top = nodes // 2
    return slice(max(min(2, top), top + 1 - max(2, top // 4)), None)


def spectra(point: Linearisation, system: System) -> dict[Trajectory, Spectrum]:
    """Return the spectrum of each unknown."""
    found = {}
    for trajectory in system.unknowns:
        members, factors = trajectory.members, rescalings(trajectory.members)
        series = FourierSeries(
            values_or_zero(members) * factors[0] / factors, 1.0, drift=system.gain(trajectory)
        )
        noise = point.of_variables(point.scales.noise, members, math.inf)
        found[trajectory] = Spectrum(series.amplitudes, system.nodes, noise)
    return found
