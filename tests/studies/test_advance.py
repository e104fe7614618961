"""Moving a horizon on."""

import json
import math
import pickle
import runpy
from contextlib import nullcontext
from pathlib import Path

import loops
import mpmath
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import receding
from horizons import mesh, relaxation, relaxed
from hypothesis import given, settings
from hypothesis import strategies as st
from idaes.core.util import StoreSpec, from_json, to_json
from pyomo.contrib.mpc import DynamicModelInterface
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    FractionalIntegralVar,
    PeriodicFractionalDerivativeVar,
    SolveError,
    TabulatedParam,
    advance,
    diagnose,
    get_solver,
    interpolate,
    plot,
    simulate,
    solve,
    to_dataframe,
)

import oracles

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def test_the_half_order_lag(solver, warnings_logged):
    solve(m := mesh(relaxation(0.5)), solver)
    reached = m.x[1].value
    advance(m, 1)
    assert m.x[0].value == reached and m.x[0].fixed
    solve(m, solver)
    assert m.x[1].value == pytest.approx(0.3362040024463, abs=1e-9)
    assert not warnings_logged()


@pytest.mark.parametrize("run", [solve, simulate])
@pytest.mark.parametrize("order", [0.3, 1, 1.7])
def test_on_a_chosen_mesh(order, run, warnings_logged):
    m = relaxation(order)
    m.t.add(0.4)
    for step in (0.4, 1, 0.4):
        run(m, rtol=1e-8)
        advance(m, step)
    run(m, rtol=1e-8)
    times = np.linspace(1.8, 2.8, 7)
    assert interpolate(m.x)(times) == pytest.approx([relaxed(order, t) for t in times], abs=1e-7)
    assert not warnings_logged()


def everything(elements, order, integral, delay, name="fractional.radau", formulation="auto"):
    """A loop with each kind of operator, on elements of width 1/4."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, elements / 4))
    m.r = TabulatedParam(m.t, {k / 4: math.cos(k * k) for k in range(40)})
    m.x, m.u, m.z = pyo.Var([1, 2], m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, order, history=math.exp, formulation=formulation)
    m.dz = DerivativeVar(m.z)
    m.error = pyo.Expression(m.t, rule=lambda m, t: m.r[t] - m.x[2, t])
    m.I = FractionalIntegralVar(m.error, integral, formulation=formulation)
    m.late = DelayVar(m.u, delay, history=math.sin)
    m.echo, m.old = DelayVar(m.x, 2 * delay), DelayVar(m.r, delay)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.D[1, t] == m.late[t] - m.x[1, t] ** 3)
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.D[2, t] == m.echo[1, t] - m.x[2, t])
    m.third = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t] == m.old[t] - m.echo[2, t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.error[t] + 0.3 * m.I[t])
    m.x[:, 0].fix(0.5), m.z[0].fix(1)
    if order > 1:
        m.D.rate[:, 0].fix(0.2)
    table = pd.DataFrame({"start": np.arange(elements) / 4, "points": 4, "stretch": 2})
    return mesh(m, name, mesh=table.assign(end=table.start + 0.25))


def by_newton(m):
    simulate(m)
    return to_dataframe(m)


@settings(max_examples=15)
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=5),
    st.floats(0.1, 2) | st.just(1),
    st.floats(0.1, 2),
    st.floats(1e-6, 1.5) | st.sampled_from([0, 0.25, 1]),
    st.sampled_from(["dense", "compressed"]),
)
def test_any_advances_equal_one_long_horizon(steps, order, integral, delay, formulation):
    whole = by_newton(everything(4 + sum(steps), order, integral, delay, formulation=formulation))
    m = everything(4, order, integral, delay, formulation=formulation)
    for step in steps:
        by_newton(m)
        advance(m, step / 4)
    last = by_newton(m).iloc[1:]
    expected = whole.iloc[-len(last) :]
    assert last.index.to_numpy() == pytest.approx(expected.index.to_numpy(), abs=1e-13)
    assert last.to_numpy() == pytest.approx(expected[last.columns].to_numpy(), abs=1e-6)


def lag_of_input(m, t):
    return m.D[t] == m.u[t] - m.x[t]


def pulsed(order=0.5):
    """A short pulse, which no shifted mesh holds, into a lag, an integral and a delay."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 0.3, 1, 4])
    m.x, m.u = pyo.Var(m.t), TabulatedParam(m.t, {0: 1, 1.7: 10, 1.72: 1})
    m.D, m.total = CaputoDerivativeVar(m.x, order), FractionalIntegralVar(m.u, 0.5)
    m.late = DelayVar(m.x, 2)
    m.ode = pyo.Constraint(m.t, rule=lag_of_input)
    m.x[0].fix(0)
    return m


