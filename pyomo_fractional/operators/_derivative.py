"""The derivative with a sliding memory, ``G(s) = s^order P(ceil(order) - order, s memory)``.

P is the regularised lower incomplete gamma function, which is 1 for infinite memory. The operator
is that of Elgindy, arXiv:2304.04454.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import BlockData
from pyomo.environ import Component, cos, sin

from ..numerics._arrays import Complexes, Floats
from ..numerics.floquet._variational import TransferFunction
from ..numerics.fourier._gegenbauer import GegenbauerRule
from ..numerics.fourier._matrices import grid_symbol, quadrature_error
from ..numerics.fourier._symbol import fractional_symbol, ramp_rate
from ..pyomo_support._computed import computed
from ..pyomo_support._messages import named
from ._memory_tail import MemoryTail
from ._operator import Operator
from ._quantity import INFINITE_MEMORY, Quantity


@functools.lru_cache(maxsize=16)
def shared_symbol(*arguments: Any) -> Complexes:
    """Return `grid_symbol`, read-only. A model's derivatives tend to ask for the same one."""
    symbol = grid_symbol(*arguments)
    symbol.flags.writeable = False
    return symbol


@dataclass(frozen=True, eq=False)
class Derivative(Operator):
    dc_gain = 0.0
    differentiates = True

    memory: Quantity = INFINITE_MEMORY
    quadrature: GegenbauerRule | None = None

    @property
    def arguments(self) -> tuple[Quantity, ...]:
        return self.length, self.order, self.memory

    @property
    def cheaper(self) -> str:
        if self.constant:
            return "formulation='compressed'"
        return "constants, which allow the compressed formulation"

    @property
    def mesh_limit(self) -> str:
        return "needs infinite memory" * self._forgets

    @property
    def lag(self) -> float:
        memory = self.value(self.memory)
        return memory if self._forgets and math.isfinite(memory) else 0.0

    def symbol(self, omega: Floats) -> Complexes:
        _, order, memory = self.values()
        return fractional_symbol(omega, order, memory, self.quadrature)

    def grid_symbol(self, nodes: int) -> Complexes:
        return shared_symbol(nodes, *self.values(), self.quadrature)

    def transfer_function(self) -> TransferFunction:
        period, order, memory = self.values()
        if order.is_integer() or math.isinf(memory):
            return TransferFunction(order)
        return TransferFunction(windows=((order, math.tau * memory / period),))

    def symbol_algebra(self, block: BlockData, top: int) -> list[tuple[Any, Any]]:
        order, period = self.algebra(self.order, block), self.algebra(self.length, block)
        real, imaginary = cos(math.pi / 2 * order), sin(math.pi / 2 * order)
        tails = [(0, 0)] * top
        if self._forgets:
            tails = MemoryTail(self, self.memory, top).algebra(block, order, period)
        sizes = ((math.tau * harmonic / period) ** order for harmonic in range(1, top + 1))
        return [
            (size * (real - tail[0]), size * (imaginary - tail[1]))
            for size, tail in zip(sizes, tails, strict=True)
        ]

    def ramp(self) -> float:
        period, order, memory = self.values()
        with named(self.owner):
            return ramp_rate(order, memory) / period

    def ramp_algebra(self, block: BlockData) -> Any:
        order, memory = self.order, self.memory
        self._ramp_factor()
        rate = computed(block, "ramp", self._ramp_factor) / self.algebra(self.length, block)
        if order.constant and order.value() >= 1:
            return rate
        span = (
            memory.algebra() if memory.variable else computed(block, "memory", self._finite_memory)
        )
        gap = 1 - self.algebra(order, block)
        if order.variable:
            rate = rate * functools.reduce(lambda total, c: total * gap + c, _inverse_gamma())
        return rate * span**gap

    def factored(self) -> Operator:
        if self._forgets:
            raise ValueError(
                f"{self.owner.name}: its {self.memory} is finite, or can be, and a mesh has only "
                "an infinite one. Use Fourier nodes ('fractional.fourier'), or leave memory= out."
            )
        return FactoredDerivative.of(self.owner, self.length, self.order, self.periodic)

    def cutoff(self, nodes: int) -> tuple[Complexes, float] | None:
        period, order, memory = self.values()
        if math.isinf(memory) or order.is_integer() or self.quadrature is not None:
            return None
        return shared_symbol(nodes, period, order, math.inf), memory / period

    def check_unknowns(self) -> None:
        if self.quadrature is not None:
            raise ValueError(
                f"quadrature is {self.quadrature!r}, but a finite rule cannot follow an order, "
                "period or memory that is a Var. Pass quadrature=None."
            )
        if self._forgets:
            MemoryTail(self, self.memory, 1).fit()  # The first harmonic is the hardest.

    def quadrature_problem(self, nodes: int) -> str | None:
        (period, order, memory), rule = self.values(), self.quadrature
        if (
            rule is None
            or (errors := quadrature_error(nodes, period, order, memory, rule)).max() <= 1e-6
        ):
            return None
        return (
            f"the {rule.points}-point rule misses harmonic {errors.argmax()} by a relative "
            f"{errors.max():.2e}, and harmonic 1 by {errors[1]:.2e}. Use more points, or "
            "quadrature=None for the converged matrix."
        )

    @property
    def _forgets(self) -> bool:
        """Whether a finite memory can have any effect."""
        whole = self.order.constant and self.order.value().is_integer()
        return not (whole or (self.memory.constant and math.isinf(self.memory.value())))

    def _ramp_factor(self) -> float:
        """Return what no Var changes of ``memory^(1 - order) / Gamma(2 - order)``."""
        order = self.order
        if order.free and math.isinf(self.memory.value()):
            if (order.source.lb or 0) < 1:
                raise ValueError(
                    f"{self.owner.name}: {order} can be below 1, where a drift has no derivative "
                    "with infinite memory. Pass a finite memory=, or bound it by 1."
                )
            return 0.0
        self.ramp()
        if (order.span()[1] if order.free else order.value()) > 1:
            return 0.0
        return 1.0 if order.variable else 1 / math.gamma(2 - order.value())

    def _finite_memory(self) -> float:
        memory = self.value(self.memory)
        return 1.0 if math.isinf(memory) else memory


