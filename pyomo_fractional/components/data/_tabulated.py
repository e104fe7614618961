"""The Param that follows a table."""

from __future__ import annotations

import bisect
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, ModelComponentFactory, SetData
from pyomo.dae import ContinuousSet
from pyomo.environ import Reals
from pyomo.environ import units as pyomo_units

from ...discretization._schemes import is_chosen, is_fractional_scheme, is_mesh, is_waiting
from ...numerics._arrays import Floats, nearest_among
from ...numerics._tabulation import KINDS, Table
from ...numerics.radau._grading import narrowest
from ...pyomo_support._messages import declaring, describe, listing, named
from ...pyomo_support._threads import Logger
from ..sets._axis import ends_of, is_periodic
from ..sets._calendar import Calendar, DatedParam, dated_params
from ..sets._elapsed import add_record, elapsed
from ..sets._units import time_units
from ._rows import Rows, read_rows

logger = Logger(__name__)

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "D": 86400.0}


@ModelComponentFactory.register("A Param along time that follows a table.")
class TabulatedParam(DatedParam):
    """A mutable Param indexed by time, whose values at any points come from a table.

    Its jumps and corners become edges of the mesh. Past its last row it holds its value, and on a
    period it goes back to its first. At an edge where it jumps, it has the value from before.

    Parameters
    ----------
    time
        A ``ContinuousSet``, a `PeriodicSet` or an ordered Set of numbers.
    data
        A pandas Series, a dict, or a pair of sequences: times and values. The times are numbers in
        the set's coordinate, dates or durations, in any order, and one is at or before the set's
        start. Empty cells and exact repeats are skipped.
    kind
        ``"previous"`` holds each value until the next row. ``"linear"`` and ``"cubic"``
        interpolate, the second by a spline.
    unit
        For dates and durations, the set's unit of time, such as ``"s"``, ``"min"``, ``"h"`` or
        ``"d"``. They count from the earliest, which is the set's start. Further tables with dates
        count from the same date as the first.
    units
        The Pyomo units of the values.
    """

    def __init__(
        self,
        time: SetData,
        data: Any,
        *,
        kind: str = "previous",
        unit: Any = None,
        units: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        if not isinstance(time, SetData):
            raise TypeError(f"TabulatedParam: time is {describe(time)}. Pass the time set first.")
        super().__init__(
            time,
            mutable=True,
            default=_Default(self),
            within=Reals,
            units=units,
            name=name,
            doc=doc,
        )
        self._given, self._kind, self._unit = data, kind, unit
        self._present: tuple[Any, Table] | None = None
        self._origin: Any = None

    def construct(self, data: Any = None) -> None:
        """Read the table. Pyomo calls this."""
        if self.is_constructed():
            return
        with declaring(self):
            time = self.index_set()
            if not (isinstance(self._kind, str) and self._kind in KINDS):
                raise ValueError(f"kind is {self._kind!r}. Pass one of {KINDS}.")
            ordered = time.isfinite() and time.isordered() and len(time) > 1
            if not (ordered and all(isinstance(label, Real) for label in time)):
                raise ValueError(
                    f"the members of '{time.name}' are not rising numbers. Pass a ContinuousSet or "
                    "a PeriodicSet."
                )
            self._periodic, self._on_mesh = is_periodic(time), is_mesh(time) or is_waiting(time)
            self._read(self._given if data is None else data)
            del self._given
            super().construct()
        if is_mesh(time) and not self._periodic:
            add_record(time)
        self._warn_of_missing_edges()

    def store_values(self, new_values: Any, check: bool = True) -> None:
        """Replace the table by another. The next `solve` adapts a mesh that it has chosen.

        After `advance`, its times still count from where the first table's did.
        """
        with named(self):
            changed = self._read(new_values)
        for param in changed:
            param._refresh()
            param._warn_of_missing_edges()

    set_value = store_values

    def _read(self, data: Any) -> list[TabulatedParam]:
        """Take these rows, and return each Param whose table that changes."""
        time, rows = self.index_set(), read_rows(data)
        seconds = None if self._unit is None and rows.stamps is None else self._seconds()
        given = {id(p): (p, p._rows) for p in dated_params(time)} | {id(self): (self, rows)}
        dated = [pair for pair in given.values() if pair[1].has_dates]
        calendar = dated[0][0]._calendar if dated else None
        advanced = elapsed(time).coordinate
        if dated and (calendar is None or (dated[0][0] is self and not advanced)):
            leader = dated[0][0]
            calendar = Calendar(dated[0][1].stamps[0], time.first() + advanced, leader._seconds())
        if rows.has_dates and calendar is not None and calendar.seconds != seconds:
            raise ValueError(
                f"unit is {self._unit!r}, but '{dated[0][0].name}' counts '{time.name}' in "
                "another. Give both the same."
            )
        pairs = dated + [(self, rows)] * (not rows.has_dates)
        tables = [param._placed(its, calendar, param is not self) for param, its in pairs]
        for (param, its), table in zip(pairs, tables, strict=True):
            param._rows, param._calendar = its, calendar if its.has_dates else None
            param._whole, param._present = table, None
            if its.stamps is not None and not its.has_dates:
                param._origin = param._first_duration(its)
        if rows.late and not advanced and (not rows.has_dates or dated[0][0] is self):
            logger.warning(
                "%s: its earliest rows are empty, so '%s' starts with %s. Fill or drop them.",
                self.name,
                time.name,
                rows.first,
            )
        return [param for param, _ in pairs]

    def _placed(self, rows: Rows, calendar: Calendar | None, other: bool) -> Table:
        """Return the table in the set's coordinate."""
        time, times = self.index_set(), rows.times
        first = time.first() + elapsed(time).coordinate
        start, remedy = f"{first:g}", "Add a row for the start"
        if calendar is not None and rows.has_dates:
            times, start = calendar.times(rows.stamps), str(calendar.dates(np.array([first]))[0])
            remedy += ". The first table with dates sets that, so declare or replace that one first"
        elif rows.stamps is not None:
            late = (rows.stamps[0] - self._first_duration(rows)).total_seconds()
            times = time.first() + (times + late) / self._seconds()
        if times[0] > first + narrowest(max(np.abs(times).max(), abs(first))):
            raise ValueError(
                f"the earliest row with a value{f' in {self.name}' * other} is {rows.first}, but "
                f"'{time.name}' starts at {start}. {remedy}."
            )
        return Table(times, rows.values, self._kind)

    def _first_duration(self, rows: Rows) -> Any:
        """Return the duration that stands for the set's start, before any `advance`."""
        if not elapsed(self.index_set()).coordinate:
            return rows.stamps[0]
        return 0 * rows.stamps[0] if self._origin is None else self._origin

    def _seconds(self) -> float:
        time, unit = self.index_set(), self._unit
        if isinstance(unit, str) and unit in _SECONDS:
            return _SECONDS[unit]
        with suppress(Exception):  # pint has errors of its own.
            unit = getattr(pyomo_units, unit) if isinstance(unit, str) else unit
            unit = time_units(time.model(), time) if unit is None else unit
            if unit is not None:
                return float(pyomo_units.convert_value(1.0, unit, pyomo_units.s))
        raise ValueError(
            f"unit is {self._unit!r}. For dates and durations, pass the unit that '{time.name}' "
            "counts in, such as 's', 'min', 'h' or 'd'."
        )

    def _table_for(self, periodic: bool) -> Table:
        return self._whole.wrapped(*ends_of(self.index_set())) if periodic else self._moved()

    @property
    def _table(self) -> Table:
        """The table for the set as it is now."""
        key = self._periodic, elapsed(self.index_set())
        if self._present is None or self._present[0] != key:
            self._present = key, self._table_for(self._periodic)
        return self._present[1]

    def _moved(self) -> Table:
        time = self.index_set()
        if not (by := elapsed(time).coordinate):
            return self._whole
        rounded = is_mesh(time) and not is_fractional_scheme(time)  # to six decimals, by pyomo.dae
        return self._whole.advanced(by, np.array(time.get_finite_elements()), 1e-6 * rounded)

    def _at(self, label: float) -> float:
        time, edges = self.index_set(), None
        if self._on_mesh and label > time.first():
            known = time.get_finite_elements()
            place = min(bisect.bisect_left(known, label), len(known) - 1)
            edges = known[place - 1], known[place]
        elif self._periodic and isinstance(time, ContinuousSet) and label == time.last():
            label = time.first()
        return float(self._table.at_nodes(label, edges))

    def _refresh(self) -> None:
        for label in list(self.sparse_keys()):
            self[label] = self._at(label)

    def _warn_of_missing_edges(self) -> None:
        time = self.index_set()
        if not is_mesh(time) or is_chosen(time):
            return
        edges = np.array(time.get_finite_elements())
        times = np.array([t for t in self._table.breaks if edges[0] < t < edges[-1]])
        nearest = nearest_among(edges, times)
        if (missing := times[np.abs(times - nearest) > 1e-6 * (edges[-1] - edges[0])]).size:
            logger.warning(
                "%s: it changes at %s, where the mesh of '%s' has no edge. Give it that table "
                "before the transformation, pass those times in breaks=, or let solve choose.",
                self.name,
                listing(missing, 3),
                time.name,
            )


@dataclass(eq=False)
class _Default:
    """A table's value at a label. Pyomo 6.11 calls a default, and 6.10 indexes it."""

    param: TabulatedParam

    def __getitem__(self, label: float) -> float:
        return self.param._at(label)

    def __call__(self, block: BlockData, label: float) -> float:
        return self[label]


def tables_on(time: SetData, periodic: bool) -> list[tuple[TabulatedParam, Table]]:
    """Return each TabulatedParam on a set, with its table in the set's coordinate."""
    return [(param, param._table_for(periodic)) for param in dated_params(time)]


def placed_durations(time: SetData, stamps: Any) -> Floats | None:
    """Return them in the set's coordinate, counted as a table's are, or in the model's unit."""
    known = [(p._origin, p._seconds()) for p in dated_params(time) if p._origin is not None]
    known += [(0 * stamps[0], p._seconds()) for p in dated_params(time) if p._unit is not None]
    if (units := time_units(time.model(), time)) is not None:
        known.append((0 * stamps[0], pyomo_units.convert_value(1.0, units, pyomo_units.s)))
    for origin, seconds in known[:1]:
        since = np.asarray((stamps - origin) / np.timedelta64(1, "s"), dtype=float)
        return time.first() - elapsed(time).coordinate + since / seconds
    return None


def table_of(component: Any) -> Table | None:
    return component._table if isinstance(component, TabulatedParam) else None


def tell_tables(time: SetData, periodic: bool, on_mesh: bool) -> None:
    """Say what kind of points a set is about to get."""
    for param in dated_params(time):
        if (periodic, on_mesh) != (param._periodic, param._on_mesh):
            param._periodic, param._on_mesh = periodic, on_mesh
            param._refresh()
        if on_mesh and not periodic:
            add_record(time)


def move_tables(time: SetData) -> None:
    """Give the members of each their values for the horizon as it is now."""
    for param in dated_params(time):
        param._refresh()
        param._warn_of_missing_edges()
