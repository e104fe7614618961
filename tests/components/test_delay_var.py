"""DelayVar on a horizon, and on a mesh over a period."""

import cmath
import math
import pickle

import adaptive
import loops
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import units as u
from pyomo.util.check_units import assert_units_consistent

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    PeriodicDelayVar,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    SolveError,
    TabulatedParam,
    diagnose,
    get_solver,
    interpolate,
    plot,
    simulate,
    solve,
    to_dataframe,
)

from oracles import printed

SMALL = {"nfe": 5, "ncp": 8, "stretch": 4}


def apply(m, name="fractional.radau", **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


def ode(m, t):
    return m.Dx[t] == -m.before[t]


def feedback(delay):
    """It has no closure, so that it can be pickled."""
    m = adaptive.horizon(5)
    adaptive.state(m, "x", 0.7, 1)
    m.delay = delay
    m.before = DelayVar(m.x, m.delay)
    m.ode = pyo.Constraint(m.t, rule=ode)
    return m


def param(number):
    return pyo.Param(initialize=number, mutable=True)


def ramp(history=None, delay=1.5):
    m = adaptive.horizon(4)
    m.x = pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 2 + t)
    m.level = param(7)
    m.D = DelayVar(m.x, delay, history=m.level if isinstance(history, str) else history)
    return m


@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("fractional.radau", {}, 1e-9),
        ("fractional.radau", {"stretch": 5}, 1e-7),
        ("dae.collocation", {"nfe": 40, "ncp": 3}, 1e-4),
        ("dae.collocation", {"nfe": 37, "ncp": 3}, 1e-4),
        ("dae.finite_difference", {"nfe": 200}, 2e-2),
    ],
)
@pytest.mark.parametrize("order", [0.7, 1])
def test_on_each_mesh(name, options, error, order):
    m, _ = loops.feedback(order)
    simulate(apply(m, name, **options))
    expected = (
        [0.2239518310839, 0.0380241973991] if order < 1 else [loops.by_steps(2.5, 1), 19 / 120]
    )
    assert interpolate(m.x)([2.5, 5]) == pytest.approx(expected, abs=error)
    found = diagnose(m)
    assert found.ok or error > 1e-7
    assert abs(m.x[5].value - expected[1]) < 10 * found.error + 1e-12


def test_pyomo_dae_keeps_its_edges_and_gains_the_kinks():
    m, _ = loops.feedback(1)
    simulate(apply(m, "dae.collocation", nfe=4, ncp=6))
    assert m.t.get_finite_elements() == [0, 1, 1.25, 2, 2.5, 3, 3.75, 4, 5]
    assert m.x[5].value == pytest.approx(19 / 120, abs=1e-12)


def test_pyomo_daes_elements_stay_as_they_are_for_a_control():
    m, _ = loops.steering(order=1)
    apply(m, "dae.collocation", nfe=4, ncp=3)
    assert m.t.get_finite_elements() == [0, 0.5, 1, 1.5, 2]


def test_moves_that_are_held_stay_as_many_and_arrive_at_edges():
    m, _ = loops.steering(order=1)
    radau = pyo.TransformationFactory("fractional.radau")
    radau.apply_to(m, nfe=4, ncp=8)
    radau.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    solve(m)
    moves = [m.u[t].value for t in (0.5, 1, 1.5, 2)]
    assert interpolate(m.u)([0.1, 0.6, 1.1, 1.6]) == pytest.approx(moves)
    exact = loops.lag_response(np.linspace(0, 2, 41), 0.37 + np.arange(4) / 2, moves, 1)
    assert interpolate(m.x)(np.linspace(0, 2, 41)) == pytest.approx(exact, abs=1e-8)


def test_pyomo_daes_own_derivative_with_a_delay_declared_afterwards():
    m = adaptive.horizon(5)
    m.x = pyo.Var(m.t)
    m.Dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    apply(m, "dae.collocation", nfe=5, ncp=6)
    m.before = DelayVar(m.x, 1)
    m.ode = pyo.Constraint(m.t, rule=ode)
    get_solver().solve(m)
    assert m.x[5].value == pytest.approx(19 / 120, abs=1e-9)


