"""The annual store as a control engineer would write it by hand: Oustaloup's filter, and BDF2."""

import math

import numpy as np
import pyomo.environ as pyo
from annual_storage import YEAR, demand, price


def partial_fractions(order, low, high, poles):
    """Return K, p and r, where the filter for ``s^order`` is ``K + sum of r p / (s + p)``."""
    steps = np.arange(poles) + 0.5
    zeros, p = (low * (high / low) ** ((steps + sign * order / 2) / poles) for sign in (-1, 1))
    others = p[None, :] - p[:, None] + np.diag(p)
    return (
        high**order,
        p.tolist(),
        (high**order * np.prod((zeros - p[:, None]) / others, 1)).tolist(),
    )


def build(hours=YEAR, poles=9):
    """The derivative is the filter for ``s^-0.2`` on the slope, so that a constant has none."""
    gain, rates, shares = partial_fractions(0.8 - 1, 2 * math.pi / hours / 100, 100, poles)
    m = pyo.ConcreteModel()
    m.t, m.k = pyo.RangeSet(0, hours - 1), pyo.RangeSet(0, poles - 1)
    m.temperature = pyo.Var(m.t, bounds=(0, 40), initialize=20)
    m.heating = pyo.Var(m.t, bounds=(0, 3), initialize=1)
    m.lag = pyo.Var(m.k, m.t, initialize=20)

    def slope(var, *index):
        *rest, t = index
        now, last, before = (var[(*rest, (t - back) % hours)] for back in range(3))
        return 1.5 * now - 2 * last + 0.5 * before

    @m.Constraint(m.k, m.t)
    def filter(m, k, t):
        return slope(m.lag, k, t) == rates[k] * (m.temperature[t] - m.lag[k, t])

    @m.Constraint(m.t)
    def balance(m, t):
        lags = sum(shares[k] * rates[k] * (m.temperature[t] - m.lag[k, t]) for k in m.k)
        uptake = gain * slope(m.temperature, t) + lags
        return 5 * uptake == m.heating[t] - demand(t) - 0.002 * m.temperature[t]

    m.objective = pyo.Objective(expr=sum(price(t) * m.heating[t] for t in m.t) / hours)
    return m