@pytest.mark.parametrize("steps", [[1, 1], [0.3] * 7, [1, 0.3, 0.3, 0.3, 1], [1, 1, 1, 1]])
@pytest.mark.parametrize(
    "copy", [lambda m: m, pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_advances_with_no_solve_between_them_equal_one(steps, copy):
    simulate(m := pulsed(), rtol=1e-8)
    for step in steps:
        advance(m := copy(m), step)
    simulate(m, rtol=1e-8)
    times, changes, levels = sum(steps) + np.array([0.1, 1.5]), [0, 1.7, 1.72], [1, 10, 1]
    for component, lag in ((m.x, 0), (m.late, 2)):
        exact = loops.lag_response(times - lag, changes, levels, 0.5)
        assert interpolate(component)(times) == pytest.approx(exact, abs=1e-7)
    roots = np.sqrt(times[:, None] - changes) @ [1, 9, -9]
    assert interpolate(m.total)(times) == pytest.approx(roots / math.gamma(1.5), rel=1e-7)


def test_a_new_initial_value_between_two_advances_lifts_the_rest():
    simulate(m := pulsed())
    reached = interpolate(m.x)(2)
    advance(m, 1)
    m.x[0].fix(m.x[0].value + 0.25)
    advance(m, 1)
    assert m.x[0].value == pytest.approx(reached + 0.25, abs=1e-12)


def test_an_advance_past_the_last_solution_is_refused():
    simulate(m := pulsed())
    for _ in range(4):
        advance(m, 1)
    refused(m, 0.3, "x.*: its last solution ends before this step does")


@pytest.mark.parametrize("run", [solve, simulate])
def test_a_fixed_boundary_outlasts_any_plan(run):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(["wall", "inside", "unused"], m.t, initialize=0)
    m.D = CaputoDerivativeVar(m.x, 0.5)
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.D["inside", t] == m.x["wall", t] - m.x["inside", t]
    )
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.x["unused", t] == 0)
    m.x["wall", :].fix(1), m.x["inside", 0].fix(0)
    for _ in range(3):
        run(m)
        advance(m, 1)
    assert m.x["inside", 0].value == pytest.approx(1 - relaxed(0.5, 3), abs=2e-6)


def test_a_plain_solver_may_find_the_same_rest_for_ever():
    m = mesh(relaxation(0.5), nfe=2, ncp=3, layers=0)
    m.x[0].fix(0)
    for _ in range(3):
        get_solver().solve(m)
        advance(m, 1)
    assert to_dataframe(m).x[3] == pytest.approx(0, abs=1e-12)


def test_the_reference_loop_on_chosen_meshes(warnings_logged):
    m, _ = loops.loop(end=1)
    for time in (1, 2, 3):
        simulate(m)
        if time in loops.LOOP:
            assert m.y[1].value == pytest.approx(loops.LOOP[time], abs=2e-6)
        advance(m, 1)
    assert not warnings_logged()


def test_a_delay_longer_than_the_horizon_and_out_of_step(warnings_logged):
    m, _ = loops.feedback(delay=1.3, end=0.5)
    for step in range(1, 9):
        simulate(m)
        assert m.x[0.5].value == pytest.approx(loops.by_steps(step / 2, 0.7, 1, 1.3), abs=3e-6)
        advance(m, 0.5)
    assert not warnings_logged()


def closed_loop(m, steps, solve):
    """Return the largest miss of the model's prediction, beside the exact plant."""
    moves, reached = [], []
    for step in range(steps):
        m.target = receding.target(step)
        solve(m)
        moves.append(m.u[receding.STEP].value)
        advance(m, receding.STEP)
        reached.append(m.x[0].value)
    times = receding.STEP * np.arange(steps + 1)
    assert max(moves) == pytest.approx(1.5, abs=1e-5) and min(moves) < 0
    return np.abs(loops.lag_response(times[1:], times[:-1], moves, 0.6) - reached).max()


