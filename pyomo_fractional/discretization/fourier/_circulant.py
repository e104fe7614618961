"""An operator on Fourier nodes: the circulant matrix whose eigenvalues are its symbol.

The matrix applies to a trajectory less its ramp, whose image is known in closed form.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import NumericValue

from ...numerics._arrays import Floats
from ...numerics._grid import SAMPLES, Grid
from ...numerics.fourier._matrices import apply_symbol
from ...operators._operator import Operator
from ...pyomo_support._computed import Table, computed
from ...pyomo_support._units import times
from ...pyomo_support._walker import linear
from .._formulation import Formulation


class Circulant(Formulation):
    """The matrix itself: ``D[i] = sum over j of column[(i - j) % nodes] x[j]``."""

    def __init__(self, operator: Operator, grid: Grid) -> None:
        super().__init__(operator, grid)
        # In a small unit of time the coefficients are tiny, and solvers would drop or ignore them.
        norm = np.abs(operator.grid_symbol(self.nodes)).max()
        self.factor = 2.0 ** -round(math.log2(norm)) if 0 < norm < 0.01 else None

    def rows(
        self, block: BlockData, trajectories: list[list[VarData]], pasts: list[Any], units: Any
    ) -> list[list[NumericValue]]:
        images = self._product(block, trajectories, units)
        if any(drift is not None for drift in pasts):
            slopes = self._drift_coefficients(block)
            images = [
                rows
                if drift is None
                else [r + s * drift for r, s in zip(rows, slopes, strict=True)]
                for rows, drift in zip(images, pasts, strict=True)
            ]
        return [[times(self.factor, row) for row in rows] for rows in images]

    def factors(self, block: BlockData) -> list[Any]:
        return [self.factor] * self.nodes

    def factor_values(self) -> Floats:
        return np.full(self.nodes, self.factor or 1.0)

    def apply(self, values: Floats, drift: float = 0.0) -> Floats:
        operator, ramp = self.operator, drift * self.grid.fractions
        image = apply_symbol(operator.grid_symbol(self.nodes), values - ramp)
        return image + drift * operator.ramp() + operator.dc_gain * ramp if drift else image

    def sampled(
        self, values: Floats, samples: Floats, drift: float, given: Floats, continuous: bool
    ) -> tuple[Floats, Floats]:
        # The image of a sawtooth has a sine part, which only the samples hold.
        symbol = self.operator.grid_symbol(self.nodes)
        image = apply_symbol(np.pad(symbol, (0, samples.size // 2 + 1 - symbol.size)), samples)
        image += drift and drift * self.operator.ramp()
        return image[::SAMPLES], image

    def gain(self) -> float:
        return float(abs(self.operator.grid_symbol(self.nodes)[1]))

    def column(self) -> Floats:
        """Return the first column of the present matrix."""
        return np.fft.irfft(self.operator.grid_symbol(self.nodes), self.nodes)

    def _product(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        """Return the matrix times each trajectory."""
        nodes, wrapped = self.nodes, self._following(block, "column", self.column)[::-1] * 2
        rows = [wrapped[nodes - 1 - i : 2 * nodes - 1 - i] for i in range(nodes)]
        return [[linear(row, trajectory) for row in rows] for trajectory in trajectories]

    def _response(self, block: BlockData, values: Floats) -> list[Any]:
        """Return the matrix times given values, as algebra."""
        return self._following(block, "response", partial(self.apply, values))

    def _following(self, block: BlockData, label: str, compute: Callable[[], Floats]) -> list[Any]:
        """Return a number for each node, which follows an operator that can change."""
        if self.operator.constant:
            return compute().tolist()
        table = Table(self.operator.values, compute)
        return [computed(block, label, table, node) for node in range(self.nodes)]

    def _drift_coefficients(self, block: BlockData) -> list[Any]:
        operator, ramp = self.operator, self.grid.fractions
        rate: Any = operator.ramp()
        if not operator.constant:
            variable = operator.variable
            rate = (
                operator.ramp_algebra(block) if variable else computed(block, "ramp", operator.ramp)
            )
        pairs = zip((operator.dc_gain * ramp).tolist(), self._response(block, ramp), strict=True)
        return [rate + passed - image for passed, image in pairs]


class Shift(Circulant):
    """A delay by a whole number of steps, which is one coefficient a row."""

    def _product(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        steps = int(self.column().argmax())
        return [[members[node - steps] for node in range(self.nodes)] for members in trajectories]
