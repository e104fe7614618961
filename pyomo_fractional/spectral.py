"""The numerics: arrays in, arrays out, and no Pyomo.

Names map to the paper's symbols as ``order`` = alpha, ``memory`` = L, ``nodes`` = N,
``period`` = T, ``points`` = N_G + 1 and ``index`` = lambda.
"""

from .numerics.fourier._gegenbauer import GegenbauerRule
from .numerics.fourier._matrices import derivative_matrix, fgpsfim, quadrature_error
from .numerics.fourier._series import FourierSeries, fourier_nodes
from .numerics.fourier._symbol import fractional_symbol

__all__ = [
    "FourierSeries",
    "GegenbauerRule",
    "derivative_matrix",
    "fgpsfim",
    "fourier_nodes",
    "fractional_symbol",
    "quadrature_error",
]