def test_predictive_control_follows_the_exact_plant(solver, warnings_logged):
    m = receding.controller(moves=4)
    rows, size = [c.expr for c in m.component_data_objects(pyo.Constraint)], count(m)
    assert closed_loop(m, 10, lambda m: solve(m, solver)) < 1e-5
    assert list(map(id, rows)) == [id(c.expr) for c in m.component_data_objects(pyo.Constraint)]
    assert count(m) == size and not warnings_logged()


def count(m):
    return sum(1 for _ in m.component_data_objects())


@pytest.mark.parametrize("name", ["appsi_highs", "highs"])
def test_a_persistent_solver_keeps_the_model(name):
    def linear(elements):
        m = everything(elements, 0.6, 0.8, 0.4)
        m.first.deactivate()
        m.simpler = pyo.Constraint(m.t, rule=lambda m, t: m.D[1, t] == m.late[t] - m.x[1, t])
        m.objective = pyo.Objective(expr=m.x[2, m.t.last()])
        return m

    persistent, m = pyo.SolverFactory(name), linear(4)
    rows = [c.expr for c in m.component_data_objects(pyo.Constraint)]
    for _ in range(4):
        persistent.solve(m)
        advance(m, 0.5)
    persistent.solve(m)
    simulate(whole := linear(12))
    assert m.x[2, 1].value == pytest.approx(whole.x[2, 3].value, abs=1e-6)
    assert list(map(id, rows)) == [id(c.expr) for c in m.component_data_objects(pyo.Constraint)]


def test_the_past_does_not_grow():
    m, sizes = everything(4, 0.6, 0.8, 0.4), []
    for _ in range(12):
        simulate(m)
        advance(m, 0.5)
        sizes.append(len(json.dumps(to_json(m, return_dict=True))))
    assert max(sizes[3:]) < 1.03 * sizes[2]


@pytest.mark.parametrize("what", [None, StoreSpec.value_isfixed_isactive(only_fixed=False)])
def test_a_run_is_saved_and_resumed(what, warnings_logged):
    def build():
        return everything(4, 1.3, 0.8, 0.7)

    m = build()
    start = to_json(m, return_dict=True, wts=what)
    first = by_newton(m)
    for _ in range(3):
        advance(m, 0.5)
        simulate(m)
    advance(m, 0.25)
    from_json(resumed := build(), s=to_json(m, return_json_string=True, wts=what), wts=what)
    tables = []
    for copy in (resumed, m.clone(), m):
        simulate(copy)
        advance(copy, 1)
        tables.append(by_newton(copy))
    for table in tables[:2]:
        pd.testing.assert_frame_equal(table, tables[2], atol=1e-10)
    from_json(m, start, wts=what)
    pd.testing.assert_frame_equal(by_newton(m), first, atol=1e-10)
    assert not [message for message in warnings_logged() if "advance" in message]


def ode(m, t):
    return m.D[t] == -m.late[t]


def test_a_run_is_pickled():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.D, m.late = CaputoDerivativeVar(m.x, 0.7), DelayVar(m.x, 1)
    m.ode = pyo.Constraint(m.t, rule=ode)
    m.x[0].fix(1)
    mesh(m)
    for _ in range(3):
        solve(m)
        advance(m, 1)
        m = pickle.loads(pickle.dumps(m))
    assert m.x[0].value == pytest.approx(loops.by_steps(3, 0.7), abs=1e-8)


