"""A Caputo derivative that starts from a past other than rest."""

import cmath
import math
import pickle

import mpmath
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from horizons import mesh, relaxation, relaxed
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet
from pyomo.util.check_units import assert_units_consistent

from pyomo_fractional import (
    CaputoDerivativeVar,
    FourierSeries,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    SolveError,
    TabulatedParam,
    advance,
    diagnose,
    interpolate,
    simulate,
    solve,
)

import oracles


def lag(order, history, start, rate=0.0, gain=-1.0, forcing=lambda t: 0, ends=(0, 2), **keywords):
    """D x = gain x + forcing, not yet discretised."""
    m = pyo.ConcreteModel()
    m.order = order
    m.t = ContinuousSet(bounds=ends)
    m.x = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, m.order, history=history, **keywords)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == gain * m.x[t] + forcing(t))
    m.x[ends[0]].fix(start)
    if m.D.component("rate") is not None:
        m.D.rate[ends[0]].fix(rate)
    return m


def miss(m, exact):
    times = np.linspace(m.t.first(), m.t.last(), 41)
    return np.abs(interpolate(m.x)(times) - [exact(t) for t in times]).max()


def growing(order, **keywords):
    return lag(order, math.exp, 1, 1, 1, **keywords)


def cycle(order, t, derivatives=0):
    return (1j**derivatives * cmath.exp(1j * t) / (1 + 1j**order)).real


def on_cycle(order, history, ends=(0, 2)):
    start = (cycle(order, ends[0], n) for n in (0, 1))
    return lag(order, history, *start, forcing=math.cos, ends=ends)


@pytest.mark.parametrize("order", [0.05, 0.5, 0.999, 1, 1.3, 1.9, 2])
def test_the_exponential_is_its_own_derivative(order, warnings_logged):
    simulate(m := growing(order), rtol=1e-8)
    assert miss(m, math.exp) < 1e-7
    assert not warnings_logged()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fractional.radau", {}),
        ("fractional.radau", {"nfe": 40, "ncp": 5, "layers": 0}),
        ("fractional.radau", {"nfe": 2, "ncp": 20, "stretch": 2}),
        ("dae.collocation", {"nfe": 8, "ncp": 6}),
    ],
)
def test_on_a_mesh_of_the_users(name, options, solver):
    solve(m := mesh(growing(0.6), name, **options), solver)
    assert m.x[2].value == pytest.approx(math.exp(2), rel=1e-7)
    assert m.D[2].value == pytest.approx(math.exp(2), rel=1e-7)
    assert not diagnose(m).findings


@given(st.floats(0.05, 1.95), st.floats(-9, 9), st.floats(-9, 9), st.floats(-1, 0.5))
def test_in_any_units(order, time, size, speed):
    end, size, s = 10**time, 10**size, 10 ** (speed - time)
    m = lag(order, lambda t: size * math.exp(s * t), size, size * s, s**order, ends=(0, end))
    simulate(m)
    assert miss(m, lambda t: size * math.exp(s * t)) < 1e-5 * size * math.exp(s * end)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_a_past_that_is_all_that_moves_the_state(size, solver, warnings_logged):
    """D x = 0 from 0. For the past exp(t) - 1, x relaxes as exp(t) Gamma(a, t) / Gamma(a) - 1."""
    solve(m := mesh(lag(0.4, lambda t: size * math.expm1(t), 0, gain=0)), solver)
    exact = math.exp(2) * float(mpmath.gammainc(0.4, 2, regularized=True)) - 1
    assert m.x[2].value == pytest.approx(size * exact, rel=1e-7)
    assert not warnings_logged()


def solved_cycle(order, kind):
    m = pyo.ConcreteModel()
    on_a_mesh = kind == "mesh"
    m.t = ContinuousSet(bounds=(0, math.tau)) if on_a_mesh else PeriodicSet(math.tau, 8)
    m.x = pyo.Var(m.t)
    m.D = PeriodicFractionalDerivativeVar(m.x, order)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == -m.x[t] + math.cos(t))
    solve(mesh(m) if on_a_mesh else m)
    return interpolate(m.x)


