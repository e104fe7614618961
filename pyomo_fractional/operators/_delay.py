"""The delay, ``G(s) = exp(-s delay)``."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import BlockData
from pyomo.environ import cos, sin

from ..numerics._arrays import Complexes, Floats
from ..numerics.floquet._variational import TransferFunction
from ._operator import Operator
from ._quantity import Quantity


@dataclass(frozen=True, eq=False)
class Delay(Operator):
    dc_gain = 1.0
    differentiates = False
    cheaper = "a constant delay of whole steps"
    mesh_limit = "takes no delay"

    delay: Quantity

    @property
    def arguments(self) -> tuple[Quantity, ...]:
        return self.length, self.delay

    def symbol(self, omega: Floats) -> Complexes:
        return np.exp(-1j * omega * self.value(self.delay))

    def transfer_function(self) -> TransferFunction:
        return TransferFunction(delay=-math.tau * self.ramp())

    def symbol_algebra(self, block: BlockData, top: int) -> list[tuple[Any, Any]]:
        turn = math.tau * self.ramp_algebra(block)
        return [(cos(k * turn), sin(k * turn)) for k in range(1, top + 1)]

    def ramp(self) -> float:
        return -self.value(self.delay) / self.value(self.length)

    def ramp_algebra(self, block: BlockData) -> Any:
        return -self.algebra(self.delay, block) / self.algebra(self.length, block)
