"""The Param that follows a table."""

from __future__ import annotations

import bisect
import itertools
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, ModelComponentFactory, ParamData, SetData
from pyomo.dae import ContinuousSet
from pyomo.environ import Reals
from pyomo.environ import units as pyomo_units

from ...discretization._schemes import is_chosen, is_fractional_scheme, is_mesh, is_waiting
from ...numerics._arrays import Floats, nearest_among
from ...numerics._tabulation import KINDS, Table
from ...numerics.radau._grading import narrowest
from ...pyomo_support._messages import declaring, describe, listing, named
from ...pyomo_support._record import add_record_beside
from ...pyomo_support._threads import Logger
from ..rules._following import follow_edits, make_advanceable, rules_following
from ..rules._real_time import set_point
from ..sets._axis import ends_of, is_periodic
from ..sets._calendar import DatedParam, Origin, dated_params, origin_for, origin_of, store_origin
from ..sets._elapsed import elapsed
from ..sets._units import time_units
from ._rows import Rows, read_rows

logger = Logger(__name__)

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "D": 86400.0}
_SAME = 1e-12  # of a table's largest value: a smaller difference is rounding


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
        For dates and durations only, the set's unit of time, such as ``"s"``, ``"min"``, ``"h"``
        or ``"d"``. The set's first such table fixes the origin, usually by its earliest row, and
        every later table counts from there.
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
        self._is_history = False  # of a derivative
        self._values_seen = {}

    def construct(self, data: Any = None) -> None:
        """Read the table. Pyomo calls this."""
        if self.is_constructed():
            return
        with declaring(self):
            time = self.index_set()
            if not (isinstance(self._kind, str) and self._kind in KINDS):
                raise ValueError(f"kind is {self._kind!r}. Pass one of {KINDS}.")
            ordered = time.isfinite() and time.isordered() and len(time) > 1
            numeric = ordered and all(isinstance(label, Real) for label in time)
            if not (numeric and all(a < b for a, b in itertools.pairwise(time))):
                raise ValueError(
                    f"the members of '{time.name}' are not rising numbers. Pass a ContinuousSet or "
                    "a PeriodicSet."
                )
            rows = read_rows(self._given if data is None else data).distinct()
            if rows.has_numbers and self._unit is not None:
                raise ValueError(
                    f"unit is {self._unit!r}, but the table's times are plain numbers, which are "
                    f"always in the coordinate of '{time.name}'. If they are in that, leave unit= "
                    "out. If not, convert them with pandas.to_timedelta(times, unit=...)."
                )
            table, origin = self._placed(rows)
            self._periodic, self._on_mesh = is_periodic(time), is_mesh(time) or is_waiting(time)
            self._has_had_nodes = not is_waiting(time)
            del self._given
            super().construct()
        self._record = add_record_beside(self, "rows")
        self._store(table, origin)
        if is_mesh(time) and not self._periodic:
            make_advanceable(time)
        self._warn_of_missing_edges()

    def store_values(self, new_values: Any, check: bool = True) -> None:
        """Replace the table by another, and bring all that was computed from it up to date.

        Its times count from the same origin as the first table's did, also after `advance`. The
        next `solve` adapts a mesh that it has chosen. `check` is there to match Pyomo's signature,
        and has no effect.
        """
        with named(self):
            table, origin = self._placed(read_rows(new_values).distinct())
            self._check_history(table)
            follow_edits(self.index_set())
            with rules_following(self.index_set(), [self]):
                self._store(table, origin)
                self._refresh()
        self._warn_of_missing_edges()

    set_value = store_values

    def _getitem_when_not_present(self, index: Any) -> ParamData:
        """Make a member, under the set's own point even if a moved rule asks for it."""
        member = super()._getitem_when_not_present(set_point(index))
        self._values_seen[member.index()] = member.value
        return member

    def _check_history(self, table: Table) -> None:
        """Refuse other rows for a history that `advance` has already made part of a longer past."""
        time, known = self.index_set(), self._whole
        if not (self._is_history and elapsed(time).coordinate and table.times[0] < time.first()):
            return
        rows = np.append(np.union1d(table.times, known.times), time.first())
        rows = rows[(table.times[0] <= rows) & (rows <= time.first())]
        if not np.allclose(table(rows), known(rows), 0, _SAME * np.abs(known.values).max()):
            raise ValueError(
                f"its rows before {time.first():g} are a derivative's history, and cannot change "
                "after an advance. Leave them as they were, or leave them out."
            )

    def _placed(self, rows: Rows) -> tuple[Table, Origin | None]:
        """Return the table in the set's coordinate, and the origin that its times count from."""
        time, origin = self.index_set(), None
        start = time.first() + elapsed(time).coordinate
        times, start_label = rows.times, f"{start:g}"
        remedy = "Add a row for the start."
        if not rows.has_numbers:
            origin = self._origin_for(rows)
            times, start_label = origin.times(rows.stamps), origin.label(start, rows.has_dates)
            if origin_of(time) is None:
                remedy = "Fill the empty rows before it, or drop them to start there."
            else:
                remedy += (
                    " The set's first table fixed its origin. To start at another time, shift the "
                    "table's times, or build the model again."
                )
        if times[0] > start + narrowest(max(np.abs(times).max(), abs(start))):
            raise ValueError(
                f"the earliest row with a value is {rows.first}, but '{time.name}' starts at "
                f"{start_label}. {remedy}"
            )
        return Table(times, rows.values, self._kind), origin

    def _origin_for(self, rows: Rows) -> Origin:
        """Return the origin for dates or durations. An empty row can be the earliest, too."""
        time, known = self.index_set(), origin_of(self.index_set())
        seconds = known.seconds if self._unit is None and known else self._seconds()
        origin = origin_for(time, rows.index.min(), seconds)
        if origin.seconds != seconds:
            raise ValueError(
                f"unit is {self._unit!r}, but an earlier table counts '{time.name}' in units of "
                f"{origin.seconds:g} s. Give both the same."
            )
        return origin

    def _seconds(self) -> float:
        """Return the length of the set's unit, from `unit` or else from the model's units."""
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

    def _store(self, table: Table, origin: Origin | None = None) -> None:
        """Make this the table. Its rows go into a Record, which IDAES's ``to_json`` saves."""
        store_origin(self.index_set(), origin)
        self._record.write({"times": table.times.tolist(), "values": table.values.tolist()})
        self._loaded = self._record.text, table

    @property
    def _whole(self) -> Table:
        """The table as it was given, whatever `advance` has done. ``from_json`` may replace it."""
        if self._record.text != self._loaded[0]:
            rows = self._record.read()
            table = Table(np.array(rows["times"]), np.array(rows["values"]), self._kind)
            self._loaded = self._record.text, table
        return self._loaded[1]

    def _table_for(self, periodic: bool) -> Table:
        return self._whole.wrapped(*ends_of(self.index_set())) if periodic else self._moved()

    @property
    def _table(self) -> Table:
        """The table for the set as it is now."""
        key = self._whole, self._periodic, elapsed(self.index_set())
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
        """Return the table's value at a point of the set."""
        time, edges = self.index_set(), None
        if self._on_mesh and label > time.first():
            known = time.get_finite_elements()
            place = min(bisect.bisect_left(known, label), len(known) - 1)
            edges = known[place - 1], known[place]
        elif self._periodic and isinstance(time, ContinuousSet) and label == time.last():
            label = time.first()
        return float(self._table.at_nodes(label, edges))

    def _refresh(self) -> None:
        """Give every member the table's value."""
        self._values_seen = {label: self._at(label) for label in self.sparse_keys()}
        for label, number in self._values_seen.items():
            self[label] = number

    def _edits(self) -> dict[float, float]:
        """Return the members that were set one by one, as ``load_data`` does, by their points."""
        members = self.sparse_items()
        rounding = _SAME * np.abs(self._whole.values).max()
        return {at: m.value for at, m in members if not abs(m.value - self._at(at)) <= rounding}

    def _with_edits(self) -> Table | None:
        """Return the whole table with the edits as rows, or None if there are no edits.

        Each must hold over a whole element. One on the last holds until the table's next row.
        """
        time, edits = self.index_set(), self._edits()
        if not edits:
            return None
        table, points = self._whole, list(time)
        for start, end in itertools.pairwise(time.get_finite_elements()):
            inside = points[bisect.bisect_right(points, start) : bisect.bisect_right(points, end)]
            if edits.keys().isdisjoint(inside):
                continue
            if self._kind != "previous" or len({self[point].value for point in inside}) > 1:
                raise self._edited(edits, "do not say what lies between the points")
            since, until = (edge + elapsed(time).coordinate for edge in (start, end))
            table = table.with_step(since, until, self[end].value, end == time.last())
        return table

    def _edited(self, edits: dict[float, float], problem: str) -> ValueError:
        return ValueError(
            f"{self.name}: its members at {listing(edits, 3)} were set one by one, and {problem}. "
            f"Pass the new table to {self.name}.store_values instead."
        )

    def _warn_of_missing_edges(self) -> None:
        """Tell those who call a solver themselves. This package's `solve` would refuse instead."""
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
    """Return durations in the coordinate of the horizon as it is now, if its unit is known.

    They count from the set's origin. If it has none, 0 is its start, in the model's own unit.
    """
    origin = origin_of(time)
    if origin is None:
        units = time_units(time.model(), time)
        if units is None:
            return None
        origin = Origin(pyomo_units.convert_value(1.0, units, pyomo_units.s), float(time.first()))
    return origin.times(stamps) - elapsed(time).coordinate