@pytest.mark.parametrize("start", [0, 1, -20])
@pytest.mark.parametrize("order", [0.3, 1.5])
@pytest.mark.parametrize("kind", ["function", "nodes", "mesh"])
def test_a_cycle_goes_on_with_no_transient(kind, order, start, warnings_logged):
    history = (lambda t: cycle(order, t)) if kind == "function" else solved_cycle(order, kind)
    simulate(m := on_cycle(order, history, (start, start + 2)), rtol=1e-8)
    assert miss(m, lambda t: cycle(order, t)) < 3e-8
    assert not warnings_logged()


def by_quadrature(order, slope, first, t):
    """Return the derivative of a state that stays constant after a past with that slope."""
    total = mpmath.quad(lambda s: slope(s) * (t - s) ** -order, [*first, 0])
    return float(total / mpmath.gamma(1 - order))


def of_a_constant(order, history, **keywords):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, order, history=history, **keywords)
    m.held = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 7)
    pyo.SolverFactory("pounce").solve(mesh(m))
    return m.D[2].value


@pytest.mark.parametrize(
    ("history", "slope", "pieces"),
    [
        (lambda t: 1 / (1 - t), lambda t: (1 - t) ** -2, [-mpmath.inf, -1]),
        (lambda t: 1 / (1 + math.exp(-t)), lambda t: mpmath.sech(t / 2) ** 2 / 4, [-80, -10]),
        (lambda t: max(t, -3.3), lambda t: 1, [-3.3]),
        (lambda t: min(max(t, -5000), -4999), lambda t: 1, None),
        (lambda t: -math.sqrt(min(-t, 1)), lambda t: 0.5 / mpmath.sqrt(-t), [-1]),
    ],
)
def test_functions_against_quadrature(history, slope, pieces):
    if pieces is None:
        exact = (5002**0.4 - 5001**0.4) / math.gamma(1.4)
    else:
        exact = by_quadrature(0.6, slope, pieces, 2)
    assert of_a_constant(0.6, history) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("time", [-0.001, -1, -1.7, -300])
def test_a_step_in_the_past(time):
    found = of_a_constant(0.6, lambda t: 5.0 * (t > time) - 100 * (t >= 0))
    assert found == pytest.approx(5 * (2 - time) ** -0.6 / math.gamma(0.4), rel=1e-9)


def test_a_square_wave_that_never_ends(warnings_logged):
    """Its jumps alternate, so their effects make a difference of Hurwitz's zeta functions."""
    exact = (mpmath.zeta(0.6, 3) - mpmath.zeta(0.6, 2.5)) / math.gamma(0.4)
    assert of_a_constant(0.6, lambda t: 1.0 * (t % 1 < 0.5)) == pytest.approx(exact, rel=1e-7)
    assert not warnings_logged()


ROWS = {-3: 1.0, -1: 2.0, -0.5: 0.0, 1: 3.0}


def of_rows(order):
    changes = {-3: 0.5, -1: -4.5, -0.5: 6.0, 0: -2.0 * (order < 1)}  # of the slope
    return sum(c * (2 - t) ** (1 - order) for t, c in changes.items()) / math.gamma(2 - order)


@pytest.mark.parametrize(
    "table", [ROWS, pd.Series(ROWS).iloc[::-1], (list(ROWS), list(ROWS.values()))]
)
def test_a_table_is_joined_by_lines_and_is_at_rest_before(table):
    assert of_a_constant(0.6, table) == pytest.approx(of_rows(0.6), rel=1e-9)


def test_a_table_above_order_1():
    simulate(m := lag(1.5, ROWS, 0, 2, gain=0, forcing=of_rate), rtol=1e-8)
    assert miss(m, lambda t: 2 * t) < 1e-7


def of_rate(t):
    return sum(c * (t - s) ** -0.5 for s, c in {-3: 0.5, -1: -4.5, -0.5: 6}.items()) / math.pi**0.5


