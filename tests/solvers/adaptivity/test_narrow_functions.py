"""Pulses and gates that a state or some data open, down to a millionth of the horizon."""

import math
import random

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, Integral

import pyomo_fractional as pf

END = 10

# Each has a height of about 1 near s = 0, with its integral over s.
SHAPES = {
    "Gaussian": (lambda s: pyo.exp(-(s**2)), math.sqrt(math.pi)),
    "squared Lorentzian": (lambda s: 1 / (1 + s * s) ** 2, math.pi / 2),
    "two-sided exponential": (lambda s: pyo.exp(-abs(s)), 2),
    "tanh gate": (lambda s: (pyo.tanh(3 * (s + 1)) - pyo.tanh(3 * (s - 1))) / 2, 2),
    "box": (lambda s: pyo.Expr_if(s**2 <= 1, 1, 0), 2),
    "ranged box": (lambda s: pyo.Expr_if(pyo.inequality(-1, s, 2), 1, 0), 3),
    "triangle": (lambda s: (1 - abs(s) + abs(1 - abs(s))) / 2, 1),
}


def ramp_by_state(m):
    m.y = pyo.Var(m.t)
    m.Dy = pf.CaputoDerivativeVar(m.y, 1)
    m.y[0].fix(0)
    m.rise = pyo.Constraint(m.t, rule=lambda m, t: m.Dy[t] == 1)


def ramp_by_table(m):
    m.y = pf.TabulatedParam(m.t, {0: 0, END: END}, kind="linear")


def ramp_by_param(m):
    m.y = pyo.Param(m.t, default=lambda m, t: t, mutable=True)


def drawn(seed):
    """Return a model with a ramp y, and a pulse of y whose area is 1, with its place and width."""
    draws = random.Random(seed)
    shape, area = list(SHAPES.values())[seed % len(SHAPES)]
    place, width = END * draws.uniform(0.1, 0.9), END * 10 ** draws.uniform(-6, -3)
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, END))
    draws.choice([ramp_by_state, ramp_by_state, ramp_by_table, ramp_by_param])(m)
    return m, lambda t: shape((m.y[t] - place) / width) / (area * width), place


def add_state(m, order, rate):
    m.x = pyo.Var(m.t)
    m.Dx = pf.CaputoDerivativeVar(m.x, order)
    m.x[0].fix(0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == rate(t))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_a_pulse_in_an_equation(seed):
    m, pulse, place = drawn(seed)
    order = 1 if seed < len(SHAPES) else 0.8
    add_state(m, order, lambda t: 0.1 + pulse(t))
    pf.simulate(m)
    steady = 0.1 * END**order / math.gamma(1 + order)
    impulse = (END - place) ** (order - 1) / math.gamma(order)
    # The impulse response is right but for the pulse's width, and for the ranged box its offset.
    assert m.x[END].value == pytest.approx(steady + impulse, rel=1e-5 if order == 1 else 3e-4)
    assert pf.diagnose(m).ok


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(98, 105))
def test_a_pulse_in_a_cost(seed):
    """The best control is the constant 1, which leaves the pulse's area."""
    m, pulse, _ = drawn(seed)
    m.u = pyo.Var(m.t, initialize=0)
    add_state(m, 1, lambda t: m.u[t])
    m.cost = Integral(m.t, rule=lambda m, t: (m.u[t] - 1) ** 2 + pulse(t))
    m.objective = pyo.Objective(expr=m.cost)
    pf.solve(m)
    assert m.cost() == pytest.approx(1, rel=1e-5)
    assert pf.diagnose(m).ok


@pytest.mark.parametrize("seed", range(30, 37))
@pytest.mark.parametrize("where", ["equation", "cost"])
def test_a_pulse_that_a_given_mesh_misses_is_in_the_estimate(seed, where):
    m, pulse, _ = drawn(seed)
    add_state(m, 1, lambda t: 0.1 + (pulse(t) if where == "equation" else 0))
    m.total = Integral(m.t, rule=lambda m, t: 0.1 + (pulse(t) if where == "cost" else 0))
    pyo.TransformationFactory("fractional.radau").apply_to(m, nfe=4, ncp=3)
    pf.simulate(m)
    error = abs((m.x[END].value if where == "equation" else m.total()) / 2 - 1)
    assert min(error, 1) / 10 < pf.diagnose(m).error <= 1


