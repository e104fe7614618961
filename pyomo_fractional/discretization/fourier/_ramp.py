"""What a state's drift adds to its derivative.

On Fourier nodes the matrix applies to the state less its ramp, which has a constant derivative of
its own. On a mesh the first derivative takes the ramp as it is.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import BlockData

from ...numerics._arrays import Floats
from ...numerics.fourier._symbol import ramp_rate
from ...operators._operator import Galerkin, Operator
from ...pyomo_support._computed import computed
from ...pyomo_support._messages import named
from .._formulation import Formulation


def drift_coefficients(form: Formulation, block: BlockData) -> list[Any]:
    """Return the drift's coefficient at each node, beside the map of the state's own values."""
    rate, ramp = _rate(form.operator, block), form.grid.fractions
    kept = (ramp * form.operator.is_delay).tolist()
    return [rate + own - image for own, image in zip(kept, form.response(block, ramp), strict=True)]


def ramp_image(operator: Operator, fractions: Floats) -> Floats:
    """Return what the operator now makes of a ramp that gains 1 in a period."""
    return ramp_derivative(operator) + fractions * operator.is_delay


def check_drift(operator: Operator) -> None:
    """Refuse an operator that has no derivative for a state that drifts."""
    if isinstance(operator, Galerkin) and not (operator.ordinary or operator.lowered):
        raise ValueError(
            f"{operator.owner.name}: its state drifts, which has no derivative below order 1 with "
            f"infinite memory, and it has {operator.order}. Pass the number 1 or an order above "
            "it, or use Fourier nodes ('fractional.fourier') with a finite memory=."
        )
    ramp_derivative(operator)


def ramp_derivative(operator: Operator) -> float:
    """Return the present derivative of that ramp, or what a delay takes from it."""
    period, order, memory = operator.values()
    if operator.is_delay:
        return -memory / period
    with named(operator.owner):
        return ramp_rate(order, memory) / period


def _rate(operator: Operator, block: BlockData) -> Any:
    present = ramp_derivative(operator)
    if operator.constant:
        return present
    if not operator.variable:
        return computed(block, "ramp", functools.partial(ramp_derivative, operator))
    if operator.is_delay:
        return -operator.algebra(operator.memory, block) / operator.algebra(operator.period, block)
    pieces = _Pieces(operator)
    pieces.factor()
    order, period, memory = operator.order, operator.period, operator.memory
    rate = computed(block, "ramp", pieces.factor) / operator.algebra(period, block)
    if order.constant and order.value() >= 1:
        return rate
    length = memory.algebra() if memory.variable else computed(block, "memory", pieces.memory)
    gap = 1 - operator.algebra(order, block)
    if order.variable:
        rate = rate * functools.reduce(lambda total, c: total * gap + c, _inverse_gamma())
    return rate * length**gap


@dataclass(eq=False)
class _Pieces:
    """What no Var changes of ``memory^(1 - order) / Gamma(2 - order)``."""

    operator: Operator

    def factor(self) -> float:
        order = self.operator.order
        if order.free and math.isinf(self.operator.memory.value()):
            if (order.source.lb or 0) < 1:
                raise ValueError(
                    f"{self.operator.owner.name}: {order} can be below 1, where a drift has no "
                    "derivative with infinite memory. Pass a finite memory=, or bound it by 1."
                )
            return 0.0
        ramp_derivative(self.operator)
        if (order.span()[1] if order.free else order.value()) > 1:
            return 0.0
        return 1.0 if order.variable else 1 / math.gamma(2 - order.value())

    def memory(self) -> float:
        memory = self.operator.value(self.operator.memory)
        return 1.0 if math.isinf(memory) else memory


@functools.cache
def _inverse_gamma() -> list[float]:
    """Return a polynomial for ``1 / Gamma(1 + b)`` on [0, 1], to 1e-13, the highest power first."""
    function = np.vectorize(lambda b: 1 / math.gamma(1 + b))
    series = np.polynomial.Chebyshev.interpolate(function, 13, domain=[0, 1])
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
