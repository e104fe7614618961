"""``dx/ds == T * f`` is the model on a horizon of length T only at order 1."""

import horizons
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import CaputoDerivativeVar, PeriodicFractionalDerivativeVar, solve

from problems import discretise, printed


def scaled(rule, name="T", order=0.5, end=1, kind=CaputoDerivativeVar, factor=None, **options):
    m = pyo.ConcreteModel()
    m.s = ContinuousSet(bounds=(0, end))
    m.add_component(name, factor := pyo.Var(initialize=2) if factor is None else factor)
    m.x = pyo.Var(m.s)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.s, rule=lambda m, s: rule(m.dx[s], factor, m.x[s]))
    m.D = kind(m.x, order, replaces=m.dx, **dict.fromkeys(options, factor))
    return m


def times(rate, factor, x):
    return rate == factor * (1 - x)


@pytest.mark.parametrize(
    "rule",
    [
        times,
        lambda rate, factor, x: rate / factor == 1 - x,
        lambda rate, factor, x: factor - 3 * factor * x**2 - 2 * rate == 0,
    ],
)
@pytest.mark.parametrize("order", [0.5, 1.5])
def test_however_it_is_written(rule, order):
    m = scaled(rule, order=order)
    before = printed(m)
    with pytest.raises(ValueError, match=r"ode: the rate has the factor T.*duration=T"):
        horizons.mesh(m)
    assert printed(m) == before


def test_a_param_a_cost_and_a_period():
    with pytest.raises(ValueError, match="duration=final_time"):
        horizons.mesh(scaled(times, "final_time", factor=pyo.Param(initialize=2, mutable=True)))
    m = scaled(times, "q")
    m.soonest = pyo.Objective(expr=3 * m.q + m.x[1] ** 2)
    with pytest.raises(ValueError, match="duration=q"):
        horizons.mesh(m, "dae.collocation")
    with pytest.raises(ValueError, match="period=T"):
        discretise(scaled(times, kind=PeriodicFractionalDerivativeVar), 9)


def test_the_factor_and_duration_together():
    with pytest.raises(ValueError, match="leave the factor out"):
        horizons.mesh(scaled(times, "q", duration=True))


def test_a_rate_constant_inside_a_cost_gets_a_warning(warnings_logged):
    m = scaled(times, "k")
    m.prior = pyo.Objective(expr=(m.k - 2) ** 2)
    horizons.mesh(m)
    assert [warning.partition(",")[0] for warning in warnings_logged()] == [
        "ode: the rate has the factor k"
    ]


def test_a_rate_constant_that_is_named_as_one(warnings_logged):
    m = scaled(times)
    m.del_component(m.ode)
    m.rate_constant = pyo.Expression(expr=m.T)
    m.ode = pyo.Constraint(m.s, rule=lambda m, s: m.dx[s] == -m.rate_constant * m.x[s])
    m.T.fix(2), m.x[0].fix(1)
    solve(m)
    assert m.x[1].value == pytest.approx(horizons.relaxed(0.5, 4), rel=1e-5)
    assert warnings_logged() == []


@pytest.mark.parametrize("is_scaled", [False, True])
def test_an_ordinary_rate_beside_one_in_real_time(is_scaled):
    m = scaled(lambda rate, factor, x: rate == -x, duration=True)
    m.clock = pyo.Var(m.s)
    m.tick = DerivativeVar(m.clock)
    m.ticking = pyo.Constraint(m.s, rule=lambda m, s: m.tick[s] == (m.T if is_scaled else 1))
    m.T.fix(), m.x[0].fix(1), m.clock[0].fix(0)
    if is_scaled:
        solve(m)
        assert m.clock[1].value == pytest.approx(2)
    else:
        with pytest.raises(ValueError, match="tick still differentiates along 's'"):
            solve(m)


@pytest.mark.parametrize(
    "options",
    [{"order": 1}, {"name": "k"}, {"end": 10}, {"rule": lambda rate, T, x: rate == T - x}],
)
def test_no_warning_for_anything_else(options, warnings_logged):
    horizons.mesh(scaled(**{"rule": times} | options))
    assert warnings_logged() == []


def test_the_remedy_gives_the_right_model(warnings_logged):
    m = scaled(lambda rate, factor, x: rate == -x, duration=True)
    m.T.fix(), m.x[0].fix(1)
    solve(horizons.mesh(m))
    assert m.x[1].value == pytest.approx(horizons.relaxed(0.5, 2), rel=1e-7)
    assert warnings_logged() == []
