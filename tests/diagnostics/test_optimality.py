"""Feasibility, stationarity, curvature and uniqueness, from the values alone."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicMean,
    PeriodicSet,
    diagnose,
    get_solver,
    solve,
)
from pyomo_fractional.pyomo_support._values import kept_duals

from problems import (
    KINDS,
    benchmark,
    driven,
    first_finding,
    follow,
    kinds,
    lag,
    solved,
    tracking,
    van_der_pol,
)


def without_duals(m):
    """Return a model that has the values alone, as after a solver that gives no duals."""
    kept_duals(m).clear()
    return m


@pytest.mark.parametrize("kind", KINDS)
def test_a_feasible_point_that_is_not_optimal(kind):
    m = lag(follow, kind=kind)
    report = diagnose(m)
    [finding] = report.findings
    assert (finding.kind, report.ok) == ("suboptimal", False)
    assert finding.data["variables"] == ["u"]
    assert report.optimality_error > 0.1
    assert diagnose(solved(m)).optimality_error < 1e-8


def test_the_optimality_error_follows_the_distance_whatever_the_nodes():
    def error(nodes, distance):
        m = solved(lag(follow, nodes))
        for t in m.t:
            m.x[t].value += distance
            m.u[t].value += distance
        return diagnose(m).optimality_error

    assert error(9, 2e-3) == pytest.approx(2 * error(9, 1e-3), rel=0.02)
    assert error(65, 1e-3) == pytest.approx(error(9, 1e-3), rel=0.05)
    assert diagnose(solved(driven(math.cos))).optimality_error == 0


def test_a_model_that_changed_since_it_was_solved():
    m = lag(follow, bounds=(0, 0.6))
    m.weight = pyo.Param(initialize=0, mutable=True)
    m.extra = PeriodicMean(m.t, rule=lambda m, t: m.weight * m.x[t])
    m.objective.expr += m.extra
    assert diagnose(solved(m)).ok
    m.weight = 0.01
    assert kinds(m) == ["suboptimal"]
    m.weight = 0
    m.objective.sense = pyo.maximize
    assert kinds(m) == ["suboptimal"]


@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_limit_that_is_reached_with_the_wrong_sign(as_constraint):
    m = lag(lambda m, t: (2 + math.cos(t)) * m.u[t], bounds=(0, None if as_constraint else 1))
    if as_constraint:
        m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 1)
    for level, expected in ((1, ["suboptimal"]), (0, [])):
        m.x[:].value = m.u[:].value = level
        assert kinds(m) == expected


def double_well(m, t):
    return (m.x[t] ** 2 - 1 - 0.3 * math.cos(t)) ** 2 + 0.1 * m.u[t] ** 2


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "formulation"), [(17, "dense"), (301, "compressed")])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_saddle(nodes, formulation, sense):
    m = lag(lambda m, t: 1e-7 * int(sense) * double_well(m, t), nodes, formulation=formulation)
    m.objective.sense = sense
    assert kinds(m) == ["saddle"]
    m.x[:].value = m.u[:].value = 1
    assert kinds(solved(m)) == []


def test_solve_warns_of_the_saddle_that_ipopt_stops_at(solver, findings_logged):
    m = solved(lag(double_well), solver)
    assert (m.cost() > 1) == any(finding.kind == "saddle" for finding in findings_logged())
    assert (m.cost() > 1) == (kinds(m) == ["saddle"])


def test_a_saddle_that_only_the_constraints_curvature_makes():
    """The cost is linear, and y = x^2 turns a minimum of x into a maximum."""
    m = lag()
    m.y = pyo.Var(m.t, initialize=0)
    m.square = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == (2 + math.sin(t)) * m.x[t] ** 2)
    m.cost = PeriodicMean(m.t, rule=m.y)
    m.objective = pyo.Objective(expr=m.cost)
    assert kinds(m) == []
    m.objective.sense = pyo.maximize
    assert kinds(m) == ["saddle"]


def test_downward_curvature_that_the_dynamics_forbid_is_no_saddle():
    """The lag's gain is at most 1, so u^2 outweighs a smaller multiple of x^2."""

    def cost(share):
        return lambda m, t: (m.u[t] ** 2 - share * m.x[t] ** 2) * (1 + 0.01 * math.cos(t))

    assert kinds(lag(cost(0.95))) == []
    assert kinds(lag(cost(1.05))) == ["saddle"]


