"""What a finite memory takes from the derivative's symbol, as algebra in arguments that are Vars::

    symbol = omega^order (exp(i pi order / 2) - exp(-i omega memory) F)

F is a Chebyshev series in the order and in ``log(memory / period)``, whose coefficients follow the
present bounds and Params.
"""

import math
from typing import Any

import numpy as np
from pyomo.core.base import BlockData
from pyomo.environ import Expression, cos, log, quicksum, sin

from ..numerics._arrays import Floats
from ..numerics.fourier._tail_fit import Span, fit_tail, tail_terms
from ..pyomo_support._computed import Table, chebyshev_basis, computed
from ..pyomo_support._messages import named
from ._operator import Operator
from ._quantity import Quantity


class MemoryTail:
    """The fit of F. Its number of terms is set once; its coefficients follow the model."""

    def __init__(self, operator: Operator, memory: Quantity, top: int) -> None:
        self.operator, self.memory = operator, memory
        self.top = top
        self.terms = self._terms()

    def algebra(self, block: BlockData, order: Any, period: Any) -> list[tuple[Any, Any]]:
        """Return the real and imaginary part of ``exp(-i omega memory) F`` for each harmonic."""
        with named(self.operator.owner):
            self.fit()
        frame, table = Table(self._key, self._frame), Table(self._key, self._coefficients)
        memory = self.memory
        ratio = (
            memory.algebra() if memory.variable else computed(block, "frame", frame, 4)
        ) / period
        bases = []
        for axis, (name, argument) in enumerate([("order", order), ("ratio", log(ratio))]):
            centre, scale = (computed(block, "frame", frame, 2 * axis + i) for i in range(2))
            bases.append(
                chebyshev_basis(block, name, (argument - centre) * scale, self.terms[axis])
            )

        def series(harmonic: int, part: int) -> Any:
            return quicksum(
                outer
                * quicksum(
                    computed(block, "fit", table, part, i, j, harmonic) * inner
                    for j, inner in enumerate(bases[1])
                )
                for i, outer in enumerate(bases[0])
            )

        block.fit = Expression(range(self.top), range(2))
        tails = []
        for harmonic in range(self.top):
            for part in range(2):
                block.fit[harmonic, part] = series(harmonic, part)
            real, imaginary = block.fit[harmonic, 0], block.fit[harmonic, 1]
            phase = 2 * math.pi * (harmonic + 1) * ratio
            turn_re, turn_im = cos(phase), sin(phase)
            tails.append(
                (turn_re * real + turn_im * imaginary, turn_re * imaginary - turn_im * real)
            )
        return tails

    def fit(self) -> Any:
        """Return the checked coefficients for the present bounds and Params."""
        orders, ratios = self._spans()
        if math.isinf(ratios[0]):
            return np.zeros((*self.terms, self.top), dtype=complex)
        if orders[0] < orders[1] and 1 <= math.ceil(orders[0]) < orders[1]:
            raise ValueError(
                f"{self.operator.order} has bounds {orders}, which straddle the whole order "
                f"{math.ceil(orders[0])}. Under a finite memory the derivative jumps just above "
                "a whole order. Bound the order on one side of it, or use infinite memory."
            )
        coefficients, error = fit_tail(orders, ratios, self.top, self.terms)
        if not error <= 1e-10:
            free = [f"{q} in {q.span()}" for q in self.operator.arguments if q.free]
            raise ValueError(
                f"the symbol cannot be fitted to 1e-10 (the error is {error:.1e}) for "
                f"{' and '.join(free) or 'so short a memory'}. The bounds are too wide, or have "
                "moved too far since the derivative was declared. Narrow them, or declare the "
                "derivative again."
            )
        return coefficients

    def _spans(self) -> tuple[Span, Span]:
        """Return the ranges of the order and of memory / period."""
        memory = self.memory.span()
        if math.isinf(memory[0]):
            return (1.0, 1.0), memory
        return self.operator.order.span(), _ratios(memory, self.operator.length.span())

    def _terms(self) -> tuple[int, int]:
        """Count the terms that the bounds need, with room for Params and fixed Vars to change."""
        order, memory, period = self.operator.order, self.memory, self.operator.length
        orders = _widest(order, (0.0, 1.0))
        if order.variable and math.ceil(orders[0]) < orders[1]:
            orders = (0.0, 1.0)
        elif not order.variable and not order.constant:
            orders = (0.5, 0.5)
        low, high = _ratios(_widest(memory), _widest(period))
        if not (memory.constant or memory.free) or not (period.constant or period.free):
            # F varies most where the first harmonic's phase is small.
            width = _widest(period)[1] / _widest(period)[0] if math.isinf(low) else high / low
            low = min(low, 0.01)
            high = low * width
        return tail_terms(orders, (low, high))

    def _key(self) -> Any:
        with named(self.operator.owner):
            return self._spans()

    def _coefficients(self) -> Floats:
        with named(self.operator.owner):
            coefficients = self.fit()
        return np.stack([coefficients.real, coefficients.imag])

    def _frame(self) -> Floats:
        """Return each axis's centre and scale, then a finite stand-in for the memory."""
        orders, ratios = self._spans()
        if math.isinf(ratios[0]):
            return np.array([0.0, 0.0, 0.0, 0.0, 1.0])
        frame = []
        for low, high in (orders, np.log(ratios)):
            frame += [(low + high) / 2, 2 / (high - low) if high > low else 0.0]
        return np.array([*frame, self.memory.span()[0]])


def _ratios(memory: Span, period: Span) -> Span:
    return memory[0] / period[1], memory[1] / period[0]


def _widest(quantity: Quantity, default: Span | None = None) -> Span:
    """Return a Var's bounds even while it is fixed, or a generous guess where it has none."""
    if not quantity.variable:
        return quantity.span()
    low, high = quantity.source.bounds
    if low is not None and high is not None and 0 < low < high:
        return low * quantity.factor, high * quantity.factor
    return default or (quantity.value() / 2, quantity.value() * 2)
