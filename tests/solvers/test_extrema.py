"""Pyomo's MaxExpression and MinExpression, which no solver interface takes as they are."""

import math

import numpy as np
import pandas
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression
from pyomo.core.expr.numeric_expr import NPV_MaxExpression
from pyomo.dae import ContinuousSet, Integral

import pyomo_fractional as pf


def largest(*arguments):
    return MaxExpression(arguments)


def smallest(*arguments):
    return MinExpression(arguments)


def limited_rate(rate=lambda m, t: smallest(1, 2 - m.x[t])):
    """With the usual rate, x = t up to 1, and 2 - exp(1 - t) after that."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.x = pyo.Var(m.t)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.Dx = pf.CaputoDerivativeVar(m.x, 1)
    m.x[0].fix(0)
    m.rate = pyo.Expression(m.t, rule=rate)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.rate[t])
    return m


@pytest.mark.parametrize("run", [pf.simulate, pf.solve])
def test_a_nested_limit_in_an_expression(run):
    m = limited_rate(lambda m, t: largest(-math.inf, -1, smallest(5 + m.x[t], m.k, 2 - m.x[t])))
    run(m)
    assert m.x[3].value == pytest.approx(2 - math.exp(-2), rel=1e-5)
    assert pf.diagnose(m).ok


@pytest.mark.parametrize("unit", [1, 1e7])
def test_the_duals_and_the_model_stay_the_users(solver, unit):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=2), pyo.Var(initialize=unit)
    m.peak = pyo.Expression(expr=largest(1, 2 * m.x, -m.x, m.x + 1))
    m.floor = pyo.Constraint(expr=m.y >= unit * m.peak)
    m.cost = pyo.Objective(expr=m.y / unit + smallest((m.x - 4) ** 2, 50 + m.x))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = [component.expr for component in (m.peak, m.floor, m.cost)]
    pf.solve(m, solver)
    assert [m.x.value, m.y.value / unit] == pytest.approx([3, 6], rel=1e-6)
    if solver != "cyipopt":
        assert abs(m.dual[m.floor]) * unit == pytest.approx(1, rel=1e-6)
    assert all(c.expr is old for c, old in zip((m.peak, m.floor, m.cost), before, strict=True))


def test_many_arguments_and_a_long_chain():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var()
    chain = m.x
    for slope in range(2, 41):
        chain = largest(chain, slope * m.x - slope**2)
    m.given = pyo.Constraint(expr=m.x == 20)
    m.envelope = pyo.Constraint(expr=m.y == chain)
    pf.solve(m)
    assert m.y.value == pytest.approx(100)


def test_a_kink_in_an_integrand_is_resolved():
    m = limited_rate(lambda m, t: 1)
    m.excess = Integral(m.t, wrt=m.t, rule=lambda m, t: largest(0, m.x[t] - 1.3))
    m.cost = pyo.Objective(expr=m.excess)
    pf.solve(m)
    assert pyo.value(m.cost) == pytest.approx(1.7**2 / 2, rel=1e-5)


@pytest.mark.parametrize("level, on_the_kink", [(1, True), (2, False)])
def test_only_a_solution_on_the_kink_is_unchecked(level, on_the_kink):
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(1, 5)
    m.x, m.y = pyo.Var(m.t, initialize=level), pyo.Var(m.t, initialize=level)
    m.given = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == level)
    m.peak = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == largest(-3, m.x[t], 2 - m.x[t]))
    m.cost = pyo.Objective(expr=sum(m.y.values()))
    assert ("unchecked" in [finding.kind for finding in pf.diagnose(m).findings]) == on_the_kink


def bounded_by(limit):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 4)), pyo.Var(bounds=(-9, 9))
    m.p = pyo.Param(initialize=2, mutable=True)
    m.ceiling = pyo.Constraint(expr=m.y <= limit(m))
    m.cost = pyo.Objective(expr=-m.y)
    return m


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "scip_direct"])
def test_an_extremum_of_data_is_a_number(name):
    m = bounded_by(lambda m: m.x + NPV_MaxExpression((m.p, 1)))
    for level, expected in ((2, 6), (0, 5)):
        m.p = level
        pf.solve(m, name)
        assert m.y.value == pytest.approx(expected)


def test_scip_finds_the_global_optimum():
    m = bounded_by(lambda m: largest(m.x, -m.x, 1))
    pf.solve(m, "scip_direct")
    assert [m.x.value, m.y.value] == pytest.approx([-5, 5])


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_linear_solver_is_refused_with_the_remedy(name):
    m = bounded_by(lambda m: largest(m.x, 1))
    before = m.ceiling.expr
    with pytest.raises(pf.SolveError, match=r"MinExpression in ceiling.*Use a nonlinear solver"):
        pf.solve(m, name)
    assert m.ceiling.expr is before


@pytest.mark.slow
def test_a_fit_finds_the_limit():
    m, times = limited_rate(lambda m, t: smallest(m.k, 2 - m.x[t])), np.linspace(0.2, 3, 15)
    m.k = 0.8
    readings = pandas.DataFrame({"x": np.where(times < 1, times, 2 - np.exp(1 - times))}, times)
    pf.fit(m, [m.k], readings)
    assert m.k.value == pytest.approx(1, rel=1e-4)


def test_a_response_takes_the_slope_of_the_deciding_argument():
    m = limited_rate(lambda m, t: -m.x[t])
    m.u = pyo.Var(m.t, initialize=1)
    m.del_component(m.law)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == smallest(9, largest(m.u[t], 3 * m.u[t], 0)) - m.x[t]
    )
    response = pf.frequency_response(m, m.u, m.x, omega=[0.5, 2])
    assert response.values == pytest.approx(3 / (1 + 1j * response.omega))
