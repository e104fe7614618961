"""Whether equations vary in time, and by a forcing or by a coefficient."""

import math

import pyomo.environ as pyo
import pytest
from horizons import mesh
from pyomo.dae import ContinuousSet

from pyomo_fractional import CaputoDerivativeVar
from pyomo_fractional.model._dynamic_model import DynamicModel
from pyomo_fractional.model.equations._variation import (
    rows_with_varying_coefficients,
    varying_rows,
)


def pulse(t):
    return math.exp(-(((t - 0.8217) / 1e-5) ** 2))


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-15, 0), (1e12, 0), (1, 1e8)])
@pytest.mark.parametrize(
    ("rate", "varies", "is_coefficient"),
    [
        (lambda m, x, t: 1 - x, False, False),
        (lambda m, x, t: (math.sin(t) ** 2 + math.cos(t) ** 2) * x, False, False),
        (lambda m, x, t: m.off * math.sin(t) * x, False, False),
        (lambda m, x, t: math.sin(t) - x, True, False),
        (lambda m, x, t: pulse(t) - x, True, False),
        (lambda m, x, t: (1 + pulse(t)) * x, True, True),
    ],
)
def test_a_forcing_is_told_from_a_coefficient(rate, varies, is_coefficient, unit, offset):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.off = pyo.Var(m.t, initialize=offset), pyo.Var()
    m.off.fix(0)
    m.D = CaputoDerivativeVar(m.x, 0.5)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.D[t] == unit * rate(m, (m.x[t] - offset) / unit, t)
    )
    mesh(m, nfe=2, ncp=3, layers=0)
    dynamic = DynamicModel(m)
    equations = dynamic.equations(dynamic.one_system())
    assert bool(varying_rows(equations, equations.equalities)) == varies
    assert bool(rows_with_varying_coefficients(equations, equations.equalities)) == is_coefficient
