"""The delay, ``G(s) = exp(-s delay)``."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import BlockData
from pyomo.environ import cos, sin, value

from ..numerics._arrays import Complexes, Floats
from ..numerics.floquet._variational import TransferFunction
from ..numerics.radau._past import Past
from ._operator import Operator
from ._quantity import Quantity


class History(NamedTuple):
    """A trajectory before the start: a `level`, as algebra, or a `function` of the set's times.

    The function, if any, overrides the level, and the `recent` elements override both. `breaks` has
    the times of its known jumps and corners, each with its order, 0 or 1. `cuts` has the rising
    times at which an integral of the function must be cut, so as to miss no narrow feature.
    """

    level: Any = None
    function: Callable[[Floats], Floats] | None = None
    breaks: Mapping[float, float] = {}
    recent: Past | None = None
    cuts: Iterable[float] = ()

    def present_level(self) -> float:
        return 0.0 if self.level is None else value(self.level, exception=False) or 0.0


@dataclass(frozen=True, eq=False)
class Delay(Operator):
    dc_gain = 1.0
    differentiates = False
    cheaper = "a constant delay of whole steps"

    delay: Quantity

    @property
    def arguments(self) -> tuple[Quantity, ...]:
        return self.length, self.delay

    @property
    def mesh_limit(self) -> str:
        return "takes no delay or period that is free" * any(q.free for q in self.arguments)

    @property
    def lag(self) -> float:
        return self.value(self.delay)

    def factored(self) -> Operator:
        return super().factored() if self.periodic and self.mesh_limit else self

    def shift(self, span: float) -> float:
        """Return the present delay along a set of that span."""
        length, delay = self.values()
        return delay if length == span else delay * span / length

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
