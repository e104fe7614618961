"""The formulation for an operator that has a Var among its arguments.

Two constant linear maps lead to the harmonic amplitudes and back. Between them, each harmonic is
multiplied by its symbol, written as algebra in the unknowns.
"""

import math
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import NumericValue
from pyomo.environ import Expression, quicksum

from ...numerics._arrays import Complexes, Flags, Floats
from ...numerics.fourier._series import multiplicity
from ...pyomo_support._walker import linear
from ._circulant import Circulant


class Harmonic(Circulant):
    """Four auxiliaries a harmonic: its real and imaginary part, before and after the symbol."""

    def _product(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        nodes, top = self.nodes, self.nodes // 2
        turns = np.outer(np.arange(1, top + 1), np.arange(nodes)) % nodes
        waves = np.exp(-2j * math.pi * turns / nodes)
        synthesis = np.r_[waves.real, waves.imag]
        analysis = (np.tile(multiplicity(nodes)[1:], 2)[:, None] / nodes * synthesis).tolist()
        mean = [self.operator.dc_gain / nodes] * nodes if self.operator.dc_gain else []
        rows = [row + mean for row in synthesis.T.tolist()]
        parts = self.operator.symbol_algebra(block, top)
        block.symbol = Expression(range(1, top + 1), ["real", "imaginary"])
        for harmonic, part in enumerate(parts, start=1):
            block.symbol[harmonic, "real"], block.symbol[harmonic, "imaginary"] = part
        symbols = [
            (block.symbol[k, "real"], block.symbol[k, "imaginary"]) for k in range(1, top + 1)
        ]
        self._declare(block, len(trajectories), 4 * top, units)
        images = []
        for place, trajectory in enumerate(trajectories):
            auxiliaries = self.auxiliaries[place]
            pairs = list(zip(symbols, auxiliaries[:top], auxiliaries[top : 2 * top], strict=True))
            definitions = [linear(row, trajectory) for row in analysis]
            definitions += [real * a - imaginary * b for (real, imaginary), a, b in pairs]
            definitions += [imaginary * a + real * b for (real, imaginary), a, b in pairs]
            self._define(block, place, definitions)
            used = auxiliaries[2 * top :] + (trajectory if mean else [])
            images.append([linear(row, used) for row in rows])
        return images

    def _response(self, block: BlockData, values: Floats) -> list[Any]:
        amplitudes = self._amplitudes(values)
        turns = np.outer(np.arange(self.nodes), np.arange(1, amplitudes.size + 1)) / self.nodes
        return [
            float(values.mean()) * self.operator.dc_gain
            + quicksum(
                z.real * block.symbol[k, "real"] - z.imag * block.symbol[k, "imaginary"]
                for k, z in enumerate(row, start=1)
            )
            for row in (amplitudes * np.exp(2j * math.pi * turns)).tolist()
        ]

    def auxiliary_values(self, values: Floats) -> Floats:
        before = self._amplitudes(values)
        after = before * self.operator.grid_symbol(self.nodes)[1:]
        return np.r_[before.real, before.imag, after.real, after.imag]

    def rate_like(self) -> Flags:
        return np.repeat([False, True], 2 * (self.nodes // 2))

    def _amplitudes(self, values: Floats) -> Complexes:
        return (np.fft.rfft(values) * multiplicity(self.nodes) / self.nodes)[1:]