def test_downward_curvature_at_a_bound_is_a_saddle_only_if_nothing_presses():
    def cost(slope):
        return lambda m, t: (slope * m.u[t] - m.u[t] ** 2) * (2 + math.cos(t))

    assert kinds(lag(cost(0.1), bounds=(0, 1))) == []
    assert kinds(lag(cost(0), bounds=(0, 1))) == ["saddle"]


@pytest.mark.parametrize(
    ("cost", "bounds", "expected"),
    [
        (lambda x, u: u**3, (-1, 1), ["saddle"]),
        (lambda x, u: -(u**3), (0, 1e-6), ["saddle"]),
        (lambda x, u: u**3, (0, 1), []),
        (lambda x, u: -(x**4), (None, None), ["saddle"]),
        (lambda x, u: x * u**2, (None, None), ["saddle"]),
        (lambda x, u: x**4, (None, None), []),
        (lambda x, u: x**2 * u**2, (None, None), []),
        (lambda x, u: x**2 + u**3, (-0.1, 0.1), []),
    ],
)
def test_a_stationary_point_with_no_curvature_at_all(cost, bounds, expected):
    m = lag(lambda m, t: (2 + math.cos(t)) * cost(m.x[t], m.u[t]), bounds=bounds)
    assert kinds(m) == expected


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.Integers])
def test_integers_that_a_solver_relaxed(domain):
    m = solved(lag(follow, 9, bounds=(0, 1)))
    m.u.domain = domain
    [finding] = diagnose(m).findings
    assert (finding.kind, finding.data["components"]) == ("infeasible", ["the integrality of u"])


def test_the_continuous_part_of_an_integer_program_must_be_optimal():
    m = lag(lambda m, t: -m.x[t] * math.cos(t), 25, within=pyo.Binary)
    m.spare = pyo.Var(bounds=(0, 1))
    m.objective.expr += m.spare
    assert diagnose(solved(m)).ok
    m.spare.value = 0.5
    assert kinds(m) == ["suboptimal"]


def test_a_fixed_variable_that_breaks_a_constraint():
    m = solved(driven(math.cos))
    m.size = pyo.Var(initialize=2e-9)
    m.size.fix()
    m.fits = pyo.Constraint(expr=m.size <= 1e-9)
    assert first_finding(m) == ("infeasible", "nodes", ["fits"])


def integrator(leak=0.0, forcing=math.cos):
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(2 * math.pi, 9)
    m.x = pyo.Var(m.t, initialize=3)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, 0.7)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == forcing(t) - leak * m.x[t])
    return m


def test_a_level_that_nothing_fixes(solver):
    m = solved(integrator(), solver)
    [finding] = diagnose(m).findings
    assert (finding.kind, finding.data["components"]) == ("underdetermined", ["x"])
    m.level = pyo.Constraint(expr=sum(m.x.values()) == sum(x.value for x in m.x.values()))
    assert kinds(m) == []


@pytest.mark.parametrize("leak", [1e-2, 1e-6])
def test_a_weak_leak_fixes_the_level(solver, leak):
    m = solved(integrator(leak, lambda t: math.cos(t) + 5 * leak), solver)
    assert np.mean([x.value for x in m.x.values()]) == pytest.approx(5, rel=1e-5)
    assert kinds(m) == []
    for x in m.x.values():
        x.value += 0.1
    assert kinds(m) == ["infeasible"]


def test_a_conserved_total_is_free():
    m = integrator()
    m.y = pyo.Var(m.t, initialize=1)
    m.Dy = PeriodicFractionalDerivativeVar(m.y, 0.7)
    m.del_component(m.ode)
    m.flow = pyo.Expression(m.t, rule=lambda m, t: (1 + 0.1 * math.cos(t)) * m.x[t] - m.y[t])
    m.leaves = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.flow[t])
    m.arrives = pyo.Constraint(m.t, rule=lambda m, t: m.Dy[t] == m.flow[t])
    assert kinds(solved(m)) == ["underdetermined"]


