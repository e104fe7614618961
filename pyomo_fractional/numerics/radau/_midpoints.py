"""A composite midpoint rule on an element, for what Radau's points miss of a rough function.

No Radau rule has a point at the start, so a switch just after it shows at none of them, however
many they are. The cells there shrink geometrically. For the interpolant ``p`` of ``f``, the
projection of ``f`` has the values ``p_i + (1 / w_i) * integral of l_i (f - p)``.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, finite
from ._element import Element

_RATIO, _LAYERS = 10.0, 9


@dataclass(frozen=True, eq=False)
class Midpoints:
    """Their `local` coordinates and `weights`, on an element with that `rule`."""

    rule: Element
    local: Floats
    weights: Floats

    @functools.cached_property
    def with_roots(self) -> Floats:
        """The rule's own points and then these, in the local coordinate."""
        return np.append(self.rule.roots, self.local)

    @functools.cached_property
    def lagrange(self) -> Floats:
        return self.rule.lagrange(self.local)

    @functools.cached_property
    def _projection(self) -> Floats:
        return self.weights * self.lagrange.T / self.rule.weights[:, None]

    def projected(self, table: Floats) -> Floats:
        """Return values at the rule's points, from a table whose first rows are at `with_roots`."""
        count = self.rule.count
        nodal, between = finite(table[:count]), table[count : self.with_roots.size]
        return nodal + self._projection @ finite(between - self.lagrange @ nodal)


def midpoints(rule: Element, cells: float | None) -> Midpoints:
    """Return it with no cell wider than ``1 / cells``.

    With 0 it ends at the first point, and with None it is empty.
    """
    if cells is None:
        return _midpoints(rule, 0, 0)
    widest = np.diff(rule.points, prepend=0.0).max()
    return _midpoints(rule, _LAYERS, math.ceil(cells * widest) + (cells > 0))


@functools.lru_cache(maxsize=256)
def _midpoints(rule: Element, layers: int, parts: int) -> Midpoints:
    """Each gap between two points has so many `parts`."""
    points = np.append(0.0, rule.roots + 1)
    equal = points[:-1, None] + np.outer(np.diff(points), np.arange(1, parts + 1) / max(parts, 1))
    borders = np.union1d(points[1] * _RATIO ** -np.arange(layers + 1.0), equal)
    local = np.sqrt(borders[:-1] * borders[1:]) - 1
    return Midpoints(rule, local, np.diff(rule.time(borders - 1)))
