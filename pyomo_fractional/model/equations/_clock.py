"""From places on a grid to times in the set's coordinate, and back."""

from collections.abc import Iterable
from numbers import Real

import numpy as np

from ...discretization._discretization import Discretization
from ...numerics._arrays import Floats
from ...numerics._places import Places
from ...numerics.radau._element import local_coordinate

_JUST_AFTER = 16  # floats. An edge may lie half as many before the jump that it is meant for.


class GridTimes:
    """The times along a discretised set. Members that are no numbers, such as dates, have none.

    Attributes
    ----------
    edges
        The times at which the elements start and end. Fourier nodes are one element.
    node_times
        Those of the nodes that have a weight.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._grid, labels = discretization.grid, discretization.labels
        self.is_numeric = isinstance(labels[0], Real)
        times = np.array(labels, dtype=float) if self.is_numeric else self._grid.fractions
        self.node_times: Floats = times[discretization.weighted]
        self.has_elements = bool(self._grid.element_ends.any())
        self.has_inner_nodes = not self._grid.element_ends[discretization.weighted].all()
        if self.has_elements:
            self.edges: Floats = np.append(times[0], times[self._grid.element_ends])
        else:
            period = (times[-1] - times[0]) * times.size / (times.size - 1)
            self.edges = np.array([times[0], times[0] + period])

    def times(self, places: Places) -> Floats:
        """Return the times. An edge belongs to the element before it, so none is at a start."""
        start, end = self.bounds(places)
        shares = places.shares(self._grid.stretch)
        earliest = start + _JUST_AFTER * np.spacing(np.abs(start))
        times = np.maximum(start + (end - start) * shares, earliest)
        return np.where(shares < 1, np.minimum(times, end), end)

    def bounds(self, places: Places) -> tuple[Floats, Floats]:
        """Return when each one's element starts and ends."""
        return self.edges[places.elements], self.edges[places.elements + 1]

    def places(self, times: Iterable[float], margin: int = 0) -> Places:
        """Return the places of the times that are over `margin` floats inside an element."""
        given = np.fromiter(times, float)
        given = given[(self.edges[0] <= given) & (given <= self.edges[-1])]
        elements = np.searchsorted(self.edges[1:-1], given)
        since, until = given - self.edges[elements], self.edges[elements + 1] - given
        local = local_coordinate(since, until, self._grid.stretch[elements])
        inside = np.minimum(since, until) >= margin * np.spacing(np.abs(self.edges).max())
        return Places(elements, local).take(inside)
