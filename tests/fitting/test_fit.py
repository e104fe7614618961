"""Fits in time and in frequency, against SciPy on closed forms."""

import math

import identification
import loops
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from horizons import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from identification import (
    CIRCUIT,
    by_scipy,
    circuit,
    fixed,
    free,
    impedance,
    noisy,
    param,
    plant,
    step,
)
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_fractional import (
    CaputoDerivativeVar,
    FractionalIntegralVar,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    SolveError,
    advance,
    diagnose,
    fit,
    fit_response,
    frequency_response,
    interpolate,
    simulate,
    solve,
)

import oracles

TIMES = np.sort(np.random.default_rng(3).uniform(0, 20, 80))
TRUE = 0.7, 2.0, 3.0
READINGS = noisy(TIMES, step(TIMES, *TRUE))


def three(m):
    return [m.order, m.tau, m.gain]


def kinds(report):
    return {found.kind: found.data["components"] for found in report.findings}


def agrees(report, expected, rel=1e-3):
    values, errors = expected
    assert (np.abs(report.values - values) <= 10 * rel * errors).all()
    assert report.errors.tolist() == pytest.approx(errors, rel=rel)
    assert set(kinds(report)) <= {"correlated"}


def expected(readings=READINGS, true=TRUE, sigma=None):
    times, data = readings.index.to_numpy(), readings.y.to_numpy()
    weights = 1 if sigma is None else 1 / sigma
    return by_scipy(lambda *p: (step(times, *p) - data) * weights, true, sigma is not None)


@pytest.mark.parametrize("kind", [param, free, fixed])
def test_a_step_response(kind, warnings_logged):
    m = plant(0.9, 7, 1, kind=kind)
    report = fit(m, three(m), READINGS)
    agrees(report, expected())
    assert report.values.index.tolist() == ["order", "tau", "gain"]
    assert report.values.tolist() == [p.value for p in three(m)]
    assert np.sqrt(np.diag(report.covariance)) == pytest.approx(report.errors)
    model = interpolate(m.y)(TIMES)
    assert model == pytest.approx(step(TIMES, *report.values), abs=1e-5)
    assert report.residuals.y.tolist() == pytest.approx(READINGS.y - model)
    assert kind is param or (m.order.fixed and m.tau.fixed)
    assert "standard error" in str(report) and "80 readings" in str(report)
    assert not warnings_logged() and len(m.t) < 80


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-9, 9), st.lists(st.floats(-0.7, 0.7), min_size=3, max_size=3))
def test_in_any_units_from_far_starts(time, size, misses):
    time, size = 10**time, 10**size
    starts = np.array(TRUE) * [1, time, size] * 10 ** np.array(misses)
    m = plant(min(starts[0], 1), *starts[1:], end=20 * time)
    report = fit(m, three(m), (size * READINGS).set_axis(TIMES * time))
    agrees(report, np.array(expected()) * [1, time, size])


@pytest.mark.parametrize("gain", [0, -1])
def test_a_start_of_zero_or_of_the_wrong_sign(gain):
    m = plant(0.5, 1, gain)
    agrees(fit(m, three(m), READINGS), expected())


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "start"), [(param, 0.4), (free, 4.0), (param, 0)])
def test_a_dead_time(kind, start):
    times, true = np.linspace(0, 20, 151), (*TRUE, 1.37)
    readings = noisy(times, step(times, *true))
    m = plant(0.9, 5, 1, start, kind=kind)
    agrees(fit(m, [*three(m), m.delay], readings), expected(readings, true), rel=2e-2)
    assert kind is param or (m.delay.fixed and m.tau.fixed)
    assert interpolate(m.y)(10) == pytest.approx(step(10, *true), abs=0.01)


@pytest.mark.parametrize("discretised", [False, True])
@pytest.mark.parametrize("order", [param, lambda v: pyo.Var(initialize=v, bounds=(0.2, 1.8))])
def test_an_order_crosses_1_and_back(order, discretised):
    m = plant(order(1.3))
    if discretised:
        m.order.fix() if m.order.is_variable_type() else None
        mesh(m, nfe=5, ncp=10, stretch=3)
    for true in (0.7, 1.2):
        times = TIMES[TIMES < 12]
        report = fit(m, [m.order], noisy(times, step(times, true, 2, 3), 0))
        assert report.values.order == pytest.approx(true, abs=1e-5) and not report.findings
        simulate(m)
        assert interpolate(m.y)(5) == pytest.approx(step(5, true, 2, 3), abs=1e-4)


