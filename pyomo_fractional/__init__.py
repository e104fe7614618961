"""Fractional dynamics, periodic or from a known start, as ordinary Pyomo algebra.

Importing the package registers the transformations ``"fractional.fourier"`` and
``"fractional.radau"``, and the solver ``"pounce"``.
"""

from .components._caputo import CaputoDerivativeVar
from .components._delay import DelayVar, PeriodicDelayVar
from .components._fractional_integral import FractionalIntegralVar
from .components._mean import PeriodicMean
from .components._periodic import PeriodicFractionalDerivativeVar
from .components.data._tabulated import TabulatedParam
from .components.sets._periodic_set import PeriodicSet
from .diagnostics._diagnosis import diagnose
from .diagnostics.stability._stability import stability
from .numerics.fourier._gegenbauer import GegenbauerRule
from .numerics.fourier._series import FourierSeries
from .results._costates import costates
from .results._interpolation import interpolate
from .results._plots import plot
from .results._tables import to_dataframe
from .solvers._simulate import simulate
from .solvers._solve import solve
from .solvers.interfaces import _pounce  # noqa: F401
from .solvers.interfaces._discovery import SolveError, get_solver
from .studies._refine import refine
from .studies._sweep import sweep
from .studies.continuation._branch import continuation
from .studies.fitting._fit import fit
from .studies.fitting._fit_response import fit_response
from .studies.receding._advance import advance
from .studies.response._response import frequency_response
from .studies.steady_state._multistart import multistart
from .studies.steady_state._pi_test import pi_test
from .transformations import _fourier, _hooks, _radau  # noqa: F401

__version__ = "0.1.0"

__all__ = [
    "CaputoDerivativeVar",
    "DelayVar",
    "FourierSeries",
    "FractionalIntegralVar",
    "GegenbauerRule",
    "PeriodicDelayVar",
    "PeriodicFractionalDerivativeVar",
    "PeriodicMean",
    "PeriodicSet",
    "SolveError",
    "TabulatedParam",
    "advance",
    "continuation",
    "costates",
    "diagnose",
    "fit",
    "fit_response",
    "frequency_response",
    "get_solver",
    "interpolate",
    "multistart",
    "pi_test",
    "plot",
    "refine",
    "simulate",
    "solve",
    "stability",
    "sweep",
    "to_dataframe",
]
