"""The function of time through a table's rows: held, linear, or a cubic spline."""

from __future__ import annotations

import copy
from collections.abc import Collection

import numpy as np

from ._arrays import Floats, nearest_among, sums_at
from ._grid import Grid, Shape, Truncation
from .radau._grading import narrowest

KINDS = ("previous", "linear", "cubic")


def times_between(times: Collection[float], low: float, high: float) -> Floats:
    """Return those of the times that lie strictly between two, in order. There may be millions."""
    numbers = np.fromiter(times, float, len(times))
    return np.sort(numbers[(low < numbers) & (numbers < high)])


class Table:
    """A polynomial from each of the rising `times` to the next. Beyond them it holds its value.

    Attributes
    ----------
    breaks
        Where it jumps or turns a corner, with the order of the derivative that jumps: 0 or 1.
    """

    def __init__(self, times: Floats, values: Floats, kind: str, periodic: bool = False) -> None:
        self.times, self.values, self.kind = times, values, kind
        self.degree = KINDS.index(kind) * 3 // 2
        self._terms = np.zeros((self.degree + 1, times.size + 1))
        self._terms[0] = np.append(values[0], values)
        if kind == "linear":
            self._terms[1, 1:-1] = np.diff(values) / np.diff(times)
        elif kind == "cubic" and times.size > 1:
            from scipy.interpolate import CubicSpline

            ends = "periodic" if periodic else "not-a-knot"
            self._terms[:, 1:-1] = CubicSpline(times, values, bc_type=ends).c[::-1]
        self.breaks, self._rounding = self._breaks(), narrowest(np.abs(times).max())

    def __call__(self, times: Floats | float, beside: Floats | float | None = None) -> Floats:
        """Return the values of the polynomials that hold at the times `beside` those."""
        place = np.searchsorted(self.times, times if beside is None else beside, "right")
        since = times - self.times[np.maximum(place - 1, 0)]
        return np.polynomial.polynomial.polyval(since, self._terms[:, place], tensor=False)

    def coefficients(self, place: int) -> list[float]:
        """Return those of the polynomial after so many rows, in the time since the last of them."""
        return self._terms[:, place].tolist()

    def _breaks(self) -> dict[float, float]:
        times, values = self.times, self.values
        if self.kind == "previous":
            return dict.fromkeys(times[1:][np.diff(values) != 0].tolist(), 0.0)
        slopes, gaps = self._terms[1], np.r_[np.inf, np.diff(times), np.inf]
        noise = (np.abs(self._terms[0]) + np.abs(slopes) * np.abs(times).max()) / gaps
        corners = np.abs(np.diff(slopes)) > 16 * np.finfo(float).eps * (noise[1:] + noise[:-1])
        if self.kind == "cubic":
            corners[1:-1], corners[[0, -1]] = False, np.ptp(values) > 0
        return dict.fromkeys(times[corners].tolist(), 1.0)

    def advanced(self, by: float, edges: Floats, rounding: float) -> Table:
        """Return it in a time that starts `by` later. Within `rounding` of an edge is on it."""
        table, times = copy.copy(self), self.times - by
        nearest = nearest_among(edges, times)
        close = np.abs(times - nearest) <= max(rounding, 8 * np.spacing(by + np.abs(edges).max()))
        table.times = np.where(close, nearest, times)
        places = np.searchsorted(self.times, list(self.breaks))
        table.breaks = dict(zip(table.times[places].tolist(), self.breaks.values(), strict=True))
        return table

    def with_step(self, start: float, end: float, level: float, stays: bool) -> Table:
        """Return it with that level from `start` to `end`, or if it `stays`, until its next row."""
        rounding = narrowest(max(abs(start), abs(end)))
        before, after = self.times < start - rounding, self.times > end + rounding
        step = ([start], [level]) if stays else ([start, end], [level, self(end + rounding)])
        times = np.r_[self.times[before], step[0], self.times[after]]
        return Table(times, np.r_[self.values[before], step[1], self.values[after]], self.kind)

    def wrapped(self, first: float, last: float) -> Table:
        """Return it over that period. After its last row it goes back to its first value."""
        margin = narrowest(max(abs(first), abs(last)))
        start, end = float(self(first, first + margin)), float(self(last, last - margin))
        inside = (first + margin < self.times) & (self.times < last - margin)
        end = end if self.times[-1] > last - margin else start
        closes = abs(end - start) <= 1e-14 * np.abs(self.values).max()
        values = np.r_[start, self.values[inside], start if closes else end]
        table = Table(np.r_[first, self.times[inside], last], values, self.kind, closes)
        ends, inward = np.array([first, last]), np.array([margin, -margin])
        jump, slopes = np.ptp(table(ends, ends + inward)), table._terms[-1, [1, -2]]
        table.breaks = {at: order for at, order in table.breaks.items() if first < at < last}
        if jump > 1e-12 * np.abs(values).max():
            table.breaks[first] = 0.0
        elif self.kind == "linear" and np.ptp(slopes) > 1e-12 * np.abs(slopes).max():
            table.breaks[first] = 1.0
        return table

    def at_nodes(self, times: Floats | float, edges: tuple[Floats, Floats] | None) -> Floats:
        """Return the values at nodes of the elements with those `edges`, if there are elements.

        An edge is the last node of the element before it, so it has the value from before a jump.
        """
        if edges is None:
            return self(times, times + self._rounding)
        margin = np.minimum(self._rounding, (edges[1] - edges[0]) / 2)
        return self(times, np.minimum(np.maximum(times, edges[0] + margin), edges[1] - margin))

    def missed(self, grid: Grid, first: float, last: float) -> Truncation:
        """Return each element's mean error, relative to the table's mean size."""
        times, widths = first + (last - first) * grid.fractions, grid.widths
        edges = np.append(first, times[grid.element_ends] if grid.element_ends.any() else last)
        owners = np.cumsum(np.append(0, grid.element_ends[:-1]))
        bounds = (edges[owners], edges[owners + 1]) if grid.element_ends.any() else None
        values = self.at_nodes(times, bounds)
        cuts = np.unique(np.r_[times, last, self.times.clip(first, last)])
        samples, gaps = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / (last - first)
        exact, gaps = self(samples), gaps * (gaps > narrowest(1.0))
        misses = np.abs(grid.series(values, last - first, first, Shape())(samples) - exact)
        size = float(gaps @ np.abs(exact)) or 1.0
        errors = sums_at(np.searchsorted(edges[1:-1], samples), gaps * misses, widths.size)
        tails, rates, sides = grid.truncation(values[None], np.array([False])).row(0)
        seen = errors < 30 * tails * widths
        return Truncation(errors / widths / size, np.where(seen, rates, 0.9), sides * seen)
