"""The numbers that a past adds to an operator's equalities."""

import math
from typing import Any

import numpy as np
from pyomo.core.base import BlockData
from pyomo.environ import Param, RangeSet

from ..numerics._arrays import Floats


class Terms:
    """An array of mutable Params, so that another past needs no other equalities.

    A checksum follows them. It shows when saved values, perhaps for another mesh or order, have
    been loaded over them.
    """

    def __init__(self, block: BlockData, *shape: int) -> None:
        if block.component("past_terms") is None:
            block.past_terms = Param(RangeSet(0, math.prod(shape)), mutable=True, initialize=0.0)
        self._members, self._shape = list(block.past_terms.values()), shape
        self._checksum = self._members[-1].value

    def params(self) -> list[Any]:
        """Return them as nested lists."""
        return np.fromiter(self._members[:-1], object).reshape(self._shape).tolist()

    def read(self) -> Floats:
        return np.array([member.value for member in self._members[:-1]], float).reshape(self._shape)

    def write(self, numbers: Floats) -> None:
        flat = numbers.ravel()
        self._checksum = float(flat @ np.sin(np.arange(flat.size) + 1.0))
        for member, number in zip(self._members, [*flat.tolist(), self._checksum], strict=True):
            if member.value != number:
                member.set_value(number)

    def were_loaded(self) -> bool:
        """Whether something else has written them since the last call."""
        before, self._checksum = self._checksum, self._members[-1].value
        return before != self._checksum
