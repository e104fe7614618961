"""The numerics: arrays in, arrays out, and no Pyomo.

Names map to the paper's symbols as ``order`` = alpha, ``memory`` = L, ``nodes`` = N,
``period`` = T, ``points`` = N_G + 1 and ``index`` = lambda.
"""

from ._fourier import FourierSeries, fourier_nodes
from ._gegenbauer import GegenbauerRule
from ._matrices import derivative_matrix, fgpsfim, quadrature_error
from ._symbol import fractional_symbol

__all__ = [
    "FourierSeries",
    "GegenbauerRule",
    "derivative_matrix",
    "fgpsfim",
    "fourier_nodes",
    "fractional_symbol",
    "quadrature_error",
]
