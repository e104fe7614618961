"""The equations along a course, between the nodes, however narrow a feature they have there."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ...numerics._algebra import Algebra
from ...numerics._arrays import Flags, Floats
from ...numerics._crossings import NO_CROSSINGS, Crossings, composite_rule, crossings
from ...numerics._grid import Grid
from ...numerics._places import NOWHERE, Places
from ._course import Course
from ._equations import RowFunctions
from ._rows import EquationRow

_ON_AN_EDGE = 64  # floats, within which a break in the data is taken for the edge


@dataclass(frozen=True, eq=False)
class Between:
    """Some rows at the points of a quadrature rule. Each table has a row for each place.

    Attributes
    ----------
    places
        The `count` points of a base rule, and then a composite rule on each element that has a
        feature: a break or a pulse in the data, or a sign change inside a nonlinear function.
    weights
        Each place's share of the whole time. The base rule's are 0 where a composite rule is.
    algebra, point, values
        The rows with their numbers, the columns, and the rows' values.
    changes
        The sign changes. The structure of the `algebra` says which row each level is in.
    """

    grid: Grid
    rows: list[EquationRow]
    places: Places
    count: int
    weights: Floats
    algebra: Algebra
    point: Floats
    values: Floats
    changes: Crossings

    @property
    def covered(self) -> Flags:
        """Which elements have a feature, and so a composite rule."""
        fine = self.places.elements[self.count :]
        return np.bincount(fine, minlength=self.grid.widths.size) > 0

    def fine_by_element(self) -> dict[int, slice]:
        """Return the places of each composite rule, by its element."""
        elements, firsts = np.unique(self.places.elements[self.count :], return_index=True)
        ends = itertools.pairwise([*(self.count + firsts).tolist(), self.places.size])
        return dict(zip(elements.tolist(), itertools.starmap(slice, ends), strict=True))

    def integrals(self, table: Floats) -> Floats:
        """Return each column's integral over each element, for a whole time of 1."""
        totals = np.zeros((self.grid.widths.size, table.shape[1]))
        np.add.at(totals, self.places.elements, self.weights[:, None] * table)
        return totals


def sample_between(
    functions: RowFunctions, course: Course, rule: tuple[Places, Floats] | None = None
) -> Between:
    """Evaluate rows along a course. The base `rule` is by default the grid's richer one."""
    grid = functions.equations.system.grid
    base, base_weights = rule or grid.richer_rule()

    def evaluated(places: Places) -> tuple[Algebra, Floats]:
        return functions.at(places), course.at(places, functions.columns)

    algebra, point = evaluated(base)
    changes = NO_CROSSINGS
    if algebra.structure.level_rows.size:
        changes = crossings(lambda places: Algebra.levels(*evaluated(places)), base)
    narrow, breaks = data_features(functions, course)
    narrow = narrow.joined(_starts_after(narrow, base, grid))
    fine, shares = composite_rule(base, narrow.joined(changes.places), breaks, grid.stretch)
    places, weights = base.joined(fine), base_weights
    if fine.size:
        algebra, point = evaluated(places)
        uncovered = np.where(np.isin(base.elements, fine.elements), 0.0, base_weights)
        weights = np.append(uncovered, shares * grid.widths[fine.elements])
    values = algebra.values(point)
    return Between(
        grid, functions.rows, places, base.size, weights, algebra, point, values, changes
    )


def _starts_after(peaks: Places, base: Places, grid: Grid) -> Places:
    """Return the start of each element whose first gap may hide the rest of an earlier peak."""
    if not peaks.size:
        return NOWHERE
    starts = np.cumsum(grid.widths) - grid.widths
    firsts = base.take(np.unique(base.elements, return_index=True)[1])
    since = starts[:, None] - grid.fractions_at(peaks)
    since = np.where(since < 0, since + 1 if grid.periodic else np.inf, since).min(axis=1)
    elements = np.flatnonzero(since < grid.fractions_at(firsts) - starts)
    return Places(elements, -np.ones(elements.size))


def may_have_features(functions: RowFunctions, course: Course) -> bool:
    """Say whether the rows have data that a rule could give a break or a narrow peak."""
    has_data = not functions.has_constant_numbers or any(map(course.is_data, functions.columns))
    return has_data and functions.equations.rules is not None


def data_features(functions: RowFunctions, course: Course) -> tuple[Places, Places]:
    """Return where the rows' data have a narrow peak, and where they break inside an element."""
    equations = functions.equations
    tables = [table for table in map(course.table, functions.columns) if table is not None]
    times: list[float] = [time for table in tables for time in table.times.tolist()]
    narrow: list[float] = []
    if may_have_features(functions, course):
        features = equations.system.features
        times += features.breaks
        # Equally spaced points see any feature that is wider than their gap.
        grid, edges = equations.system.grid, equations.clock.edges
        gap = (edges[-1] - edges[0]) / grid.size if grid.uniform else np.inf
        narrow += [feature.time for feature in features.narrow if feature.width < gap]
    if not (times or narrow):
        return NOWHERE, NOWHERE
    return equations.clock.places(narrow), equations.clock.places(times, _ON_AN_EDGE)
