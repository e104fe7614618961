"""Periodic systems with fractional dynamics, as ordinary Pyomo algebra.

Importing the package registers the transformation ``"fractional.fourier"``.
"""

from .modeling import _hooks, _transformation  # noqa: F401
from .modeling._component import PeriodicFractionalDerivativeVar
from .modeling._mean import PeriodicMean
from .modeling._sets import PeriodicSet
from .results._costates import costates
from .results._diagnosis import diagnose
from .results._interpolation import interpolate
from .results._plots import plot
from .results._tables import to_dataframe
from .solving._multistart import multistart
from .solving._pi_test import pi_test
from .solving._refine import refine
from .solving._solve import solve
from .solving._solvers import SolveError, get_solver
from .spectral import FourierSeries, GegenbauerRule

__version__ = "0.1.0"

__all__ = [
    "FourierSeries",
    "GegenbauerRule",
    "PeriodicFractionalDerivativeVar",
    "PeriodicMean",
    "PeriodicSet",
    "SolveError",
    "costates",
    "diagnose",
    "get_solver",
    "interpolate",
    "multistart",
    "pi_test",
    "plot",
    "refine",
    "solve",
    "to_dataframe",
]
