"""Whether the nodes resolve integrands, Expressions, outputs and limits."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral
from scipy.special import i0e

from pyomo_fractional import PeriodicMean, diagnose

from problems import driven, kinds, lag, solved


def cosine(nodes):
    """A model whose state is cos t, on any grid."""
    return driven(lambda t: math.cos(t) - math.sin(t), nodes, 1)


def peak(m, t):
    return 1e-9 * pyo.exp(40 * (m.x[t] - 1))


def _mean(m):
    m.rate = PeriodicMean(m.t, rule=peak)


def _expression(m):
    m.rate = pyo.Expression(m.t, rule=peak)


def _variable(m):
    m.rate = pyo.Var(m.t, initialize=0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == peak(m, t))


def _sum(m):
    m.rate = pyo.Objective(expr=sum(peak(m, t) for t in m.t))


@pytest.mark.parametrize("add", [_mean, _expression, _variable, _sum])
def test_a_peak_that_the_state_hides(add):
    for nodes, expected in ((9, ["unresolved"]), (65, [])):
        m = cosine(nodes)
        add(m)
        findings = diagnose(solved(m)).findings
        assert [finding.kind for finding in findings] == expected
        assert all("rate" in " ".join(finding.data["components"]) for finding in findings)


@pytest.mark.parametrize("nodes", [9, 13, 17, 21, 25, 29, 33])
def test_a_mean_is_faulted_where_it_is_wrong(nodes):
    m = cosine(nodes)
    _mean(m)
    error = abs(solved(m).rate() / (1e-9 * i0e(40)) - 1)
    assert kinds(m) == (["unresolved"] if error > 2e-3 else [])


def test_an_integral_of_pyomo_dae():
    m = lag(nodes=9, order=1, kind="continuous")
    for t in m.t:
        m.u[t].fix(math.cos(t) - math.sin(t))
    m.rate = Integral(m.t, rule=peak)
    [finding] = diagnose(solved(m)).findings
    assert "the integrand of rate" in finding.data["symptoms"]["aliasing"]


@pytest.mark.parametrize("limited", ["state", "output", "constraint"])
def test_a_limit_broken_between_the_nodes(limited):
    """An output has no derivative, but that does not make it a control."""
    m = lag(lambda m, t: (m.x[t] - math.sin(2 * t + 0.3)) ** 2 + 1e-3 * m.u[t] ** 2, 11)
    m.y = pyo.Var(m.t, initialize=0)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 1e-6 * m.x[t])
    if limited == "constraint":
        m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 0.5e-6)
    else:
        m.x.setub(0.5) if limited == "state" else m.y.setub(0.5e-6)
    finding = diagnose(solved(m)).findings[0]
    assert (finding.kind, finding.data["cause"]) == ("infeasible", "between nodes")


def test_what_a_saturating_control_determines_may_turn_its_corners():
    m = lag(lambda m, t: (m.x[t] - math.sin(t)) ** 2 + 0.1 * m.u[t] ** 2, 33, bounds=(-1, 1))
    m.power = pyo.Var(m.t, initialize=0, bounds=(None, 1))
    m.draw = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] == m.u[t] ** 2)
    m.heat = pyo.Expression(m.t, rule=lambda m, t: m.u[t] ** 4)
    assert kinds(solved(m)) == ["saturated"]
