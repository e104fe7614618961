"""With nothing but `rtol`, the answer is that accurate, and the estimate is never far too low."""

import bisect
import functools
import math

import adaptive
import horizons
import numpy as np
import pyomo.environ as pyo
import pytest
from adaptive import CYCLES, OPTIMISATIONS, SIMULATIONS
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    SolveError,
    diagnose,
    interpolate,
    refine,
    simulate,
    solve,
    sweep,
)

NOISE = 1e-11  # of the references
# At 1e-9 these rest on the solver's tolerance or on floats, and may say so instead.
AT_THE_LIMIT = {"least energy", "bryson-denham", "bang-bang", "late bang-bang", "switching"}
SLOW_AT_THE_LIMIT = {"on and off", "limited tracking"}


def check(m, error, rtol):
    found, true = diagnose(m), error()
    assert found.findings == []
    assert found.error <= rtol
    assert true <= min(rtol, 10 * found.error + NOISE)


@pytest.mark.parametrize("name", ["decay", "pulse", "agrawal", "tracking", "square wave"])
def test_one_declaration_and_solve_is_the_whole_script(name, caplog):
    m, error = (SIMULATIONS | OPTIMISATIONS | CYCLES)[name]()
    solve(m)
    check(m, error, 1e-6)
    assert not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", SIMULATIONS)
def test_a_simulation(name, rtol):
    m, error = SIMULATIONS[name]()
    simulate(m, rtol=rtol)
    check(m, error, rtol)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", [*OPTIMISATIONS, *CYCLES, "brusselator", "diffusion", "diethelm"])
def test_a_solver(name, rtol, main_solver):
    rtol = max(rtol, 1e-7) if name in SLOW_AT_THE_LIMIT else rtol
    m, error = (SIMULATIONS | OPTIMISATIONS | CYCLES)[name]()
    solve(m, main_solver, rtol=rtol)
    if rtol < 1e-6 and name in AT_THE_LIMIT | SLOW_AT_THE_LIMIT and not (found := diagnose(m)).ok:
        assert [finding.kind for finding in found.findings] == ["unresolved"]
        assert error() <= 10 * found.error < 1e-5
    else:
        check(m, error, rtol)


@pytest.mark.slow
@settings(max_examples=25, phases=[Phase.generate])
@given(st.floats(0.15, 1.9), *[st.floats(*ends) for ends in ((-2, 3), (-6, 6), (-9, 9), (-9, -3))])
def test_any_decay_in_any_units(order, decays, end, size, rtol):
    decays = min(decays, 1) if order > 1 else decays  # The reference follows few oscillations.
    m, error = adaptive.decay(order, 10 ** (decays - end), 10**end, 10**size)
    simulate(m, rtol=10**rtol)
    check(m, error, 10**rtol)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("make", horizons.SIMULATIONS + horizons.OPTIMISATIONS)
def test_each_variable_equation_time_and_cost_in_a_unit_of_its_own(make, seed, monkeypatch):
    monkeypatch.setattr(horizons, "mesh", lambda m, **options: m)
    chance = np.random.default_rng(seed)
    problem = make(lambda: 10 ** chance.uniform(-9, 9))
    solve(problem.m, rtol=1e-8 if make is horizons.warm else None)  # Its level is 300.
    assert diagnose(problem.m).ok
    assert problem.answer() == pytest.approx(problem.expected, abs=4e-6)


def test_agrawals_problem_needs_few_points():
    m, _ = adaptive.agrawal()
    solve(m)
    assert len(m.t) <= 60


@pytest.mark.parametrize(("name", "smooth"), [("tracking", True), ("square wave", False)])
def test_only_a_smooth_cycle_gets_fourier_nodes(name, smooth):
    m, _ = CYCLES[name]()
    solve(m)
    assert (diagnose(m).mesh is None) == smooth