def test_the_saved_format():
    """For the past exp(t), y = 1 / (r + 1). Whatever else changes, this text must still load."""
    m = mesh(relaxation(0.5))
    m.ode.deactivate()
    m.late = DelayVar(m.x, 1)
    m.growth = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.x[t])
    values = [1 / (math.exp(0.3 * k) + 1) for k in range(-107, 170)]
    m.D.past = json.dumps(
        {"format": 1, "trajectories": {"()": {"slowest": -107, "values": values}}}
    )
    m.late.past = (
        '{"format": 1, "trajectories": {"()": {"level": 4, "whole": true, '
        '"elements": [[-0.5, 0, 2, 1]], "values": [[1, 3]]}}}'
    )
    m.t_advanced = '{"format": 1, "coordinate": "7", "real": "7"}'
    simulate(m)
    assert interpolate(m.x)(8) == pytest.approx(math.e, rel=1e-8)
    assert interpolate(m.late)([7.3, 7.75]) == pytest.approx([4, 1.5])
    m.D.past = '{"format": 2}'
    with pytest.raises(SolveError, match="saved in the format 2"):
        solve(m)


def regulator():
    m = pyo.ConcreteModel()
    m.t, m.end = ContinuousSet(initialize=[0, 0.5, 1]), pyo.Param(initialize=2, mutable=True)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, 0.8, duration=m.end)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.u[t] - m.x[t])
    m.cost = Integral(m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    m.x[0].fix(1)
    return m


@pytest.mark.parametrize("discretise", [mesh, lambda m: m])
def test_bellmans_principle(discretise, main_solver):
    solve(m := discretise(regulator()), main_solver)
    plan = to_dataframe(m, times := [1.6, 1.8, 1.9])
    for end in (1, 0.5):
        advance(m, 0.5)
        m.end = end
        solve(m, main_solver)
        assert to_dataframe(m, times).to_numpy() == pytest.approx(plan.to_numpy(), abs=2e-6)


def observed(order=0.5):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    m.D = CaputoDerivativeVar(m.x, order)
    m.I, m.J = FractionalIntegralVar(m.twice, 0.4), FractionalIntegralVar(m.x, 1.5)
    m.late = DelayVar(m.x, 0.75)
    m.path = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == t**2 if t else pyo.Constraint.Skip)
    m.x[0].fix(0)
    if order > 1:
        m.D.rate[0].fix(0)
    return mesh(m, nfe=4, ncp=10, stretch=3)


@pytest.mark.parametrize("order", [0.5, 1.5])
@pytest.mark.parametrize("solved", [False, True])
def test_measurements_join_every_past(order, solved):
    """The state is measured as t^2 up to 1, and the model then continues that."""
    m = observed(order)
    if solved:
        get_solver().solve(m)
    for t in m.t:
        m.x[t] = t**2
    advance(m, 1, rules="move")
    get_solver().solve(m)
    exact = [2 * 2 ** (2 - a) / math.gamma(3 - a) for a in (order, -0.4, -1.5)]
    assert [m.D[1].value, m.I[1].value / 2, m.J[1].value] == pytest.approx(exact, rel=1e-7)
    assert m.late[0.5].value == pytest.approx(0.75**2)


@pytest.mark.parametrize("order", [0.5, 1.5])
@pytest.mark.parametrize("times", [[1], [0, 0.5, 1]])
def test_readings_at_the_sampling_times_alone_are_refused(order, times):
    solve(m := mesh(relaxation(order)))
    for t in times:
        m.x[t] = m.x[t].value + 0.01 * (1 + t)
    refused(m, 1, r"x\[.*\] was written, but the points before it were not.*after the advance")


def test_a_measured_rate_that_falls_steeply():
    m = relaxation(1.5)
    m.D.rate[0].fix(10)
    solve(mesh(m))
    for t in m.t:
        m.x[t] = 1 - math.exp(-10 * t)
    advance(m, 1, rules="move")
    m.ode.deactivate()
    m.path = pyo.Constraint(m.t - {0}, rule=lambda m, t: m.x[t] == 1 - math.exp(-10 * t))
    solve(m)
    exact = mpmath.quad(lambda s: -100 * mpmath.exp(-10 * s) / (2 - s) ** 0.5, [0, 1, 2])
    assert m.D[1].value == pytest.approx(float(exact) / math.pi**0.5, rel=1e-8)


def test_a_rescaled_copy():
    m = everything(4, 1.3, 0.8, 0.4)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 100), (m.u, 0.1), (m.I.var, 3), (m.D.rate, 7)])
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    for copy in (m, scaled):
        solve(copy)
        advance(copy, 0.5)
        solve(copy)
    assert scaled.x[2, 1].value == pytest.approx(100 * m.x[2, 1].value, rel=1e-7)