def test_a_solver_still_cannot_take_an_order_across_1():
    m = plant(pyo.Var(initialize=1.3, bounds=(0.2, 1.8)))
    for run in (solve, mesh):
        with pytest.raises(ValueError, match=r"D: .*fit the two sides apart.* use fit"):
            run(m)


def test_an_estimate_on_a_bound_is_reported(warnings_logged):
    m = plant(0.8)  # With no initial rate it stays at or below 1.
    report = fit(m, three(m), noisy(TIMES, step(TIMES, 1.2, 2, 3)))
    assert report.values.order == 1 and kinds(report)["on a bound"] == ["order"]
    assert "can cross 1 only if" in str(report) and "upper bound" in warnings_logged()[0]
    m = plant(tau=pyo.Var(initialize=5, bounds=(2.5, 9)))
    report = fit(m, three(m), READINGS)
    assert report.values.tau == 2.5 and kinds(report)["on a bound"] == ["tau"]


def test_unknowns_that_the_data_cannot_tell_apart():
    m = plant()
    m.law.deactivate()
    m.other, m.idle = param(2), param(5)
    m.new = pyo.Constraint(
        m.t, rule=lambda m, t: m.tau**m.order * m.D[t] + m.y[t] == m.gain * m.other
    )
    report = fit(m, [*three(m), m.other, m.idle], READINGS)
    groups = [found.data["components"] for found in report.findings if found.kind == "undetermined"]
    assert sorted(groups) == [["gain", "other"], ["idle"]]
    values, errors = expected()
    assert report.values.gain * report.values.other == pytest.approx(values[2], rel=1e-5)
    assert report.errors.tolist() == pytest.approx([*errors[:2], *[math.inf] * 3], rel=0.02)


def test_strong_correlations_are_in_the_report():
    report = fit(m := plant(), three(m), READINGS[TIMES < 2])
    assert kinds(report)["correlated"] and "correlation of 0.99" in str(report)


def blowing_up(start):
    """x' = k x^2 from 1 blows up at 1 / k."""
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 1)), param(start)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.x[t] ** 2)
    m.x[0].fix(1)
    return m


@pytest.mark.slow
def test_a_trial_at_which_the_model_fails_is_stepped_back_from(caplog):
    caplog.set_level("INFO", "pyomo_fractional")
    times = np.linspace(0, 0.9, 10)
    report = fit(m := blowing_up(0.45), m.k, noisy(times, 1 / (1 - 0.9 * times), 0, name="x"))
    assert report.values.k == pytest.approx(0.9, rel=1e-6) and not report.findings
    assert "The model fails at" in caplog.text
    before = oracles.printed(m := blowing_up(2))
    with pytest.raises(SolveError, match="blows up"):
        fit(m, m.k, noisy(times, times, name="x"))
    assert oracles.printed(m) == before


def test_a_search_that_is_stopped_short_says_so():
    """The data want a coefficient for which the square root is undefined."""
    m = plant()
    m.law.deactivate()
    m.new = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] + m.y[t] == 1 - pyo.sqrt(4 - m.gain))
    assert "not converged" in kinds(fit(m, m.gain, READINGS))


def two_tanks():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5))
    m.k = pyo.Param([1, 2], initialize={1: 3, 2: 0.2}, mutable=True)
    m.x = pyo.Var([1, 2], m.t)
    m.dx = DerivativeVar(m.x)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[1, t] == -m.k[1] * m.x[1, t])
    m.second = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[2, t] == m.k[1] * m.x[1, t] - m.k[2] * m.x[2, t]
    )
    m.scaled = pyo.Expression(m.t, rule=lambda m, t: 1000 * m.x[2, t])
    m.x[1, 0].value = 0.5
    m.x[2, 0].fix(0)
    return m


def in_the_tanks(t, a, b, start):
    second = start * a / (b - a) * (np.exp(-a * t) - np.exp(-b * t))
    return np.column_stack([start * np.exp(-a * t), 1000 * second])


