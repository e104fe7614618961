"""The error of an Integral that pyomo.dae sums by trapezoids, on a mesh that has better weights."""

from collections.abc import Iterator

import numpy as np

from ...components._integrals import lacks_weights
from ...components._mean import summands
from ...components.sets._axis import span_of
from ...model._system import System
from ...pyomo_support._evaluation import evaluated
from ._parts import Cause, Part


def trapezoids(system: System) -> Iterator[Part]:
    """Yield each such Integral's error, relative to the integral of its integrand's size."""
    weights = system.grid.weights[1:]
    for member in [] if system.grid.uniform else system.sums:
        if system.discretization.weighs_integrals and not lacks_weights(member.parent_component()):
            continue
        terms = evaluated(summands(member))
        error = abs(evaluated([member])[0] / (span_of(system.time) or 1.0) - weights @ terms)
        size = weights @ np.abs(terms)
        if error > 0 and size > 0:
            yield Part(member.name, float(error / size), cause=Cause.TRAPEZOIDS)