def test_a_table_with_dates_and_a_tabulated_param():
    noon, m = pd.Timestamp("2026-03-01 12:00"), pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.u = TabulatedParam(m.t, {noon: 0}, unit="h")
    m.log = TabulatedParam(m.t, ROWS)
    m.x = pyo.Var(m.t, initialize=7)
    dated = {noon + pd.Timedelta(hours=t): x for t, x in ROWS.items()}
    m.D = CaputoDerivativeVar(m.x, 0.6, history=dated)
    m.E = CaputoDerivativeVar(m.x, 0.6, history=m.log)
    mesh(m)
    assert m.D[2].value == pytest.approx(of_rows(0.6), rel=1e-9)
    assert m.E[2].value == pytest.approx((3**-0.6 - 2 * 2.5**-0.6) / math.gamma(0.4), rel=1e-9)


@pytest.mark.parametrize("order", [0.5, 1.6])
@pytest.mark.parametrize(("ends", "reached"), [((1, 2), 1), ((0.37, 2), 0.37), ((0, 1), 1)])
def test_an_earlier_run_goes_on(order, ends, reached):
    simulate(first := relaxation(order), rtol=1e-9)
    run, rate = interpolate(first.x), interpolate(first.D.rate)(reached) if order > 1 else 0
    simulate(m := lag(order, run, run(reached), rate, ends=ends), rtol=1e-8)
    assert miss(m, lambda t: relaxed(order, t - ends[0] + reached)) < 1e-7


@pytest.mark.parametrize("order", [0.5, 1.6])
def test_an_earlier_run_brings_its_own_past(order):
    simulate(first := growing(order), rtol=1e-9)
    advance(first, 2)
    simulate(first, rtol=1e-9)
    run = pickle.loads(pickle.dumps(interpolate(first.x)))
    simulate(m := lag(order, run, math.exp(4), math.exp(4), 1, ends=(4, 4.001)), rtol=1e-9)
    assert m.x[4.001].value == pytest.approx(math.exp(4.001), rel=1e-8)


def test_a_run_whose_past_was_not_kept_is_refused():
    simulate(first := growing(1))
    with pytest.raises(ValueError, match="D: history is a run that had a past"):
        lag(0.5, interpolate(first.x), 1)


def test_each_index_has_its_own():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var("abc", m.t)
    rates = {"a": 1, "b": 2, "c": 1}
    history = {"a": math.exp, "b": lambda t: math.exp(2 * t), "c": None}
    m.D = CaputoDerivativeVar(m.x, 0.5, history=history)
    m.ode = pyo.Constraint(
        "abc", m.t, rule=lambda m, i, t: m.D[i, t] == rates[i] ** 0.5 * m.x[i, t]
    )
    m.x[:, 0].fix(1)
    simulate(m)
    exact = [math.e, math.e**2, oracles.mittag_leffler(1, 0.5)]
    assert [m.x[i, 1].value for i in "abc"] == pytest.approx(exact, rel=1e-5)
    with pytest.raises(ValueError, match="E: history and the state's other indices differ"):
        m.E = CaputoDerivativeVar(m.x, 0.5, history={"a": math.exp})


def doubling(order):
    m = lag(order, lambda t: math.exp(2 * t), 1, 2, ends=(0, 1))
    m.ode.deactivate()
    m.gain = pyo.Param(initialize=1, mutable=True)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.gain * m.x[t])
    return mesh(m, nfe=3, ncp=8, layers=3)


@pytest.mark.parametrize("kind", [pyo.Param, pyo.Var])
def test_an_order_that_changes(kind):
    options = {"mutable": True} if kind is pyo.Param else {"bounds": (0, 1)}
    m = doubling(kind(initialize=0.5, **options))
    m.order.fix() if kind is pyo.Var else None
    for order in (0.5, 0.03, 0.8, 1):
        m.order.value, m.gain = order, 2**order
        pyo.SolverFactory("pounce").solve(m)
        assert m.x[1].value == pytest.approx(math.e**2, rel=1e-7)


@pytest.mark.parametrize(("bounds", "order"), [((0.1, 1), 0.73), ((1, 2), 1.4)])
def test_an_order_that_is_fitted(bounds, order, solver):
    m = doubling(pyo.Var(bounds=bounds, initialize=sum(bounds) / 2))
    m.gain = 2**order
    m.misfit = pyo.Objective(expr=(m.x[1] - math.e**2) ** 2)
    simulate(m, inputs=m.order)
    solve(m, solver)
    assert m.order.value == pytest.approx(order, abs=1e-5)