@pytest.mark.parametrize(
    ("history", "early"),
    [
        (None, [2, 2, 2]),
        (0, [0, 0, 0]),
        (np.float32(0.5), [0.5] * 3),
        ("param", [7, 7, 7]),
        (math.cos, np.cos([-1.5, -1.25, -0.25])),
        ({-2: 3, -1: 4}, [3, 3, 4]),
        (pd.Series([4, 3, 9], [-1, -1.5, 1]), [3, 3, 4]),
    ],
)
def test_each_kind_of_history(history, early):
    simulate(m := ramp(history), rtol=1e-9)
    assert interpolate(m.D)([0, 0.25, 1.25, 1.75, 4]) == pytest.approx([*early, 2.25, 4.5])
    assert m.D[0].value == pytest.approx(early[0])


def test_a_history_that_is_a_param_can_change():
    m = apply(ramp("param"))
    m.level = -1
    get_solver().solve(m)
    assert interpolate(m.D)(1) == pytest.approx(-1)


@pytest.mark.parametrize(
    ("history", "words"),
    [
        (math.nan, "history is nan"),
        (math.log, "history fails at -1.49"),
        (lambda t: None, "history at .* real number"),
        ({-1: 3}, r"row 0 \(at -1\).*back to -1.5"),
        ({-2: "off"}, "row 0.*'off'"),
        ({pd.Timestamp(2026, 1, 1): 1}, "cannot be placed"),
    ],
)
def test_a_bad_history_is_refused(history, words):
    m = ramp()
    before = printed(m)
    with pytest.raises((TypeError, ValueError), match=f"bad: .*{words}"):
        m.bad = DelayVar(m.x, 1.5, history=history)
    assert printed(m) == before


def test_other_indices_each_with_a_history():
    m = adaptive.horizon(2)
    m.k = pyo.Set(initialize=["a", "b"])
    m.x = pyo.Var(m.k, m.t, [1])
    m.law = pyo.Constraint(m.k, m.t, rule=lambda m, k, t: m.x[k, t, 1] == t * (1 + (k == "b")))
    m.D = DelayVar(m.x, 0.5, history={("a", 1): 3, ("b", 1): lambda t: t})
    with pytest.raises(ValueError, match=r"differ by \('b', 1\)"):
        m.bad = DelayVar(m.x, 0.5, history={("a", 1): 3})
    solve(m)
    table = to_dataframe(m, [0.25, 2])
    assert table[["D[a,1]", "D[b,1]"]].to_numpy() == pytest.approx(np.array([[3, -0.25], [1.5, 3]]))


def test_of_an_expression_and_of_another_delay():
    m = ramp()
    m.square = pyo.Expression(m.t, rule=lambda m, t: m.x[t] ** 2)
    m.E, m.twice = DelayVar(m.square, 1), DelayVar(m.D.var, 0.7)
    simulate(m)
    table = to_dataframe(m, [0.5, 4])
    assert set(table) == {"x", "D", "E", "twice", "square"}
    assert table[["E", "twice"]].to_numpy() == pytest.approx(np.array([[4, 2], [25, 3.8]]))


def test_a_table_is_its_own_history():
    m = adaptive.horizon(3)
    m.u = TabulatedParam(m.t, {-0.5: 1, 0: 2, 1: 5})
    m.D = DelayVar(m.u, 1)
    simulate(apply(m))
    assert interpolate(m.D)([0.2, 0.9, 1.5, 2.1]) == pytest.approx([1, 1, 2, 5])
    m.u.store_values({-2: 8, -0.5: 9, 1: 4})
    m.y = pyo.Var()
    m.reading = pyo.Constraint(expr=m.y == m.D[3] + m.D[0])
    get_solver().solve(m)
    assert m.y.value == pytest.approx(12)


def test_a_control_whose_first_value_would_be_a_free_history_is_refused():
    m, _ = loops.steering(0)
    m.late = DelayVar(m.u, 0.5)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.late[t] - m.x[t])
    with pytest.raises(SolveError, match=r"u\[0\]: nothing determines.*history="):
        solve(apply(m, **SMALL))
    m.u[0].fix(0)
    solve(m)
    assert m.cost() == pytest.approx(0.5 + loops._undelayed(1.5, 0.8), rel=1e-4)


@pytest.mark.parametrize("kind", ["param", "var"])
def test_a_changed_delay_reaches_any_solver(kind, solver):
    m = feedback(param(1) if kind == "param" else pyo.Var(initialize=1))
    getattr(m.delay, "fix", bool)()
    m.objective = pyo.Objective(expr=0 * m.x[5])
    apply(m, **SMALL)
    solver = get_solver(solver) if isinstance(solver, str) else solver
    for delay in (1, 2, 0.6, 0, 9):
        m.delay.set_value(delay)
        solver.solve(m)
        assert m.x[5].value == pytest.approx(loops.by_steps(5, 0.7, 1, delay), abs=3e-3)


