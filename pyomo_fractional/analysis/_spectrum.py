"""What a trajectory's highest harmonics, or highest powers on each element, say about it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..components._evaluation import values_or_zero
from ..components._trajectories import Trajectory
from ..formulations._quantity import rescalings
from ..spectral._checks import Floats
from ..spectral._fourier import FourierSeries
from ..spectral._grid import highest
from ..spectral._radau import RadauMesh
from ._linearisation import Linearisation
from ._system import System


@dataclass(frozen=True)
class Spectrum:
    """The largest amplitude and the largest of the highest. Below `noise` they mean nothing.

    Attributes
    ----------
    sawtooth
        Whether a Nyquist mode stands above its neighbours, and is much of the oscillation.
    worst
        On a mesh, the element that has the highest.
    stepped
        On a mesh, whether it jumps at the edges.
    """

    oscillation: float
    top: float
    noise: float
    sawtooth: bool = False
    worst: int = 0
    stepped: bool = False

    @property
    def constant(self) -> bool:
        return self.oscillation <= self.noise

    @property
    def tail(self) -> float:
        return 0.0 if self.constant else self.top / self.oscillation

    def unresolved(self, tol: float) -> bool:
        return not self.constant and self.tail > max(tol, self.noise / self.oscillation)


def spectra(point: Linearisation, system: System) -> dict[Trajectory, Spectrum]:
    """Return the spectrum of each unknown."""
    found = {}
    for trajectory in system.unknowns:
        members, factors = trajectory.members, rescalings(trajectory.members)
        numbers = values_or_zero(members) * factors[0] / factors
        noise = point.of_variables(point.scales.noise, members, math.inf)
        if isinstance(system.grid, RadauMesh):
            found[trajectory] = _on_a_mesh(system.grid, numbers, trajectory in system.states, noise)
        else:
            found[trajectory] = _on_fourier_nodes(numbers, system.gain(trajectory), noise)
    return found


def _on_fourier_nodes(numbers: Floats, drift: float, noise: float) -> Spectrum:
    amplitudes = FourierSeries(numbers, 1.0, drift=drift).amplitudes
    oscillation, below = float(amplitudes[1:].max()), amplitudes[1:-1][-2:].max(initial=noise)
    sawtooth = numbers.size % 2 == 0 and amplitudes[-1] > max(2 * below, 0.2 * oscillation)
    top = float(amplitudes[highest(numbers.size)].max())
    return Spectrum(oscillation, top, noise, bool(sawtooth))


def _on_a_mesh(mesh: RadauMesh, numbers: Floats, continuous: bool, noise: float) -> Spectrum:
    if not continuous:
        numbers = mesh.filled(np.append(np.nan, numbers[1:]))
    tails = mesh.tails(numbers, continuous)
    stepped = mesh.points > 1 and mesh.tails(numbers, True).max() > max(100 * tails.max(), noise)
    swing = float(np.ptp(numbers[0 if continuous else 1 :])) / 2
    return Spectrum(swing, float(tails.max()), noise, False, int(tails.argmax()), bool(stepped))
