"""The derivative on Fourier nodes: ``D = F^-1 diag(symbol) F``.

F is the discrete Fourier transform. Up to a factor, D is the FGPSFIM of Elgindy, arXiv:2304.04454.
"""

import math

import numpy as np

from .._arguments import count, positive
from .._arrays import Complexes, Floats
from ._gegenbauer import GegenbauerRule
from ._series import frequencies
from ._symbol import fractional_symbol, memory_scale

MAX_MATRIX_NODES = 10_000


def grid_symbol(
    nodes: int, period: float, order: float, memory: float, quadrature: GegenbauerRule | None = None
) -> Complexes:
    """Return the symbol of harmonics ``0 .. nodes // 2``."""
    omega = frequencies(count("nodes", nodes, 2), positive("period", period))
    return fractional_symbol(omega, order, memory, quadrature)


def apply_symbol(symbol: Complexes, values: Floats) -> Floats:
    """Multiply nodal values by the circulant matrix of `symbol`, without forming it."""
    return np.fft.irfft(symbol * np.fft.rfft(values), len(values))


def derivative_matrix(
    nodes: int,
    period: float,
    order: float,
    memory: float = math.inf,
    quadrature: GegenbauerRule | None = None,
) -> Floats:
    """Return the matrix that takes nodal values to nodal derivatives (at most 10,000 nodes).

    It is circulant, and its first column is the inverse FFT of the symbol. With an even number
    of nodes the sawtooth harmonic keeps only the real part of its symbol.
    """
    nodes = count("nodes", nodes, 2, MAX_MATRIX_NODES)
    column = np.fft.irfft(grid_symbol(nodes, period, order, memory, quadrature), nodes)
    return column[np.subtract.outer(np.arange(nodes), np.arange(nodes))]


def fgpsfim(
    nodes: int, period: float, order: float, memory: float, quadrature: GegenbauerRule | None = None
) -> Floats:
    """Return the paper's Fourier-Gegenbauer fractional integration matrix Q.

    With ``m = ceil(order)`` and ``b = m - order``, entry (l, j) is the integral over y in
    [0, 1] of the m-th derivative of the cardinal function F_j at ``t_l - memory y^(1/b)``.
    So ``derivative_matrix = memory^b / Gamma(b + 1) * Q``. That factor is infinite for a
    fractional order with infinite memory, where only `derivative_matrix` exists.
    """
    scale = memory_scale(positive("order", order), positive("memory", memory, infinite=True))
    if math.isinf(scale):
        raise ValueError(
            "memory is inf, where the factor that scales the FGPSFIM is infinite. "
            "Pass a finite memory, or use derivative_matrix."
        )
    return derivative_matrix(nodes, period, order, memory, quadrature) / scale


def quadrature_error(
    nodes: int, period: float, order: float, memory: float, quadrature: GegenbauerRule | None
) -> Floats:
    """Return a rule's relative error in the symbol of each harmonic ``0 .. nodes // 2``.

    Entry 0 is always zero, since every rule differentiates a constant exactly.
    """
    exact = grid_symbol(nodes, period, order, memory)
    miss = np.abs(grid_symbol(nodes, period, order, memory, quadrature) - exact)
    return np.divide(miss, np.abs(exact), out=np.zeros_like(miss), where=miss > 0)
