"""The formulation for many nodes."""

from typing import Any

from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import NumericValue

from ...numerics._arrays import Flags, Floats
from ...numerics._grid import Grid
from ...numerics.fourier._compression import Program, compress
from ...numerics.fourier._matrices import apply_symbol
from ...operators._operator import Operator
from ...pyomo_support._hierarchy import GeneratedBlock
from ...pyomo_support._walker import linear
from .._formulation import Formulation
from ._circulant import Circulant


class Compressed(Circulant):
    """The same map through nested low-rank bases, in a few hundred coefficients a node."""

    compressed = True

    def __init__(
        self, operator: Operator, grid: Grid, programs: list[Program] | None = None
    ) -> None:
        super().__init__(operator, grid)
        self.program, *rest = programs or compress(
            operator.grid_symbol(grid.size), grid.size, operator.cutoff(grid.size)
        )
        self.cutoff = Cutoff(Compressed(operator, grid, rest)) if rest else None

    def _product(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        size = self.program.auxiliaries
        if size:
            self._declare(block, len(trajectories), size, units)
        images = []
        for place, trajectory in enumerate(trajectories):
            pick = (trajectory + self.auxiliaries[place] if size else trajectory).__getitem__
            rows = [
                linear(coefficients, list(map(pick, columns)))
                for coefficients, columns in self.program.rows()
            ]
            self._define(block, place, rows[:size])
            images.append(rows[size:])
        if self.cutoff is None:
            return images
        corrections = self.cutoff._product(block, trajectories, units)
        return [
            [row + correction for row, correction in zip(*pair, strict=True)]
            for pair in zip(images, corrections, strict=True)
        ]

    def auxiliary_values(self, values: Floats) -> Floats:
        return self.program.run(values)[: self.program.auxiliaries]

    def parts(self) -> list[Formulation]:
        return super().parts() + ([] if self.cutoff is None else self.cutoff.parts())


class Cutoff(Circulant):
    """What a finite memory changes: separate variables, defined in a separate Block.

    It joins each time to one a memory length earlier, which is what makes a factorisation
    costly. Kept apart, it can be switched off and iterated on.
    """

    def __init__(self, inner: Compressed) -> None:
        super().__init__(inner.operator, inner.grid)
        self.inner = inner
        self.symbol = inner.program.symbol
        self.block: BlockData = None

    def _product(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        self.block = block.cutoff = GeneratedBlock()
        self.block.steps = GeneratedBlock()
        self._declare(self.block, len(trajectories), self.nodes, units)
        for place, rows in enumerate(self.inner._product(self.block.steps, trajectories, units)):
            self._define(self.block, place, rows)
        return self.auxiliaries

    def auxiliary_values(self, values: Floats) -> Floats:
        return apply_symbol(self.symbol, values)

    def rate_like(self) -> Flags:
        return ~super().rate_like()

    def parts(self) -> list[Formulation]:
        return super().parts() + self.inner.parts()
