import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import (
    GegenbauerRule,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    diagnose,
    interpolate,
)

from problems import KINDS, all_values, benchmark, kinds, solved, tracking, van_der_pol


@pytest.mark.parametrize("kind", KINDS)
def test_a_resolved_solution_has_no_findings(solver, kind, warnings_logged):
    for m in (benchmark(kind=kind), tracking(kind=kind)):
        before = all_values(solved(m, solver))
        report = diagnose(m)
        assert (report.ok, report.findings) == (True, [])
        assert report.feasibility_error < 1e-9
        assert set(report.tails) == {"x1", "x2", "u"}
        assert "No fault found" in str(report)
        assert all_values(m) == before
    assert warnings_logged() == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_sawtooth(solver, kind, sense, warnings_logged):
    m = solved(benchmark(0.85, start=6, kind=kind, sense=sense), solver)
    assert m.cost() == pytest.approx(-4.36914815e-06, rel=1e-8)
    report = diagnose(m)
    [finding] = report.findings
    assert (finding.kind, report.ok) == ("nyquist", False)
    assert "x1" in finding.data["components"] and finding.data["nodes"] == 13
    assert report.residual_between_nodes > 0.1
    assert warnings_logged() == [finding.message]


@pytest.mark.parametrize("kind", KINDS)
def test_a_constant_solution_of_a_time_invariant_optimisation(solver, kind, findings_logged):
    m = solved(benchmark(0.2, nodes=11, kind=kind), solver)
    assert kinds(m) == ["steady"]
    assert findings_logged()[0].data["cause"] == "constant"


def test_a_constant_solution_is_no_finding_otherwise(warnings_logged):
    m = benchmark(0.5, nodes=5)
    m.objective.set_value(sum((2 + math.sin(t)) * (m.u[t] ** 2 + m.x1[t] ** 2) for t in m.t))
    assert kinds(solved(m)) == []
    m.objective.deactivate()
    m.pinned = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 1 - m.x1[t])
    assert kinds(solved(m)) == []
    assert warnings_logged() == []


@pytest.mark.parametrize("nodes", [7, 201])
def test_residual_between_the_nodes_with_time_dependent_data(nodes):
    """Compare with the same equation evaluated directly from the interpolants."""
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(2 * math.pi, nodes)
    k = nodes // 2
    m.x = pyo.Var(m.t, initialize=lambda m, t: math.cos(k * t))
    m.D = PeriodicFractionalDerivativeVar(m.x, 0.5, 3)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.D[t] == math.sin(t) * pyo.exp(m.x[t]) + math.cos(2 * t)
    )
    t, x = np.linspace(0, 2 * math.pi, 4 * nodes, endpoint=False), interpolate(m.x)
    direct = np.abs(x.derivative(0.5, 3)(t) - np.sin(t) * np.exp(x(t)) - np.cos(2 * t))
    report = diagnose(m)
    assert report.residual_between_nodes == pytest.approx(direct.max(), rel=1e-10)
    assert report.feasibility_error == pytest.approx(direct[::4].max(), rel=1e-10)
    assert report.findings[0].kind == "infeasible"
    assert report.findings[0].data["components"][0] == "ode"


def test_a_coarse_grid_is_unresolved_and_a_poor_rule_is_named():
    assert kinds(solved(tracking(5))) == ["unresolved"]
    [finding] = diagnose(solved(benchmark(quadrature=GegenbauerRule(40)))).findings[:1]
    assert (finding.kind, finding.data["components"][0]) == ("quadrature", "Dx1")


def test_feasibility_is_measured_from_the_states():
    m = solved(tracking())
    m.Dx1[0].value += 1e-3
    m.x2[0].value += 1e-3
    assert "infeasible" in kinds(m)
    assert diagnose(m).feasibility_error >= 1e-3


@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_saturating_control_is_not_a_fault(solver, as_constraint):
    m = tracking(33, limit=None if as_constraint else 1)
    if as_constraint:
        m.power = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] ** 2 <= 1)
    report = diagnose(solved(m, solver))
    assert report.ok
    assert [finding.kind for finding in report.findings] == ["saturated"]
    assert report.violation_between_nodes > 0.01


def test_a_path_constraint_broken_only_between_the_nodes():
    m = tracking(5)
    m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.x1[t] <= 0.3)
    report = diagnose(solved(m))
    overshoot = interpolate(m.x1)(np.linspace(0, 4.4, 20, endpoint=False)).max() - 0.3
    assert report.feasibility_error < 1e-8
    assert report.violation_between_nodes == pytest.approx(overshoot)
    assert any(
        f.kind == "infeasible" and "ceiling" in f.data["components"] for f in report.findings
    )


def test_constraints_that_span_nodes_means_and_unusual_functions():
    m = tracking(17)
    m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.u[m.t.nextw(t)] - m.u[t] <= 9)
    m.share = pyo.Constraint(m.t, rule=lambda m, t: pyo.atan(m.u[t]) <= 9 + m.cost)
    solved(m)
    m.kink = pyo.Constraint(m.t, rule=lambda m, t: pyo.Expr_if(m.u[t] >= 0, abs(m.u[t]), 0) <= 9)
    assert diagnose(m).findings == []


def test_a_missing_phase_condition_and_a_collapse_are_named(solver, warnings_logged):
    m = solved(van_der_pol(), solver)
    assert kinds(m) == []
    m.phase.deactivate()
    assert kinds(m) == ["phase"]
    m = van_der_pol(9, size=0)
    m.objective = pyo.Objective(expr=(m.period - 6) ** 2)
    [finding] = diagnose(solved(m, solver)).findings
    assert (finding.kind, finding.data["cause"]) == ("steady", "collapse")
    assert warnings_logged() == [finding.message]


@pytest.mark.parametrize("kind", KINDS)
def test_an_input_left_free_with_no_objective(kind, warnings_logged):
    m = tracking(5, kind=kind)
    m.objective.deactivate()
    [finding] = diagnose(solved(m)).findings
    assert finding.kind == "underdetermined"
    assert finding.data == {"cause": "freedom", "components": ["u"], "degrees_of_freedom": 5}
    m.u.fix(1)
    assert kinds(solved(m)) == []
    assert warnings_logged() == [finding.message]


def test_bad_input():
    m = pyo.ConcreteModel()
    with pytest.raises(ValueError, match="no periodic time set"):
        diagnose(m)
    with pytest.raises(TypeError, match="Pass a Pyomo model"):
        diagnose(3)
    m.t = PeriodicSet(1, 3)
    m.x = pyo.Var(m.t)
    m.D = PeriodicFractionalDerivativeVar(m.x, 0.5)
    with pytest.raises(ValueError, match=r"'x' has no value.*Solve"):
        diagnose(m)


def test_a_block_whose_state_lies_outside_it():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(1, 5)
    m.x = pyo.Var(m.t)
    m.part = pyo.Block()
    m.part.D = PeriodicFractionalDerivativeVar(m.x, 0.5)
    m.part.ode = pyo.Constraint(m.t, rule=lambda b, t: b.D[t] == 1 - m.x[t])
    assert diagnose(solved(m.part)).tails == {"x": 0}