@pytest.mark.parametrize("form", ["list", "dict", "series", "array", "frame", None])
def test_two_trajectories_with_gaps_and_an_initial_value(form):
    chance, times, sigma = np.random.default_rng(1), TIMES / 4, np.array([0.01, 20])
    table = pd.DataFrame(in_the_tanks(times, 1, 0.6, 2), times, ["x[1]", "scaled"])
    table = (table + chance.normal(0, sigma, table.shape)).mask(chance.random(table.shape) < 0.3)
    cells = pd.DataFrame(np.tile(sigma, (80, 1)), times, table.columns).where(table.notna())
    forms = {
        "list": list(sigma),
        "dict": {"scaled": 20, "x[1]": 0.01},
        "series": pd.Series({"scaled": 20, "x[1]": 0.01}),
        "array": cells.to_numpy(),
        "frame": cells.iloc[::-1, ::-1],
    }
    report = fit(m := two_tanks(), [m.k, m.x[1, 0]], table, sigma=forms.get(form))
    assert report.values.index.tolist() == ["k[1]", "k[2]", "x[1,0]"]
    assert report.residuals.isna().equals(table.isna()) and m.x[1, 0].fixed
    if form is None:
        assert kinds(report)["unweighted"] == ["scaled"]
    kept = table.notna().to_numpy()
    misses = lambda *p: ((in_the_tanks(times, *p) - table.to_numpy()) / sigma)[kept]  # noqa: E731
    values, errors = by_scipy(misses, [1, 0.6, 2], absolute=True)
    if form is None:  # The noise of each column is estimated, to about 10%.
        assert (abs(report.values - values) < 0.3 * errors).all()
        assert report.errors.tolist() == pytest.approx(errors, rel=0.25)
    else:
        agrees(report, (values, errors))


@pytest.mark.slow
def test_a_log_with_dates_in_any_order():
    start, rows, levels = (
        pd.Timestamp("2026-03-29 01:50", tz="Europe/Paris"),
        [0, 6, 13],
        [1, -1, 2],
    )
    dates = lambda minutes: start + pd.to_timedelta(minutes, unit="min")  # noqa: E731
    exact = 3 * loops.lag_response(TIMES / 2, np.array(rows) / 2, levels, 0.7)
    readings = noisy(dates(TIMES), exact, 0).iloc[np.r_[79:-1:-1, 5]]
    readings["u"] = None
    m = plant(0.9, 5, 1, inputs=pd.Series(levels, dates(rows)), unit="min")
    report = fit(m, three(m), readings)
    assert report.values.tolist() == pytest.approx(TRUE, rel=1e-5) and not kinds(report).get(
        "not converged"
    )
    top, bottom = report.plot().axes
    assert len(top.lines) == 2 and len(bottom.lines[0].get_xdata()) == 81
    durations = readings.y.set_axis(readings.index - start)
    assert fit(m, m.gain, durations).values.gain == pytest.approx(3, rel=1e-5)


ROWS, LEVELS = np.arange(0, 21, 4.0), np.array([1, -1, 2, 0.5, -2, 3])