@pytest.mark.parametrize("cost", [lambda m: 1, lambda m: 0 * m.x[0], lambda m: m.price])
def test_a_constant_objective_hides_no_free_input(cost):
    m = lag()
    m.price = pyo.Var(initialize=2)
    m.price.fix()
    m.objective = pyo.Objective(expr=cost(m))
    assert kinds(solved(m)) == ["underdetermined"]


def test_a_free_input_that_the_solver_left_at_its_bound():
    assert kinds(lag(bounds=(0, 1))) == ["underdetermined"]
    assert kinds(lag(bounds=(0, 0))) == []


def test_the_free_phase_of_a_time_invariant_model_is_no_fault(solver):
    assert kinds(solved(benchmark(nodes=13), solver)) == []
    m = solved(van_der_pol(), solver)
    m.phase.deactivate()
    m.period.fix()
    assert kinds(m) == []


@pytest.mark.parametrize("name", ["pounce", "highs"])
@pytest.mark.parametrize("nodes", [25, 96])
def test_a_pure_bang_bang_control(name, nodes):
    m = solved(lag(lambda m, t: -m.x[t] * math.cos(t), nodes, 1, bounds=(-1, 1)), name)
    assert m.cost() == pytest.approx(-math.sqrt(2) / math.pi, rel=1e-2)
    assert kinds(m) == kinds(without_duals(m)) == ["saturated"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pounce", "highs"])
@pytest.mark.parametrize("seed", range(4))
def test_a_degenerate_linear_program(name, seed):
    """Prices tie, each limit stands three times, and a budget is met exactly at a vertex."""
    chance = random.Random(seed)
    m = lag(lambda m, t: chance.choice([1, 1, 2]) * m.u[t], 21, bounds=(0, 1))
    m.again = pyo.Constraint(m.t, [1, 2], rule=lambda m, t, k: k * m.u[t] <= k)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) >= 16)
    m.same = pyo.Constraint(expr=sum(m.u.values()) >= 16)
    for model in (solved(m, name), without_duals(m.clone())):
        report = diagnose(model)
        assert report.optimality_error < 1e-5
        assert report.feasibility_error < 1e-7
        assert not {"suboptimal", "saddle", "unchecked"} & set(kinds(model))
    m.budget.deactivate()
    m.same.set_value(sum(m.u.values()) >= 15)
    assert kinds(m) == ["suboptimal"]


@pytest.mark.parametrize(
    ("form", "name"), [("LB", "pounce"), ("LB", "highs"), ("CC", "highs"), ("INC", "highs")]
)
def test_piecewise(form, name):
    """A convex tariff makes the input take one of three levels."""
    m = lag(nodes=25, order=1, bounds=(0, 2))
    m.bill = pyo.Var(m.t, initialize=0)
    m.tariff = pyo.Piecewise(
        m.t,
        m.bill,
        m.u,
        pw_pts=[0, 1, 2],
        f_rule=[0, 0.1, 0.5],
        **({"pw_constr_type": "LB"} if form == "LB" else {"pw_constr_type": "EQ", "pw_repn": form}),
    )
    m.cost = PeriodicMean(m.t, rule=lambda m, t: m.bill[t] - m.x[t] * math.cos(t))
    m.objective = pyo.Objective(expr=m.cost)
    solve(m, name)
    worth = np.array([(np.exp(1j * t) / (1 - 1j)).real for t in m.t])
    expected = np.minimum(0, np.minimum(0.1 - worth, 0.5 - 2 * worth)).mean()
    assert m.cost() == pytest.approx(expected, rel=1e-6)
    assert set(kinds(m)) <= {"saturated"}


@pytest.mark.parametrize("rename", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_from_scale_model(kind, rename):
    m = tracking(kind=kind)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in ((m.x1, 1e3), (m.Dx2.var, 0.1), (m.velocity, 50), (m.objective, 1e4)):
        m.scaling_factor[component] = factor
    scaling = pyo.TransformationFactory("core.scale_model")
    copy = solved(scaling.create_using(m, rename=rename))
    assert kinds(copy) == []
    scaling.propagate_solution(copy, m)
    assert kinds(m) == []


def test_the_answer_of_a_plain_solver_passes():
    m = tracking(33, limit=1)
    get_solver("pounce").solve(m)
    assert kinds(m) == ["saturated"]