def table_of(component: Any) -> Table | None:
    return component._table if isinstance(component, TabulatedParam) else None


def tell_tables(time: SetData, periodic: bool, on_mesh: bool) -> None:
    """Say what kind of points a set is about to get."""
    params = dated_params(time)
    for param in params:
        # Once a set has had nodes, what was set at them is carried to the next ones.
        if not param._has_had_nodes and (edits := param._edits()):
            raise param._edited(edits, f"would not reach the new points of '{time.name}'")
        param._has_had_nodes = True
        if (periodic, on_mesh) != (param._periodic, param._on_mesh):
            param._periodic, param._on_mesh = periodic, on_mesh
            param._refresh()
    if params and on_mesh and not periodic:
        make_advanceable(time)


def edited_tables(time: SetData) -> list[tuple[TabulatedParam, Table]]:
    """Return the Params whose members were set one by one, each with a table that has those."""
    tables = [(param, param._with_edits()) for param in dated_params(time)]
    return [(param, table) for param, table in tables if table is not None]


def move_tables(time: SetData, edited: list[tuple[TabulatedParam, Table]]) -> None:
    """Store the `edited` tables, and give all members their values for the present horizon."""
    for param, table in edited:
        param._store(table)
    for param in dated_params(time):
        param._refresh()
        param._warn_of_missing_edges()