@pytest.mark.parametrize("name", ["dae.collocation", "dae.finite_difference"])
def test_on_pyomo_daes_rounded_points(name):
    m, whole = (mesh(relaxation(0.5, end), name, nfe=6 * end) for end in (1, 2))
    for _ in range(3):
        simulate(m)
        advance(m, 1 / 3)
    simulate(m), simulate(whole)
    assert m.x[1].value == pytest.approx(whole.x[2].value, abs=1e-6)


@pytest.mark.slow
def test_switches_do_not_pile_up_in_a_chosen_mesh():
    m, sizes = pyo.ConcreteModel(), []
    m.t = ContinuousSet(initialize=[0, 0.2, 1])
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-1.5, 1.5))
    m.r, m.D = TabulatedParam(m.t, {0: 1, 1.4: -0.5}), CaputoDerivativeVar(m.x, 0.6)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.u[t] - m.x[t])
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] - m.r[t]) ** 2 + 0.05 * m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    m.x[0].fix(0)
    for _ in range(13):
        solve(m, rtol=1e-4)
        sizes.append(len(m.t))
        advance(m, 0.2)
    assert sizes[-1] < 0.7 * max(sizes)


def test_a_new_initial_value_lifts_the_whole_past(warnings_logged):
    m = relaxation(0.5)
    solve(mesh(m))
    m.ode.deactivate()
    m.free = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == 0)
    ends = []
    for lift in (0, 0.25):
        advance(copy := m.clone(), 1)
        copy.x[0].fix(copy.x[0].value + lift)
        solve(copy)
        ends.append(copy.x[1].value)
    assert ends[1] - ends[0] == pytest.approx(0.25) and ends[0] > m.x[1].value + 0.1
    assert not warnings_logged()


def test_estimation_on_a_moving_horizon(warnings_logged):
    """Each window estimates its first state and a gain, from readings of a step response."""
    times, m = np.arange(17) / 4, pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times[:5].tolist())
    m.y = TabulatedParam(m.t, (times, [2 - 1.5 * relaxed(0.6, t) for t in times]), kind="linear")
    m.x, m.gain = pyo.Var(m.t), pyo.Var(initialize=1)
    m.D = CaputoDerivativeVar(m.x, 0.6)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.gain - m.x[t])
    m.misfit = pyo.Objective(expr=sum((m.x[t] - m.y[t]) ** 2 for t in m.t))
    mesh(m, nfe=4, ncp=10, stretch=5)
    for step in range(8):
        solve(m)
        assert m.gain.value == pytest.approx(2, abs=1e-5)
        assert m.x[0].value == pytest.approx(2 - 1.5 * relaxed(0.6, step / 4), abs=1e-5)
        advance(m, 0.25)
    assert not m.x[0].fixed and not warnings_logged()