@pytest.mark.parametrize(
    "rule",
    [
        lambda t: 1.0 if 3 < t <= 3.00001 else 0.0,
        lambda t: 1.0 * (t >= 3) - 1.0 * (t >= 3.00001),
        lambda t: [0, 1, 0][bisect.bisect([3, 3.00001], t)],
    ],
)
def test_a_pulse_that_a_rule_compares_the_time_with_can_be_very_short(rule):
    m, error = adaptive.held_input({3: 1, 3.00001: -1}, 10, rule)
    simulate(m)
    check(m, error, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["Param", "Expression", "Var", "Block", "Expr_if"])
def test_a_pulse_is_found_wherever_its_rule_is(where):
    def rule(m, t):
        return float(np.interp(t, [100, 100 + 1e-13, 100.25, 100.25 + 1e-13], [0, 40, 40, 0]))

    m, error = adaptive.pulse()
    m.del_component(m.ode)
    m.on = pyo.Param(initialize=100, mutable=True)
    if where == "Block":
        m.b = pyo.Block(m.t, rule=lambda b, t: setattr(b, "u", pyo.Expression(expr=rule(b, t))))
    m.u = {
        "Param": lambda: pyo.Param(m.t, default=rule, mutable=True),
        "Expression": lambda: pyo.Expression(m.t, rule=rule),
        "Var": lambda: pyo.Var(m.t, initialize=rule),
        "Block": lambda: pyo.Reference(m.b[:].u),
        "Expr_if": lambda: pyo.Expression(
            m.t, rule=lambda m, t: pyo.Expr_if(abs(t - m.on - 0.125) < 0.125, 40, 0)
        ),
    }[where]()
    if where == "Var":
        m.u.fix()
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.x[t] + m.u[t])
    simulate(m)
    check(m, error, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [lambda t: int(t) % 3, lambda t: (math.ceil(t) - 1) % 3 * (t > 0)])
def test_a_table_by_the_hour(rule):
    jumps = {hour: -2 if hour % 3 == 0 else 1 for hour in range(1, 12)}
    m, error = adaptive.held_input(jumps, 12, rule, order=0.5, points=(4, 6))
    simulate(m)
    check(m, error, 1e-6)
    assert {0, 4, 6, 12} <= set(m.t)


@pytest.mark.slow
def test_a_jump_that_only_the_nodes_show():
    m, error = adaptive.held_input({1.3: 1}, 4, functools.cache(lambda t: 1.0 * (t > 1.3)))
    simulate(m, rtol=1e-4)
    assert diagnose(m).ok
    assert error() < 10 * diagnose(m).error < 1e-3  # No instant after this jump is left out.


def test_a_corner_in_the_data():
    m = adaptive.horizon(2)
    adaptive.state(m, "x", 1, 0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == abs(math.cos(t)))
    simulate(m, rtol=1e-9)
    assert m.x[2].value == pytest.approx(2 - math.sin(2), rel=1e-9)
    assert len(m.t) < 60


@pytest.mark.parametrize("run", [solve, simulate])
@pytest.mark.parametrize("rtol", [0, -1e-6, 1e-11, 0.5, math.nan, math.inf, "1e-6", True])
def test_a_tolerance_out_of_range_is_refused(run, rtol):
    m, _ = adaptive.decay()
    with pytest.raises((TypeError, ValueError), match="rtol"):
        run(m, rtol=rtol)
    assert list(m.t) == [0, 1]


@pytest.mark.parametrize("run", [solve, simulate])
def test_the_users_mesh_stays_and_the_tolerance_judges_it(run, caplog):
    m = horizons.mesh(adaptive.decay()[0], nfe=2, ncp=5, stretch=2)
    points = list(m.t)
    run(m, rtol=1e-2)
    assert diagnose(m).ok
    assert not caplog.records
    run(m, rtol=1e-9)
    [record] = caplog.records
    assert (record.finding.kind, record.finding.data["rtol"]) == ("unresolved", 1e-9)
    assert record.finding.data["error"] == pytest.approx(diagnose(m).error)
    assert list(m.t) == points


