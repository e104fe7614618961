"""Where a model's rules jump, and what a grid misses of them."""

import numpy as np
from pyomo.core.base import BlockData, SetData

from ...components._definition import definitions
from ...components._delayed import DelayDefinition
from ...components.data._history import TimeFunction
from ...components.data._tabulated import tables_on
from ...numerics._arrays import sums_at
from ...numerics._feature_search import Peak
from ...numerics._grid import Grid, Shape, Truncation
from ...transformations._breaks import Break, delayed_breaks, with_tables
from ._features import MOST_SAMPLED, rule_features, trying_rules

_NARROW = 1 / 200  # of the horizon. The samples show a wider peak, so it needs no edges of its own.


class Data:
    """The rules and tables along a set. `point` is a member inside it, where the model is expanded.

    Delays bring their breaks back, up to the `weakest` order.

    Attributes
    ----------
    breaks
        Where the data jump or turn a corner, each with the name of a component that does.
    weak
        Those of the breaks that need an edge, but no stretch.
    peaks
        Their narrow smooth features, each with the name of a component that has it.
    sampled
        The name and the search of each rule that varies between its breaks.
    """

    def __init__(
        self, model: BlockData, time: SetData, point: float, periodic: bool, controlled: bool,
        weakest: float,
    ) -> None:  # fmt: skip
        self._model, self._ends = model, (float(time.first()), float(time.last()))
        features = rule_features(model, time, point, periodic, samples=True)
        self.sampled = [(name, search) for name, search in features.searches if search.times.size]
        self.breaks = dict(features.breaks)
        widest = _NARROW * (self._ends[1] - self._ends[0])
        peaks = {peak: name for name, search in features.searches for peak in search.peaks}
        self.peaks = {peak: name for peak, name in peaks.items() if peak.width < widest}
        of_rules = list(self.peaks)
        along = (d for d in definitions(model) if d.time is time)
        for delay in [d for d in along if isinstance(d, DelayDefinition)]:
            delay.settle()
            if delay.shift:
                self._add_history(delay)
                self._add_delayed_peaks(delay, of_rules, periodic)
        self._tables = tables_on(time, periodic)
        given = {at: Break(0.0, name) for at, name in self.breaks.items()}
        given = with_tables(time, given, periodic)
        known = delayed_breaks(model, time, given, periodic, lambda: controlled, weakest)
        self.breaks = {at: its.name for at, its in known.items()}
        self.weak = {at for at, its in known.items() if its.order > weakest / 2}

    def _add_history(self, delay: DelayDefinition) -> None:
        """Add where a delay shows the features of a history that is a function."""
        first, last = self._ends
        functions = {}  # each with the time at which it ends. Many trajectories may share one.
        for history in delay.histories():
            if isinstance(history.function, TimeFunction):
                end = (history.recent.start if history.recent else first) + delay.shift
                functions[id(history.function.given)] = history.function, min(end, last)
        for place, (function, end) in enumerate(functions.values()):
            if end > first:
                # Searched in the set's own times, an edge has the value from before it.
                search = function.delayed(delay.shift).search(first, end, place < MOST_SAMPLED)
                self.breaks |= dict.fromkeys(search.breaks, delay.name)
                self.peaks |= dict.fromkeys(search.peaks, delay.name)

    def _add_delayed_peaks(self, delay: DelayDefinition, peaks: list[Peak], periodic: bool) -> None:
        """Add each peak one delay later, since what is delayed may show it."""
        for peak in peaks:
            if periodic or peak.time + delay.shift < self._ends[1]:
                self.peaks.setdefault(peak._replace(time=peak.time + delay.shift), delay.name)

    def missed(self, grid: Grid) -> tuple[tuple[str, float], Truncation]:
        """Return the component whose samples a grid misses most, with the mean error, and where."""
        (first, last), widths = self._ends, grid.widths
        # A rule can give another form at a round number, as by dropping a factor of 1.
        times = first + (last - first) * np.abs(grid.fractions - 1e-11 * grid.weights)
        tables = [np.zeros((3, widths.size))]
        for _, signal in self.sampled:
            with trying_rules(self._model):
                values = np.array([signal.mixed(time) for time in times.tolist()])
            values = np.nan_to_num(values)
            values[: grid.weighted.start] = values[1]
            series = grid.series(values, last - first, first, Shape())
            misses = np.abs(series(signal.times) - signal.values) / signal.times.size
            owners = np.searchsorted(
                np.cumsum(widths)[:-1], (signal.times - first) / (last - first)
            )
            errors = sums_at(owners, misses, widths.size)
            tails, rates, sides = grid.truncation(values[None], np.array([False])).row(0)
            seen = errors < 30 * tails * widths
            tables.append(
                np.array([errors * widths.size, np.where(seen, rates, 0.9), sides * seen])
            )
        for _, table in self._tables:
            errors, rates, sides = table.missed(grid, first, last)
            tables.append(np.array([errors * widths * widths.size, rates, sides]))
        means = [float(table[0].mean()) for table in tables]
        names = [
            "",
            *(name for name, _ in self.sampled),
            *(param.name for param, _ in self._tables),
        ]
        return (names[int(np.argmax(means))], max(means)), Truncation.worst(tables)
