"""The rows of one element: ``F(z, t) = 0`` at each point, and those that define the operators.

The unknowns are z at each point in turn, and so are the rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices
from .._equalities import Residuals
from .._sparse import Sparse


class Linearised(NamedTuple):
    """The equations about a trajectory. All but the first two arrays have a row for each point.

    `entries` are the Jacobian's, at `rows` and `columns`. `known_terms` is the size of each
    equation's terms that have no unknown. `states` and `rates` have a value for each operator.
    """

    rows: Indices
    columns: Indices
    entries: Floats
    residuals: Floats
    known_terms: Floats
    states: Floats
    rates: Floats

    def at(self, points: slice) -> "Linearised":
        return Linearised(self.rows, self.columns, *(table[points] for table in self[2:]))


class OperatorRows(NamedTuple):
    """For each operator, ``weights * rate = diagonal @ (state - level) + known`` on an element.

    `weights` and `known` have a row for each point and a column for each operator. `diagonal` has
    a matrix for each operator, and `level` a number.
    """

    weights: Floats
    diagonal: Floats
    level: Floats
    known: Floats

    @classmethod
    def alike(
        cls, weights: Floats, diagonal: Floats, level: Floats, known: Floats
    ) -> "OperatorRows":
        """Return those of one operator on several trajectories, which share the first two."""
        count = level.size
        return cls(weights[:, None].repeat(count, 1), diagonal[None].repeat(count, 0), level, known)

    @classmethod
    def joined(cls, parts: Sequence["OperatorRows"]) -> "OperatorRows":
        if len(parts) == 1:
            return parts[0]
        weights, diagonals, levels, known = zip(*parts, strict=True)
        return cls(np.hstack(weights), np.vstack(diagonals), np.hstack(levels), np.hstack(known))

    def image(self, states: Floats) -> Floats:
        """Return the right side."""
        return np.einsum("dij,jd->id", self.diagonal, states - self.level) + self.known


class ElementRows:
    """Joins the equations and the operators of any element, which are as many as the unknowns.

    `states` and `rates` have each operator's places among the `size` unknowns of a point. The place
    -1 stands for given values.
    """

    def __init__(self, states: Indices, rates: Indices, size: int) -> None:
        self._states, self._rates, self._size = states, rates, size
        self._unknown_states, self._unknown_rates = states >= 0, rates >= 0
        self._patterns: dict[int, tuple[Indices, Indices]] = {}  # by the number of points
        self._equation_rows: Indices | None = None  # those for which the patterns were made

    def residuals(self, equations: Linearised, operators: OperatorRows) -> Residuals:
        misses = operators.weights * equations.rates - operators.image(equations.states)
        values = np.concatenate([equations.residuals, misses], axis=1).ravel()
        entries = np.concatenate([
            equations.entries.ravel(),
            operators.weights[:, self._unknown_rates].ravel(),
            -operators.diagonal[self._unknown_states].ravel(),
        ])  # fmt: skip
        jacobian = Sparse(*self._pattern(equations), entries, (values.size, values.size))
        known_terms = np.concatenate([equations.known_terms, np.abs(operators.known)], axis=1)
        return Residuals(values, jacobian, known_terms.ravel())

    def _pattern(self, equations: Linearised) -> tuple[Indices, Indices]:
        if equations.rows is not self._equation_rows:  # A rule's branch has added entries.
            self._equation_rows, self._patterns = equations.rows, {}
        points, equation_count = equations.residuals.shape
        if points not in self._patterns:
            offsets = self._size * np.arange(points)[:, None]
            defining = offsets + equation_count + np.arange(self._states.size)
            with_rate, with_state = self._unknown_rates, self._unknown_states
            state_columns = (offsets + self._states)[:, with_state].T
            matrix = Sparse.of(
                (points * self._size,) * 2,
                (offsets + equations.rows, offsets + equations.columns, 1.0),
                (defining[:, with_rate], (offsets + self._rates)[:, with_rate], 1.0),
                (defining[:, with_state].T[:, :, None], state_columns[:, None, :], 1.0),
            )
            self._patterns[points] = matrix.rows, matrix.columns
        return self._patterns[points]
