"""A composite midpoint rule on an element, for what Radau's points miss of a rough function.

No Radau rule has a point at the start, so a switch just after it shows at none of them, however
many they are. The cells there shrink geometrically. For the interpolant ``p`` of ``f``, the
projection of ``f`` has the values ``p_i + (1 / w_i) * integral of l_i (f - p)``.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, finite
from ._element import Element

_RATIO, _LAYERS = 10.0, 9


class Midpoints(NamedTuple):
    """Their `local` coordinates and `weights`, and the values there of the `rule`'s polynomials."""

    rule: Element
    local: Floats
    weights: Floats
    lagrange: Floats

    def projected(self, table: Floats) -> Floats:
        """Return values at the rule's points, from a row for each of those and then of these."""
        nodal, between = finite(table[: self.rule.count]), table[self.rule.count :]
        missed = finite(between - self.lagrange @ nodal)
        return nodal + (self.weights * self.lagrange.T / self.rule.weights[:, None]) @ missed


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
    return Midpoints(rule, local, np.diff(rule.time(borders - 1)), rule.lagrange(local))
