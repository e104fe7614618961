"""The algebra that stands for an operator.

A formulation is given lists of variables, one list for each trajectory and one variable for each
node. It returns the operator's image at each node that has a weight, and knows nothing of sets.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.core.expr import NumericValue
from pyomo.environ import Constraint, RangeSet, Var

from ..numerics._arrays import Flags, Floats, Indices
from ..numerics._grid import Grid
from ..numerics.radau._element_rows import OperatorRows
from ..operators._operator import Operator
from ..pyomo_support._values import rescalings
from ._terms import Terms


class Formulation(ABC):
    """The interface, and the auxiliary variables that some formulations need.

    Each row is multiplied by a factor, so that a solver sees coefficients of a useful size.

    Attributes
    ----------
    compressed
        Whether its auxiliaries stand for a low-rank approximation of the matrix.
    accuracy
        The relative error of that, where it is larger than a solver's.
    has_history
        Whether its auxiliaries are means of the state's past.
    follows_arguments
        Whether its rows stay right when a Param or a Var among the operator's arguments changes.
    terms
        The Params in its rows that stand for the time before the start of a horizon.
    rounding
        What a solver leaves in a row, relative to the state, where that can swamp the image.
    """

    compressed: ClassVar[bool] = False
    has_history: ClassVar[bool] = False
    rounding: ClassVar[float] = 0.0
    follows_arguments: bool = True
    terms: Terms | None = None
    accuracy: float = 0.0
    cutoff: Any = None

    def __init__(self, operator: Operator, grid: Grid) -> None:
        self.operator = operator
        self.grid = grid
        self.nodes = grid.size
        self.auxiliaries: list[list[VarData]] = []
        self.equalities: list[list[ConstraintData]] = []  # of each auxiliary

    @abstractmethod
    def rows(
        self, block: BlockData, trajectories: list[list[VarData]], pasts: list[Any], units: Any
    ) -> list[list[NumericValue]]:
        """Return each trajectory's image times the factors. `units` are the trajectories'.

        What came before each is its drift on a period, its History or Memory on a horizon, or None.
        """

    def at_start(self, place: int, trajectory: list[VarData], past: Any, units: Any) -> Any:
        """Return the image of the trajectory in that place at the start, if it has one there."""
        return None

    def load(self, pasts: list[Any]) -> None:  # noqa: B027
        """Give the `terms` their values for these pasts."""

    @abstractmethod
    def factors(self, block: BlockData) -> list[Any]:
        """Return the factor of each row, as algebra. None stands for 1."""

    @abstractmethod
    def factor_values(self) -> Floats:
        """Return their present values."""

    @abstractmethod
    def apply(self, values: Floats, past: Any = 0.0) -> Floats:
        """Return the present image of nodal values after a past; NaN at a node that has no row."""

    @abstractmethod
    def sampled(
        self, values: Floats, samples: Floats, past: Any, given: Floats, continuous: bool
    ) -> tuple[Floats, Floats]:
        """Return the image at the nodes and the samples, from the periodic part at both.

        `given` is the image that the model holds.
        """

    @abstractmethod
    def gain(self) -> float:
        """Return the amplitude of the image of the slowest oscillation of amplitude 1."""

    def inverse(self, start: float, image: Floats, past: Any) -> Floats:
        """Return the values on a horizon that have this image, from a `start` after a past."""
        raise NotImplementedError

    def by_element(
        self, table: Floats, columns: Indices, places: list[int], pasts: list[Any]
    ) -> Iterator[OperatorRows]:
        """Yield the rows on each element of a horizon, for the trajectories in those `places`.

        Their values are those `columns` of the `table`, which has a row for each node. Only the
        nodes before an element are read for it.
        """
        raise NotImplementedError

    def auxiliary_values(self, values: Floats) -> Floats:
        """Return the auxiliary variables that one trajectory's nodal values imply."""
        return np.empty(0)

    def rate_like(self) -> Flags:
        """Say which auxiliaries have the units of the image. The rest have the state's."""
        return np.zeros(len(self.auxiliaries[0]), dtype=bool)

    def parts(self) -> list[Formulation]:
        """Return the formulations inside this one that have auxiliaries, itself included."""
        return [self] if self.auxiliaries else []

    def implied(self, trajectory: int, values: Floats) -> Iterator[tuple[list[VarData], Floats]]:
        """Yield each part's auxiliaries, with the values that the state's `values` imply."""
        for part in self.parts():
            variables = part.auxiliaries[trajectory]
            yield variables, part.auxiliary_values(values) * rescalings(variables)

    def _declare(self, block: BlockData, trajectories: int, size: int, units: Any) -> None:
        """Add the Var ``aux``, with `size` members a trajectory, and the empty ``aux_eq``."""
        index = RangeSet(0, trajectories - 1), RangeSet(0, size - 1)
        block.aux = Var(*index, units=units)
        block.aux_eq = Constraint(block.aux.index_set())
        members = list(block.aux.values())
        self.auxiliaries = [members[first : first + size] for first in range(0, len(members), size)]

    def _define(self, block: BlockData, trajectory: int, expressions: Sequence[Any]) -> None:
        for place, expression in enumerate(expressions):
            block.aux_eq[trajectory, place] = self.auxiliaries[trajectory][place] == expression
        self.equalities.append([block.aux_eq[trajectory, p] for p in range(len(expressions))])