def test_a_delay_that_is_negative_or_free_is_refused_until_that_is_mended():
    with pytest.raises(ValueError, match=r"before: delay is -1\. Pass"):
        feedback(-1)
    for m in (
        feedback(pyo.Var(bounds=(0.5, 1.5))),
        apply(feedback(pyo.Var(initialize=1)), **SMALL),
    ):
        before = printed(m)
        with pytest.raises(SolveError, match=r"before: its delay 'delay' is free.*Fix it"):
            solve(m)
        assert printed(m) == before
    with pytest.raises(RuntimeError, match="is free"):
        get_solver().solve(m)
    m.delay.fix(-2)
    with pytest.raises(SolveError, match=r"before: delay 'delay' is -2\. Pass"):
        simulate(m)
    m.delay.fix(1)
    solve(m)
    assert m.x[5].value == pytest.approx(0.0380241973991, abs=1e-4)


@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("solved", [False, True])
def test_a_copy_has_a_delay_of_its_own(copy, solved):
    m = feedback(param(1))
    solved and simulate(m)
    other = copy(m)
    other.delay = 0.6
    for model in (other, m):
        simulate(model)
        exact = loops.by_steps(5, 0.7, 1, model.delay.value)
        assert model.x[5].value == pytest.approx(exact, abs=1e-6)


def test_to_json_carries_the_values_and_the_delay():
    from idaes.core.util import from_json, to_json

    m, fresh = (apply(feedback(param(1)), **SMALL) for _ in range(2))
    m.delay = 2
    simulate(m)
    from_json(fresh, sd=to_json(m, return_dict=True))
    assert fresh.before[5].value == m.before[5].value
    assert "infeasible" not in {found.kind for found in diagnose(fresh).findings}


def test_a_rescaled_copy_solves_and_refuses_a_new_delay():
    m = apply(feedback(param(1)), **SMALL)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 10
    copy = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    solve(copy)
    assert copy.x[5].value == pytest.approx(0.380241973991, abs=1e-3)
    copy.delay = 2
    with pytest.raises(SolveError, match="rescaled"):
        solve(copy)


@pytest.mark.parametrize("history", [None, 1, lambda t: 1])
def test_units(history):
    m = adaptive.horizon(5)
    m.x = pyo.Var(m.t, units=u.kg)
    m.before = DelayVar(m.x, 60 * u.min, history=history)
    m.Dx = DerivativeVar(m.x, units=u.kg / u.hour)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == -m.before[t] / u.hour)
    m.x[0].fix(1)
    simulate(m)
    assert_units_consistent(m.before)
    assert m.x[5].value == pytest.approx(19 / 120) and str(m.before.var.get_units()) == "kg"


@pytest.mark.parametrize("first", [True, False])
def test_on_scaled_time_it_is_in_real_time(first):
    m = adaptive.horizon(1)
    m.x, m.end = pyo.Var(m.t), param(5)
    parts = {
        "before": DelayVar(m.x, 1, history=lambda t: 1.0 * (t >= -1)),
        "Dx": CaputoDerivativeVar(m.x, 0.7, duration=m.end),
    }
    for name in sorted(parts, reverse=first):
        m.add_component(name, parts[name])
    m.ode = pyo.Constraint(m.t, rule=ode)
    m.x[0].fix(1)
    for end, expected in [(5, 0.0380241973991), (2.5, 0.2239518310839)]:
        m.end = end
        simulate(m)
        assert m.x[1].value == pytest.approx(expected, abs=1e-6)


def test_a_disjunct_takes_only_a_constant_delay():
    from pyomo.gdp import Disjunct

    m = feedback(param(1))
    m.choice = Disjunct()
    m.choice.constant = DelayVar(m.x, 1)
    with pytest.raises(ValueError, match=r"choice\.bad: its delay 'delay' can change"):
        m.choice.bad = DelayVar(m.x, m.delay)


def test_an_abstract_model():
    m = pyo.AbstractModel()
    m.t, m.delay = ContinuousSet(bounds=(0, 5)), pyo.Param()
    m.x = pyo.Var(m.t)
    m.Dx, m.before = CaputoDerivativeVar(m.x, 0.7), DelayVar(m.x, m.delay)
    m.ode = pyo.Constraint(m.t, rule=ode)
    m.start = pyo.Constraint(rule=lambda m: m.x[0] == 1)
    simulate(instance := m.create_instance({None: {"delay": {None: 1}}}))
    assert instance.x[5].value == pytest.approx(0.0380241973991, abs=1e-6)


