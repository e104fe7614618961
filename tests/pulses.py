"""Ways to give a model a brief pulse. Each returns the pulse as a function of the time index."""

import math

import pyomo.environ as pyo

from pyomo_fractional import TabulatedParam


def in_a_rule(m, centre, width):
    return lambda t: math.exp(-(((t - centre) / width) ** 2))


def in_a_table(m, centre, width):
    m.data = TabulatedParam(m.t, {0: 0, centre: 1, centre + width: 0})
    return m.data.__getitem__


def in_an_expression(m, centre, width):
    m.data = pyo.Expression(m.t, rule=lambda m, t: 1.0 if centre < t < centre + width else 0.0)
    return m.data.__getitem__


def in_a_function_of_data(m, centre, width):
    m.data = pyo.Param(m.t, default=lambda m, t: t, mutable=True)
    return lambda t: pyo.exp(-(((m.data[t] - centre) / width) ** 2))


PULSES = {
    "rule": in_a_rule,
    "table": in_a_table,
    "expression": in_an_expression,
    "function": in_a_function_of_data,
}