@pytest.mark.slow
@pytest.mark.parametrize("run", [solve, simulate])
@pytest.mark.parametrize(("order", "time"), [(1, "1"), (0.5, r"0\.176\d*")])
def test_a_solution_that_blows_up_is_named_with_its_time(run, order, time):
    m = adaptive.horizon(2)
    adaptive.state(m, "x", order, 1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.x[t] ** 2)
    with pytest.raises(SolveError, match=rf"t = {time}, .* blows up: x grows"):
        run(m)
    assert list(m.t) == [0, 2]
    assert m.x[2].value is None


@pytest.mark.slow
def test_an_unbounded_control_near_order_one_half_keeps_its_best_answer(caplog):
    m, error = adaptive.least_energy(0.55)
    solve(m)
    [found] = diagnose(m).findings
    assert (found.kind, found.data["cause"]) == ("unresolved", "tolerance")
    assert error() < min(0.2, 10 * found.data["error"])
    assert found.data["element"][1] == pytest.approx(1)
    assert "bound it" in found.message
    assert [record.finding for record in caplog.records] == [found]


@pytest.mark.slow
def test_chaos_is_unresolved_and_says_why():
    def lorenz(t, y):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 * y[2] / 3]

    m, _ = adaptive.ordinary(lorenz, [1, 1, 1], 80)
    simulate(m, rtol=1e-3)
    found = diagnose(m).findings[-1]
    assert found.kind == "unresolved"
    assert "errors grow" in found.message


@pytest.mark.slow
def test_it_stops_at_the_limit_of_size(monkeypatch):
    monkeypatch.setattr("pyomo_fractional.solvers.adaptivity._planner.MOST_POINTS", 300)
    m, error = adaptive.van_der_pol()
    simulate(m, rtol=1e-9)
    [found] = diagnose(m).findings
    assert len(m.t) <= 320
    assert 1e-9 < error() < 10 * found.data["error"]
    assert "limit of 300 points" in found.message


def test_a_fast_mode_that_a_wide_element_would_damp():
    m, _ = adaptive.ordinary(lambda t, y: [100 * y[0] * (y[0] - 1) * (2 - y[0])], [1 + 1e-9], 1)
    simulate(m, rtol=1e-3)
    assert m.x[0, 1].value == pytest.approx(2, rel=1e-3)
    assert interpolate(m.x[0, :])(0.15) == pytest.approx(1 + 1e-9 * math.exp(15), rel=2e-3)


@pytest.mark.slow
def test_sweep_chooses_meshes_and_refine_takes_stretched_ones():
    table = sweep(_agrawal, [{"order": 0.5}, {"order": 0.8}])
    assert table["cost"].tolist() == pytest.approx([0.1353436625016, 0.1670768394694], rel=1e-6)
    found = refine(
        lambda nfe: horizons.mesh(_agrawal(0.5), nfe=nfe, ncp=6, stretch=2), 1e-5, nodes=3
    )
    assert found.converged
    assert found.model.cost() == pytest.approx(0.1353436625016, rel=1e-5)


def test_a_final_value_is_no_part_of_a_simulation(caplog):
    m, _ = adaptive.least_energy(0.7, initialize=0.5)
    simulate(m, inputs=[m.u])
    times = np.array(list(m.t)[:-1])
    exact = 0.5 * times**0.7 / math.gamma(1.7)
    assert [m.x[t].value for t in times] == pytest.approx(exact, abs=5e-7)
    assert (m.x[1].fixed, m.x[1].value, len(caplog.records)) == (True, 1, 1)
    assert len(m.t) < 60


@pytest.mark.slow
def test_a_cycle_that_can_have_no_mesh_gives_up_early():
    m = adaptive.horizon(24)
    m.x = pyo.Var(m.t)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, 0.6, memory=30)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == 1.0 * (8 < t <= 18) - m.x[t])
    solve(m)
    assert "needs infinite memory" in diagnose(m).findings[0].message
    assert len(m.t) < 300


def test_progress_shows_at_a_terminal_alone(monkeypatch, capsys):
    simulate(adaptive.decay()[0])
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    simulate(adaptive.decay()[0])
    assert "mesh" in capsys.readouterr().err


def _agrawal(order):
    return adaptive.agrawal(order)[0]
