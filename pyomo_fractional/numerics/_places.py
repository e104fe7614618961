"""Places between the nodes of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Floats, Indices


class Places(NamedTuple):
    """The number of each one's element, and its `local` coordinate there, from -1 to 1.

    Fourier nodes are one element. Unlike times, these keep their digits on the smallest elements.
    """

    elements: Indices
    local: Floats

    @classmethod
    def on_one_element(cls, local: Floats, element: int = 0) -> Places:
        return cls(np.full(local.size, element, dtype=np.intp), local)

    @classmethod
    def on_each_element(cls, local: Sequence[Floats]) -> Places:
        counts = [coordinates.size for coordinates in local]
        return cls(np.repeat(np.arange(len(local)), counts), np.concatenate(local))

    @property
    def size(self) -> int:
        return self.local.size

    def take(self, picks: Any) -> Places:
        return Places(self.elements[picks], self.local[picks])

    def joined(self, *others: Places) -> Places:
        every = (self, *others)
        elements = np.concatenate([places.elements for places in every])
        return Places(elements, np.concatenate([places.local for places in every]))

    def order(self) -> Indices:
        """Return the permutation that puts them in the order of time."""
        return np.lexsort((self.local, self.elements))

    def shares(self, stretch: Indices) -> Floats:
        """Return how far through its element's time each lies, given every element's stretch."""
        powers = stretch[self.elements]
        crowded = ((1 + np.sign(powers) * self.local) / 2) ** np.abs(powers)
        return np.where(powers > 0, crowded, 1 - crowded)


NOWHERE = Places.on_one_element(np.zeros(0))
