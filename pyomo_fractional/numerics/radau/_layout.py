"""Where a mesh's elements and nodes lie, and the polynomials through values at them.

On each element ``x = sum over n of c_n P_n``, for Legendre's polynomials in its local coordinate.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats, Indices
from .._grid import Grid
from ._element import Element, element
from ._grading import at_precision_limit
from ._truncation import AFTER_A_SWITCH, INSTANT, Age

HISTORY_TOL = 1e-10
_AT_PRECISION_LIMIT = 0.01  # the error weight of an element that floats cannot divide
_NO_TIME = 1e-24  # the width of one that only bridges a jump


class Layout(Grid):
    """The start, which has no weight, and then the nodes of each element.

    `points` and `stretch` are one number, or one for each element.
    `edges` are in any unit of time. `tol` is the accuracy of a compressed history on this mesh.
    If it is `periodic`, the start is the same moment as the last node. Layers lead to the
    `singular` edges.

    Attributes
    ----------
    kinds
        The numbers of the elements of each kind.
    firsts
        Each element's first node, and then the number of nodes.
    node_widths
        For each node after the start, its element's width, or less where the points crowd.
    element_error_weights
        What an error on each element counts for: the root of its width over the largest.
    ages
        How long after the last singular point each element starts.
    layers
        Which elements are so small that they only lead to a singular point.
    """

    weighted = slice(1, None)
    holds_ramps = True

    def __init__(
        self,
        edges: ArrayLike,
        points: ArrayLike,
        tol: float = HISTORY_TOL,
        periodic: bool = False,
        singular: Sequence[float] = (),
        stretch: ArrayLike = 1,
    ) -> None:
        self.edges, self.tol, self.periodic = np.array(edges, dtype=float), tol, periodic
        span = self.edges[-1] - self.edges[0]
        self.widths = np.diff(self.edges) / span
        given = (
            np.broadcast_to(numbers, self.widths.shape).tolist() for numbers in (points, stretch)
        )
        self.elements = list(map(element, *given))
        self.points, self.stretch = np.array([(e.count, e.stretch) for e in self.elements]).T
        # One node that is but a few floats from the last stands for no time at all.
        bridges = (np.diff(self.edges) <= 16 * np.spacing(np.abs(self.edges).max())) & (
            self.points == 1
        )
        self.widths[bridges & (self.edges[:-1] != 0)] = _NO_TIME
        self.kinds = {
            rule: np.flatnonzero((self.points == rule.count) & (self.stretch == rule.stretch))
            for rule in dict.fromkeys(self.elements)
        }
        self.firsts = np.cumsum([1, *self.points])
        self.size = int(self.firsts[-1])
        self.fractions = (self.times() - self.edges[0]) / span
        widths = np.repeat(self.widths, self.points)
        self.weights = np.append(0.0, widths * np.concatenate([e.weights for e in self.elements]))
        self.node_widths = widths * np.concatenate([e.scales for e in self.elements])
        self.at_precision_limit = at_precision_limit(self.edges, singular)
        self.element_error_weights = np.sqrt(self.widths / self.widths.max())
        self.element_error_weights[self.at_precision_limit] *= _AT_PRECISION_LIMIT
        crowding = np.sqrt(self.node_widths / widths)
        self.error_weights = self.by_node(self.element_error_weights) * np.r_[crowding[0], crowding]
        self.layers = self.element_error_weights <= 0.1
        self.singular, named = singular, np.isin(self.edges[:-1], singular)
        named[0] |= not periodic or self.edges[-1] in singular  # A period ends where it starts.
        # A stretch from any other edge is taken to follow a control's switch.
        places = np.arange(named.size)
        latest = np.maximum.accumulate(np.where(named | (self.stretch > 1), places, -1))
        ages = np.where(latest < 0, np.inf, (self.edges[:-1] - self.edges[latest]) / span)
        instants = np.where(named[latest], INSTANT, AFTER_A_SWITCH)
        self.ages = list(map(Age, ages.tolist(), instants.tolist()))
        self.element_ends = np.isin(np.arange(self.size), self.firsts[1:] - 1)

    def nodes_of(self, rule: Element) -> Indices:
        """Return the nodes of the elements of one kind, a row for each."""
        return self.firsts[self.kinds[rule], None] + np.arange(rule.count)

    def times(self) -> Floats:
        """Return the nodes, in the unit of the edges. Each edge is exactly one of them."""
        times = np.full(self.size, self.edges[0])
        for rule, places in self.kinds.items():
            start, end = self.edges[places, None], self.edges[places + 1, None]
            late = end - (end - start) * (1 - rule.points)
            early = (rule.points < 1) & (rule.stretch > 1)
            times[self.nodes_of(rule)] = np.where(early, start + (end - start) * rule.points, late)
        return times

    def by_node(self, numbers: Floats) -> Floats:
        """Spread a number for each element over its nodes. The start takes the first."""
        return np.append(numbers[0], np.repeat(numbers, self.points))

    def by_element(self, operation: np.ufunc, values: Floats) -> Floats:
        """Reduce the values at each element's nodes."""
        return operation.reduceat(values, self.firsts[:-1])

    def coefficients(self, values: Floats, continuous: bool) -> Floats:
        """Return the Legendre coefficients on each element, padded with zeros.

        The last axis of `values` is that of the nodes. Any axis before it is kept.
        """
        found = np.zeros((*values.shape[:-1], self.widths.size, self.points.max() + 1))
        for rule, places in self.kinds.items():
            nodes = self.nodes_of(rule)
            table = values[..., nodes] @ rule.to_legendre.T
            found[..., places, : rule.count] = table
            if continuous:
                jump = values[..., nodes[:, 0] - 1] - table @ (-1.0) ** np.arange(rule.count)
                found[..., places, : rule.count + 1] += jump[..., None] * rule.joined[:, 0]
        return found

    def modes(self, values: Floats, continuous: bool) -> Floats:
        """Return those of the polynomials that are orthogonal in time."""
        found = self.coefficients(values, continuous)
        for rule, places in self.kinds.items():
            terms = slice(rule.count + 1)
            found[..., places, terms] = found[..., places, terms] @ rule.to_modes.T
        return found
