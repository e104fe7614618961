"""Frequency responses, against closed forms."""

import math
import runpy
from pathlib import Path

import control
import identification
import loops
import numpy as np
import pyomo.environ as pyo
import pytest
import receding
from horizons import mesh
from hypothesis import given
from hypothesis import strategies as st
from identification import plant
from pulses import PULSES
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    FractionalIntegralVar,
    PeriodicDelayVar,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    TabulatedParam,
    advance,
    frequency_response,
    simulate,
    solve,
)

import oracles

OMEGA = np.geomspace(1e-3, 1e3, 13)
S = 1j * OMEGA
EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def response(m, source, target, omega=OMEGA):
    before = oracles.printed(m)
    found = frequency_response(m, source, target, omega)
    assert oracles.printed(m) == before
    return found.values


def refused(m, source, target, words, error=ValueError, omega=OMEGA):
    before = oracles.printed(m)
    with pytest.raises(error, match=f"^frequency_response: .*{words}"):
        frequency_response(m, source, target, omega)
    assert oracles.printed(m) == before


STAGES = {
    "declared": lambda m: None,
    "radau": lambda m: mesh(m, nfe=2, ncp=3, layers=1),
    "collocation": lambda m: mesh(m, "dae.collocation", nfe=3, ncp=2),
    "differences": lambda m: mesh(m, "dae.finite_difference", nfe=3),
    "simulated": lambda m: simulate(m, rtol=0.01),
}


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("order", [0.6, 1, 1.7])
def test_a_lag_with_dead_time(order, stage, caplog):
    STAGES[stage](m := plant(order, delay=0.4, inputs={0: 1, 3: -2}, kind=float))
    caplog.clear()
    exact = 3 * np.exp(-0.4 * S) / ((2 * S) ** order + 1)
    assert response(m, m.u, m.y) == pytest.approx(exact, rel=1e-12)
    assert response(m, m.u, m.D) == pytest.approx(S**order * exact, rel=1e-12)
    assert response(m, m.u, m.late) == pytest.approx(np.exp(-0.4 * S), rel=1e-12)
    assert not caplog.records


@given(st.floats(0.05, 2), st.floats(-9, 9), st.floats(-12, 12))
def test_in_any_units_with_its_corner_in_view(order, time, gain):
    found = frequency_response(m := plant(min(order, 1.95), 10**time, 10**gain), m.u, m.y)
    exact = 10**gain / ((1j * found.omega * 10**time) ** min(order, 1.95) + 1)
    assert found.values == pytest.approx(exact, rel=1e-10, abs=0)
    assert found.omega[0] < 0.2 / 10**time and found.omega[-1] > 5 / 10**time
    assert gain < 0.1 or abs(found.values[-1]) < 1
    assert order < 0.5 or gain > 0 or found.omega[-1] / found.omega[0] <= 1e12
    assert np.radians(found.table.phase.values) == pytest.approx(
        np.unwrap(np.angle(exact)), abs=1e-9
    )


def opened():
    m, _ = loops.loop()
    m.error.deactivate()
    return m


def test_the_reference_loop_and_its_margins():
    m = opened()
    exact = (1.2 + 0.6 * S**-0.9) * np.exp(-0.5 * S) / (2 * S**0.8 + 1)
    assert response(m, m.e, m.y) == pytest.approx(exact, rel=1e-12)
    margins = control.margin(frequency_response(m, m.e, m.y).to_control())
    assert margins == pytest.approx((4.986116286, 87.84935758, 3.789589303, 0.5080213929), rel=1e-5)
    m.r = pyo.Var(m.t)
    m.closed = pyo.Constraint(m.t, rule=lambda m, t: m.e[t] == m.r[t] - m.y[t])
    assert response(m, m.r, m.y) == pytest.approx(exact / (1 + exact), rel=1e-12)
    m.r.fix(1)
    refused(m, m.e, m.y, "determine the input 'e'.* opens the loop")
    refused(m, m.late, m.y, "follows from another variable")


def test_the_phase_is_unwrapped_however_few_the_frequencies():
    omega = np.array([300, 0.1, 20])
    found = frequency_response(m := plant(1.9, delay=0.7), m.u, m.y, omega)
    m.delay = m.tau = 5  # It is read when it is first asked for, but of the model as it was.
    exact = -0.7 * omega - np.angle((2j * omega) ** 1.9 + 1)
    assert np.radians(found.table.phase.values) == pytest.approx(exact, abs=1e-9)
    assert found.table.index.tolist() == omega.tolist()