def square(y, width):
    return -((y - 6.13) ** 2) / width**2


def cosine(y, width):
    """At a width of 1e-4, this difference would lose half its digits to rounding."""
    return 2 * (pyo.cos(y - 6.13) - 1) / width**2


@pytest.mark.parametrize(("level", "width"), [(square, 1e-3), (square, 1e-6), (cosine, 1e-3)])
def test_a_level_that_only_touches_zero(level, width):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(1, END))
    m.y = pf.TabulatedParam(m.t, {1: 1, END: END}, kind="linear")
    m.x = pyo.Var(m.t)
    m.Dx = pf.CaputoDerivativeVar(m.x, 1)
    m.x[1].fix(1)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == pyo.exp(level(m.y[t], width)) / width)
    pf.simulate(m, rtol=1e-3)
    assert m.x[END].value == pytest.approx(1 + math.sqrt(math.pi), rel=1e-3)


@pytest.mark.parametrize("ramp", [ramp_by_state, ramp_by_table])
@pytest.mark.parametrize("run", [pf.simulate, pf.solve])
def test_a_gate_that_overflows_is_refused_with_the_remedy(ramp, run):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, END))
    ramp(m)
    add_state(m, 1, lambda t: 1 / (1 + pyo.exp(1000 * (4 - m.y[t]))))
    with pytest.raises(pf.SolveError, match=r"exponential overflows.*tanh"):
        run(m)


@pytest.mark.slow
def test_marching_stops_where_an_equation_is_no_longer_defined():
    """The rate is 2 until the exponentials overflow, where x is 1 + 709.78 / 400."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, END))
    add_state(m, 1, lambda t: 1 + pyo.exp(400 * m.x[t] - 400) / (1 + pyo.exp(400 * m.x[t] - 400)))
    with pytest.raises(pf.SolveError, match=r"reached t = 1\.88.*no solution of law"):
        pf.simulate(m)


def trapped(width):
    """The rate is 1, but negative within a narrow range, which the state therefore never passes."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, END))
    add_state(m, 1, lambda t: 1 - 2 * pyo.exp(-(((m.x[t] - 3.713) / width) ** 2)))
    return m


@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-6])
def test_a_state_stops_at_a_narrow_barrier(width):
    m = trapped(width)
    pf.simulate(m)
    assert m.x[END].value == pytest.approx(3.713 - width * math.sqrt(math.log(2)), rel=1e-8)
    assert pf.diagnose(m).ok


def test_a_given_mesh_that_steps_over_a_barrier_is_unresolved():
    m = trapped(1e-4)
    pyo.TransformationFactory("fractional.radau").apply_to(m)
    pf.simulate(m)
    assert pf.diagnose(m).error == 1


def test_a_peak_that_only_just_passes_a_threshold():
    """The state is sin t, which is above the threshold for a hundredth of a unit of time."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.y = pyo.Var(m.t)
    m.Dy = pf.CaputoDerivativeVar(m.y, 1)
    m.y[0].fix(0)
    m.wave = pyo.Constraint(m.t, rule=lambda m, t: m.Dy[t] == math.cos(t))
    add_state(m, 1, lambda t: pyo.Expr_if(m.y[t] >= math.cos(5e-3), 100, 0))
    pf.simulate(m, rtol=1e-8)
    assert m.x[3].value == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 105))
def test_a_gate_on_a_cycle(seed):
    """The gate opens twice in a period, where y = sin t passes 0, and x relaxes in between."""
    shape, area = list(SHAPES.values())[seed % 5]
    width = 10 ** random.Random(seed).uniform(-5, -3)
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(1, 1 + math.tau))
    m.x, m.y = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=lambda m, t: math.sin(t))
    m.Dx, m.Dy = (pf.PeriodicFractionalDerivativeVar(v, 1) for v in (m.x, m.y))
    m.wave = pyo.Constraint(m.t, rule=lambda m, t: m.Dy[t] + m.y[t] == math.cos(t) + math.sin(t))
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] + m.x[t] == shape(m.y[t] / width) / (area * width)
    )
    pf.solve(m, "pounce", rtol=1e-4)  # Ipopt's reader cannot differentiate tanh beyond 710.
    assert m.x[1].value == pytest.approx(math.exp(-1) / (1 - math.exp(-math.pi)), rel=1e-3)
    assert pf.diagnose(m).ok
