"""No estimate, error or verdict of a fit depends on the level of a signal, or on its unit."""

import loops
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from identification import by_scipy, param, step
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import (
    CaputoDerivativeVar,
    TabulatedParam,
    diagnose,
    fit,
    fit_response,
    simulate,
)

pytestmark = pytest.mark.slow

TIMES = np.linspace(0.25, 20, 40)
NOISE = np.random.default_rng(0).normal(0, 0.01, (2, TIMES.size))
# Each level comes with the size of the variation about it.
LEVELS = [(0, 1), (4.2, 1e-3), (300, 1), (1e5, 1e-2), (-1e-4, 1e-9), (3e11, 1e6)]


def kinds(report):
    return {found.kind for found in report.findings} - {"correlated"}


def agrees(report, values, errors):
    assert (np.abs(report.values - values) <= 0.02 * errors).all()
    assert report.errors.tolist() == pytest.approx(errors, rel=0.01, abs=0)


def warming(level, size, order=1):
    """The state y itself rests at the level, and rises from there by size * gain."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 20))
    m.tau, m.gain, m.other, m.rest = param(7), param(1), param(1), param(level)
    m.y = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.y, order)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.tau**order * m.D[t] == m.rest + size * m.gain * m.other - m.y[t]
    )
    m.start = pyo.Constraint(expr=m.y[0] == m.rest)
    m.rise = pyo.Expression(m.t, rule=lambda m, t: m.y[t] - level)
    return m


def rise(order, noise=1):
    return step(TIMES, order, 2, 3) + noise * NOISE[0]


@pytest.mark.parametrize("order", [1, 0.6])
@pytest.mark.parametrize(("level", "size"), LEVELS)
def test_a_state_on_a_level(level, size, order):
    m, data = warming(level, size, order), rise(order)
    report = fit(m, [m.tau, m.gain], pd.DataFrame({"y": level + size * data}, TIMES))
    agrees(report, *by_scipy(lambda *p: step(TIMES, order, *p) - data, [2, 3]))
    assert not kinds(report)


@pytest.mark.parametrize(("level", "size"), LEVELS)
def test_exact_readings_that_leave_out_the_level_of_their_state(level, size):
    m = warming(level, size)
    report = fit(m, [m.tau, m.gain], pd.DataFrame({"rise": size * rise(1, noise=0)}, TIMES))
    assert report.values.tolist() == pytest.approx([2, 3], rel=1e-4) and not kinds(report)


@pytest.mark.parametrize("form", ["variable", "expression", "in blocks"])
@pytest.mark.parametrize(("level", "size"), [(0, 1), (300, 1e-2), (1e5, 1e-2)])
def test_an_output_that_needs_a_finer_mesh_than_its_state(level, size, form):
    m, name = warming(0, 1), "sensor"
    m.tau, m.gain = 2.1, 2.95

    def output(m, t):
        return level + size * (m.y[t] + pyo.sin(6 * m.y[t]))

    def probe(block, t):
        block.sensor = pyo.Expression(expr=output(m, t))

    if form == "variable":
        m.sensor = pyo.Var(m.t)
        m.sensing = pyo.Constraint(m.t, rule=lambda m, t: m.sensor[t] == output(m, t))
    elif form == "expression":
        m.sensor = pyo.Expression(m.t, rule=output)
    else:
        m.probe, name = pyo.Block(m.t, rule=probe), "probe.sensor"
    exact, blocks = rise(1, noise=0), list(m.component_map(pyo.Block))
    readings = pd.Series(level + size * (exact + np.sin(6 * exact)), TIMES, name=name)
    for _ in range(2):  # The second starts from the mesh that the first has left.
        report = fit(m, [m.tau, m.gain], readings)
        assert report.values.tolist() == pytest.approx([2, 3], rel=1e-5) and not kinds(report)
        assert report.residuals.abs().max().item() < 1e-4 * size
    assert list(m.component_map(pyo.Block)) == blocks and diagnose(m).ok
    m.tau = 0.01
    simulate(m)
    assert m.y[20].value == pytest.approx(3, rel=1e-5) and diagnose(m).ok


@pytest.mark.parametrize("share", [0, 0.9, 1])
@pytest.mark.parametrize(("level", "size"), LEVELS[1:])
def test_the_level_is_an_unknown(level, size, share):
    m, data = warming(level, size), rise(1)
    m.rest = share * level
    report = fit(m, [m.tau, m.gain, m.rest], pd.DataFrame({"y": level + size * data}, TIMES))
    values, errors = by_scipy(lambda a, b, c: step(TIMES, 1, a, b) + c - 1 - data, [2, 3, 1])
    agrees(report, [*values[:2], level + size * (values[2] - 1)], errors * [1, 1, size])
    assert not kinds(report)


@pytest.mark.parametrize(("level", "size"), LEVELS)
def test_an_initial_value_near_its_bound_and_on_it(level, size):
    """It starts in equilibrium, where any mesh will do."""
    data = 3 * np.exp(-TIMES / 2) + NOISE[0]
    readings = pd.DataFrame({"y": level + size * data}, TIMES)
    values, errors = by_scipy(lambda start: start * np.exp(-TIMES / 2) - data, [3])
    for bound in (values[0] + 0.02, values[0] - 0.02):
        m = warming(level, size)
        m.start.deactivate()
        m.gain, m.tau = 0, 2
        m.y[0].fix(level)
        m.y[0].setub(level + size * bound)
        report = fit(m, m.y[0], readings)
        if bound > values[0]:
            agrees(report, level + size * values, size * errors)
            assert not kinds(report)
        else:
            assert m.y[0].value == m.y[0].ub and kinds(report) == {"on a bound"}


@pytest.mark.parametrize(("level", "size"), LEVELS)
def test_what_the_data_cannot_tell(level, size):
    m, data = warming(level, size), rise(1)
    m.idle = param(5)
    unknowns = [m.tau, m.gain, m.other, m.idle]
    report = fit(m, unknowns, pd.DataFrame({"y": level + size * data}, TIMES), sigma=0.01 * size)
    errors = by_scipy(lambda *p: (step(TIMES, 1, *p) - data) / 0.01, [2, 3], absolute=True)[1]
    assert report.errors.tolist() == pytest.approx([errors[0], *[np.inf] * 3], rel=0.01)
    assert kinds(report) == {"undetermined"}


@pytest.mark.parametrize(("level", "size"), LEVELS[::3])
def test_a_search_that_is_stopped_short(level, size):
    m = warming(level, size)
    m.law.deactivate()
    m.new = pyo.Constraint(
        m.t, rule=lambda m, t: m.D[t] == level + size * (2.9 - pyo.sqrt(4 - m.gain)) - m.y[t]
    )
    data = 3 * (1 - np.exp(-TIMES))
    assert "not converged" in kinds(fit(m, m.gain, pd.Series(level + size * data, TIMES, name="y")))


@pytest.mark.parametrize("ratio", [4, 400])
@pytest.mark.parametrize(("level", "size"), LEVELS)
def test_columns_with_unequal_noise(level, size, ratio):
    m, exact = warming(0, 1), rise(1, noise=0)
    m.sensor = pyo.Expression(m.t, rule=lambda m, t: level + size * m.y[t])
    data = exact + NOISE * [[1], [ratio]]
    readings = pd.DataFrame({"y": data[0], "sensor": level + size * data[1]}, TIMES)
    report = fit(m, [m.tau, m.gain], readings)
    sigma = NOISE.std(axis=1, keepdims=True) * [[1], [ratio]]
    values, errors = by_scipy(lambda *p: ((step(TIMES, 1, *p) - data) / sigma).ravel(), [2, 3])
    assert (abs(report.values - values) < 0.1 * errors).all()
    assert report.errors.tolist() == pytest.approx(errors, rel=0.05)
    assert kinds(report) == (set() if 0.1 < size * ratio < 10 else {"unweighted"})


@pytest.mark.parametrize("seed", range(12))
def test_the_side_of_a_jump_on_a_level_or_a_trend(seed):
    chance = np.random.default_rng(seed)
    (level, size), side = LEVELS[seed // 2], ["left", "right"][seed % 2]
    trend = chance.choice([0, 100])
    times, rows, currents = np.arange(25.0), np.arange(0, 24, 4.0), chance.uniform(-2, 2, 6)
    at_readings = currents[np.maximum(np.searchsorted(rows, times, side) - 1, 0)]

    def drop(direct, lagged, tau):
        return direct * at_readings + lagged * loops.lag_response(
            times / tau, rows / tau, currents, 1
        )

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 24))
    m.direct, m.lagged, m.tau = map(param, [1, 0.5, 2] * 10 ** chance.uniform(-0.6, 0.6, 3))
    m.i, m.x, m.v = TabulatedParam(m.t, (rows, currents)), pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: m.tau * m.dx[t] == m.lagged * m.i[t] - m.x[t])
    m.cell = pyo.Constraint(
        m.t, rule=lambda m, t: m.v[t] == level + size * (trend * t - m.direct * m.i[t] - m.x[t])
    )
    m.x[0].fix(0)
    data = drop(1, 0.5, 2) + chance.normal(0, 0.01, times.size)
    readings = pd.DataFrame({"v": level + size * (trend * times - data)}, times)
    report = fit(m, [m.direct, m.lagged, m.tau], readings)
    agrees(report, *by_scipy(lambda *p: drop(*p) - data, [1, 0.5, 2]))
    assert kinds(report) == ({"after a jump"} if side == "right" else set())


@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize(("level", "size"), LEVELS[1:])
def test_a_small_arc_on_a_large_resistance(level, size, share):
    omega, noise = np.geomspace(0.01, 100, TIMES.size), NOISE[0] + 1j * NOISE[1]
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.tau, m.arc, m.series = param(7), param(1), param(share * level)
    m.i, m.x = pyo.Var(m.t), pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, 0.8)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.tau * m.D[t] + m.x[t] == m.arc * m.i[t])
    m.v = pyo.Expression(m.t, rule=lambda m, t: m.series * m.i[t] + size * m.x[t])
    data = 3 / (2 * (1j * omega) ** 0.8 + 1) + noise
    report = fit_response(m, [m.tau, m.arc, m.series], m.i, m.v, omega, level + size * data)

    def misses(tau, arc, series):
        miss = arc / (tau * (1j * omega) ** 0.8 + 1) + series - 1 - data
        return np.r_[miss.real, miss.imag]

    values, errors = by_scipy(misses, [2, 3, 1])
    agrees(report, [*values[:2], level + size * (values[2] - 1)], errors * [1, 1, size])
    assert not kinds(report)