@dataclass(frozen=True, eq=False)
class FactoredDerivative(Derivative):
    """The last factor of a derivative with infinite memory, whose order is at most 1.

    A higher order is `lowered` by 1, and applies to the first derivative. One that may lie on
    either side of 1 is `halved`, and applied twice.
    """

    lowered: int = 0
    halved: bool = False

    @classmethod
    def of(
        cls,
        owner: Component,
        length: Quantity,
        order: Quantity,
        periodic: bool,
        either_side: bool = False,
    ) -> FactoredDerivative:
        """Choose the side of 1 by the order's value, or by its bounds if it is free.

        A cycle may take both sides if its bounds say so. With `either_side`, that needs no bounds.
        """
        top = order.source.ub if order.free and order.source.has_ub() else order.value()
        least, most = order.source.bounds if order.variable else (None, None)
        if least is None or most is None:
            halved = either_side and not order.constant
        else:
            halved = (periodic or either_side) and least < 1 < most
        top = most if either_side and most is not None else top
        lowered = int(top > 1 and not halved)
        operator = cls(owner, length, order, periodic=periodic, lowered=lowered, halved=halved)
        # It may yet be fixed, or be moved by `fit`, which takes it across 1.
        starts_above = order.free and not periodic and (order.source.value or 0) > 1
        if not (starts_above and least is not None and 0 <= least <= (most or 3) <= 2):
            operator.checked_range()
        return operator

    @property
    def ordinary(self) -> bool:
        return self.order.constant and self.present_order() == 1

    def factored(self) -> Operator:
        return self

    def inner(self) -> Operator | None:
        if self.lowered:
            return self.of(self.owner, self.length, Quantity("order", 1.0), self.periodic)
        return self if self.halved else None

    def share(self, order: Any) -> Any:
        """Return what `inner` leaves of an order."""
        return order / 2 if self.halved else order - self.lowered

    def present_order(self) -> float:
        self.checked_range()
        return self.share(self.value(self.order))

    def symbol(self, omega: Floats) -> Complexes:
        return (1j * omega) ** self.share(self.value(self.order))

    def order_range(self) -> tuple[float, float]:
        return (0.0, 2.0) if self.halved else (self.lowered, self.lowered + 1.0)

    def ramp(self) -> float:
        if not (self.ordinary or self.lowered):
            raise ValueError(
                f"{self.owner.name}: its state drifts, which has no derivative below order 1 with "
                f"infinite memory, and it has {self.order}. Pass the number 1 or an order above "
                "it, or use Fourier nodes ('fractional.fourier') with a finite memory=."
            )
        return super().ramp()

    def checked_range(self) -> float:
        """Refuse an order whose share can leave (0, 1]. Return 2, to map that to [-1, 1]."""
        order, low = self.order, self.lowered
        with named(self.owner):
            least, most = order.source.bounds if order.free else (order.value(),) * 2
            given = f"has bounds {(least, most)}" if order.free else f"is {most:g}"
            title = f"{'order' if order.constant else order} {given}"
            if least is None or most is None or least < 0:
                where = "(0, 2)" if self.periodic or self.halved else "(0, 1) or within (1, 2)"
                raise ValueError(f"{title}. On a mesh, bound it within {where}.")
            if least < 1 < most and not (self.periodic or self.halved):
                raise ValueError(
                    f"{title}. Bound it within (0, 1) or within (1, 2): above 1 the model needs an "
                    "initial rate too, so fit the two sides apart. Or start it above 1, give that "
                    "rate, and use fit."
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


@functools.cache
def _inverse_gamma() -> list[float]:
    """Return a polynomial for ``1 / Gamma(1 + b)`` on [0, 1], to 1e-13, in Horner's order."""
    function = np.vectorize(lambda b: 1 / math.gamma(1 + b))
    series = np.polynomial.Chebyshev.interpolate(function, 13, domain=[0, 1])
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
