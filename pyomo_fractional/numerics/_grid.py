"""Where the nodes lie on [0, 1], what each weighs, and what lies between them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Flags, Floats, Indices
from ._jumps import jumps
from ._places import Places

SAMPLES = 4  # for each interval between two nodes; sample ``SAMPLES * node`` is the node


class Shape(NamedTuple):
    """What is known of a trajectory besides its values. Fourier nodes heed only the drift."""

    drift: float = 0.0
    continuous: bool = False
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True)
class Spectrum:
    """A trajectory's amplitude, and its highest coefficients. Below `noise` they mean nothing.

    Attributes
    ----------
    sawtooth
        Whether a Nyquist mode stands above its neighbours, and is much of the oscillation.
    """

    amplitude: float
    top: float
    noise: float
    sawtooth: bool = False

    @property
    def constant(self) -> bool:
        return self.amplitude <= self.noise

    @property
    def tail(self) -> float:
        return 0.0 if self.constant else self.top / self.amplitude

    def unresolved(self, tol: float) -> bool:
        return not self.constant and self.tail > max(tol, self.noise / self.amplitude)


class Truncation(NamedTuple):
    """What the interpolants leave out, by trajectory and element. Fourier nodes are one element.

    Attributes
    ----------
    errors
        The largest error of a continuous trajectory, and the mean error of any other.
    rates
        The ratio of one coefficient to the one before.
    sides
        -1 or 1 where they point to a singular point at the element's start or end, and else 0.
    """

    errors: Floats
    rates: Floats
    sides: Floats

    def row(self, place: int) -> "Truncation":
        """Return one trajectory's."""
        return Truncation(*(table[place] for table in self))

    @classmethod
    def rough(cls, errors: Floats) -> "Truncation":
        """Return errors whose coefficients are not known to fall, or to point to either end."""
        return cls(errors, rates=np.ones_like(errors), sides=np.zeros_like(errors))

    @classmethod
    def worst(cls, rows: Sequence[Any]) -> "Truncation":
        """Return, on each element, what the row with the largest error there has."""
        table = np.array(rows)
        return cls(*table[table[:, 0].argmax(axis=0), :, np.arange(table.shape[2])].T)


class Grid(ABC):
    """The interface of Fourier nodes and of a Radau mesh.

    Values that are `continuous` cannot jump between two elements, as a state cannot. A `series` is
    an interpolant that the method of that name has returned.

    Attributes
    ----------
    fractions, weights
        The nodes, and their shares of a mean.
    weighted
        The nodes that have a weight, and at which an operator has an equality.
    samples, sample_weights
        The nodes and weights of a finer grid.
    error_weights
        What an error at each node counts for, up to 1.
    widths
        The share of each element.
    stretch
        How the points of each element crowd towards one end. It is 1 where they do not.
    element_ends
        Which nodes end an element.
    at_precision_limit
        Which elements floats keep from being graded any further.
    has_sawtooth
        Whether it holds a Nyquist mode.
    uniform
        Whether all nodes have the same weight.
    holds_ramps
        Whether its interpolant and its weights are exact for a ramp.
    """

    size: int
    periodic: bool
    fractions: Floats
    weights: Floats
    weighted: slice
    samples: Floats
    sample_weights: Floats
    error_weights: Floats
    widths: Floats
    stretch: Indices
    element_ends: Flags
    at_precision_limit: Flags
    has_sawtooth: bool = False
    uniform: bool = False
    holds_ramps: bool = False

    @abstractmethod
    def series(self, values: Floats, length: float, start: float, shape: Shape) -> Any:
        """Return the interpolant, as a function of a time that runs for `length` from `start`."""

    @abstractmethod
    def interpolant(self, table: Floats, continuous: Flags) -> Callable[[Places], Floats]:
        """Return the interpolants of a table's columns. Their values have a row for each place."""

    @abstractmethod
    def node_places(self) -> Places:
        """Return where the weighted nodes lie."""

    @abstractmethod
    def sample_places(self) -> Places:
        """Return where the `samples` lie."""

    @abstractmethod
    def richer_rule(self) -> tuple[Places, Floats]:
        """Return the points and the weights of a rule of higher degree, mostly off the nodes."""

    @abstractmethod
    def sampled(self, values: Floats, continuous: bool = False) -> Floats:
        """Return the interpolant at the samples."""

    @abstractmethod
    def slopes(self, values: Floats, drift: float) -> Floats:
        """Return the derivative of a continuous cycle at the nodes, for a period of 1."""

    @abstractmethod
    def spectrum(self, values: Floats, drift: float, noise: float, continuous: bool) -> Spectrum:
        """Return the amplitude of one trajectory, and its highest coefficients."""

    @abstractmethod
    def truncation(self, table: Floats, continuous: Flags) -> Truncation:
        """Return it for a table that has a row for each trajectory."""

    @abstractmethod
    def aperiodicity(self, values: Floats, drift: float) -> float:
        """Return a measure of the jump at the end of the period that is left without the drift."""

    @abstractmethod
    def outline(self, series: Any, length: float, start: float) -> tuple[Floats, Floats]:
        """Return fractions and values, to draw a series by."""

    @abstractmethod
    def decay(self, values: Floats, shape: Shape) -> tuple[Floats | None, Floats]:
        """Return the coefficients that show the resolution, after the fractions where they lie."""

    def equispaced(self, series: Any, times: Floats) -> Floats:
        """Return a series at times that divide its period or horizon equally."""
        return series(times)

    def at_nodes(self, series: Any) -> Floats:
        """Return another grid's series on [0, 1] at these nodes, and then at 1."""
        return series(np.append(self.fractions, 1.0))

    def same_as(self, other: "Grid") -> bool:
        return type(other) is type(self) and np.array_equal(other.weights, self.weights)

    def steps(self, values: Floats, least: float) -> Flags:
        """Say after which weighted nodes the values there jump, by over `least` of their range."""
        return jumps(self.fractions[self.weighted], values, self.periodic, least)

    def is_layer(self, element: int) -> bool:
        """Say whether an element is one of the small ones beside a singular point."""
        return False

    def fractions_at(self, places: Places) -> Floats:
        """Return how far through the whole time each place lies."""
        widths = self.widths[places.elements]
        return np.cumsum(self.widths)[places.elements] - widths * (1 - places.shares(self.stretch))

    def element_edges(self, element: int) -> tuple[float, ...]:
        """Return where an element starts and ends, if there are elements."""
        return ()

    def filled(self, values: Floats) -> Floats:
        """Return the values, with one for a node that has no weight and lacks it."""
        return values

    def sample_error_weights(self) -> Floats:
        return np.repeat(self.error_weights, SAMPLES)[-self.samples.size :]
