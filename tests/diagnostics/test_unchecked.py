"""What cannot be checked is said, and is no fault."""

import math

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_fractional import diagnose

from problems import driven, follow, kinds, lag, solved


def remark(m):
    report = diagnose(m)
    [finding] = report.findings
    assert (finding.kind, report.ok) == ("unchecked", True)
    assert str(report).startswith("No fault found in what could be checked.")
    return finding.data


def test_an_external_function():
    m = solved(lag(follow))
    m.tanh = pyo.ExternalFunction(math.tanh)
    m.y = pyo.Var(m.t, initialize=lambda m, t: math.tanh(m.x[t].value))
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.tanh(m.x[t]))
    assert remark(m) == {"cause": "not smooth", "components": ["sensor"], "variables": ["x"]}
    m.y[0].value += 1e-3
    assert kinds(m) == ["infeasible"]


def test_a_kink_matters_only_where_the_solution_lies_on_it():
    m = lag(lambda m, t: abs(m.u[t]) + 0.1 * m.x[t] * math.cos(t))
    assert remark(m)["variables"] == ["u"]
    m = lag(lambda m, t: follow(m, t) + 0.01 * abs(m.u[t] + 5))
    assert kinds(m) == ["suboptimal"]
    assert kinds(solved(m)) == []


def test_a_disjunction():
    m = solved(lag(follow))
    m.choice = Disjunction(expr=[[m.x[0] <= 0], [m.x[0] >= 1]])
    assert remark(m)["components"][0] == "choice"
    assert math.isnan(diagnose(m).optimality_error)


def test_a_double_root():
    m = solved(driven(math.cos))
    m.y = pyo.Var(initialize=1)
    m.root = pyo.Constraint(expr=(m.y - 1) ** 2 == 0)
    assert remark(m)["cause"] == "uniqueness" and "singular" in remark(m)["reason"]


def test_a_model_too_large_to_factorise(monkeypatch, findings_logged):
    monkeypatch.setattr("pyomo_fractional.model._projection._MOST_ENTRIES", 100)
    assert remark(lag(follow))["cause"] == "optimality"
    m = solved(driven(math.cos))
    assert "limit of 100" in remark(m)["reason"]
    assert [finding.data for finding in findings_logged()] == [remark(m)]
