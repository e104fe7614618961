"""The function of time through values on a mesh: ``sum over n of c_n P_n`` on each element."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .._arguments import real_array
from .._arrays import Flags, Floats, Indices
from ._element import Element, element, local_coordinate


@dataclass(frozen=True, eq=False, repr=False)
class PiecewisePolynomial:
    """The interpolant on a mesh. Call it with a time, or an array of times.

    Over a period it repeats, and over a horizon it refuses a time outside. At the edge between two
    elements, a control has the value that it had just before. It stays within its bounds, and where
    it jumps inside an element, straight lines and a step take the polynomial's place.

    Attributes
    ----------
    mean
        The mean over the period or the horizon.
    drift
        What it gains in one period.
    """

    _edges: Floats
    _stretch: Indices
    _coefficients: Floats
    _first: float
    _limits: tuple[float, float]
    _periodic: bool
    mean: float
    drift: float
    _run: Any = None  # what a derivative needs to take it for its history

    def __call__(self, times: ArrayLike) -> Any:
        """Return the value at a time, or the values at an array of times."""
        wanted, edges = real_array("times", times), self._edges
        span, rounding = edges[-1] - edges[0], 4 * np.finfo(float).eps * np.abs(wanted)
        laps = np.zeros(wanted.shape)
        if self._periodic:
            laps = np.where(wanted == edges[0], 0, np.ceil((wanted - rounding - edges[-1]) / span))
        inside = np.clip(wanted - laps * span, edges[0], edges[-1])
        # The end of a free horizon is known only to a solver's tolerance.
        outside = np.abs(wanted - inside) > (math.inf if self._periodic else 1e-8 * span)
        if outside.any():
            raise ValueError(
                f"the time {wanted[outside].flat[0]:g} lies outside the horizon. Pass times from "
                f"{edges[0]:g} to {edges[-1]:g}."
            )
        place = np.maximum(np.searchsorted(edges, inside - rounding), 1) - 1
        since, until = inside - edges[place], edges[place + 1] - inside
        local = local_coordinate(since, until, self._stretch[place])
        values = legendre.legval(local, np.moveaxis(self._coefficients[place], -1, 0), tensor=False)
        values = np.where(inside == edges[0], self._first, values)
        values = np.clip(values, *self._limits) + laps * self.drift
        return float(values) if values.ndim == 0 else values

    def __repr__(self) -> str:
        return (
            f"<PiecewisePolynomial: {self._edges.size - 1} pieces from {self._edges[0]:g} to "
            f"{self._edges[-1]:g}, mean {self.mean:g}>"
        )


def drawing_times(series: PiecewisePolynomial) -> Floats:
    """Return times to draw it at. They start just inside each piece, so that a step is upright."""
    edges, terms = series._edges, series._coefficients.shape[1]
    local = np.linspace(2e-6 - 1, 1, max(2 * terms, 400 // edges.size))
    steps = np.array([element(2, stretch).time(local) for stretch in series._stretch.tolist()])
    return (edges[1:, None] - np.diff(edges)[:, None] * (1 - np.maximum(steps, 1e-9))).ravel()


def with_steps(rule: Element, table: Floats, stepped: Flags) -> tuple[Floats, Floats]:
    """Cut elements that hold a jump into lines. Return where those end, and their coefficients.

    The step is where one node's share of the element ends and the next one's begins.
    """
    borders = np.cumsum(rule.weights)[:-1]
    lines = table[:, :-1] + np.diff(table) * (borders - rule.points[:-1]) / np.diff(rule.points)
    # The pieces end at each node and each border in turn.
    ends = np.repeat(table, 2, axis=1)[:, :-1]
    begins = np.repeat(table, 2, axis=1)[:, :-1]
    ends[:, 1::2] = np.where(stepped, table[:, :-1], lines)
    begins[:, 2::2] = np.where(stepped, table[:, 1:], lines)
    pieces = np.column_stack([(ends + begins).ravel(), (ends - begins).ravel()]) / 2
    return np.sort(np.append(rule.points, borders)), pieces
