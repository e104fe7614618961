"""What the derivative with a sliding memory L does to one frequency.

    symbol = (i omega)^a P(ceil(a) - a, i omega L)

P is the regularised lower incomplete gamma function. It follows from applying the operator of
Elgindy, arXiv:2304.04454, to ``exp(i omega t)``.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import positive, real_array
from .._arrays import Complexes, Floats
from ._gegenbauer import GegenbauerRule

# Below this phase the power series has no harmful cancellation; above it, Gauss-Laguerre converges.
_SERIES_LIMIT = 4.0


def fractional_symbol(
    omega: ArrayLike,
    order: float,
    memory: float = math.inf,
    quadrature: GegenbauerRule | None = None,
) -> Complexes:
    """Return what the derivative multiplies ``exp(i omega t)`` by.

    With ``b = ceil(order) - order``, the symbol is ``(i omega)^order P(b, i omega memory)``,
    where P is the regularised lower incomplete gamma function. P is 1 for a whole order and
    for infinite memory.

    Parameters
    ----------
    omega
        Angular frequencies of either sign. The result has the same shape.
    order
        Any number above 0.
    memory
        The length of the sliding memory, or ``math.inf``.
    quadrature
        ``None`` for the converged integral, or the paper's finite rule, which needs a finite
        memory.
    """
    frequencies = real_array("omega", omega)
    order = positive("order", order)
    memory = positive("memory", memory, infinite=True)
    require_valid_rule(quadrature, order, memory)
    size = np.abs(frequencies).ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        if order.is_integer() or math.isinf(memory):
            symbol = _power(size, order)
        elif quadrature is None:
            symbol = transfer(1j * size, order, memory)
        else:
            symbol = _by_rule(size, order, memory, quadrature)
    if not np.isfinite(symbol).all():
        raise ValueError(
            f"order {order:g} at frequency {size.max():g} overflows a float. "
            "Lower the order, or measure time in a smaller unit."
        )
    symbol = np.where(frequencies.ravel() < 0, symbol.conj(), symbol)
    return symbol.reshape(frequencies.shape)[()]


def require_valid_rule(quadrature: Any, order: float, memory: float) -> None:
    """Refuse a rule that is not one, or that has no finite interval to cover."""
    if quadrature is None:
        return
    if not isinstance(quadrature, GegenbauerRule):
        raise TypeError(f"quadrature is {quadrature!r}. Pass None or GegenbauerRule(points).")
    if math.isinf(memory) and not order.is_integer():
        raise ValueError(
            f"quadrature is {quadrature!r}, which cannot cover an infinite memory. "
            "Pass a finite memory, or quadrature=None."
        )


def memory_scale(order: float, memory: float) -> float:
    """Return ``L^b / Gamma(b + 1)``, the factor between the FGPSFIM and the derivative."""
    gap = math.ceil(order) - order
    return memory**gap / math.gamma(gap + 1)


def envelope(gap: float, phase: Floats) -> Complexes:
    """Return the slowly varying factor E of the memory's tail, for ``0 <= gap <= 1``.

    With ``z = i phase``, it is defined by ``1 - P(gap, z) = exp(-z) z^(gap - 1) E``. It tends
    to ``1 / Gamma(gap)`` for large phases, and does not oscillate.
    """
    result = np.empty(phase.shape, dtype=complex)
    near = phase < _SERIES_LIMIT
    z = 1j * phase[near]
    result[near] = np.exp(z) * z ** (1 - gap) - z * _series(gap, z)
    result[~near] = _far(gap, 1j * phase[~near])
    return result


def transfer(rates: Complexes, order: float, memory: float) -> Complexes:
    """Return what a fractional derivative with a finite memory multiplies ``exp(rate t)`` by.

    It has no branch cut. It is accurate while ``Re(rate) * memory`` is above -20.
    """
    whole = math.ceil(order)
    gap, z = whole - order, rates * memory
    near = np.abs(z) < _SERIES_LIMIT
    # Gauss-Laguerre fails beside the negative axis, where this series has terms of one sign.
    left = ~near & (np.abs(z) + z.real < _SERIES_LIMIT)
    far = ~(near | left)
    kernel = np.empty(z.shape, dtype=complex)
    kernel[near] = np.exp(-z[near]) * _series(gap, z[near])
    if left.any():
        n = np.arange(1, 100)
        terms = np.cumprod(-z[left, None] / n, axis=1) @ (gap / (gap + n))
        kernel[left] = (1 + terms) / math.gamma(gap + 1)
    kernel[far] = z[far] ** -gap
    far &= z.real < 40
    kernel[far] -= np.exp(-z[far]) / z[far] * _far(gap, z[far])
    return rates**whole * memory**gap * kernel


def _far(gap: float, z: Complexes) -> Complexes:
    nodes, weights = _laguerre()
    return (1 + nodes / z[:, None]) ** (gap - 1) @ weights * gap / math.gamma(gap + 1)


def _power(size: Floats, order: float) -> Complexes:
    """Return ``(i size)^order``, with exact zeros in its parts for a whole order."""
    whole = round(order)
    turn = (1, 1j, -1, -1j)[whole % 4] * np.exp(0.5j * math.pi * (order - whole))
    return size**order * turn


def _by_rule(size: Floats, order: float, memory: float, rule: GegenbauerRule) -> Complexes:
    whole = math.ceil(order)
    delays = memory * rule.nodes ** (1 / (whole - order))
    batches = np.array_split(size, 1 + size.size * rule.points // 1_000_000)
    sums = np.concatenate([np.exp(-1j * np.outer(part, delays)) @ rule.weights for part in batches])
    return _power(size, whole) * memory_scale(order, memory) * sums


def _series(gap: float, z: Any) -> Complexes:
    """Return the sum over n of ``z^n / Gamma(gap + n + 1)``, for ``|z| < 4``."""
    total = np.ones_like(z)
    for n in range(36 if z.size else 0, 0, -1):
        total = 1 + total * z / (gap + n)
    return total / math.gamma(gap + 1)


@functools.cache
def _laguerre() -> tuple[Floats, Floats]:
    """Return the 64-point Gauss-Laguerre rule, by Golub and Welsch's method.

    NumPy's ``laggauss`` has errors near 1e-13 in its largest weights, which this avoids.
    """
    k = np.arange(64.0)
    nodes, vectors = np.linalg.eigh(np.diag(2 * k + 1) + np.diag(k[1:], -1))
    return nodes, vectors[0] ** 2


def ramp_rate(order: float, memory: float) -> float:
    """Return the derivative of t: ``memory^(1 - order) / Gamma(2 - order)`` up to order 1."""
    if order >= 1:
        return float(order == 1)
    if math.isinf(memory):
        raise ValueError(
            f"at order {order:g} with infinite memory, the derivative of a state that drifts is "
            "infinite. Pass a finite memory=."
        )
    return float(memory ** (1 - order)) / math.gamma(2 - order)
