"""Crossovers, margins and the hand-over to python-control, against closed forms."""

import math

import control
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from identification import plant
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import brentq

from pyomo_fractional import CaputoDerivativeVar, DelayVar, frequency_response


def lag(order=0.7, tau=2.0, gain=3.0, delay=None):
    m = plant(order, tau, gain, delay, end=10 * tau)
    return frequency_response(m, m.u, m.y)


def exact_lag(omega, order=0.7, tau=2.0, gain=3.0, delay=0.0):
    return gain * np.exp(-1j * omega * delay) / ((1j * omega * tau) ** order + 1)


def root(function, low=-300, high=300):
    """Return the frequency at which a function changes its sign, between those powers of e."""
    return math.exp(brentq(lambda log: function(math.exp(log)), low, high, xtol=1e-14))


def lag_then_integral(order, gain, tau):
    """The response is gain / (tau s)^order / (tau s + 1)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10 * tau))
    m.u, m.x, m.y = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.Dy = DerivativeVar(m.x), CaputoDerivativeVar(m.y, order)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: tau * m.dx[t] == gain * m.u[t] - m.x[t])
    m.sum = pyo.Constraint(m.t, rule=lambda m, t: tau**order * m.Dy[t] == m.x[t])
    return frequency_response(m, m.u, m.y)


@pytest.mark.parametrize("seed", range(12))
def test_the_gain_crossover_at_any_gain_and_in_any_unit_of_time(seed):
    chance = np.random.default_rng(seed)
    order, gain, tau = chance.uniform(0.3, 0.95), *10 ** chance.uniform([-14, -12], [14, 12])
    crossover = root(lambda w: math.log(gain / w**order / math.hypot(1, w)))
    _, phase_margin, _, found = control.margin(lag_then_integral(order, gain, tau).to_control())
    assert found * tau == pytest.approx(crossover, rel=1e-7, abs=0)
    assert phase_margin == pytest.approx(180 - 90 * order - math.degrees(math.atan(crossover)))


@pytest.mark.parametrize("order", [1.5, 1.01, 1.00001])
def test_a_phase_crossover_far_from_the_corner(order):
    crossover = math.tan(math.pi - order * math.pi / 2)
    gain_margin, _, found, _ = control.margin(lag_then_integral(order, 1e-3, 1).to_control())
    assert found == pytest.approx(crossover, rel=1e-6)
    assert gain_margin == pytest.approx(1e3 * crossover**order * math.hypot(1, crossover), rel=1e-5)


@pytest.mark.parametrize("tau", [1e-11, 2, 1e13])
@pytest.mark.parametrize("gain", [1e-6, 3, 200])
def test_every_margin_of_a_loop_with_a_delay(gain, tau):
    def phase(w):
        return np.angle(exact_lag(w, tau=1)) - 0.2 * w

    loop = lag(0.7, tau, gain, 0.2 * tau).to_control()
    gain_margins, phase_margins, _, phase_crossovers, gain_crossovers, _ = (
        control.stability_margins(loop, returnall=True)
    )
    half_turns = (2 * np.arange(gain_margins.size) + 1) * math.pi
    expected = np.array([root(lambda w, by=by: phase(w) + by, -9, 12) for by in half_turns])
    assert phase_crossovers * tau == pytest.approx(expected, rel=1e-7)
    assert gain_margins == pytest.approx(1 / abs(exact_lag(expected, 0.7, 1, gain)), rel=1e-6)
    assert gain_margins[-1] > 1
    if gain > 1:
        crossover = root(lambda w: abs(exact_lag(w, 0.7, 1, gain)) - 1)
        assert gain_crossovers * tau == pytest.approx([crossover], rel=1e-7)
        assert phase_margins == pytest.approx(
            [math.degrees(phase(crossover)) % 360 - 180], abs=1e-4
        )


def test_a_resonance_after_many_turns_of_a_delay_sets_the_gain_margin():
    mode = control.tf([1e6], [1, 200, 1e6])
    loop = lag(1, 1e-5, 0.1, 1).to_control() * mode
    gain_margins = control.stability_margins(loop, returnall=True)[0]
    assert gain_margins.min() == pytest.approx(2 * math.sqrt(1 - 0.1**2), rel=1e-3)


def test_paths_that_cancel_without_their_delay():
    """A moving average over 1, times 300, has its last gain crossover just below 600."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.u, m.y = pyo.Var(m.t), pyo.Var(m.t)
    m.dy, m.late = DerivativeVar(m.y), DelayVar(m.u, 1, history=0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == 300 * (m.u[t] - m.late[t]))
    table = frequency_response(m, m.u, m.y).table
    assert 600 - math.tau < table.index[table.magnitude > 1].max() < 600


