"""simulate, and the other repeated solves, on a horizon."""

import io
import math
import sys

import horizons
import numpy as np
import pyomo.environ as pyo
import pytest
from horizons import AGRAWAL_COSTS, mesh, relaxation, relaxed, script
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp

from pyomo_fractional import (
    CaputoDerivativeVar,
    SolveError,
    diagnose,
    interpolate,
    multistart,
    pi_test,
    refine,
    simulate,
    solve,
)

import oracles
import problems


def values(m):
    return [(v.value, v.fixed) for v in m.component_data_objects(pyo.Var)]


def equation(rate, order=0.5, end=1, start=1, bounds=(None, None), **options):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    m.x = pyo.Var(m.t, bounds=bounds)
    m.D = CaputoDerivativeVar(m.x, order)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == rate(t, m.x[t]))
    m.x[0].fix(start)
    return mesh(m, **options)


@pytest.mark.parametrize("build", horizons.SIMULATIONS)
def test_known_answers_with_no_options(build, warnings_logged, capsys):
    b = build()
    simulate(b.m)
    assert b.answer() == pytest.approx(b.expected, abs=1e-9)
    assert warnings_logged() == [] and tuple(capsys.readouterr()) == ("", "")


def test_a_named_solver_is_used(solver):
    b = horizons.brusselator(ncp=8, layers=4)
    simulate(b.m, solver)
    assert b.answer() == pytest.approx(b.expected, abs=1e-7)
    with pytest.raises(SolveError, match="'nonesuch' is not installed"):
        simulate(b.m, "nonesuch")


@pytest.mark.parametrize("scheme", ["fractional.radau", "dae.collocation"])
def test_mixed_orders_with_an_algebraic_loop(scheme):
    """Made for x = t^2, y = 1 + t^3 and z = t."""
    m, gamma = pyo.ConcreteModel(), math.gamma
    m.t = ContinuousSet(bounds=(0, 2))
    m.x, m.y, m.z, m.w = (pyo.Var(m.t) for _ in range(4))
    m.Dx, m.Dy, m.dwdt = (
        CaputoDerivativeVar(m.x, 0.4),
        CaputoDerivativeVar(m.y, 1.5),
        DerivativeVar(m.w),
    )
    m.a = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] + m.z[t] ** 2 - m.x[t] == 2 * t**1.6 / gamma(2.6)
    )
    m.b = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dy[t] + m.y[t] - m.x[t] * m.z[t] == 1 + 6 * t**1.5 / gamma(2.5)
    )
    m.c = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 3 + m.z[t] == m.y[t] - 1 + t)
    m.d = pyo.Constraint(m.t, rule=lambda m, t: m.dwdt[t] == m.x[t])
    for first, number in ((m.x, 0), (m.y, 1), (m.Dy.rate, 0), (m.w, 0)):
        first[0].fix(number)
    simulate(mesh(m, scheme, nfe=20, ncp=5))
    assert [v[2].value for v in (m.x, m.y, m.z, m.w)] == pytest.approx([4, 9, 2, 8 / 3], rel=1e-5)


def test_a_stiff_ordinary_model_against_scipy():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 20))
    m.x, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.a = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.b = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == 5 * (1 - m.x[t] ** 2) * m.v[t] - m.x[t])
    m.x[0].fix(2)
    m.v[0].fix(0)
    simulate(mesh(m, nfe=100))
    rate = lambda t, y: [y[1], 5 * (1 - y[0] ** 2) * y[1] - y[0]]  # noqa: E731
    expected = solve_ivp(rate, (0, 20), [2, 0], "DOP853", rtol=1e-12, atol=1e-12).y[0, -1]
    assert m.x[20].value == pytest.approx(expected, abs=1e-8)


def test_it_starts_an_optimisation_off(warnings_logged):
    m = script(0.8)
    m.x.setlb(0.5)
    m.arrive = pyo.Constraint(expr=m.x[1] == 0.6)
    m.twice, m.spent = pyo.Var(), pyo.Var()
    m.doubling = pyo.Constraint(expr=m.twice == 2 * m.spent)
    m.spending = pyo.Constraint(expr=m.spent == m.cost)
    mesh(m, ncp=6)
    m.u.set_values(dict.fromkeys(m.t, 0.0))
    simulate(m, inputs=[m.u])
    assert m.x[1].value == pytest.approx(relaxed(0.8, 1), abs=1e-8)
    assert m.twice.value == pytest.approx(2 * m.cost())
    assert m.objective.active and [v for v in m.u.values() if v.fixed or v.value] == []
    [warning] = warnings_logged()
    assert "arrive" in warning and "left for solve" in warning
    solve(m)
    assert m.x[1].value == pytest.approx(0.6)


