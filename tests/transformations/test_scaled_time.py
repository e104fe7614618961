"""``dx/ds == T * f`` is the model on a horizon of length T only at order 1."""

import horizons
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import CaputoDerivativeVar, PeriodicFractionalDerivativeVar, solve

from problems import discretise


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
def test_however_it_is_written(rule, order, warnings_logged):
    horizons.mesh(scaled(rule, order=order))
    [warning] = warnings_logged()
    assert warning.startswith("ode: the rate has the factor T") and "duration=T" in warning


def test_a_param_a_cost_and_a_period(warnings_logged):
    horizons.mesh(scaled(times, "final_time", factor=pyo.Param(initialize=2, mutable=True)))
    m = scaled(times, "q")
    m.soonest = pyo.Objective(expr=m.q)
    horizons.mesh(m)
    discretise(scaled(times, kind=PeriodicFractionalDerivativeVar), 9)
    remedies = ["duration=final_time", "duration=q", "period=T"]
    assert all(r in w for r, w in zip(remedies, warnings_logged(), strict=True))


def test_the_factor_and_duration_together(warnings_logged):
    horizons.mesh(scaled(times, "q", duration=True))
    assert "leave the factor out" in warnings_logged()[0]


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