def test_a_plant_whose_delay_turns_too_often_needs_its_controller():
    response = lag(1, 2, 1e7, 0.5)
    assert response.omega[-1] > 5e6
    phase = -np.arctan(2 * response.omega) - 0.5 * response.omega
    assert np.radians(response.table.phase.values) == pytest.approx(phase, abs=1e-5)
    line, dots = response.plot("nyquist").axes[0].lines
    assert np.abs(np.diff(np.unwrap(np.angle(line.get_xydata() @ [1, 1j])))).max() < 0.11
    assert dots.get_linestyle() == "None"
    with pytest.raises(ValueError, match="multiply it by its controller"):
        control.bode_plot(response.to_control())
    crossover = root(lambda w: math.atan(2 * w) + 0.5 * w - math.pi)
    gain_margin = control.margin(2e-7 * response.to_control())[0]
    assert gain_margin == pytest.approx(math.hypot(1, 2 * crossover) / 2)


def test_a_phase_whose_turns_cannot_be_counted_is_not_given():
    m = plant(1, delay=1)
    phase = frequency_response(m, m.u, m.y, [5e7, 1e13]).table.phase
    assert np.radians(phase.values) == pytest.approx(
        [-5e7 - math.pi / 2, math.nan], abs=1e-4, nan_ok=True
    )


def test_many_resonances_are_all_resolved():
    poles = 1.3 ** np.arange(30)
    total = lag(1, 1, 1e-9).to_control()
    for pole in poles:
        total = total + control.tf([pole**2], [1, 2e-5 * pole, pole**2])
    peaks = [abs(total.frdata[0, 0, abs(total.omega / pole - 1) < 0.01]).max() for pole in poles]
    assert peaks == pytest.approx([5e4] * 30, rel=2e-3)


LEAD = control.tf([3, 1], [0.1, 1])
COMBINATIONS = {
    "itself": (lambda g: g, lambda g, c: g),
    "negative": (lambda g: -g, lambda g, c: -g),
    "gain": (lambda g: np.float64(30) * g, lambda g, c: 30 * g),
    "series": (lambda g: control.series(LEAD, g, g), lambda g, c: c * g * g),
    "state space": (lambda g: control.ss(LEAD) * g, lambda g, c: c * g),
    "parallel": (lambda g: control.parallel(LEAD, g), lambda g, c: c + g),
    "difference": (lambda g: 2 - g / LEAD, lambda g, c: 2 - g / c),
    "square": (lambda g: g**2, lambda g, c: g**2),
    "feedback": (lambda g: control.feedback(g, LEAD), lambda g, c: g / (1 + c * g)),
    "positive": (lambda g: control.feedback(g, sign=1), lambda g, c: g / (1 - g)),
    "sensitivity": (lambda g: 1 / (1 + g), lambda g, c: 1 / (1 + g)),
}


@pytest.mark.parametrize("omega", [None, [0.5, 1, 2, 4, 8]])
@pytest.mark.parametrize("case", COMBINATIONS)
def test_values_are_exact_between_and_beyond_the_frequencies(case, omega):
    m = plant(delay=0.4)
    combine, formula = COMBINATIONS[case]
    system = combine(frequency_response(m, m.u, m.y, omega).to_control())

    def exact(w):
        return formula(exact_lag(w, delay=0.4), LEAD(1j * w))

    wanted = np.array([1e7, 0, 1e-9, 0.7312, -3, 0.7312])
    assert system(1j * wanted) == pytest.approx(exact(wanted), rel=1e-8, abs=0)
    assert system(5j) == pytest.approx(exact(5)) and np.ndim(system(5j)) == 0
    assert system.frdata[0, 0] == pytest.approx(exact(system.omega))
    assert omega is None or system.omega.tolist() == omega


def test_a_product_has_frequencies_that_reach_its_own_crossover():
    loop = control.tf([1e-8], [1, 0]) * lag().to_control()
    assert control.margin(loop)[3] == pytest.approx(3e-8, rel=1e-4)
    with pytest.raises(ValueError, match="not finite at the frequency 0"):
        loop(0j)


def test_a_product_with_measured_data_refuses_other_frequencies():
    omega = np.geomspace(0.1, 10, 7)
    measured, model = control.frd(LEAD, omega, smooth=True), lag().to_control()
    for product in (measured * model, model * measured):
        assert product(1j * omega) == pytest.approx(LEAD(1j * omega) * exact_lag(omega))
        with pytest.raises(ValueError, match="not all frequencies"):
            product(100j)


@pytest.mark.slow
def test_python_controls_plots():
    response = lag(delay=0.4)
    loop = response.to_control()
    magnitude, phase = control.bode_plot(loop, display_margins=True).lines[:, 0]
    assert magnitude[0].get_ydata() == pytest.approx(abs(response.values))
    assert phase[0].get_ydata() == pytest.approx(response.table.phase.values)
    plt.close("all")
    (line, _), _ = control.bode_plot([loop, LEAD], omega=[1e3, 1e4, 1e5]).lines[:, 0]
    assert line.get_ydata() == pytest.approx(abs(exact_lag(np.array([1e3, 1e4, 1e5]))))
    plt.close("all")
    control.nyquist_plot(loop)
    plt.close("all")
    gain_margin = control.margin(loop)[0]
    counts = [control.nyquist_response(share * gain_margin * loop).count for share in (0.9, 1.1)]
    assert counts == [0, 2]
