"""What the workers of a sweep run. They must be able to import it."""

import math
import os

from pyomo_fractional import interpolate

import problems


def build(order, fate="solve", nodes=9):
    if fate == "die":
        os._exit(1)
    m = problems.lag(problems.follow, nodes=nodes, order=order)
    if fate == "infeasible":
        m.u.setub(1)
        m.x.setlb(2)
    return m


def measure(m):
    return {"swing": interpolate(m.x).amplitudes[1], "process": os.getpid()}


def cost(order):
    """The closed form, harmonic by harmonic."""
    weights = [0.1 * abs(1 + (1j * k) ** order) ** 2 for k in (0, 1)]
    return math.fsum(w / (1 + w) * square for w, square in zip(weights, (0.25, 0.045), strict=True))