def test_a_duration_that_changes_and_one_that_is_free():
    m = pyo.ConcreteModel()
    m.t, m.end = ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=1, bounds=(0.1, 5))
    m.x = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, 0.5, duration=m.end, history=math.exp)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.x[t])
    m.x[0].fix(1)
    with pytest.raises(SolveError, match="D: its duration 'end' is free"):
        solve(mesh(m))
    with pytest.raises(RuntimeError, match="D: its duration 'end' is free"):
        pyo.SolverFactory("pounce").solve(m)
    for end in (1, 3):
        m.end.fix(end)
        pyo.SolverFactory("pounce").solve(m)
        assert m.x[1].value == pytest.approx(math.exp(end), rel=1e-7)


def test_units_clones_and_a_rescaled_copy():
    m, u = pyo.ConcreteModel(), pyo.units
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, units=u.m)
    m.D = CaputoDerivativeVar(m.x, 0.5, duration=1 * u.s, history=lambda t: math.exp(t))
    m.ode = pyo.Constraint(m.t, expr={t: m.D[t] == m.x[t] / u.s**0.5 for t in mesh(m).t})
    m.x[0].fix(1)
    assert_units_consistent(m)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 100
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    for copy, factor in ((m.clone(), 1), (pickle.loads(pickle.dumps(m)), 1), (scaled, 100)):
        solve(copy)
        assert copy.x[1].value == pytest.approx(factor * math.e, rel=1e-7)


def test_saved_values_of_another_model_do_not_replace_the_past():
    from idaes.core.util import from_json, to_json

    solve(other := mesh(lag(0.8, None, 1)))
    solve(m := mesh(growing(0.5)))
    from_json(m, to_json(other, return_dict=True))
    pyo.SolverFactory("pounce").solve(m)
    assert m.x[2].value == pytest.approx(math.e**2, rel=1e-7)


def test_a_constant_rate_has_a_limit_above_order_1():
    simulate(m := lag(1.5, lambda t: 3 * t, 0, 3, gain=0))
    assert miss(m, lambda t: 3 * t) < 1e-7


@pytest.mark.parametrize(
    ("order", "history", "words"),
    [
        (0.5, lambda t: math.exp(-t), "grows backwards"),
        (0.5, lambda t: np.exp(-t), "is inf"),
        (0.5, lambda t: t, "grows backwards"),
        (0.9, lambda t: math.log(1 - t), "grows backwards"),
        (0.5, lambda t: t * math.sin(t), "grows backwards"),
        (1.5, lambda t: t * t, "rate of history grows"),
        (0.5, lambda t: math.nan if t < -50 else t, "is nan"),
        (1.5, lambda t: math.sqrt(-t), "has no limit at 0"),
        (0.5, math.sqrt, "fails at"),
        (0.5, lambda t: math.sin(1e9 * t), "too rough"),
        (0.5, FourierSeries([0, 1, 2.5], 3, drift=3), "has no limit"),
        (0.5, {-2: 1, -1: math.nan, 0: 2}, "gap: row 1"),
        (0.5, {-2: 1, -1: 2}, "gap: it ends 1 before"),
        (0.5, {0: 1, 1: 2}, "no row before the start"),
        (0.5, 3.0, "only its changes count"),
        (0.5, "log.csv", "Pass a pandas Series"),
    ],
)
def test_a_bad_past_is_refused_by_name(order, history, words):
    m = relaxation(0.5)
    before = oracles.printed(m)
    with pytest.raises((TypeError, ValueError), match=f"^E: .*{words}"):
        m.E = CaputoDerivativeVar(m.x, order, history=history)
    assert oracles.printed(m) == before


def test_a_run_that_ends_too_soon_is_refused():
    simulate(first := relaxation(0.5))
    with pytest.raises(
        ValueError, match="D: history has a gap: it ends at 1, but the start is at 2"
    ):
        lag(0.5, interpolate(first.x), 1, ends=(2, 3))


def test_a_past_that_settles_too_slowly_is_refused():
    with pytest.raises(ValueError, match=r"D: history has not settled.*Hold it constant"):
        lag(0.3, lambda t: math.cos(t) + 1 / (1 - t), 1)