def test_the_inputs_in_a_log_do_not_count_as_readings():
    exact = lambda gain: gain * loops.lag_response(TIMES / 2, ROWS / 2, LEVELS, 0.7)  # noqa: E731
    log = noisy(TIMES, exact(3)).assign(u=LEVELS[(TIMES // 4).astype(int)], held=5.0)
    m = plant(gain=1, inputs=(ROWS, LEVELS))
    m.held = pyo.Var(m.t)
    m.held.fix(5)
    report = fit(m, m.gain, log, rtol=1e-5)
    agrees(report, by_scipy(lambda gain: exact(gain) - log.y.to_numpy(), [3]))
    assert report.residuals[["u", "held"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="0 readings for 1 unknowns"):
        fit(m, m.gain, log[["u"]])


@pytest.mark.slow
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("start", [0.4, 9])
def test_readings_on_either_side_of_an_outputs_jumps(side, start, warnings_logged):
    times = np.arange(0, 21, 2.0)
    inputs = LEVELS[np.maximum(np.searchsorted(ROWS, times, side) - 1, 0)]
    exact = 3 * loops.lag_response(times / 2, ROWS / 2, LEVELS, 0.7) + 2 * inputs
    m = plant(order=0.9, gain=1, inputs=(ROWS, LEVELS))
    m.resistance = param(start)
    m.v = pyo.Expression(m.t, rule=lambda m, t: m.y[t] + m.resistance * m.u[t])
    report = fit(m, [m.order, m.gain, m.resistance], noisy(times, exact, 0, name="v"))
    assert report.values.tolist() == pytest.approx([0.7, 3, 2], rel=1e-4)
    is_after = side == "right"
    assert kinds(report).get("after a jump") == (["v"] if is_after else None)
    assert report.residuals.v.isna().tolist() == [False] * 10 + [is_after]
    assert warnings_logged() == []


def test_a_mesh_that_is_too_coarse_is_in_the_report(findings_logged):
    mesh(m := plant(), "dae.collocation", nfe=5, ncp=2)
    report = fit(m, three(m), READINGS)
    assert kinds(report)["unresolved"] == ["y"]
    assert [found.kind for found in findings_logged()].count("unresolved") == 1


def test_estimates_that_break_an_inequality_are_named():
    m = plant(gain=1)
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] <= 2)
    before = oracles.printed(m)
    with pytest.raises(SolveError, match=r"at the best estimates, gain = (3|2\.99).* breaks limit"):
        fit(m, m.gain, READINGS)
    assert oracles.printed(m) == before


def test_space_as_well_as_time():
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 20)), ContinuousSet(bounds=(0, 1))
    m.order, m.k, m.y = param(0.9), param(0.3), pyo.Var(m.z, m.t)
    m.yzz, m.D = DerivativeVar(m.y, wrt=(m.z, m.z)), CaputoDerivativeVar(m.y, m.order, wrt=m.t)

    @m.Constraint(m.z, m.t)
    def law(m, z, t):
        return m.D[z, t] == (m.k * m.yzz[z, t] if 0 < z < 1 else 0)

    differences = pyo.TransformationFactory("dae.finite_difference")
    differences.apply_to(m, wrt=m.z, nfe=4, scheme="CENTRAL")
    for z in m.z:
        m.y[z, 0].fix(math.sin(math.pi * z))
    rate = 0.1 * 64 * math.sin(math.pi / 8) ** 2  # of that eigenvector of the differences
    exact = 1 - step(TIMES, 0.7, rate ** (-1 / 0.7), 1)
    report = fit(m, [m.order, m.k], noisy(TIMES, exact, 0, name="y[0.5]"))
    assert report.values.tolist() == pytest.approx([0.7, 0.1], rel=1e-4)


def test_an_integrals_order_and_a_history():
    m = pyo.ConcreteModel()
    m.t, m.a, m.b = ContinuousSet(bounds=(0, 1)), param(0.3), param(0.6)
    m.x = pyo.Var(m.t)
    m.D, m.I = (
        CaputoDerivativeVar(m.x, m.a, history=lambda t: math.exp(2 * t)),
        FractionalIntegralVar(m.x, m.b),
    )
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == 2**0.8 * m.x[t])
    m.x[0].fix(1)
    times = np.linspace(0.1, 1, 8)
    integral = [t**1.4 * oracles.mittag_leffler(2 * t, 1, 2.4) for t in times]
    report = fit(m, [m.a, m.b], pd.DataFrame({"x": np.exp(2 * times), "I": integral}, times))
    assert report.values.tolist() == pytest.approx([0.8, 1.4], rel=1e-5)


