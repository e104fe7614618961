"""The equations at some instants, as functions of the unknown trajectories alone."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..components.sets._trajectories import Trajectory
from ..numerics._algebra import Algebra, Structure
from ..numerics._arrays import Flags, Floats, Indices, finite
from ..numerics.radau._element_rows import Linearised
from ._system import Image
from .equations._symbols import Symbols


class _Split(NamedTuple):
    """A Jacobian's entries that are `kept`, with their `rows` and `unknowns`, and the `others`.

    Those are in the `other_columns`. Their runs from `other_starts` belong to the `other_rows`.
    """

    kept: Indices
    rows: Indices
    unknowns: Indices
    others: Indices
    other_columns: Indices
    other_rows: Indices
    other_starts: Indices


class Selection:
    """The columns of the equations that are the `unknowns`, and each operator's state and rate."""

    def __init__(
        self, symbols: Symbols, unknowns: Sequence[Trajectory], images: Sequence[Image]
    ) -> None:
        def columns(trajectories: Iterable[Trajectory]) -> Indices:
            return np.array(list(map(symbols.column, trajectories)), dtype=np.intp)

        self.unknowns = columns(unknowns)
        self.states = columns(image.source for image in images)
        self.rates = columns(image.target for image in images)
        self.split = cache(self._split)

    def operator_places(self) -> tuple[Indices, Indices]:
        """Return the places of the states and of the rates among the unknowns, or -1."""
        return self._places(self.states), self._places(self.rates)

    def _places(self, columns: Indices) -> Indices:
        places = np.full(max(columns.max(initial=0), self.unknowns.max()) + 1, -1)
        places[self.unknowns] = np.arange(self.unknowns.size)
        return places[columns]

    def _split(self, structure: Structure) -> _Split:
        rows, columns = structure.jacobian_at
        places = self._places(columns)
        kept, others = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
        runs = np.unique(rows[others], return_index=True)
        return _Split(kept, rows[kept], places[kept], others, columns[others], *runs)


class InstantEquations:
    """The equations at some times, as functions of the unknowns. `point` has the other columns."""

    def __init__(self, selection: Selection, algebra: Algebra, point: Floats) -> None:
        self._selection, self._algebra, self._point = selection, algebra, point

    def residuals(self, unknowns: Floats) -> Floats:
        return self._algebra.values(self._with(unknowns))

    def levels(self, unknowns: Floats) -> Floats:
        return self._algebra.levels(self._with(unknowns))

    @property
    def level_breaks(self) -> Flags:
        return self._algebra.structure.level_breaks

    def linearised(self, unknowns: Floats) -> Linearised:
        self._with(unknowns)
        return self.about_its_point()

    def about_its_point(self) -> Linearised:
        selection, point = self._selection, self._point
        split = selection.split(self._algebra.structure)
        residuals, entries = self._algebra.linearised(point)
        entries = finite(entries)
        known_terms = np.zeros(residuals.shape)
        if split.others.size:
            terms = finite(np.abs(entries[:, split.others] * point[:, split.other_columns]))
            known_terms[:, split.other_rows] = np.add.reduceat(terms, split.other_starts, axis=1)
        return Linearised(
            split.rows,
            split.unknowns,
            entries[:, split.kept],
            residuals,
            known_terms,
            point[:, selection.states],
            point[:, selection.rates],
        )

    def _with(self, unknowns: Floats) -> Floats:
        self._point[:, self._selection.unknowns] = unknowns
        return self._point
