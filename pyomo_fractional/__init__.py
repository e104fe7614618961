"""Fractional dynamics, periodic or from a known start, as ordinary Pyomo algebra.

Importing the package registers the transformations ``"fractional.fourier"`` and
``"fractional.radau"``.
"""

from .analysis._costates import costates
from .analysis._diagnosis import diagnose
from .analysis._stability import stability
from .components._caputo import CaputoDerivativeVar
from .components._delay import PeriodicDelayVar
from .components._mean import PeriodicMean
from .components._periodic import PeriodicFractionalDerivativeVar
from .components._sets import PeriodicSet
from .reporting._branch import continuation
from .reporting._interpolation import interpolate
from .reporting._plots import plot
from .reporting._tables import to_dataframe
from .solving._multistart import multistart
from .solving._pi_test import pi_test
from .solving._refine import refine
from .solving._simulate import simulate
from .solving._solve import solve
from .solving._solvers import SolveError, get_solver
from .solving._sweep import sweep
from .spectral import FourierSeries, GegenbauerRule
from .transformations import _fourier, _hooks, _radau  # noqa: F401

__version__ = "0.1.0"

__all__ = [
    "CaputoDerivativeVar",
    "FourierSeries",
    "GegenbauerRule",
    "PeriodicDelayVar",
    "PeriodicFractionalDerivativeVar",
    "PeriodicMean",
    "PeriodicSet",
    "SolveError",
    "continuation",
    "costates",
    "diagnose",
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