def test_a_fixed_final_value_stays():
    m = mesh(script(0.8), ncp=6)
    m.x[1].fix(0)
    m.u[:].set_value(0)
    simulate(m, inputs=m.u[:])
    assert (m.x[1].fixed, m.x[1].value) == (True, 0)
    assert interpolate(m.x)(0.6) == pytest.approx(relaxed(0.8, 0.6), abs=1e-7)


@pytest.mark.parametrize("given", [True, False])
def test_an_input_with_no_value_is_refused(given):
    m = mesh(script(0.8), ncp=3) if given else script(0.8)
    before = values(m)
    with pytest.raises(SolveError, match=r"u\[0\].*has no value.*initialize="):
        simulate(m, inputs=[m.u])
    assert values(m) == before and m.objective.active and not m.u[0].fixed


def test_what_is_left_free_is_named():
    m = mesh(script(0.8), ncp=3)
    before = values(m)
    with pytest.raises(SolveError, match=r"leave u free.*inputs="):
        simulate(m)
    assert values(m) == before and m.objective.active
    m = mesh(relaxation(pyo.Var(initialize=0.5, bounds=(0, 1))), ncp=4)
    with pytest.raises(SolveError, match="leave order free"):
        simulate(m)
    simulate(m, inputs=[m.order])
    assert m.x[1].value == pytest.approx(relaxed(0.5, 1), abs=1e-7) and not m.order.fixed
    for bad, error in ((["x"], TypeError), (3, TypeError), ([script().u], ValueError)):
        with pytest.raises(error, match="simulate: "):
            simulate(m, inputs=bad)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: equation(lambda t, x: pyo.sqrt(0.6 - t + 0 * x + x**2 * 1e-9), ncp=3),
            r"t = 0\.5, .*ode\[0\.6",
        ),
        (
            lambda: equation(lambda t, x: pyo.exp(x), 1, 2, 0, nfe=40, ncp=3),
            r"t = 0\.95, .*ode\[(0\.9|1)",
        ),
        (
            lambda: equation(lambda t, x: 1 + 0 * x, 1, 2, 0, (0, 1.1), ncp=1, nfe=8),
            r"t = 1, .*bounds of x\[1\.25\]",
        ),
    ],
)
def test_a_failure_gives_the_time_and_the_equation(build, words):
    m = build()
    before = values(m)
    with pytest.raises(SolveError, match=f"reached {words}"):
        simulate(m)
    assert values(m) == before


def test_bounds_choose_the_root():
    m = relaxation(0.5)
    m.root = pyo.Var(m.t, bounds=(None, -0.01))
    m.square = pyo.Constraint(m.t, rule=lambda m, t: m.root[t] ** 2 == m.x[t])
    simulate(mesh(m, ncp=6))
    assert m.root[1].value == pytest.approx(-math.sqrt(relaxed(0.5, 1)))


def test_a_kink_and_a_root_at_zero():
    m = equation(lambda t, x: 1 - pyo.sqrt(abs(x)), 1, 3, 0, (0, None), layers=8)
    simulate(m)
    root = math.sqrt(m.x[3].value)
    assert -2 * root - 2 * math.log(1 - root) == pytest.approx(3, abs=1e-8)


def test_progress_shows_at_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    simulate(mesh(relaxation(0.5), ncp=3))
    assert "simulate:" in terminal.getvalue()


@pytest.mark.slow
def test_solve_needs_no_start_on_a_long_nonlinear_horizon(solver):
    models = [
        equation(lambda t, x: 3 * math.cos(t) + x - x**3, 0.9, 40, nfe=80, ncp=6) for _ in "ab"
    ]
    simulate(models[0])
    solve(models[1], solver)
    assert models[1].x[40].value == pytest.approx(models[0].x[40].value, abs=1e-8)


def test_each_kind_of_model_refuses_the_others_tools():
    m = mesh(script(0.8), ncp=3)
    for tool in (pi_test, multistart):
        with pytest.raises(ValueError, match=f"{tool.__name__} is for periodic models, but 't'"):
            tool(m)
    with pytest.raises(ValueError, match="is periodic, so it has no start"):
        simulate(problems.tracking(9))


