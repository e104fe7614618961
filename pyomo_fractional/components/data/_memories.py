"""From what a user gives as a state's history to the memory of its derivative."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base import SetData
from pyomo.core.expr import NumericValue

from ...numerics._tabulation import Table
from ...numerics.fourier._series import FourierSeries
from ...numerics.radau._distant import distant_past
from ...numerics.radau._grading import narrowest
from ...numerics.radau._memory import Memory
from ...numerics.radau._past import Past
from ...numerics.radau._pieces import Piece
from ...numerics.radau._piecewise import PiecewisePolynomial
from ...operators._derivative import FactoredDerivative
from ...pyomo_support._messages import describe
from ..sets._axis import real_start
from ._history import TimeFunction, placed
from ._rows import Rows
from ._tabulated import table_of

_SETTLED = 1e-6  # The error from the distant past may be as large as the default rtol.
_MOST_IN_AN_OCTAVE = 300  # sign changes of a history, beyond which it is followed no further back


def memories(given: Any, time: SetData, operator: FactoredDerivative) -> Any:
    """Return a Memory for what `read_history` gave, or a dict of them. Whole orders need none.

    A TabulatedParam is returned as it is, since its table may yet be replaced.
    """
    if isinstance(given, dict):
        return {rest: memories(entry, time, operator) for rest, entry in given.items()}
    if given is None:
        return None
    if isinstance(given, (Real, NumericValue)):
        raise TypeError(
            f"history is {describe(given)}, but only its changes count, so a constant is the same "
            "as rest. Pass a function of time, a table, or what interpolate returned, or None."
        )
    if operator.ordinary:
        return None
    if (table := table_of(given)) is None:
        return _Reader(time, operator).memory(given)
    table_memory(table, time, operator)  # Refuse a bad one at once.
    given._is_history = True
    return given


def table_memory(table: Table, time: SetData, operator: FactoredDerivative) -> Memory:
    """Return the memory of a TabulatedParam's rows before the start."""
    return _Reader(time, operator).of_table(table)


@dataclass(frozen=True, eq=False)
class Run:
    """A trajectory on a mesh, and perhaps its rate, in the time since the mesh's start.

    With each comes its memory at that start, or None if that was not kept.
    """

    periodic: bool
    start: float
    state: tuple[Past, Memory | None]
    rate: tuple[Past, Memory | None] | None

    def attached(self, series: PiecewisePolynomial) -> PiecewisePolynomial:
        return replace(series, _run=self)


class _Reader:
    """Above order 1, the memory is that of the state's rate."""

    def __init__(self, time: SetData, operator: FactoredDerivative) -> None:
        self._time, self._operator, self._of_rate = time, operator, bool(operator.lowered)
        self._duration, self._start = operator.length.value(), real_start(time, operator.length)
        self._rest = Memory.at_rest(self._duration)

    def memory(self, given: Any) -> Memory:
        if isinstance(given, Rows):
            return self._of_rows(given)
        if not isinstance(given, (FourierSeries, PiecewisePolynomial)):
            return self._of_function(given)
        if given.drift and not self._of_rate:
            raise ValueError(
                f"history gains {given.drift:g} in each period, so the past has no limit, and no "
                "derivative below order 1. Pass a table of some periods."
            )
        if isinstance(given, FourierSeries):
            omega, amplitudes = given._harmonics(self._start)
            return self._rest.of_harmonics(omega, amplitudes * (1j * omega) ** self._of_rate)
        if given._run is None:
            raise TypeError("history is no state's interpolant. Pass what interpolate returned.")
        return self._of_run(given._run)

    def _of_rows(self, rows: Rows) -> Memory:
        if rows.empty.size:
            raise ValueError(
                f"history has a gap: {rows.describe(rows.empty[0])} is empty or NaN. Fill it, or "
                "drop the row to join its neighbours by a line."
            )
        times, first = placed(rows, self._time, self._operator.length), self._time.first()
        if times[-1] < first - narrowest(np.abs(times).max()):
            gap = (first - times[-1]) * self._duration / (self._time.last() - first)
            raise ValueError(
                f"history has a gap: it ends {gap:g} before the start, which is at "
                f"{self._start:g}. Add a row for the start, or move its times."
            )
        return self.of_table(Table(times, rows.values, "linear"))

    def of_table(self, table: Table) -> Memory:
        first, last = float(self._time.first()), float(self._time.last())
        if self._of_rate and table.kind == "previous":
            raise ValueError("history holds each value, so it has no rate. Use kind='linear'.")
        times = table.times[table.times < first - narrowest(np.abs(table.times).max())]
        if not times.size:
            raise ValueError(
                f"history has no row before the start, which is at {self._start:g}. Move its "
                "times, so that it ends there."
            )
        points = table.degree + 1
        pieces = [Piece(*ends, points) for ends in itertools.pairwise([*times.tolist(), first])]
        widths = np.diff(times, append=first)[:, None]
        values = table(times[:, None] + widths * pieces[0].rule.points, times[:, None])
        past = Past(pieces, list(values), float(table.values[0]))
        past = past.moved(first, self._duration / (last - first))
        return self._rest.after(past.slopes() if self._of_rate else past)

    def _of_function(self, given: Any) -> Memory:
        function = TimeFunction(given, 0.0, 0.0, 1.0)

        def cuts(low: float, high: float) -> list[float] | None:
            search = function.search(low, high, most=_MOST_IN_AN_OCTAVE)
            return search.cuts() if search.is_complete else None

        past, unsettled = distant_past(function, self._start, self._duration, self._of_rate, cuts)
        share = self._duration / (self._duration - past.start)
        error = unsettled * share ** self._operator.present_order()
        if error > _SETTLED:
            raise ValueError(
                f"history has not settled by {self._start + past.start:.3g}, as far back as it can "
                f"be followed, which leaves an error of about {error:.0e}. Hold it constant before "
                "some time. For a cycle, pass a FourierSeries."
            )
        return self._rest.after(past)

    def _of_run(self, run: Run) -> Memory:
        past, memory = run.rate if self._of_rate and run.rate else run.state
        if self._of_rate and run.rate is None:
            slopes, known = past.slopes(), memory is not None and not memory.values.any()
            past, memory = slopes, memory if known else None
        since, length = self._start - run.start, past.end
        rounding = narrowest(abs(self._start) + abs(run.start) + length)
        if run.periodic:
            memory, since = self._rest.of_cycle(past), since % length
            return memory.after(past.until(since)) if since > rounding else memory
        if memory is None:
            raise ValueError(
                "history is a run that had a past of its own, which no derivative of an order like "
                "this one kept. Pass a table of the whole run."
            )
        if since > length and not math.isclose(since, length, rel_tol=1e-8, abs_tol=rounding):
            raise ValueError(
                f"history has a gap: it ends at {run.start + length:g}, but the start is at "
                f"{self._start:g}. Solve the earlier run up to there."
            )
        return memory.like(self._rest).after(past.until(since) if since > rounding else past)