def test_after_an_advance_the_times_are_real():
    simulate(m := plant(end=10))
    advance(m, 10)
    m.gain = 1
    assert fit(
        m, m.gain, noisy(TIMES[-30:], step(TIMES[-30:], *TRUE), 0)
    ).values.gain == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"readings": READINGS.rename(columns={"y": "z"})}, "column 'z' names no trajectory"),
        (
            {"readings": READINGS.set_axis(TIMES + 1)},
            "of 'y' is at the time 20.*outside the horizon",
        ),
        ({"readings": READINGS.set_axis(TIMES - 1)}, "row 0 of 'y' .*outside the horizon"),
        ({"readings": READINGS.iloc[:2]}, "2 readings for 3 unknowns"),
        ({"readings": READINGS * np.nan}, "0 readings for 3 unknowns"),
        ({"readings": pd.DataFrame({"y": [1, "2,5", 3, 4]}, TIMES[:4])}, "'y': row 1 .* has '2,5'"),
        ({"readings": READINGS.reset_index(drop=True)[:9]}, "row numbers"),
        ({"sigma": 0.1 + 0.1j}, "sigma has the complex number"),
        ({"sigma": np.full(80, 0.1 + 0j)}, "sigma has the complex number"),
        ({"sigma": {"y": 1j}}, "sigma has the complex number"),
        ({"sigma": pd.Series(np.ones(80))}, "rows cannot be paired"),
        ({"readings": READINGS.set_axis(pd.to_datetime(TIMES, unit="s"))}, "cannot be placed"),
        ({"readings": [1, 2, 3]}, "Pass a pandas DataFrame"),
        ({"sigma": 0}, "sigma has 0"),
        ({"sigma": [1, 2]}, "sigma does not suit"),
        ({"sigma": {"x": 1}}, "sigma has x"),
        ({"rtol": 5}, "rtol is 5"),
        ({"unknowns": lambda m: []}, "at least one"),
        ({"unknowns": lambda m: [m.tau, m.tau]}, "each of them once"),
        ({"unknowns": lambda m: [m.y]}, "a whole trajectory"),
        ({"unknowns": lambda m: ["tau"]}, "Pass continuous Vars"),
        ({"unknowns": lambda m: [m.constant]}, "mutable=True"),
        ({"unknowns": lambda m: [m.unset]}, "'unset' has no value"),
        ({"unknowns": lambda m: [plant().tau]}, "of another model"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(change, words):
    m = plant(0.9, kind=free)
    m.constant, m.unset = pyo.Param(initialize=1), pyo.Var()
    before, arguments = oracles.printed(m), {"unknowns": three, "readings": READINGS} | change
    with pytest.raises((TypeError, ValueError), match=f"^fit: .*{words}"):
        fit(m, arguments.pop("unknowns")(m), **arguments)
    assert oracles.printed(m) == before


@pytest.mark.slow
def test_the_errors_cover_the_truth_as_often_as_they_should():
    m, scores = mesh(plant(), nfe=2, ncp=12, stretch=5), []
    for seed in range(30):
        report = fit(m, three(m), noisy(TIMES, step(TIMES, *TRUE), 0.03, seed))
        scores.append((report.values - np.array(TRUE)) / report.errors)
    assert 0.55 < np.mean(np.abs(scores) < 1) < 0.8 and np.mean(np.abs(scores) < 2) > 0.88


def six(m):
    return [m.component(name) for name in CIRCUIT]


def parts(numbers):
    return np.r_[numbers.real, numbers.imag]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", [param, free])
def test_a_circuit(kind, weighted, warnings_logged):
    omega, measured = identification.spectrum()
    m = circuit(kind, r0=60, r1=40, q1=1e-4, a1=0.6, q2=1e-3, a2=0.8)
    sigma = 0.01 * np.abs(measured) if weighted else None
    report = fit_response(m, six(m), m.i, m.v, omega, measured, sigma=sigma)
    misses = lambda *p: parts((impedance(omega, *p) - measured) / (sigma if weighted else 1))  # noqa: E731
    agrees(report, by_scipy(misses, list(CIRCUIT.values()), weighted), rel=1e-4)
    model = frequency_response(m, m.i, m.v, omega).values
    assert report.residuals.tolist() == pytest.approx(measured - model)
    assert len(m.t) == 2 and (kind is param or m.a1.fixed) and not warnings_logged()
    assert report.plot().axes[0].lines[0].get_ydata() == pytest.approx(-measured.imag)


@pytest.mark.parametrize("is_scalar", [True, False])
def test_the_two_parts_have_their_own_sigma(is_scalar):
    omega, exact = identification.spectrum(0)
    sigma = (0.1 + 3j) * (1 if is_scalar else np.linspace(1, 2, 60))
    deviations = parts(sigma * np.ones(60))
    noise = np.random.default_rng(0).normal(0, deviations)
    measured = exact + noise[:60] + 1j * noise[60:]
    report = fit_response(m := circuit(), six(m), m.i, m.v, omega, measured, sigma=sigma)

    def misses(*values):
        return parts(impedance(omega, *values) - measured) / deviations

    agrees(report, by_scipy(misses, list(CIRCUIT.values()), absolute=True))


def test_noise_that_grows_with_the_response_needs_no_sigma():
    omega, exact = identification.spectrum(0)
    measured = exact * (1 + np.random.default_rng(0).normal(0, 0.01, (60, 2)) @ [1, 1j])
    report = fit_response(m := circuit(), six(m), m.i, m.v, omega, measured)

    def misses(*values):
        return parts((impedance(omega, *values) - measured) / abs(exact))

    values, errors = by_scipy(misses, list(CIRCUIT.values()))
    assert (abs(report.values - values) < 0.3 * errors).all()
    assert report.errors.tolist() == pytest.approx(errors, rel=0.2)
    assert "times the magnitude" in str(report)


@given(st.lists(st.floats(-0.6, 0.6), min_size=6, max_size=6), st.floats(-6, 6))
def test_a_circuit_in_any_units_from_far_starts(misses, size):
    omega, measured = identification.spectrum(0)
    true = np.array(list(CIRCUIT.values())) * (10**size) ** np.array([1, 1, -1, 0, -1, 0])
    starts = true * 10 ** (np.array(misses) * [1, 1, 1, 0.1, 1, 0.3])
    m = circuit(**dict(zip(CIRCUIT, starts.tolist(), strict=True)))
    report = fit_response(m, six(m), m.i, m.v, omega, measured * 10**size)
    assert report.values.tolist() == pytest.approx(true, rel=1e-6, abs=0)
    assert set(kinds(report)) <= {"correlated"}


def test_the_errors_of_a_spectrum_cover_the_truth():
    m, scores = circuit(), []
    for seed in range(60):
        report = fit_response(m, six(m), m.i, m.v, *identification.spectrum(seed=seed))
        scores.append((report.values - list(CIRCUIT.values())) / report.errors)
    assert 0.6 < np.mean(np.abs(scores) < 1) < 0.76 and np.mean(np.abs(scores) < 2) > 0.91


def test_a_response_with_dead_time_gaps_and_an_order_across_1():
    omega = np.geomspace(0.02, 5, 30)
    measured = 3 * np.exp(-0.6j * omega) / ((2j * omega) ** 0.7 + 1)
    measured[4] = np.nan
    m = plant(1.2, 1, 1, 0.2)
    report = fit_response(m, [*three(m), m.delay], m.u, m.y, omega, measured)
    assert report.values.tolist() == pytest.approx([*TRUE, 0.6], rel=1e-6)
    assert report.residuals.isna().sum() == 1
    simulate(m)
    assert m.y[20].value == pytest.approx(step(20, *TRUE, 0.6), rel=1e-5) and diagnose(m).ok


def test_the_steady_state_follows_the_unknowns():
    m, omega = pyo.ConcreteModel(), np.geomspace(0.1, 100, 12)
    m.t, m.k, m.order, m.memory = PeriodicSet(1, 3), param(1), param(0.8), param(1.6)
    m.x, m.u = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=8)
    m.D = PeriodicFractionalDerivativeVar(m.x, m.order, memory=m.memory)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.u[t] - m.k * m.x[t] ** 2)
    measured = [1 / (oracles.symbol(w, 0.5, 1.6) + 2 * (8 * 0.1) ** 0.5) for w in omega]
    report = fit_response(m, [m.k, m.order], m.u, m.x, omega, measured)
    assert report.values.tolist() == pytest.approx([0.1, 0.5], rel=1e-6)


@pytest.mark.parametrize(
    ("omega", "measured", "sigma", "words"),
    [
        ([1, 2], [1, 2], None, "4 readings for 6 unknowns"),
        ([1, 2, 3, 4], [1, 2, 3], None, "do not suit 4 frequencies"),
        ([1, 2, 3, 4], [1, 2, 3, "four"], None, "do not suit"),
        ([1, 2, 3, 4], [1, 2, 3, 4], [1, 2], "do not suit"),
        ([1, 2, 3, 4], [1, 2, 3, 4], -1, "sigma has -1"),
        ([1, 2, 3, 4], [1, 2, 3, 4], 1 - 2j, "the imaginary part of sigma has -2"),
        ([1, 2, 3, 4], [1, 2, 3, 4], [1j] * 4, "the real part of sigma has 0"),
        ([1, 2, 3, -4], [1, 2, 3, 4], None, "omega"),
    ],
)
def test_a_bad_spectrum_changes_nothing(omega, measured, sigma, words):
    before = oracles.printed(m := circuit(free))
    with pytest.raises(ValueError, match=f"^fit_response: .*{words}"):
        fit_response(m, six(m), m.i, m.v, omega, measured, sigma=sigma)
    assert oracles.printed(m) == before
