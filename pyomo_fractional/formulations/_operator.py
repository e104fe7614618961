"""The derivative as a map on nodal values, apart from any variable."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import Component

from ..spectral import GegenbauerRule, fractional_symbol, quadrature_error
from ..spectral._checks import Complexes, Floats
from ..spectral._matrices import grid_symbol
from ._computed import computed
from ._messages import named
from ._quantity import Quantity


@functools.lru_cache(maxsize=16)
def shared_symbol(*arguments: Any) -> Complexes:
    """Return `grid_symbol`, read-only. A model's derivatives tend to ask for the same one."""
    symbol = grid_symbol(*arguments)
    symbol.flags.writeable = False
    return symbol


@dataclass(frozen=True, eq=False)
class Operator:
    """The arguments that define a derivative. `owner` is the component named in errors."""

    owner: Component
    order: Quantity
    memory: Quantity
    period: Quantity
    quadrature: GegenbauerRule | None = None

    @property
    def quantities(self) -> tuple[Quantity, Quantity, Quantity]:
        return self.order, self.memory, self.period

    @property
    def constant(self) -> bool:
        return all(quantity.constant for quantity in self.quantities)

    @property
    def variable(self) -> bool:
        return any(quantity.variable for quantity in self.quantities)

    def value(self, quantity: Quantity) -> float:
        with named(self.owner):
            return quantity.value()

    def values(self) -> tuple[float, float, float]:
        """Return the present period, order and memory."""
        with named(self.owner):
            return self.period.value(), self.order.value(), self.memory.value()

    def algebra(self, quantity: Quantity, block: BlockData) -> NumericValue:
        """Return a quantity for use in an expression in `block`, checked each time it is read."""
        if quantity.constant:
            return quantity.value()
        if quantity.variable:
            return quantity.algebra()
        return computed(block, quantity.name, _Reader(self, quantity))

    def symbol(self, nodes: int) -> Complexes:
        """Return the present symbol of each harmonic of a grid."""
        return shared_symbol(nodes, *self.values(), self.quadrature)

    def symbol_at(self, omega: Floats) -> Complexes:
        return fractional_symbol(omega, *self.values()[1:], self.quadrature)

    def column(self, nodes: int) -> Floats:
        """Return the first column of the present circulant matrix."""
        return np.fft.irfft(self.symbol(nodes), nodes)

    def quadrature_problem(self, nodes: int) -> str | None:
        """Describe a rule that misses a harmonic by more than 1e-6."""
        if self.quadrature is None:
            return None
        errors = quadrature_error(nodes, *self.values(), self.quadrature)
        if errors.max() <= 1e-6:
            return None
        return (
            f"the {self.quadrature.points}-point rule misses harmonic {errors.argmax()} by a "
            f"relative {errors.max():.2e}, and harmonic 1 by {errors[1]:.2e}. Use more points, or "
            "quadrature=None for the converged matrix."
        )


@dataclass
class _Reader:
    operator: Operator
    quantity: Quantity

    def __call__(self) -> float:
        return self.operator.value(self.quantity)
