"""The formulation for an order, a period, a memory or a delay that is a Var.

Two constant linear maps lead to the harmonic amplitudes and back. Between them, each harmonic is
multiplied by its symbol, written as algebra in the unknowns::

    symbol = omega^order (exp(i pi order / 2) - exp(-i omega memory) F)

F is zero for infinite memory. Otherwise it is a Chebyshev series in the order and in
``log(memory / period)``, whose coefficients follow the present bounds and Params.
"""

import math
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import NumericValue
from pyomo.environ import Expression, cos, log, quicksum, sin

from ...numerics._arrays import Complexes, Flags, Floats
from ...numerics.fourier._series import multiplicity
from ...numerics.fourier._tail_fit import Span, fit_tail, tail_terms
from ...operators._operator import Operator
from ...operators._quantity import Quantity
from ...pyomo_support._computed import Table, computed
from ...pyomo_support._messages import named
from ...pyomo_support._walker import linear
from .._formulation import Formulation, chebyshev_basis


class Harmonic(Formulation):
    """Four auxiliaries a harmonic: its real and imaginary part, before and after the symbol."""

    def build(
        self, block: BlockData, trajectories: list[list[VarData]], units: Any
    ) -> list[list[NumericValue]]:
        nodes, top = self.nodes, self.nodes // 2
        turns = np.outer(np.arange(1, top + 1), np.arange(nodes)) % nodes
        waves = np.exp(-2j * math.pi * turns / nodes)
        synthesis = np.r_[waves.real, waves.imag]
        analysis = (np.tile(multiplicity(nodes)[1:], 2)[:, None] / nodes * synthesis).tolist()
        mean = [1 / nodes] * nodes if self.operator.is_delay else []  # A delay passes that on.
        rows = [row + mean for row in synthesis.T.tolist()]
        symbols = _symbols(block, self.operator, top)
        self._declare(block, len(trajectories), 4 * top, units)
        derivatives = []
        for place, trajectory in enumerate(trajectories):
            own = self.auxiliaries[place]
            pairs = list(zip(symbols, own[:top], own[top : 2 * top], strict=True))
            definitions = [linear(row, trajectory) for row in analysis]
            definitions += [real * a - imaginary * b for (real, imaginary), a, b in pairs]
            definitions += [imaginary * a + real * b for (real, imaginary), a, b in pairs]
            self._define(block, place, definitions)
            used = own[2 * top :] + (trajectory if mean else [])
            derivatives.append([linear(row, used) for row in rows])
        return derivatives

    def response(self, block: BlockData, values: Floats) -> list[Any]:
        amplitudes = self._amplitudes(values)
        turns = np.outer(np.arange(self.nodes), np.arange(1, amplitudes.size + 1)) / self.nodes
        return [
            float(values.mean()) * self.operator.is_delay
            + quicksum(
                z.real * block.symbol[k, "real"] - z.imag * block.symbol[k, "imaginary"]
                for k, z in enumerate(row, start=1)
            )
            for row in (amplitudes * np.exp(2j * math.pi * turns)).tolist()
        ]

    def auxiliary_values(self, values: Floats) -> Floats:
        before = self._amplitudes(values)
        after = before * self.operator.symbol(self.nodes)[1:]
        return np.r_[before.real, before.imag, after.real, after.imag]

    def rate_like(self) -> Flags:
        return np.repeat([False, True], 2 * (self.nodes // 2))

    def _amplitudes(self, values: Floats) -> Complexes:
        return (np.fft.rfft(values) * multiplicity(self.nodes) / self.nodes)[1:]


def check_unknowns(operator: Operator) -> None:
    """Refuse unknowns whose symbol cannot be fitted. The first harmonic is the hardest."""
    if operator.quadrature is not None:
        raise ValueError(
            f"quadrature is {operator.quadrature!r}, but a finite rule cannot follow an order, "
            "period or memory that is a Var. Pass quadrature=None."
        )
    if operator.forgets:
        _Tail(operator, 1).fit()


def _symbols(block: BlockData, operator: Operator, top: int) -> list[tuple[Any, Any]]:
    """Return the real and imaginary part of the symbol of harmonics 1 to `top`."""
    order, period = (operator.algebra(q, block) for q in (operator.order, operator.period))
    parts = [(cos(math.pi / 2 * order), sin(math.pi / 2 * order))] * top
    if operator.is_delay:
        turn = -2 * math.pi * operator.algebra(operator.memory, block) / period
        parts = [(cos(k * turn), sin(k * turn)) for k in range(1, top + 1)]
    elif operator.forgets:
        tails = _Tail(operator, top).algebra(block, order, period)
        parts = [
            (re - t_re, im - t_im) for (re, im), (t_re, t_im) in zip(parts, tails, strict=True)
        ]
    block.symbol = Expression(range(1, top + 1), ["real", "imaginary"])
    symbols = []
    for harmonic, (real, imaginary) in enumerate(parts, start=1):
        size = (2 * math.pi * harmonic / period) ** order
        block.symbol[harmonic, "real"] = size * real
        block.symbol[harmonic, "imaginary"] = size * imaginary
        symbols.append((block.symbol[harmonic, "real"], block.symbol[harmonic, "imaginary"]))
    return symbols


class _Tail:
    """The fit of F. Its number of terms is set once; its coefficients follow the model."""

    def __init__(self, operator: Operator, top: int) -> None:
        self.operator = operator
        self.top = top
        self.terms = self._terms()

    def algebra(self, block: BlockData, order: Any, period: Any) -> list[tuple[Any, Any]]:
        """Return the real and imaginary part of ``exp(-i omega memory) F`` for each harmonic."""
        with named(self.operator.owner):
            self.fit()
        frame, table = Table(self._key, self._frame), Table(self._key, self._coefficients)
        memory = self.operator.memory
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
            free = [f"{q} in {q.span()}" for q in self.operator.quantities if q.free]
            raise ValueError(
                f"the symbol cannot be fitted to 1e-10 (the error is {error:.1e}) for "
                f"{' and '.join(free) or 'so short a memory'}. The bounds are too wide, or have "
                "moved too far since the derivative was declared. Narrow them, or declare the "
                "derivative again."
            )
        return coefficients

    def _spans(self) -> tuple[Span, Span]:
        """Return the ranges of the order and of memory / period."""
        memory = self.operator.memory.span()
        if math.isinf(memory[0]):
            return (1.0, 1.0), memory
        return self.operator.order.span(), _ratios(memory, self.operator.period.span())

    def _terms(self) -> tuple[int, int]:
        """Count the terms that the bounds need, with room for Params and fixed Vars to change."""
        order, memory, period = self.operator.quantities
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
        return np.array([*frame, self.operator.memory.span()[0]])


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
