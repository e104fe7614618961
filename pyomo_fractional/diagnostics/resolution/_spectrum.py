"""What a trajectory's highest harmonics, or highest powers on each element, say about it."""

import math
from dataclasses import dataclass

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model._linearisation import Linearisation
from ...model._system import System
from ...numerics._arrays import Floats, ratio
from ...numerics._grid import highest
from ...numerics.fourier._series import FourierSeries
from ...numerics.radau._mesh import RadauMesh
from ...operators._operator import Galerkin
from ...pyomo_support._values import rescalings, values_or_zero

_CORNER = 30
_FAST = 0.2  # of its range: a state's change on a layer that is no mere singular point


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
    corner
        On a mesh, a state's error from a corner inside an element, as after a jump in an input.
    """

    oscillation: float
    top: float
    noise: float
    sawtooth: bool = False
    worst: int = 0
    stepped: bool = False
    corner: float = 0.0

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
    found, orders = {}, dict.fromkeys(system.states, 1.0)
    for derivative in system.definitions:
        if isinstance(derivative.operator, Galerkin):
            for state in system.trajectories_of(derivative, derivative.state):
                orders[state] = min(orders[state], derivative.operator.remainder())
    inner = system.states & system.rates if system.on_mesh else set()
    for trajectory in system.unknowns + [t for t in system.used if t in inner]:
        members, factors = trajectory.members, rescalings(trajectory.members)
        numbers = values_or_zero(members) * factors[0] / factors
        noise = point.of_variables(point.scales.noise, members, math.inf)
        if isinstance(system.grid, RadauMesh):
            numbers -= system.gain(trajectory) * system.grid.fractions
            found[trajectory] = _on_a_mesh(system.grid, numbers, orders.get(trajectory), noise)
        else:
            found[trajectory] = on_fourier_nodes(numbers, system.gain(trajectory), noise)
    return found


def on_fourier_nodes(numbers: Floats, drift: float, noise: float) -> Spectrum:
    amplitudes = FourierSeries(numbers, 1.0, drift=drift).amplitudes
    oscillation, below = float(amplitudes[1:].max()), amplitudes[1:-1][-2:].max(initial=noise)
    sawtooth = numbers.size % 2 == 0 and amplitudes[-1] > max(2 * below, 0.2 * oscillation)
    # Three nodes hold one harmonic, which is no tail. The residuals between them must tell.
    top = float(amplitudes[max(2, highest(numbers.size).start) :].max(initial=0.0))
    return Spectrum(oscillation, top, noise, bool(sawtooth))


def _on_a_mesh(mesh: RadauMesh, numbers: Floats, order: float | None, noise: float) -> Spectrum:
    """`order` is the lowest of a state's derivatives, and None for any other variable."""
    continuous = order is not None
    if not continuous:
        numbers = mesh.filled(np.append(np.nan, numbers[1:]))
    tails = mesh.tails(numbers, continuous)
    stepped = mesh.points > 1 and mesh.tails(numbers, True).max() > max(100 * tails.max(), noise)
    mean = mesh.weights @ numbers
    if order is None:
        # Beside a singular point it may be huge. That must not hide a tail elsewhere.
        away = (numbers - mean)[1:] * mesh.importance[1:]
        swing, own = float(np.ptp(away)) / 2, np.abs(numbers - mean)[1:].reshape(-1, mesh.points)
        tails *= np.minimum(1.0, ratio(np.array(2 * swing), own.max(axis=1)))
    else:
        swing = float(np.ptp(numbers)) / 2
        tails = _on_layers(mesh, numbers, order, tails)
    corners = _corners(mesh, tails) * continuous
    worst = int(np.maximum(tails, corners).argmax())
    return Spectrum(
        swing, float(tails.max()), noise, False, worst, bool(stepped), float(corners.max())
    )


def _on_layers(mesh: RadauMesh, numbers: Floats, order: float, tails: Floats) -> Floats:
    """Return a state's tails. On a layer it may step, but may not move too fast to follow.

    That is faster than a bounded derivative would move it. Just before the end of a horizon, only
    an unbounded control does so, and the error is that of the final value.
    """
    if mesh.points == 1:
        return tails
    changes = np.ptp(numbers[1:].reshape(-1, mesh.points), axis=1)
    least = np.append(np.full(changes.size - 1, _FAST), _FAST * mesh.periodic)
    fast = changes > np.ptp(numbers) * np.maximum(least, 100 * mesh.widths**order)
    own = mesh.tails(numbers, False) / np.where(fast, mesh.element_importance, 1.0)
    # The error at the end of an element that is cut short is no tail of the next one.
    return np.where(mesh.layers | np.roll(mesh.cut_short, 1), own, tails)


def _corners(mesh: RadauMesh, tails: Floats) -> Floats:
    """Return the error of each element whose tail stands alone. Its powers fall only slowly."""
    outer = (tails[-1], tails[0]) if mesh.periodic else (np.inf, 0.0)
    beside = np.maximum(np.append(outer[0], tails[:-1]), np.append(tails[1:], outer[1]))
    # The outermost layer stands out by itself, so one that is narrower than a neighbour needs more.
    padded = np.pad(mesh.widths, 1, "wrap" if mesh.periodic else "constant")
    layer = mesh.widths < 0.9 * np.maximum(padded[:-2], padded[2:])
    alone = tails > np.where(layer, 100, 5) * beside
    return _CORNER * tails * alone * ~mesh.layers
