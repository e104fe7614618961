import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import (
    GegenbauerRule,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    SolveError,
    diagnose,
    get_solver,
    interpolate,
    solve,
)

import oracles
from problems import KINDS, SATURATED_COST, TRACKING_COSTS, all_values, benchmark, tracking


@pytest.mark.parametrize(
    ("order", "rule", "printed"),
    [
        (0.99, GegenbauerRule(40), "-4.18881033e-06"),
        (0.99, None, "-4.14269849e-06"),
        (1, None, "-4.18894873e-06"),
        (0.9, None, "-7.08085829e-07"),
    ],
)
def test_the_papers_benchmark_to_nine_digits(solver, order, rule, printed):
    m = benchmark(order, quadrature=rule)
    solve(m, solver)
    assert f"{m.cost():.8e}" == printed


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("order", "memory"), TRACKING_COSTS)
def test_tracking(solver, order, memory, kind, capfd):
    m = tracking(17, order, memory, kind=kind)
    assert pyo.check_optimal_termination(solve(m, solver))
    assert m.cost() == pytest.approx(TRACKING_COSTS[order, memory], rel=1e-9)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["dense", "compressed"])
def test_saturated_tracking(solver, formulation):
    m = tracking(131, memory=math.inf, limit=1, formulation=formulation)
    solve(m, solver)
    assert m.cost() == pytest.approx(SATURATED_COST, rel=5e-6)
    assert diagnose(m).ok


def forced(nodes=7, order=0.6, memory=30, period=2 * math.pi, **options):
    """D x = -x + cos t in units where the period is 2 pi, with no objective."""
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(period, nodes)
    m.x = pyo.Var(m.t)
    m.D = PeriodicFractionalDerivativeVar(m.x, order, memory, **options)
    unit = period / (2 * math.pi)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: unit**order * m.D[t] == -m.x[t] + math.cos(t / unit)
    )
    return m


def forced_answer(order, memory):
    return (np.exp(0.3j) / (1 + oracles.symbol(1, order, memory))).real


def test_a_model_with_no_objective_gains_none(solver):
    m = forced()
    before = list(m.component_map())
    solve(m, solver)
    assert interpolate(m.x)(0.3) == pytest.approx(forced_answer(0.6, 30), abs=1e-10)
    assert list(m.component_map()) == before


def test_tiny_coefficients_reach_a_solver_that_drops_them():
    m = forced(order=1.9, memory=math.inf, period=2e6 * math.pi)
    solve(m, "highs")
    assert interpolate(m.x)(3e5) == pytest.approx(forced_answer(1.9, math.inf), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "memory"), [(0.6, 30), (0.1, 4.4), (1.5, 2.0)])
def test_a_lagged_memory_gives_the_whole_models_solution(solver, order, memory, caplog):
    caplog.set_level(logging.INFO, "pyomo_fractional")
    m = forced(400, order, memory, formulation="compressed")
    before = [c.name for c in m.component_objects(active=True)]
    solve(m, solver)
    assert "Round 2" in caplog.text
    assert interpolate(m.x)(0.3) == pytest.approx(forced_answer(order, memory), abs=1e-8)
    assert oracles.worst_residual(m) < 1e-8
    assert [c.name for c in m.component_objects(active=True)] == before
    assert not any(v.fixed for v in m.component_data_objects(pyo.Var))


@pytest.mark.slow
def test_the_split_form_is_plain_algebra_and_the_fallback(monkeypatch, warnings_logged):
    m = forced(301, formulation="compressed")
    assert m.D.cutoff.active
    copy = m.clone()
    get_solver("pounce").solve(m)
    monkeypatch.setattr("pyomo_fractional.solvers._lagging._MOST_ROUNDS", 1)
    solve(copy)
    assert "solved whole" in warnings_logged()[0]
    for model in (m, copy):
        assert interpolate(model.x)(0.3) == pytest.approx(forced_answer(0.6, 30), abs=1e-9)


@pytest.mark.parametrize("options", [None, {"max_iter": 1}, {"no_such_option": 1}])
def test_failure_leaves_every_value_as_it_was(solver, options):
    m = tracking(9)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, solver)
    m.x1[0].value = 7
    m.u[0].value = None
    if options is None:
        m.impossible = pyo.Constraint(expr=m.x1[0] ** 2 <= -1)
    before = all_values(m), list(m.dual.values())
    with pytest.raises(SolveError, match=solver.removesuffix("_v2")):
        solve(m, solver, options=options)
    assert (all_values(m), list(m.dual.values())) == before


def test_an_infeasible_linear_program_and_an_initial_condition():
    m = forced()
    m.x[0].fix(5)
    for name in ("highs", "pounce"):
        with pytest.raises(SolveError, match=r"over-determined by the fixed x\[0") as caught:
            solve(m, name)
        assert not pyo.check_optimal_termination(caught.value.results)


def test_an_integer_program_and_a_single_block():
    m = pyo.ConcreteModel()
    m.part = forced()
    m.part.on = pyo.Var(within=pyo.Integers)
    m.part.covers = pyo.Constraint(m.part.t, rule=lambda b, t: b.on >= 10 * b.x[t])
    m.part.objective = pyo.Objective(expr=m.part.on)
    solve(m.part, "highs")
    assert m.part.on.value == math.ceil(10 * max(x.value for x in m.part.x.values()))


def test_tee_shows_the_log(solver, capfd):
    solve(tracking(5), solver, tee=True)
    assert "Number of Iterations" in capfd.readouterr().out