def ordinary(*rates):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(range(len(rates)), m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(
        range(len(rates)), m.t,
        rule=lambda m, k, t: m.dx[k, t] == rates[k]([*m.x[:, t]], m.u[t], t),
    )  # fmt: skip
    return m


@pytest.mark.parametrize(("gain", "phase"), [(1, -270), (-1, -90)])
def test_integrators_need_no_steady_state(gain, phase):
    m = ordinary(lambda x, u, t: gain * u + 5, lambda x, u, t: x[0] + t, lambda x, u, t: x[1])
    found = frequency_response(m, m.u, m.x[2, :])
    assert found.values == pytest.approx(gain / (1j * found.omega) ** 3)
    assert found.table.phase.tolist() == pytest.approx([phase] * found.omega.size)
    assert found.omega[0] < 1 < found.omega[-1]


@pytest.mark.parametrize("damping", [1e-2, 1e-5])
def test_a_sharp_resonance_is_resolved(damping):
    m = ordinary(lambda x, u, t: x[1], lambda x, u, t: 49 * (u - x[0]) - 14 * damping * x[1])
    table = frequency_response(m, m.u, m.x[0, :]).table
    assert table.magnitude.max() == pytest.approx(0.5 / damping, rel=2e-3)
    assert table.phase.diff().abs().max() < 6 and table.phase.iloc[-1] == pytest.approx(-180, abs=1)
    assert len(table) < 600


def test_an_undamped_pole():
    m = ordinary(lambda x, u, t: x[1], lambda x, u, t: u - x[0])
    found = frequency_response(m, m.u, m.x[0, :])
    assert found.values == pytest.approx(1 / (1 - found.omega**2), rel=1e-5)
    assert found.table.phase.abs().round().isin([0, 180]).all()


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
@pytest.mark.parametrize("form", ["fixed", "free", "constraint", "table", "scalar"])
def test_a_nonlinear_model_at_its_steady_state(form, size):
    """D x = u - x^3 in some unit, for u = 8, so x = 2. The output is x^2 + u."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.x[0].fix(size), m.x[1].fix(5 * size)
    inputs = {"table": TabulatedParam(m.t, {0: 8}), "scalar": identification.param(8)}
    m.u = inputs.get(form, pyo.Var(m.t, initialize=None if form == "constraint" else 8))
    at = (lambda t: m.u) if form == "scalar" else m.u.__getitem__
    m.D = CaputoDerivativeVar(m.x, 0.5)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] / size == at(t) - (m.x[t] / size) ** 3)
    m.y = pyo.Expression(m.t, rule=lambda m, t: (m.x[t] / size) ** 2 + at(t))
    if form == "fixed":
        m.u.fix()
    if form == "constraint":
        m.held = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.u[t] == 16)
    assert response(m, m.u, m.y) == pytest.approx(4 / (S**0.5 + 12) + 1, rel=1e-9)


@pytest.mark.parametrize(("start", "slope"), [(1.3, 2), (0.1, -1), (None, -1)])
def test_the_values_choose_among_steady_states(start, slope):
    m = ordinary(lambda x, u, t: u + x[0] - x[0] ** 3)
    m.x[0, 0].value = start
    refused(m, m.u, m.x[0, :], "the input u has no value")
    m.u[:] = 0
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + slope))


def test_another_input_needs_a_value_only_where_the_response_depends_on_it():
    m = ordinary(lambda x, u, t: u - x[0])
    m.ode.deactivate()
    m.d = pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[0, t] == m.u[t] - m.x[0, t] + m.d[t] ** 2)
    m.flow = pyo.Expression(m.t, rule=lambda m, t: m.d[t] * m.x[0, t])
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + 1))
    refused(m, m.u, m.flow, "the input d has no value")
    m.d[:] = 3
    assert response(m, m.u, m.flow) == pytest.approx(3 / (S + 1))


@pytest.mark.parametrize(("level", "slope"), [(3, 1.5), (-3, 0.5)])
def test_each_side_of_a_corner(level, slope):
    m = ordinary(lambda x, u, t: u - x[0] - abs(x[0]) / 2)
    m.u[:] = level
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + slope))


def test_a_start_from_which_newtons_method_fails():
    m = ordinary(lambda x, u, t: u - pyo.atan(x[0]))
    m.x[0, 0].fix(10), m.u.fix(0.5)
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + math.cos(0.5) ** 2))


def test_a_nonlinear_loop_with_integral_action():
    m = ordinary(lambda x, u, t: u - x[0] ** 2)
    m.r = TabulatedParam(m.t, {0: 3})
    m.e = pyo.Expression(m.t, rule=lambda m, t: m.r[t] - m.x[0, t])
    m.order = identification.param(1.2)
    m.I = FractionalIntegralVar(m.e, m.order)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 2 * m.I[t])
    loop = 2 * S**-1.2 / (S + 6)
    assert response(m, m.r, m.x[0, :]) == pytest.approx(loop / (1 + loop))


@pytest.mark.parametrize("stage", ["declared", "radau"])
@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda x, u, t: u + 1 + x[0] ** 2, "no steady state was found"),
        (lambda x, u, t: u + pyo.exp(-x[0]), "no steady state was found"),
        (lambda x, u, t: u - (2 + math.sin(2 * math.pi * t)) * x[0], "ode has a coefficient that"),
        (lambda x, u, t: u * (1 + t) - x[0], "ode has a coefficient that varies in time"),
        (lambda x, u, t: u - x[0] * (2 if 0.3 < t < 0.7 else 1), "varies in time"),
        (lambda x, u, t: u + math.cos(t) - x[0] ** 3, "ode varies in time.* no steady state"),
        (lambda x, u, t: u - pyo.sqrt(x[0]), "ode has no derivative at the steady state"),
        (lambda x, u, t: u - x[0] - abs(x[0]) / 2, "ode has no derivative"),
    ],
)
def test_a_model_with_no_response_is_refused(rate, words, stage):
    STAGES[stage](m := ordinary(rate))
    refused(m, m.u, m.x[0, :], words)


@pytest.mark.parametrize("stage", ["declared", "radau"])
def test_what_the_output_does_not_depend_on_need_not_settle(stage, warnings_logged):
    m = ordinary(lambda x, u, t: u + 4 - x[0] ** 2, lambda x, u, t: (x[0] - math.sin(t)) ** 2 + 1)
    m.x[0, 0].fix(1), m.u.fix(0)
    m.level = pyo.Expression(m.t, rule=lambda m, t: m.x[0, t])
    m.exposure = FractionalIntegralVar(m.level, 0.5)
    STAGES[stage](m)
    assert response(m, m.u, m.level) == pytest.approx(1 / (S + 4))
    assert warnings_logged() == []
    refused(m, m.u, m.exposure, "no steady state was found")
    refused(m, m.u, m.x[1, :], "varies in time")


def test_an_external_function_is_refused():
    m = plant()
    m.square = pyo.ExternalFunction(lambda x: x * x)
    m.z = pyo.Var(m.t)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.square(m.y[t]))
    refused(m, m.u, m.z, "sensor.* has square")


def test_a_short_pulse_in_a_coefficient_and_a_varying_input_are_refused():
    m = plant(inputs={0: 1, 7: 2, 7.001: 1})
    refused(m, m.gain, m.y, "law has a coefficient that varies")
    m.square = pyo.Expression(m.t, rule=lambda m, t: m.y[t] ** 2)
    refused(m, m.u, m.square, "varies in time.* operating point")


@pytest.mark.parametrize("stage", ["declared", "radau", "differences"])
@pytest.mark.parametrize("width", [5e-3, 1e-6])
@pytest.mark.parametrize("source", PULSES)
def test_a_brief_pulse_is_refused_unless_it_forces_a_linear_model(source, width, stage):
    def built(rate):
        m = ordinary(lambda x, u, t: u - x[0])
        m.ode.deactivate()
        m.u.fix(1)
        pulse = PULSES[source](m, 0.8217, width)
        m.law = pyo.Constraint(
            m.t, rule=lambda m, t: m.dx[0, t] == m.u[t] + rate(m.x[0, t], pulse(t))
        )
        STAGES[stage](m)
        return m, m.u, m.x[0, :]

    assert response(*built(lambda x, pulse: pulse - x)) == pytest.approx(1 / (S + 1))
    refused(*built(lambda x, pulse: -(1 + pulse) * x), "law has a coefficient that varies")
    refused(*built(lambda x, pulse: pulse - x**3), "law varies in time.* no steady state")


def test_a_small_forcing_under_a_large_offset_is_refused():
    m = ordinary(lambda x, u, t: u + 1e-3 * math.sin(t) - (x[0] - 1e6) ** 3)
    m.x[0, 0].fix(1e6 + 1), m.u.fix(1)
    refused(m, m.u, m.x[0, :], "ode varies in time")


def test_a_branch_that_varies_only_at_the_steady_state_is_refused():
    m = ordinary(lambda x, u, t: u - x[0] * pyo.Expr_if(x[0] >= 5, 1 + t / 10, 1))
    m.u.fix(2)
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + 1))
    m.u.fix(8)
    refused(m, m.u, m.x[0, :], "ode varies in time")


def test_a_term_that_a_fixed_var_switches_off_leaves_the_model_linear():
    m = ordinary(lambda x, u, t: u - x[0])
    m.ode.deactivate()
    m.k = identification.fixed(0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[0, t] == m.u[t] + t - m.k * m.x[0, t] ** 2)
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / S)


@pytest.mark.parametrize("level", [0, 2])
def test_a_shut_valve_has_no_slope_even_where_its_root_has_none(level):
    m = ordinary(lambda x, u, t: u - x[0])
    m.ode.deactivate()
    m.valve = pyo.Var(m.t)
    m.valve.fix(0), m.u.fix(level)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[0, t] == m.u[t] - m.x[0, t] - m.valve[t] * pyo.sqrt(m.x[0, t])
    )
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + 1))


def test_a_conserved_total_leaves_the_steady_state_to_the_user():
    m = ordinary(lambda x, u, t: u + x[1] - x[0] ** 2, lambda x, u, t: x[0] ** 2 - x[1] - u)
    m.x[0, 0].fix(3), m.x[1, 0].fix(0), m.u.fix(0)
    refused(m, m.u, m.x[0, :], "the steady state of x is not unique")
    m.x[1, 0].fix(9)
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + 7))


@pytest.mark.slow
def test_a_conserved_total_is_found_in_a_large_model():
    m, count = pyo.ConcreteModel(), 1100
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(range(count), m.t, initialize=1), pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)

    @m.Constraint(range(count), m.t)
    def ring(m, k, t):
        pumped = {0: m.u[t], 1: -m.u[t]}.get(k, 0)
        return m.dx[k, t] == m.x[(k - 1) % count, t] ** 2 - m.x[k, t] ** 2 + pumped

    m.x[0, :] = 2
    with pytest.raises(ValueError, match="the steady state of x is not unique"):
        frequency_response(m, m.u, m.x[0, :], [1])


@pytest.mark.parametrize("kind", ["nodes", "set", "fourier", "radau"])
def test_a_periodic_model(kind):
    m, memory = pyo.ConcreteModel(), math.inf if kind == "radau" else 3
    m.t = PeriodicSet(5, 8) if kind == "nodes" else ContinuousSet(bounds=(0, 5))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.D = PeriodicFractionalDerivativeVar(m.x, 1.3, memory=memory)
    m.late = PeriodicDelayVar(m.x, 0.8)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.D[t] + m.late[t] == m.u[t] + math.cos(0.4 * math.pi * t)
    )
    if kind in ("fourier", "radau"):
        mesh(m, f"fractional.{kind}", **({"nodes": 7} if kind == "fourier" else {"ncp": 3}))
    symbols = np.array([oracles.symbol(w, 1.3, memory) for w in OMEGA])
    assert response(m, m.u, m.x) == pytest.approx(1 / (symbols + np.exp(-0.8 * S)), rel=1e-9)


def test_scaled_time_a_time_scale_and_a_parameter_that_follows_from_others():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.z, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dz = DerivativeVar(m.x), DerivativeVar(m.z)
    m.D = CaputoDerivativeVar(m.x, 0.5, replaces=m.dx, duration=10, time_scale=4)
    m.k = pyo.Var()
    m.rule = pyo.Constraint(expr=3 * m.k == 6)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.x[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t] == 10 * (m.x[t] - m.z[t]))
    assert response(m, m.u, m.z) == pytest.approx(1 / (0.5 * S**0.5 + 2) / (S + 1))


def test_a_rescaled_copy_has_the_response_of_its_own_variables():
    mesh(m := plant(1.5), nfe=2, ncp=3, layers=0)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.y, 100), (m.D.var, 0.1), (m.D.rate, 7)])
    m = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    assert response(m, m.u, m.y) == pytest.approx(300 / ((2 * S) ** 1.5 + 1))


def test_a_controller_with_held_moves_and_a_state_for_an_input():
    solve(m := receding.controller(moves=3))
    assert response(m, m.u, m.x) == pytest.approx(1 / (S**0.6 + 1))
    assert response(m, m.x, m.u) == pytest.approx(S**0.6 + 1)


def test_other_inputs_are_held_and_a_choice_is_refused(warnings_logged):
    m = ordinary(lambda x, u, t: u - x[0])
    m.ode.deactivate()
    m.u.fix(0)
    m.d, m.w = pyo.Var(m.t, initialize=2), pyo.Var(m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[0, t] == m.u[t] - m.d[t] * m.x[0, t])
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + 2)) and not warnings_logged()
    m.more = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == m.d[t] + m.x[0, t])
    refused(m, m.u, m.x[0, :], "a choice of further inputs: 1 of d, w .* Fix each")
    m.d.fix()
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + 2))


def test_a_choice_of_inputs_matters_only_upstream_of_the_output():
    m = ordinary(lambda x, u, t: u - x[0])
    m.bias, m.sensed = pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.sensed[t] == m.x[0, t] + m.bias[t])
    assert response(m, m.u, m.x[0, :]) == pytest.approx(1 / (S + 1))
    refused(m, m.u, m.sensed, "1 of bias, sensed must be held")
    m.bias.fix(0)
    assert response(m, m.u, m.sensed) == pytest.approx(1 / (S + 1))


@pytest.mark.parametrize("count", [5, 250])
def test_a_chain(count):
    m, matrix = identification.chain(count)
    exact = [np.linalg.inv(s**0.7 * np.eye(count) - matrix)[3, 0] for s in S]
    assert frequency_response(m, m.u, m.x[3, :], OMEGA).values == pytest.approx(exact, rel=1e-9)


def test_the_phase_of_many_lags_until_the_magnitude_underflows():
    m, matrix = identification.chain(40, 1)
    table = frequency_response(m, m.u, m.x[39, :], [0.1, 10, 1e9]).table
    exact = [-np.angle(1j * w - np.linalg.eigvalsh(matrix), deg=True).sum() for w in (0.1, 10)]
    assert table.phase.tolist() == pytest.approx([*exact, math.nan], nan_ok=True)


def test_space_as_well_as_time():
    """Diffusion from one face of a slab, whose other face is held."""
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.c, m.u = pyo.Var(m.t, m.z), pyo.Var(m.t)
    m.D, m.czz = CaputoDerivativeVar(m.c, 0.6, wrt=m.t), DerivativeVar(m.c, wrt=(m.z, m.z))
    m.pde = pyo.Constraint(
        m.t,
        m.z,
        rule=lambda m, t, z: m.D[t, z] == m.czz[t, z] if 0 < z < 1 else pyo.Constraint.Skip,
    )
    m.near = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] == m.u[t])
    m.far = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 1] == 0)
    mesh(m, "dae.finite_difference", wrt=m.z, nfe=40, scheme="CENTRAL")
    root = S[:9] ** 0.3
    exact = np.sinh(root / 2) / np.sinh(root)
    assert response(m, m.u, m.c[:, 0.5], OMEGA[:9]) == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_a_flowsheet(monkeypatch):
    """At 0 it is the slope of the steady state. The feed takes two derivatives to the ethanol."""
    monkeypatch.syspath_prepend(str(EXAMPLES))
    m = runpy.run_path(str(EXAMPLES / "reactor_start_up.py"))["build"](0.8)
    feed, ethanol = (
        port.conc_mol_comp[:, name]
        for port, name in ((m.fs.tank.inlet, "NaOH"), (m.fs.tank.outlet, "Ethanol"))
    )
    refused(m, feed, ethanol, "dosing varies in time")
    m.fs.dosing.deactivate()
    feed.fix(100)
    found = frequency_response(m, feed, ethanol, [1e-9, 1e5])
    levels = []
    for level in (99.9, 100.1):
        steady = runpy.run_path(str(EXAMPLES / "reactor_start_up.py"))["build"](1)
        steady.fs.dosing.deactivate()
        steady.fs.tank.inlet.conc_mol_comp[:, "NaOH"].fix(level)
        for _ in range(3):
            simulate(steady, rtol=1e-8)
            advance(steady, 10)
        levels.append(steady.fs.tank.outlet.conc_mol_comp[0, "Ethanol"].value)
    assert found.values[0] == pytest.approx(np.diff(levels)[0] / 0.2, rel=1e-4)
    assert np.angle(found.values[1]) == pytest.approx(-0.8 * math.pi, abs=0.02)


def test_bad_arguments():
    m, other = plant(), plant()
    m.constant = pyo.Param(m.t, default=1)
    m.double = pyo.Expression(m.t, rule=lambda m, t: 2 * m.u[t])
    for omega in ([], [0, 1], [-1], [[1, 2]], [math.nan]):
        refused(m, m.u, m.y, "omega", omega=omega)
    refused(m, m.u, m.y, "omega must hold real", TypeError, S)
    refused(m, m.double, m.y, "Pass a Var or a mutable Param", TypeError)
    refused(m, m.constant, m.y, "Pass a Var or a mutable Param", TypeError)
    m.data = pyo.Param(m.t, default=1, mutable=True)
    refused(m, m.data[0], m.y, "Pass a whole Var", TypeError)
    refused(m, m.u, "y", "cannot interpolate 'y'", TypeError)
    refused(m, other.tau, m.y, "of another model")
    m.law.deactivate()
    refused(m, m.u, m.y, "leave y free")


def test_a_coefficient_with_no_value():
    m = plant(gain=pyo.Var())
    refused(m, m.u, m.y, "a number in law is missing")


def test_equations_that_join_times_are_refused():
    mesh(m := plant(), nfe=2, ncp=2, layers=0)
    m.w = pyo.Var(m.t)
    m.previous = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == m.y[m.t.prevw(t)])
    refused(m, m.u, m.w, "previous: it joins different times")
    m.step = pyo.Expression(m.t, rule=lambda m, t: m.y[t] - m.y[m.t.prevw(t)])
    refused(m, m.u, m.step, "step: it joins different times")


def test_a_free_delay_and_order_count_with_their_values():
    m = plant(pyo.Var(initialize=0.4, bounds=(0, 1)), delay=pyo.Var(initialize=2))
    assert response(m, m.u, m.y) == pytest.approx(3 * np.exp(-2 * S) / ((2 * S) ** 0.4 + 1))
    m.echo = DelayVar(m.y, 1)
    assert response(m, m.u, m.echo) == pytest.approx(3 * np.exp(-3 * S) / ((2 * S) ** 0.4 + 1))


def test_a_plain_gain_and_no_effect_at_all():
    m = plant()
    m.v = pyo.Var(m.t, initialize=1)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: -2 * m.v[t])
    table = frequency_response(m, m.v, m.twice).table
    assert (table["real"] == -2).all() and (table.phase.abs() == 180).all()
    assert (frequency_response(m, m.v, m.y).table.magnitude == 0).all()


def test_units_and_a_second_derivative():
    m, units = pyo.ConcreteModel(), pyo.units
    m.t = ContinuousSet(bounds=(0, 100))
    m.x, m.u = pyo.Var(m.t, units=units.m), pyo.Var(m.t, units=units.m)
    m.v = DerivativeVar(m.x, units=units.m / units.s)
    m.a = DerivativeVar(m.x, wrt=(m.t, m.t), units=units.m / units.s**2)
    m.late = DelayVar(m.u, 0.01 * units.min)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.a[t] * units.s**2 + m.v[t] * units.s + m.x[t] == m.late[t]
    )
    for stage in ("declared", "collocation"):
        STAGES[stage](m)
        assert response(m, m.u, m.x) == pytest.approx(np.exp(-0.6 * S) / (S**2 + S + 1))


def test_an_optimal_control_problem_before_it_is_solved():
    m, _ = loops.steering()
    assert response(m, m.u, m.x) == pytest.approx(np.exp(-0.37 * S) / (S**0.8 + 1))


def test_the_plots():
    found = frequency_response(m := plant(delay=0.4), m.u, m.y)
    top, bottom = found.plot().axes
    assert top.lines[0].get_ydata() == pytest.approx(np.abs(found.values))
    assert bottom.lines[0].get_ydata()[-1] < -360
    (line,) = found.plot(kind="nyquist").axes[0].lines
    assert line.get_xydata() @ [1, 1j] == pytest.approx(found.values)
    with pytest.raises(ValueError, match="kind is 'nichols'"):
        found.plot("nichols")
    assert "from u to y" in repr(found)
