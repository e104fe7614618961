"""A horizon whose states have no values starts from a simulation."""

import pyomo.environ as pyo
import pytest
from horizons import equations, error_by_scipy, mesh
from pyomo.dae import ContinuousSet

from pyomo_fractional import CaputoDerivativeVar, simulate, solve

import oracles
from problems import kinds


@pytest.mark.slow
@pytest.mark.parametrize("form", ["plain", "algebraic", "conditions"])
@pytest.mark.parametrize(
    "rates", [lambda t, x: [1 / x[0]], lambda t, x: [-x[0] * pyo.log(x[0])]], ids=["1/x", "log"]
)
def test_equations_that_are_undefined_at_zero(rates, form):
    for run in (simulate, solve):
        run(m := equations(rates, [3], 5, form=form))
        assert error_by_scipy(m, rates) < 1e-6


def test_a_function_of_an_algebraic_variable_that_has_no_value():
    m = equations(lambda t, x: [-x[0]], [3], 1)
    m.y, m.z = pyo.Var(m.t), pyo.Var(m.t)
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == pyo.log(m.y[t]))
    m.first = pyo.Constraint(m.t, rule=lambda m, t: 3 * m.y[t] == m.x[0, t])
    simulate(m)
    assert m.z[1].value == pytest.approx(-1)


def test_predators_and_prey(solver):
    def rates(t, x):
        return [x[0] * (1.5 - x[1]), x[1] * (x[0] - 3)]

    solve(m := equations(rates, [5, 2], 10, nfe=40, ncp=6), solver)
    assert error_by_scipy(m, rates) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.5, 1.5])
@pytest.mark.parametrize(
    ("start", "end", "size"), [("fixed", 1, 1), ("stated", 1e3, 1e-3), ("fitted", 1, 50)]
)
def test_a_rate_is_fitted_with_no_guess(order, start, end, size):
    shares = [0, 0.1, 0.25, 0.5, 1]
    readings = {s * end: size * oracles.mittag_leffler(-3 * s**order, order) for s in shares}
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=list(readings))
    m.x, m.rate = pyo.Var(m.t), pyo.Var()
    m.D = CaputoDerivativeVar(m.x, order)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == -m.rate * m.x[t])
    if start == "fixed":
        m.x[0].fix(size)
    elif start == "stated":
        m.start = pyo.Constraint(expr=m.x[0] == size)
    if order > 1:
        m.D.rate[0].fix(0)
    m.misfit = pyo.Objective(expr=sum((m.x[t] - x) ** 2 for t, x in readings.items()))
    solve(mesh(m))
    assert m.rate.value * end**order == pytest.approx(3, rel=1e-5)
    assert kinds(m) == []