def started(form):
    """D x = u - x from 1, with u = 0 after the start."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u, m.y = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.x0 = DerivativeVar(m.x), pyo.Param(initialize=1, mutable=True)
    m.D = CaputoDerivativeVar(m.x, 0.5, replaces=m.dx)
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == 2 * m.x[t])
    m.ode = pyo.Constraint(
        m.t,
        rule=lambda m, t: m.x[t] == 1 if (form, t) == ("rule", 0) else m.dx[t] == m.u[t] - m.x[t],
    )
    m.log = TabulatedParam(m.t, {t: relaxed(0.5, t) for t in range(3)})
    mesh(m).u.fix(0)
    m.u[0].fix(1)
    conditions = {
        "number": m.x[0] == 1,
        "param": m.x0 == m.x[0],
        "shared": m.x[0] == m.x0,
        "formula": m.x[0] == m.x0**2,
        "output": m.y[0] == 2,
        "table": m.x[0] == m.log[0],
        "no rate": m.dx[0] == 0,
    }
    if form in conditions:
        m.start = pyo.Constraint(expr=conditions[form])
    if form == "bounds":
        m.x[0].bounds = 1, 1
    if form == "shared":
        m.limit = pyo.Constraint(expr=m.x[1] <= m.x0)
    if form in ("steady", "fixed output"):
        m.dx[0].fix(0) if form == "steady" else m.y[0].fix(2)
    return m


@pytest.mark.parametrize(
    "form", ["number", "param", "rule", "output", "no rate", "steady", "fixed output", "table"]
)
def test_initial_conditions_of_any_form(form, warnings_logged):
    m = started(form)
    for _ in range(2):
        solve(m)
        advance(m, 1)
        m.u[0].fix(5)
    solve(m)
    assert m.x[1].value == pytest.approx(relaxed(0.5, 3), abs=1e-8)
    assert not warnings_logged()


def refused(m, by, words, error=ValueError, rules="stay"):
    before = oracles.printed(m)
    with pytest.raises(error, match=words):
        advance(m, by, rules=rules)
    assert oracles.printed(m) == before


@pytest.mark.parametrize("form", ["shared", "formula", "bounds"])
def test_an_initial_condition_that_cannot_move_is_refused(form):
    get_solver().solve(m := started(form))
    refused(m, 1, "the initial condition (start|in the bounds of x).* fix the states")


def test_bad_steps_and_missing_values_change_nothing():
    m = observed()
    refused(m, 0.5, r"twice\[.*: the value is missing.* Solve the model first")
    solve(m)
    refused(m, 0.3, "by is 0.3, but no element of 't' ends .* after 0.25")
    for by in (0, -1, 1.5, math.nan, list(m.t)[5]):
        refused(m, by, "advance: by is")
    refused(m, "1", "advance: by must be a real", TypeError)
    m.x[0.5] = math.nan
    refused(m, 0.5, r"\[0.5\]: the value is missing")
    refused(m, 0.25, "rules is 'shift'. Pass 'move'", rules="shift")
    advance(m, 0.25, rules="stay")
    refused(relaxation(0.5), 1, "advance: D: .* never discretised")
    refused(mesh(periodic()), 1, "'t' is periodic.*history=")


def periodic():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.D = PeriodicFractionalDerivativeVar(m.x, 0.5)
    return m


def test_a_free_duration_and_a_part_of_a_model_are_refused():
    m = pyo.ConcreteModel()
    m.t, m.end, m.part = ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=1), pyo.Block()
    m.part.x = pyo.Var(m.t, initialize=1)
    m.part.D = CaputoDerivativeVar(m.part.x, 0.5, duration=m.end)
    refused(mesh(m), 1, "part.D has the free duration 'end'")
    refused(m.part, 1, "'part' shares 't'")


def test_the_loop_goes_on_after_a_failed_solve():
    m, moves = receding.controller(moves=4), []
    m.limit = pyo.Constraint(expr=m.x[1] >= 50)
    for step in range(4):
        if step == 2:
            m.limit.activate()
            with pytest.raises(SolveError):
                solve(m)
        else:
            m.limit.deactivate()
            solve(m)
        moves.append(m.u[0.25].value)
        advance(m, 0.25)
    exact = loops.lag_response(np.ones(1), np.arange(4) / 4, moves, 0.6)
    assert m.x[0].value == pytest.approx(exact[0], abs=1e-5)


def test_inputs_shift_and_a_final_value_stays():
    m = receding.controller(moves=4)
    for t in m.t:
        m.u[t].fix(math.ceil(4 * t) / 10)
        m.x[t] = t**2
    m.x[1].fix(1)
    advance(m, 0.5)
    assert [m.u[t].value for t in m.t] == [min(math.ceil(4 * t) + 2, 4) / 10 for t in m.t]
    assert [m.x[t].value for t in m.t] == pytest.approx([min(t + 0.5, 1) ** 2 for t in m.t])


def test_a_fixed_step_that_would_leave_the_edges_is_refused():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 0.3, 1, 2])
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, 0.5)
    for t in mesh(m, nfe=1, layers=0).t:
        m.u[t].fix(float(t > 1))
    refused(m, 0.3, "u: .*a step would move to 0.7, where 't' has no edge", rules=None)
    advance(m, 1)
    assert {m.u[t].value for t in m.t if t} == {1}


def logged(data, name="fractional.radau", **keywords):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=[0, 0.1, 0.2, 0.3])
    m.u, m.x = TabulatedParam(m.t, data, **keywords), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.x[0].fix(0)
    return mesh(m, name, nfe=3, ncp=2)


@pytest.mark.parametrize("name", ["fractional.radau", "dae.collocation"])
def test_a_table_stays_in_step(name, warnings_logged):
    m = logged((0.1 * np.arange(200), np.arange(200) % 7), name)
    for step in range(150):
        assert m.u[0.2].value == (step + 1) % 7
        m.x[0.1] = m.x[list(m.t)[1]] = 0
        advance(m, 0.1)
    solve(m)
    assert m.x[0.3].value == pytest.approx(0.1 * (3 + 4 + 5), abs=1e-5)
    assert to_dataframe(m).index[[0, -1]].tolist() == [15, 15.3]
    assert plot(m).axes[0].lines[0].get_xdata()[[0, -1]] == pytest.approx([15, 15.3])
    assert not warnings_logged()


NOON = pd.Timestamp("2026-03-01 12:00")


@pytest.mark.parametrize(
    "label", [lambda h: h, lambda h: pd.Timedelta(hours=h), lambda h: NOON + pd.Timedelta(hours=h)]
)
def test_a_new_table_counts_from_where_the_first_did(label):
    m = logged({label(0): 1}, unit=None if label(0) == 0 else "h")
    solve(m)
    advance(m, 0.2)
    m.u.store_values({label(0.2): 2, label(0.4): 5})
    solve(m)
    assert m.x[0.3].value == pytest.approx(0.2 + 0.4 + 0.5)
    with pytest.raises(ValueError, match="Add a row for the start"):
        m.u.store_values({label(0.3): 2})


def test_dates_move_on():
    solve(m := logged({NOON: 1}, unit="h"))
    advance(m, pd.Timedelta(minutes=6))
    solve(m)
    assert to_dataframe(m).index[0] == NOON + pd.Timedelta(minutes=6)
    assert to_dataframe(m, [NOON + pd.Timedelta(minutes=18)]).x.item() == pytest.approx(0.3)


def test_a_table_that_changes_between_edges_is_reported(warnings_logged):
    solve(m := logged({0: 1, 0.35: 2}))
    advance(m, 0.1)
    assert "u: it changes at 0.2" in warnings_logged()[0]


@pytest.mark.parametrize(
    ("declare", "forgets"),
    [
        (lambda m: CaputoDerivativeVar(m.x, 0.3), True),
        (lambda m: FractionalIntegralVar(m.x, 0.3), True),
        (lambda m: DelayVar(m.x, 0.5), True),
        (lambda m: FractionalIntegralVar(m.x, 1), True),
        (lambda m: DelayVar(m.table, 0.5, history=0), True),
        (lambda m: CaputoDerivativeVar(m.x, 1), False),
        (lambda m: CaputoDerivativeVar(m.x, 0.3, history=interpolate(m.x)), False),
        (lambda m: DelayVar(m.table, 0.5), False),
    ],
)
def test_an_operator_that_would_miss_the_past_is_refused(declare, forgets):
    m = relaxation(0.5)
    m.table = TabulatedParam(m.t, {0: 1})
    simulate(mesh(m))
    advance(m, 1)
    refusal = pytest.raises(ValueError, match=r"newcomer: .*before the first advance")
    with refusal if forgets else nullcontext():
        m.newcomer = declare(m)
    assert (m.component("newcomer") is None) == forgets


def test_so_is_one_that_a_saved_run_did_not_have():
    simulate(m := mesh(relaxation(0.5)))
    advance(m, 1)
    resumed = mesh(relaxation(0.5))
    resumed.newcomer = CaputoDerivativeVar(resumed.x, 0.3)
    from_json(resumed, to_json(m, return_dict=True))
    with pytest.raises(SolveError, match="newcomer: the horizon was advanced by 1 without it"):
        simulate(resumed)


def test_the_chosen_disjunct_keeps_its_past():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.mode = pyo.Var(m.t), Disjunct([0.5, 0.8])
    for order, mode in m.mode.items():
        mode.D = CaputoDerivativeVar(m.x, order)
        mode.ode = pyo.Constraint(m.t, rule=lambda b, t: b.D[t] == -m.x[t])
        mode.indicator_var.fix(order == 0.5)
    m.either = Disjunction(expr=list(m.mode.values()))
    m.x[0].fix(1)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(mesh(m))
    for _ in range(3):
        solve(m)
        advance(m, 1)
    assert m.x[0].value == pytest.approx(relaxed(0.5, 3), abs=1e-8)


def test_a_delay_that_grows_past_what_was_kept_is_refused():
    m = relaxation(0.5)
    m.delay = pyo.Param(initialize=0.25, mutable=True)
    m.late = DelayVar(m.x, m.delay)
    mesh(m)
    for _ in range(3):
        solve(m)
        advance(m, 1)
    m.delay = 0.75
    solve(m)
    assert m.late[0.5].value == pytest.approx(relaxed(0.5, 2.75), abs=1e-8)
    m.delay = 2
    with pytest.raises(SolveError, match="late: its delay 'delay' now reaches further back"):
        solve(m)


def test_pyomos_interface_loads_and_collects_around_it(warnings_logged):
    m = receding.controller(moves=4)
    interface, log = DynamicModelInterface(m, m.t), []
    for move in (1.0, -1.0, 0.5):
        interface.load_data({"u[*]": move})
        simulate(m, inputs=m.u)
        log.append(interface.get_data_at_time(0.25).get_data_from_key(m.x[:]))
        advance(m, 0.25)
    exact = loops.lag_response(np.arange(1, 4) / 4, np.arange(3) / 4, [1, -1, 0.5], 0.6)
    assert log == pytest.approx(exact, abs=1e-5) and not warnings_logged()


SHIFTS = {
    "whole": lambda m: DynamicModelInterface(m, m.t).shift_values_by_time(1),
    "part": lambda m: DynamicModelInterface(m, m.t).shift_values_by_time(0.25),
    "load": lambda m: (i := DynamicModelInterface(m, m.t)).load_data(i.get_data_at_time(0.5)),
    "fix": lambda m: m.x[0].fix(m.x[1].value),
}
RUNS = {
    "solve": solve,
    "unchecked": lambda m: solve(m, check=False),
    "simulate": simulate,
    "bare": lambda m: get_solver().solve(m),
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("shift", SHIFTS)
def test_a_shift_without_advance_is_reported(shift, run, warnings_logged):
    RUNS[run](m := mesh(relaxation(0.5)))
    m.x.set_values(dict.fromkeys(m.t, 2))
    RUNS[run](m)
    assert not warnings_logged()
    SHIFTS[shift](m)
    RUNS[run](m)
    (message,) = warnings_logged()
    assert message.startswith("x[0] starts from") and "advance(model, by)" in message


@pytest.mark.parametrize("name", ["fractional.radau", "dae.collocation"])
@pytest.mark.parametrize("shift", SHIFTS)
@pytest.mark.parametrize("operator", [None, DelayVar, FractionalIntegralVar])
def test_so_is_one_of_an_ordinary_state_beside_a_memory(operator, shift, name, warnings_logged):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.input = DerivativeVar(m.x), operator(m.u, 0.5) if operator else pyo.Reference(m.u)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.input[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == -m.x[t])
    m.x[0].fix(1)
    solve(mesh(m, name, nfe=4, ncp=5))
    SHIFTS[shift](m)
    solve(m)
    assert any("advance" in message for message in warnings_logged()) == bool(operator)


@pytest.mark.slow
def test_an_idaes_flowsheet(monkeypatch, warnings_logged):
    monkeypatch.syspath_prepend(str(EXAMPLES))
    build, models = runpy.run_path(str(EXAMPLES / "reactor_start_up.py"))["build"], []
    for _ in range(2):
        models.append(m := build(0.8))
        m.fs.dosing.deactivate()
        m.fs.tank.inlet.conc_mol_comp[:, "NaOH"].fix(100)
        simulate(mesh(m, nfe=4, ncp=10, layers=6))
    whole, m = models
    for _ in range(2):
        advance(m, 2.5)
        simulate(m)
    found, exact = (interpolate(x.fs.tank.outlet.conc_mol_comp[:, "Ethanol"]) for x in (m, whole))
    assert found([6, 10]) == pytest.approx(exact([6, 10]), rel=1e-5)
    assert not diagnose(m).findings and not warnings_logged()