def test_space_as_well_as_time():
    m = adaptive.horizon(5)
    m.z = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.z, m.t)
    m.Dx, m.before = CaputoDerivativeVar(m.x, 0.7, wrt=m.t), DelayVar(m.x, 1, wrt=m.t)
    m.ode = pyo.Constraint(m.z, m.t, rule=lambda m, z, t: m.Dx[z, t] == -z * m.before[z, t])
    apply(m, "dae.finite_difference", wrt=m.z, nfe=2)
    m.x[:, 0].fix(1)
    simulate(m)
    assert m.x[0.5, 5].value == pytest.approx(loops.by_steps(5, 0.7, 0.5), abs=1e-6)


def test_a_broken_row_is_named_and_a_plot_takes_the_block():
    simulate(m := apply(feedback(1), **SMALL))
    line = plot(m, [m.before], panels="trajectories").axes[0].lines[0]
    assert np.interp(3.5, *line.get_data()) == pytest.approx(0.2239518, abs=1e-3)
    m.x[5].value += 0.1
    m.before[5].value += 0.1
    assert "the definition of before" in diagnose(m).findings[0].data["components"]


def cycle(time, kind=DelayVar, delay=7.5, first=True):
    m = pyo.ConcreteModel()
    m.t, m.delay = time, param(delay)
    m.x = pyo.Var(m.t)
    parts = {"before": kind(m.x, m.delay), "Dx": PeriodicFractionalDerivativeVar(m.x, 0.6)}
    for name in sorted(parts, reverse=first):
        m.add_component(name, parts[name])
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] + 2 * m.x[t] == m.before[t] + math.cos(t))
    return m


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("kind", [DelayVar, PeriodicDelayVar])
@pytest.mark.parametrize("points", ["set", "fourier", "radau", "chosen"])
def test_on_a_period(points, kind, first):
    time = PeriodicSet(math.tau, 9) if points == "set" else ContinuousSet(bounds=(0, math.tau))
    m = cycle(time, kind, first=first)
    if points in ("fourier", "radau"):
        apply(m, f"fractional.{points}", **{"nodes": 9} if points == "fourier" else {})
    for delay in (7.5, 0.3):
        m.delay = delay
        solve(m)
        gain = 1 / (1j**0.6 + 2 - cmath.exp(-1j * delay))
        assert interpolate(m.x)(0.4) == pytest.approx((gain * cmath.exp(0.4j)).real, abs=1e-8)
        assert diagnose(m).ok


def test_a_drift_on_a_periodic_mesh():
    m = adaptive.horizon(1)
    m.x = pyo.Var(m.t)
    m.Dx, m.before = PeriodicFractionalDerivativeVar(m.x, 1, drift=3), DelayVar(m.x, 2.3)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 3 * t + math.sin(math.tau * t))
    solve(apply(m))
    for time in (0.1, 0.5, 1):
        expected = 3 * (time - 2.3) + math.sin(math.tau * (time - 2.3))
        assert interpolate(m.before)(time) == pytest.approx(expected)


def test_a_period_has_no_history():
    m = cycle(PeriodicSet(math.tau, 9))
    with pytest.raises(ValueError, match=r"bad: 't' is one period.*history="):
        m.bad = DelayVar(m.x, 1, history=0)
    m = ramp(0)
    before = printed(m)
    with pytest.raises(ValueError, match=r"D: 't' is one period.*history="):
        apply(m, "fractional.fourier", nodes=9)
    assert printed(m) == before


def test_a_square_wave_through_a_dead_time_on_a_period():
    from oracles import pulse_response

    m = adaptive.horizon(2)
    adaptive.state(m, "x", 0.6)
    m.u = TabulatedParam(m.t, {0: 0, 0.25: 1, 0.75: 0})
    m.late = DelayVar(m.u, 2.9)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == m.late[t] - m.x[t])
    solve(m)
    assert diagnose(m).ok
    for time in (0.3, 1.4, 1.9):
        expected = pulse_response(time, 0.6, 1, 2, 1.15, 1.65)
        assert interpolate(m.x)(time) == pytest.approx(expected, abs=1e-6)
