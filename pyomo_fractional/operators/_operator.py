"""The derivative as a map on nodal values, apart from any variable."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from pyomo.core.base import BlockData
from pyomo.core.expr import NumericValue
from pyomo.environ import Component

from ..numerics._arrays import Complexes, Floats
from ..numerics.floquet._variational import Symbol
from ..numerics.fourier._gegenbauer import GegenbauerRule
from ..numerics.fourier._matrices import grid_symbol, quadrature_error
from ..numerics.fourier._series import frequencies
from ..numerics.fourier._symbol import fractional_symbol
from ..pyomo_support._computed import computed
from ..pyomo_support._messages import named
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

    on_mesh: ClassVar[bool] = False
    is_delay: ClassVar[bool] = False
    owner: Component
    order: Quantity
    memory: Quantity
    period: Quantity
    quadrature: GegenbauerRule | None = None
    periodic: bool = True

    @property
    def quantities(self) -> tuple[Quantity, Quantity, Quantity]:
        return self.order, self.memory, self.period

    @property
    def constant(self) -> bool:
        return all(quantity.constant for quantity in self.quantities)

    @property
    def variable(self) -> bool:
        return any(quantity.variable for quantity in self.quantities)

    @property
    def forgets(self) -> bool:
        """Whether a finite memory can have any effect."""
        whole = self.order.constant and self.order.value().is_integer()
        return not (whole or (self.memory.constant and math.isinf(self.memory.value())))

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

    def variational_symbol(self) -> Symbol:
        """Return the present symbol for complex rates, in the time that makes the period 2 pi."""
        period, order, memory = self.values()
        if order.is_integer() or math.isinf(memory):
            return Symbol(order)
        return Symbol(windows=((order, math.tau * memory / period),))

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


@dataclass(frozen=True, eq=False)
class Delay(Operator):
    """The state at an earlier time. Its order is 0, and its `memory` is the delay.

    Unlike a derivative, it passes on the state's level and its drift.
    """

    is_delay: ClassVar[bool] = True
    NO_MESH: ClassVar[str] = (
        "a delay needs a periodic model on Fourier nodes, not a mesh. Apply 'fractional.fourier'."
    )

    def symbol(self, nodes: int) -> Complexes:
        return self.symbol_at(frequencies(nodes, self.value(self.period)))

    def symbol_at(self, omega: Floats) -> Complexes:
        return np.exp(-1j * omega * self.value(self.memory))

    def variational_symbol(self) -> Symbol:
        period, _, delay = self.values()
        return Symbol(delay=math.tau * delay / period)


@dataclass(frozen=True, eq=False)
class Galerkin(Operator):
    """A derivative on a mesh, over a period or from the start of a horizon of that length.

    A mesh has orders up to 1. A higher one is `lowered` by 1, and applies to the first derivative.
    A periodic one that may lie on either side of 1 is `halved`, and applied twice.
    """

    on_mesh: ClassVar[bool] = True
    lowered: int = 0
    halved: bool = False

    @classmethod
    def of(cls, owner: Component, order: Quantity, length: Quantity, periodic: bool) -> Galerkin:
        """Choose the side of 1 by the order's value, or by its bounds if it is free."""
        top = order.source.ub if order.free and order.source.has_ub() else order.value()
        operator = cls(owner, order, Quantity("memory", math.inf), length, None, periodic)
        least, most = order.source.bounds if order.variable and periodic else (None, None)
        if least is not None and most is not None and least < 1 < most:
            operator = replace(operator, halved=True)
        else:
            operator = replace(operator, lowered=int(top > 1))
        operator.checked_range()
        return operator

    @classmethod
    def like(cls, operator: Operator) -> Galerkin:
        """Return a periodic operator's form on a mesh, or refuse one that has none."""
        if operator.is_delay:
            raise ValueError(f"{operator.owner.name}: {Delay.NO_MESH}")
        if operator.forgets:
            raise ValueError(
                f"{operator.owner.name}: its {operator.memory} is finite, or can be, and a mesh "
                "has only an infinite one. Use Fourier nodes ('fractional.fourier'), or leave "
                "memory= out."
            )
        return cls.of(operator.owner, operator.order, operator.period, True)

    @property
    def ordinary(self) -> bool:
        return self.order.constant and self.remainder() == 1

    def inner(self) -> Galerkin | None:
        """Return the derivative to whose result this one applies, if there is one."""
        if self.lowered:
            return Galerkin.of(self.owner, Quantity("order", 1.0), self.period, self.periodic)
        return self if self.halved else None

    def share(self, order: Any) -> Any:
        """Return what `inner` leaves of an order."""
        return order / 2 if self.halved else order - self.lowered

    def remainder(self) -> float:
        """Return the share of the present order."""
        self.checked_range()
        return self.share(self.value(self.order))

    def symbol_at(self, omega: Floats) -> Complexes:
        return (1j * omega) ** self.remainder()

    def checked_range(self) -> float:
        """Refuse an order whose share can leave (0, 1]. Return 2, to map that to [-1, 1]."""
        order, low = self.order, self.lowered
        with named(self.owner):
            least, most = order.source.bounds if order.free else (order.value(),) * 2
            given = f"has bounds {(least, most)}" if order.free else f"is {most:g}"
            title = f"{'order' if order.constant else order} {given}"
            if least is None or most is None or least < 0:
                where = "(0, 2)" if self.periodic else "(0, 1) or within (1, 2)"
                raise ValueError(f"{title}. On a mesh, bound it within {where}.")
            if least < 1 < most and not self.periodic:
                raise ValueError(
                    f"{title}. Bound it within (0, 1) or within (1, 2): above 1 the model needs an "
                    "initial rate too, so fit the two sides apart."
                )
            if most > 2:
                raise ValueError(
                    f"{title}, past the limit of 2 on a mesh. Apply the rest of the order to the "
                    f"state's second derivative{', or use Fourier nodes' * self.periodic}."
                )
            if not (self.halved or (low <= least and low < most <= low + 1)):
                reason = (
                    "For both sides, use a Var whose bounds enclose 1, and"
                    if self.periodic
                    else "Only above 1 is there an initial rate, so"
                )
                raise ValueError(
                    f"{title}, but was {'above' if low else 'at most'} 1 when the derivative was "
                    f"{'built' if self.periodic else 'declared'}. {reason} build the model again."
                )
        return 2.0


@dataclass
class _Reader:
    operator: Operator
    quantity: Quantity

    def __call__(self) -> float:
        return self.operator.value(self.quantity)
