"""Where a model's rules jump, and what a grid misses of them."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from pyomo.core.base import BlockData, SetData

from ...components._definition import definitions
from ...components._delayed import DelayDefinition
from ...components.data._tabulated import tables_on
from ...components.rules._kinds import rules_of
from ...numerics._arrays import sums_at
from ...numerics._grid import Grid, Shape, Truncation
from ...numerics._tabulation import Table
from ...transformations._breaks import Break, delayed_breaks, with_tables
from ._signal import Rule, Signal

_MOST_SAMPLED = 16  # of one component's other indices


class Data:
    """The rules and tables along a set. `point` is a member inside it, where the model is expanded.

    Delays bring their breaks back, up to the `weakest` order.

    Attributes
    ----------
    breaks
        Where the data jump or turn a corner, each with the name of a component that does.
    weak
        Those of the breaks that need an edge, but no stretch.
    sampled
        The signals that vary between those.
    """

    def __init__(
        self, model: BlockData, time: SetData, point: float, periodic: bool, controlled: bool,
        weakest: float,
    ) -> None:  # fmt: skip
        first, last = ends = self._ends = float(time.first()), float(time.last())
        self.breaks: dict[float, str] = {}
        self.sampled: list[Signal] = []
        step = 8 * float(np.spacing(max(abs(first), abs(last))))
        for name, rules in _rules(model, time):
            signals = []
            for rule in rules:
                with suppress(Exception):  # The expansion will say what is wrong with it.
                    signals.append(Signal(name, rule, point, ends))
            computing = [signal for signal in signals if signal.computes]
            dense = set(map(id, computing[:: -(-len(computing) // _MOST_SAMPLED) or 1]))
            for signal in signals:
                found = signal.scan(id(signal) in dense)
                self.sampled += [signal] * bool(signal.values.size and np.ptp(signal.values))
                if not (found or signal.times.size):
                    continue
                # An edge belongs to the element before it, so it needs the value from before.
                found = [t - step * signal.changes_early(t, step) for t in found]
                found += [last - step] * signal.changes_early(last, step)
                found += [first] * (periodic and not signal.wraps())
                self.breaks |= dict.fromkeys(found, name)
        self._tables = tables_on(time, periodic)
        given = {at: Break(0.0, name) for at, name in self.breaks.items()}
        given = with_tables(time, _history_breaks(model, time) | given, periodic)
        known = delayed_breaks(model, time, given, periodic, lambda: controlled, weakest)
        self.breaks = {at: its.name for at, its in known.items()}
        self.weak = {at for at, its in known.items() if its.order > weakest / 2}

    def missed(self, grid: Grid) -> tuple[tuple[str, float], Truncation]:
        """Return the component whose samples a grid misses most, with the mean error, and where."""
        (first, last), widths = self._ends, grid.widths
        # A rule can give another form at a round number, as by dropping a factor of 1.
        times = first + (last - first) * np.abs(grid.fractions - 1e-11 * grid.weights)
        tables = [np.zeros((3, widths.size))]
        for signal in self.sampled:
            values = np.array([signal(time) for time in times.tolist()])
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
        names = ["", *(s.name for s in self.sampled), *(param.name for param, _ in self._tables)]
        return (names[int(np.argmax(means))], max(means)), Truncation.worst(tables)


def _history_breaks(model: BlockData, time: SetData) -> dict[float, Break]:
    """Return where a delay shows a jump or a corner in a history that is a function."""
    found, first, last = dict[float, Break](), float(time.first()), float(time.last())
    for delay in (
        d for d in definitions(model) if d.time is time and isinstance(d, DelayDefinition)
    ):
        delay.settle()
        shift = delay.shift
        for history in delay.histories()[:_MOST_SAMPLED] if shift else ():
            end = min((history.recent.start if history.recent else first) + shift, last)
            if history.function and not isinstance(history.function, Table) and end > first:
                rule = partial(lambda f, t: float(f(np.array([t - shift]))[0]), history.function)  # noqa: B023
                signal = Signal(delay.name, rule, (first + end) / 2, (first, end))
                found |= dict.fromkeys(signal.scan(True), Break(0.0, delay.name))
    return found


def _rules(model: BlockData, time: SetData) -> Iterator[tuple[str, list[Rule]]]:
    """Yield each component's rule as functions of the time, one for each of its other indices."""
    for rule in rules_of(model, time):
        yield rule.component.name, rule.functions_of_time()
