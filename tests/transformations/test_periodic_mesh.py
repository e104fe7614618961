"""A period on 'fractional.radau'."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.util.check_units import assert_units_consistent

import pyomo_fractional as pf
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative
from pyomo_fractional import SolveError, diagnose, interpolate, solve

import oracles
from problems import (
    TRACKING_COSTS,
    bang_bang,
    benchmark,
    cycle,
    dae_tracking,
    discretise,
    kinds,
    solved,
    square_wave,
    tracking,
)

RADAU = pyo.TransformationFactory("fractional.radau")
TAU = 2 * math.pi
MESH = {"nfe": 4, "ncp": 10}


def lag_at(t, order):
    """The cycle of D x = -x + cos t."""
    return (np.exp(1j * t) / (1 + 1j**order)).real


@pytest.mark.slow
def test_a_square_wave(solver, warnings_logged):
    m = square_wave()
    RADAU.apply_to(m, breaks=[8, 18])
    solve(m, solver)
    x = interpolate(m.x)
    assert x([12, 24, 0]) == pytest.approx([2.0513778, 0.8593872, 0.8593872], abs=1e-7)
    assert x.mean == pytest.approx(10 / 24 / 0.3, rel=1e-9)
    assert diagnose(m).findings == warnings_logged() == []


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(0.1, 0.95), st.sampled_from([(0, 7), (5.5, 24), (3, 3.5), (11, 23.9)]))
def test_any_pulse_at_any_order(order, pulse):
    m = square_wave(order, *pulse)
    solve(discretise(m, {"nfe": 4, "ncp": 9, "breaks": pulse}))
    times = [pulse[0] + 0.2, pulse[1], pulse[1] + 3.1]
    expected = [oracles.pulse_response(t, order, 0.3, 24, *pulse) for t in times]
    assert interpolate(m.x)(times) == pytest.approx(expected, abs=2e-6)
    assert diagnose(m).findings == []


@pytest.mark.slow
@settings(max_examples=15)
@given(st.floats(0.05, 1.9) | st.just(1), st.sampled_from(["dense", "compressed"]))
def test_a_smooth_cycle_at_any_order(order, formulation):
    m = discretise(cycle(TAU, order, 1, math.cos, formulation), {"nfe": 6})
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    pf.get_solver("pounce").solve(m)
    assert interpolate(m.x)([0, 1, -7]) == pytest.approx(
        lag_at(np.array([0, 1, -7]), order), abs=1e-8
    )
    assert diagnose(m).findings == []


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, -1.3])
@pytest.mark.parametrize("order", [0.8, 1])
def test_the_same_model_takes_either_transformation(solver, order, start):
    m = dae_tracking(start)
    if order != 1:
        m.a = Derivative(m.x1, order, replaces=m.Dx1)
        m.b = Derivative(m.x2, order, replaces=m.Dx2)
    before = oracles.printed(m)
    mesh = RADAU.create_using(m, **MESH, **({"periodic": True} if order == 1 else {}))
    assert oracles.printed(m) == before
    assert oracles.freedom_and_deficiency(mesh) == (40, 0)
    for model in (mesh, discretise(m, 25)):
        solve(model, solver)
        assert model.objective() == pytest.approx(TRACKING_COSTS[order, math.inf], rel=1e-9)
        assert diagnose(model).findings == []
    times = np.linspace(-2, 7, 10)
    tables = [pf.to_dataframe(model, times)[["x1", "u", "Dx2"]].values for model in (mesh, m)]
    assert tables[0] == pytest.approx(tables[1], abs=1e-5)
    assert pf.costates(mesh)["x2"](times) == pytest.approx(pf.costates(m)["x2"](times), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("skip", [None, 0, TAU])
@pytest.mark.parametrize("own_tie", [False, True])
@pytest.mark.parametrize("when", ["before", "after"])
def test_is_well_posed_whatever_the_habit(skip, own_tie, when, warnings_logged):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    if when == "after":
        discretise(m, MESH)
    m.D = Derivative(m.x, 0.6)

    @m.Constraint(m.t)
    def ode(m, t):
        return pyo.Constraint.Skip if t == skip else m.D[t] == m.u[t] - m.x[t] + math.cos(t)

    if own_tie:
        m.periodic = pyo.Constraint(expr=2 * m.x[0] == 2 * m.x[TAU])
    if when == "before":
        RADAU.apply_to(m, **MESH)
    m.u.fix(3)
    solve(m)
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    assert [m.x[t].value for t in (0, TAU)] == pytest.approx([3 + lag_at(0, 0.6)] * 2)
    assert diagnose(m).findings == warnings_logged() == []


@pytest.mark.slow
def test_an_input_and_a_bound_may_jump_where_the_period_closes(warnings_logged):
    m = cycle(24, 0.6, 0.3)
    discretise(m, {"nfe": 2, "ncp": 8, "breaks": [0, 6]})
    m.gain = pf.PeriodicMean(m.t, rule=m.x)
    m.objective = pyo.Objective(expr=-m.gain)
    expected = oracles.pulse_response(24, 0.6, 0.3, 24, 0, 6)
    for hold in ("setub", "fix"):
        for t in m.t:
            getattr(m.u[t], hold)(float(t <= 6))
        solve(m)
        assert m.x[0].value == pytest.approx(expected, rel=1e-6)
    assert warnings_logged() == []


def test_a_mean_is_weighted_and_alone_implies_the_period():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.x = pyo.Var(m.t)
    m.v, m.a = DerivativeVar(m.x), DerivativeVar(m.x, wrt=(m.t, m.t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + m.v[t] + 2 * m.x[t] == math.cos(t))
    m.power = pf.PeriodicMean(m.t, rule=lambda m, t: m.x[t] ** 2)
    RADAU.apply_to(m, **MESH, breaks=[1], layers=3)
    assert oracles.freedom_and_deficiency(m) == (0, 0)
    solve(m)
    assert (m.power(), m.x[0].value, m.a[0].value) == pytest.approx((0.25, 0.5, -0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "bounds"), [(0.7, (0.2, 1)), (1.4, (1, 1.9)), (0.7, (0.3, 1.7)), (1.3, (0.3, 1.7))]
)
@pytest.mark.parametrize("formulation", ["dense", "compressed"])
def test_an_unknown_order(true, bounds, formulation):
    order = pyo.Var(initialize=sum(bounds) / 2, bounds=bounds)
    m = cycle(TAU, order, 1, math.cos, formulation)
    m.misfit = pf.PeriodicMean(m.t, rule=lambda m, t: (m.x[t] - lag_at(t, true)) ** 2)
    m.objective = pyo.Objective(expr=m.misfit)
    solve(discretise(m, {"nfe": 3, "ncp": 8}))
    assert m.order.value == pytest.approx(true, abs=1e-5)
    assert diagnose(m).findings == []


def test_an_order_that_is_a_param_is_followed_on_its_side_of_one():
    m = discretise(cycle(TAU, pyo.Param(initialize=0.5, mutable=True), 1, math.cos), MESH)
    for order in (0.5, 0.9, 1):
        m.order.set_value(order)
        assert solved(m).x[0].value == pytest.approx(lag_at(0, order))
    m.order.set_value(1.2)
    with pytest.raises((SolveError, ValueError), match=r"Dx: .*is 1\.2.*bounds enclose 1"):
        solve(m)


def oscillator(order, mu, a, period, size):
    m = pyo.ConcreteModel()
    m.period = pyo.Var(initialize=period, bounds=(2, 12))
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=lambda m, s: size * math.cos(TAU * s))
    m.v, m.acceleration, m.Dx = (Derivative(m.x, own, period=m.period) for own in (1, 2, order))
    m.dynamics = pyo.Constraint(
        m.t, rule=lambda m, s: m.acceleration[s] - mu * (1 - a * m.x[s] ** 2) * m.Dx[s] == -m.x[s]
    )
    m.phase = pyo.Constraint(expr=m.v[0] == 0)
    return discretise(m, {})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "period"),
    [((1, 1, 1, 6.5, 2), 6.6632868593231302), ((0.5, 0.8, 1.1, 4.5, 1.8), TAU / 1.4874417258132)],
)
def test_an_unknown_period(solver, arguments, period, warnings_logged):
    m = solved(oscillator(*arguments), solver)
    assert m.period.value == pytest.approx(period, rel=1e-9)
    assert interpolate(m.x)(period / 2) == pytest.approx(-m.x[0].value, rel=1e-7)
    assert diagnose(m).findings == warnings_logged() == []
    m.phase.deactivate()
    assert kinds(m) == ["phase"]


def test_units():
    units = pyo.units
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 120))
    m.x = pyo.Var(m.t, units=units.m, initialize=lambda m, t: float(oracles.wave(t, 120)))
    m.v = DerivativeVar(m.x, units=units.m / units.s)
    m.D = Derivative(m.x, 0.8, replaces=m.v, time_scale=0.5 * units.min)
    m.higher = Derivative(m.x, 1.5, period=2 * units.min)
    assert_units_consistent(discretise(m, MESH))
    assert m.v[30].value == pytest.approx(30**-0.2 * oracles.wave(30, 120, 0.8), rel=1e-5)
    assert interpolate(m.higher)(20) == pytest.approx(oracles.wave(20, 120, 1.5), rel=1e-4)


def test_a_schedule_of_on_and_off_on_highs(warnings_logged):
    """The cost is linear in u, with a weight that has a closed form on each element."""
    m = bang_bang(domain=pyo.Binary)
    discretise(m, {"nfe": 11, "ncp": 4, "layers": 2, "breaks": np.arange(11) * 0.4})
    RADAU.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    solve(m)
    omega = TAU / 4.4
    turns = np.diff(np.exp(1j * omega * 0.4 * np.arange(12))) / (1j * TAU)
    weights = 0.1 / 11 - (turns / (1 + (-1j * omega) ** 0.6)).real
    assert m.cost() == pytest.approx(np.minimum(weights, 0).sum(), rel=1e-5)
    times = np.linspace(0.001, 4.399, 300)
    assert interpolate(m.u)(times) == pytest.approx(1.0 * (weights[(times / 0.4).astype(int)] < 0))
    assert diagnose(m).ok and warnings_logged() == []


def test_pi_test_and_multistart():
    m = benchmark(kind="continuous", nodes={"nfe": 4, "ncp": 8}, start=0, memory=math.inf)
    assert pf.pi_test(m).improving == [1]
    pf.multistart(m, harmonics=1)
    assert m.cost() == pytest.approx(solved(benchmark(nodes=15, memory=math.inf)).cost(), rel=1e-6)


@pytest.mark.parametrize("formulation", ["dense", "compressed"])
def test_a_pickle(formulation):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, TAU))
    m.x = pyo.Var(m.t)
    m.D = Derivative(m.x, 1.3, formulation=formulation)
    discretise(m, MESH).ode = pyo.Constraint(m.t)
    for t in m.t:
        m.ode[t] = m.D[t] == math.cos(t) - m.x[t]
    assert solved(pickle.loads(pickle.dumps(m))).x[0].value == pytest.approx(lag_at(0, 1.3))


@pytest.mark.slow
def test_refine():
    found = pf.refine(
        lambda n: tracking({"nfe": n, "ncp": 4}, 0.8, math.inf, kind="continuous"), 1e-6, nodes=4
    )
    assert found.converged
    assert found.model.cost() == pytest.approx(TRACKING_COSTS[0.8, math.inf], rel=1e-6)


def _finite(m):
    m.other = Derivative(m.x, 0.5, 9)


def _third(m):
    m.other = Derivative(m.x, 2.5)


def _caputo(m):
    m.other = pf.CaputoDerivativeVar(m.x, 0.5)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (_finite, {}, r"other: its memory.*Fourier nodes"),
        (_third, {}, r"other: order is 2\.5.*Fourier nodes"),
        (None, {"periodic": False}, "'Dx' makes it one period, but periodic=False"),
        (None, {"periodic": "yes"}, "True or False"),
        (None, {"breaks": [7]}, "outside the set"),
    ],
)
def test_refusals_leave_the_model_as_it_was(change, options, words):
    m = cycle(TAU)
    if change:
        change(m)
    before = oracles.printed(m)
    with pytest.raises((TypeError, ValueError), match=words):
        RADAU.apply_to(m, **options)
    assert oracles.printed(m) == before


@pytest.mark.parametrize("change", [_finite, _third, _caputo])
def test_the_same_are_refused_afterwards(change):
    m = discretise(cycle(TAU), MESH)
    with pytest.raises(ValueError, match="other: "):
        change(m)
    assert m.component("other") is None


def test_an_initial_condition_is_named_and_simulate_refuses():
    m = discretise(cycle(TAU, 0.6, 1, math.cos), MESH)
    with pytest.raises((SolveError, ValueError), match="period"):
        pf.simulate(m)
    m.x[0].fix(1)
    with pytest.raises(SolveError, match=r"over-determined by .*x\[0\]"):
        solve(m)