@pytest.mark.slow
def test_refine_counts_elements():
    result = refine(lambda nfe: mesh(script(0.8), nfe=nfe, ncp=3, layers=5), 1e-7, nodes=3)
    assert result.converged and result.history.nodes[0] == 3
    assert result.model.cost() == pytest.approx(AGRAWAL_COSTS[0.8], rel=1e-7)
    with pytest.raises(ValueError, match="returned a model with 8 elements"):
        refine(lambda nfe: mesh(script(), ncp=3))


@pytest.mark.slow
def test_refine_without_an_objective_and_with_the_users_points():
    def build(nfe):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(initialize=np.linspace(0, 1, 21).tolist())
        m.x = pyo.Var(m.t)
        m.D = CaputoDerivativeVar(m.x, 1)
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == 60 * math.cos(60 * t))
        m.x[0].fix(0)
        m.area = Integral(m.t, rule=lambda m, t: m.x[t])
        return mesh(m, nfe=nfe, ncp=5)

    result = refine(build, 1e-6, nodes=3)
    assert result.converged and diagnose(result.model).ok
    assert interpolate(result.model.x)(0.77) == pytest.approx(math.sin(60 * 0.77), abs=1e-6)


@pytest.mark.slow
def test_refine_sees_a_pulse_that_coarse_meshes_miss():
    def build(nfe):
        pulse = lambda t, x: math.exp(-(((t - 0.4137) / 0.004) ** 2)) / 0.004 - x  # noqa: E731
        return equation(pulse, 1, nfe=nfe, ncp=6)

    result = refine(build, 1e-5, nodes=2)
    expected = math.exp(-1) + math.sqrt(math.pi) * math.exp(0.4137 - 1 + 0.004**2 / 4)
    assert result.model.x[1].value == pytest.approx(expected, rel=1e-5)
    assert oracles.worst_residual(result.model) < 1e-8


def test_bagley_and_torvik_simulated_and_then_solved(solver, warnings_logged):
    """x is 1 + t, so both derivatives are zero, and are rounding on the smallest elements."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t)
    m.A, m.D = CaputoDerivativeVar(m.x, 2), CaputoDerivativeVar(m.x, 1.5)
    m.plate = pyo.Constraint(m.t, rule=lambda m, t: m.A[t] + m.D[t] + m.x[t] == 1 + t)
    for first in (m.x, m.A.rate, m.D.rate):
        first[0].fix(1)
    simulate(mesh(m))
    solve(m, solver)
    assert m.x[2].value == pytest.approx(3, abs=1e-10) and warnings_logged() == []


def test_a_value_too_many_or_too_few_is_named():
    m = mesh(relaxation(0.5), ncp=4)
    m.x[1].fix(0.2)
    for run in (simulate, solve):
        with pytest.raises(SolveError, match=r"x\[1\] is fixed as well as the initial"):
            run(m)
    m.x[1].unfix()
    m.x[0].value = None
    with pytest.raises(SolveError, match=r"x\[0\]: fixed, but with no value"):
        simulate(m)


def test_a_function_without_derivatives_goes_to_the_solver():
    m = equation(lambda t, x: -x + pyo.floor(x / 10), ncp=4, layers=3)
    with pytest.raises(SolveError, match=r"reached t = 0, .*The solver's message was: pounce"):
        simulate(m, "pounce")


def test_a_model_with_only_pyomos_own_mesh():
    m = mesh(script(), "dae.collocation", nfe=20, ncp=4)
    m.u.fix(0)
    simulate(m)
    assert interpolate(m.x)(0.33) == pytest.approx(math.exp(-0.33), abs=1e-9)


def test_equations_in_a_list_and_states_in_blocks():
    def point(block, t):
        block.x = pyo.Var()

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.at = pyo.Block(m.t, rule=point)
    m.x = pyo.Reference(m.at[:].x)
    m.D = CaputoDerivativeVar(m.x, 0.5)
    m.x[0].fix(1)
    mesh(m).ode = pyo.ConstraintList()
    for t in list(m.t)[1:]:
        m.ode.add(m.D[t] == -m.at[t].x)
    simulate(m)
    assert m.at[1].x.value == pytest.approx(relaxed(0.5, 1), abs=1e-10)


@pytest.mark.slow
def test_many_elements_keep_their_bounds():
    m = equation(lambda t, x: -(x**2), 1, 6, nfe=600, ncp=2)
    m.root = pyo.Var(m.t, bounds=(None, -0.01))
    m.square = pyo.Constraint(m.t, rule=lambda m, t: m.root[t] ** 2 == m.x[t])
    simulate(m)
    assert m.root[6].value == pytest.approx(-math.sqrt(1 / 7), rel=1e-6)
