"""Run every example, and check its answer."""

import importlib
import math
from pathlib import Path

import loops
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.integrate
from pyomo.util.check_units import assert_units_consistent
from scipy.linalg import circulant, toeplitz
from scipy.optimize import linprog, lsq_linear, minimize
from scipy.signal import lfilter

from pyomo_fractional import diagnose, interpolate, simulate, solve, to_dataframe
from pyomo_fractional.spectral import derivative_matrix

import oracles
from problems import SATURATED_COST, TRACKING_COSTS, discretise

ROOT = Path(__file__).resolve().parents[1]
AORTIC_BEAT = ROOT.parent / "shared" / "data" / "aortic-beat"


@pytest.fixture
def example(request, monkeypatch, tmp_path):
    """The example whose name the test's name starts with."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    [name] = [n for n in names() if request.node.name.startswith(f"test_{n}")]
    yield importlib.import_module(name)
    plt.close("all")


def names():
    return [path.stem for path in (ROOT / "examples").glob("*.py")]


def test_every_example_has_a_test():
    assert [name for name in names() if f"test_{name}" not in globals()] == []


def test_benchmark(example, solver, capsys):
    example.main(solver)
    rule, converged = (line.split() for line in capsys.readouterr().out.splitlines()[-2:])
    assert (rule[-2], converged[-2]) == ("-4.18881033e-06", "-4.14269849e-06")
    assert max(float(rule[-1]), float(converged[-1])) < 1e-12


@pytest.mark.slow
def test_tracking(example, solver):
    assert example.main(solver).cost() == pytest.approx(SATURATED_COST, rel=1e-5)
    assert Path("tracking.png").stat().st_size > 0


def test_existing_dae_model(example, solver):
    before, after = example.main(solver)
    assert before.objective() == pytest.approx(TRACKING_COSTS[1, math.inf], rel=0.02)
    assert after.objective() == pytest.approx(TRACKING_COSTS[0.8, 30], rel=1e-9)


@pytest.mark.slow
def test_idaes_reactor(example, solver, capsys):
    models = example.main(solver)
    assert capsys.readouterr().out.count(": 0 degrees of freedom") == 2
    for m, ethanol in zip(models.values(), (63.60291, 68.66260), strict=True):
        assert m.fs.tank.outlet.conc_mol_comp[0, "Ethanol"].value == pytest.approx(
            ethanol, abs=1e-5
        )
        assert oracles.freedom_and_deficiency(m) == (0, 0)
        assert diagnose(m).findings == []
        assert to_dataframe(m)["fs.tank.control_volume.properties_out.conc_mol_comp[Ethanol]"][
            0
        ] == pytest.approx(ethanol)


def test_idaes_reactor_has_consistent_units(example):
    m = example.build(0.8, nodes=3)
    assert_units_consistent(m)
    assert str(m.material_memory.var.get_units()) == "mol/s**0.8"


def test_diffusion(example, solver):
    assert example.main(solver) < 1e-6  # pyomo.dae rounds its points to six decimals


def cheapest(price, demand, response, level, bought):
    """The same linear program with the purchases eliminated, by SciPy."""
    result = linprog(
        price @ response,
        A_ub=np.r_[response, -response],
        b_ub=np.r_[bought - demand, demand],
        bounds=(0, level),
    )
    return result.fun + price @ demand


def test_daily_storage(example, solver):
    m = example.main(solver)
    assert example.main().bill() == pytest.approx(m.bill(), rel=1e-7)
    price, demand = (np.array(list(p.values())) for p in (m.price, m.demand))
    response = derivative_matrix(24, 24, 0.9) + 0.01 * np.eye(24)
    assert m.bill() == pytest.approx(cheapest(price, demand, response, 10, 5), rel=1e-7)
    assert m.bill() < price @ demand


def cheapest_year(example, times, derivative):
    price, demand = (np.array([f(t) for t in times]) for f in (example.price, example.demand))
    return cheapest(price / len(times), demand, 5 * derivative + 0.002 * np.eye(len(times)), 40, 3)


@pytest.mark.slow
def test_annual_storage(example, solver):
    """Against the L1 scheme, whose sum over all earlier periods is a polylogarithm."""
    m, step = example.main(163, solver), 8760 / 163
    assert example.main(163, "highs").cost() == pytest.approx(m.cost(), rel=1e-6)
    turns = np.exp(-2j * math.pi * np.arange(1, 82) / 163)
    symbol = [0, *((1 - z) ** 2 / z * complex(mpmath.polylog(-0.2, z)) for z in turns)]
    matrix = circulant(np.fft.irfft(symbol, 163)) / step**0.8 / math.gamma(1.2)
    assert len(m.uptake.aux) > 0
    assert m.cost() == pytest.approx(cheapest_year(example, list(m.t)[1:], matrix), rel=1e-6)
    assert m.cost() < m.without()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pounce", "highs"])
def test_annual_storage_on_fourier_nodes(example, name):
    m = discretise(example.store(), 331)
    solve(m, name)
    expected = cheapest_year(example, list(m.t)[:-1], derivative_matrix(331, 8760, 0.8))
    assert len(m.uptake.aux) > 0
    assert m.cost() == pytest.approx(expected, rel=1e-6)


def test_annual_storage_keeps_its_small_coefficients_on_highs(example):
    m = discretise(example.store(), 331)
    solve(m, "highs", check=False)
    rows = m.uptake.component_data_objects(pyo.Constraint, active=True)
    assert max(abs(row.body() - row.ub) for row in rows) < 1e-10  # 9e-9 if HiGHS drops them


@pytest.mark.slow
def test_on_off_heating(example, warnings_logged):
    """Against the program for the exact response to each hour. The rise is least on the hour."""
    m = example.main()
    response = circulant([3 * oracles.pulse_response(t, 0.5, 0.15, 24, 0, 1) for t in range(1, 25)])
    comfort = -response[6:22], np.full(16, -example.COMFORT)
    best = linprog(example.TARIFF, *comfort, bounds=(0, 1), integrality=1)
    assert m.bill() == pytest.approx(best.fun)
    on, rise = ([own[hour].value for hour in range(1, 25)] for own in (m.on, m.rise))
    assert rise == pytest.approx(response @ on, rel=1e-4)
    assert warnings_logged() == [] and Path("on_off_heating.png").exists()


def test_lap(example, solver):
    times, omega = np.arange(64) * 100 / 64, 2 * math.pi / 100 * np.arange(33)

    def effort(amplitudes):
        """For a distance that is a ramp plus five harmonics, and starts at zero."""
        harmonics = np.zeros(33, dtype=complex)
        harmonics[1:6] = 64 * (amplitudes[:5] + 1j * amplitudes[5:])
        wobble, speed, acceleration = (
            np.fft.irfft(harmonics * (1j * omega) ** k) for k in range(3)
        )
        slope = 0.02 * np.sin(2 * math.pi * (10 * times + wobble - wobble[0]) / 1000)
        push = acceleration + 0.003 * (10 + speed) ** 2 + 9.81 * slope
        fatigue = np.fft.irfft(np.fft.rfft(push) / (1 + 8 * (1j * omega) ** 0.6))
        return 100 * np.mean(push**2 + fatigue**2)

    m = example.main(solver)
    assert m.objective() == pytest.approx(minimize(effort, np.zeros(10)).fun, rel=1e-6)
    assert diagnose(m).findings == []


@pytest.mark.slow
def test_limit_cycles(example, solver):
    assert example.main(solver) == pytest.approx((6.6632868593231302, 1.4874417258132), abs=1e-9)


@pytest.mark.slow
def test_free_period(example, solver):
    m, modulus = example.main(solver)
    assert m.cost() == pytest.approx(-4.189e-06, rel=1e-3)
    assert modulus == pytest.approx(2.0101, abs=1e-4)
    assert diagnose(m).ok


def test_fit_order(example, solver):
    m = example.main(solver)
    assert (m.order.value, m.R.value, m.C.value) == pytest.approx((0.7, 0.9, 2.5), rel=0.03)
    assert Path("fit_order.png").stat().st_size > 0


@pytest.mark.slow
@pytest.mark.skipif(not AORTIC_BEAT.is_dir(), reason="the measured heart beat is not here")
def test_fit_order_to_a_measured_heart_beat(example, solver):
    """Data of Stergiopulos et al. (1999), digitised by the authors of hpigot/power-windkessel."""
    flow, pressure = (
        np.loadtxt(AORTIC_BEAT / f"{name}.csv", delimiter=",")[:, 1]
        for name in ("flow", "pressure")
    )
    m = example.build(flow, pressure, 0.83)
    solve(m, solver)
    assert m.order.value == pytest.approx(0.725024, abs=1e-6)
    assert [pyo.value(c) for c in (m.R, m.C, m.misfit)] == pytest.approx(
        [0.80301, 2.73839, 17.41641], abs=1e-5
    )


@pytest.mark.slow
def test_paper_study(example, solver, capsys):
    example.main("out", solver)
    assert {p.name for p in Path("out").iterdir()} < {
        p.name for p in (ROOT / "docs/figures").iterdir()
    }
    printed = capsys.readouterr().out
    assert "order 0.99: cost -4.18881033e-06" in printed
    assert "least 2, at 0.5" in printed
    assert "-2.6389e-06 on 33" in printed


@pytest.mark.slow
def test_limited_input(example, solver):
    """Against bounded least squares on steps, whose response comes from its Laplace transform."""
    m, steps = example.main(solver), 120
    times = (np.arange(steps) + 0.5) * 6 / steps
    transform = lambda s: 1 / (s**2 + 0.8 * mpmath.sqrt(s) + 1) / s  # noqa: E731
    response = [float(mpmath.invertlaplace(transform, t)) for t in times]
    matrix = np.vstack([np.tril(toeplitz(np.diff([0, *response]))), 0.02**0.5 * np.eye(steps)])
    best = lsq_linear(matrix, np.repeat([1, 0], steps), (-1.5, 1.5))
    assert m.cost() == pytest.approx(2 * best.cost * 6 / steps, rel=5e-4)
    assert diagnose(m).ok and Path("limited_input.png").exists()


@pytest.mark.slow
def test_reactor_start_up(example, warnings_logged):
    """The ester and the alcohol together obey a linear equation."""
    models = example.main()
    for order, m in models.items():
        outlet = m.fs.tank.outlet.conc_mol_comp
        total = outlet[10, "EthylAcetate"].value + outlet[10, "Ethanol"].value
        expected = 100 - 100 * oracles.mittag_leffler(-(10**order) / 1.5, order)
        assert total == pytest.approx(expected, rel=1e-7)
    assert warnings_logged() == []
    plain = example.build(1)
    pyo.TransformationFactory("dae.collocation").apply_to(plain, nfe=40, ncp=3)
    tank = plain.fs.tank
    for var in (tank.volume, *tank.inlet.vars.values()):  # pyomo.dae leaves the new points free.
        for index in var:
            first = var[(0, *index[1:]) if isinstance(index, tuple) else 0]
            if first.fixed:
                var[index].fix(first.value)
    simulate(plain)
    found, expected = (
        m.fs.tank.outlet.conc_mol_comp[10, "Ethanol"].value for m in (models[1], plain)
    )
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_reactor_start_up_is_solved_with_no_start(example, solver):
    solve(m := example.build(0.8), solver)
    outlet = m.fs.tank.outlet.conc_mol_comp
    total = outlet[10, "EthylAcetate"].value + outlet[10, "Ethanol"].value
    assert total == pytest.approx(100 - 100 * oracles.mittag_leffler(-(10**0.8) / 1.5, 0.8))


@pytest.mark.slow
def test_step_response(example, solver):
    assert example.main(solver).order.value == pytest.approx(0.5, abs=0.02)
    m = example.build(example.readings(noise=0))
    solve(m, solver)
    assert [m.order.value, m.tau.value, m.gain.value] == pytest.approx([0.5, 2, 3], rel=1e-4)


@pytest.mark.slow
def test_response_curve(example, solver):
    branch = example.main(solver)
    assert branch.folds == pytest.approx([2.3159924585, 1.4953135573], abs=1e-9)
    assert branch.reason is None and branch.table["resolved"].all()
    assert Path("response_curve.png").stat().st_size > 0


@pytest.mark.slow
def test_pi_tuning(example, main_solver):
    def squared_error(kp, ki, order=1.0):
        """By Grunwald and Letnikov's differences, extrapolated from two steps."""
        found = []
        for step in (0.01, 0.005):
            plant, law = 2 * loops.differences(1.3, step), ki * loops.differences(-order, step)
            plant[0], law[0], late = plant[0] + 1, law[0] + kp, round(0.5 / step)
            errors = lfilter(plant, plant + np.r_[np.zeros(late), law[:-late]], np.ones(law.size))
            found.append(step * errors @ errors)
        return 2 * found[1] - found[0]

    for m, count in zip(example.main(main_solver).values(), (2, 3), strict=True):
        tuning = [m.kp(), m.ki(), pyo.value(m.order)][:count]
        best = minimize(lambda x: squared_error(*x), [2, 0.5, 1][:count], method="Nelder-Mead")
        assert m.squared_error() == pytest.approx(best.fun, rel=3e-4)
        assert tuning == pytest.approx(best.x, abs=5e-3) and diagnose(m).ok
    assert Path("pi_tuning.png").stat().st_size > 0


@pytest.mark.slow
def test_infusions(example):
    def amount(hours, starts):
        ages = np.subtract.outer(hours, starts)[..., None] - [0, 0.25]
        steps = loops.inverted(lambda s: s**-1.3 / (s**0.7 + 0.12), ages)
        return (steps @ [400, -400]).sum(axis=-1)

    troughs, missed = example.main()
    starts = np.array([0, 24, 48, 71, 95, 119, 143])  # The clocks go forward on the third night.
    assert troughs.tolist() == pytest.approx(amount(starts, starts), abs=3e-4)
    assert missed.amount[168].value == pytest.approx(amount(168, np.delete(starts, 4)), abs=3e-4)
    assert Path("infusions.png").stat().st_size > 0


@pytest.mark.slow
def test_predictive_control(example):
    logs = example.main()
    starts = example.STEP * np.arange(example.STEPS)
    for log in logs.values():
        inputs = log.u.to_numpy() + example.DISTURBANCE.asof(starts).to_numpy()
        exact = loops.lag_response(log.index.to_numpy(), starts, inputs, 0.5)
        assert log.x.tolist() == pytest.approx(exact, abs=1e-6)
        assert log.u.max() == pytest.approx(1.8, abs=1e-6) and log.x.max() <= example.LIMIT
    remembering, forgetting = ((log.x[log.index > 1] - 1).abs().mean() for log in logs.values())
    assert 5 * remembering < forgetting
    assert Path("predictive_control.png").stat().st_size > 0


def test_daily_forcing(example):
    """The wall's temperature is the sum of its responses to the moves and to the weather."""
    log, omega, loss = example.main(), math.pi / 12, example.LOSS

    def weather(s):
        wave = (s * math.cos(3 * omega) + omega * math.sin(3 * omega)) / (s**2 + omega**2)
        return loss * (-5 / s - 4 * wave) / (mpmath.sqrt(s) + loss)

    for hour in (5, 24):
        steps = np.diff(log.heat.loc[:hour], prepend=0)
        unit_steps = loops.inverted(lambda s: 1 / s / (s**0.5 + loss), hour - np.arange(hour))
        exact = steps @ unit_steps + float(mpmath.invertlaplace(weather, hour, degree=60))
        assert log.wall[hour] == pytest.approx(exact, abs=1e-6)
    assert log.heat.max() == pytest.approx(3) and log.wall.loc[9:].abs().max() < 0.1


def test_upset_cycle(example):
    """The difference from the cycle is the response, from rest, to the heat that is missing."""
    cycle, run = example.main()
    for hour in (5, 24, 96):
        exact = scipy.integrate.quad(
            lambda s, t=hour: (
                example.heating(s) * loops.inverted(lambda z: 1 / (z**0.6 + 0.3), t - s)
            ),
            *example.OUTAGE,
        )[0]
        assert cycle(hour) - run(hour) == pytest.approx(exact, abs=1e-5)
    assert Path("upset_cycle.png").stat().st_size > 0


@pytest.mark.slow
def test_identify_and_control(example):
    report, margins, m = example.main()
    assert (abs(report.values - [0.5, 2, 3, 0.9]) < 3 * report.errors).all()
    order, tau, gain, delay = report.values

    def loop(s):
        return (0.3 + 0.25 / s) * gain / ((tau * s) ** order + 1)

    at_crossing = loop(1j * margins[2]) * np.exp(-1j * margins[2] * delay)
    assert at_crossing == pytest.approx(-1 / margins[0], rel=1e-4)
    echoes = (
        -loops.inverted(lambda s, k=k: (-loop(s)) ** k / s, 5 - k * delay) for k in range(1, 7)
    )
    assert interpolate(m.y)(5) == pytest.approx(sum(echoes), abs=1e-5)
    assert Path("identify_and_control.png").stat().st_size > 0


def test_impedance_spectrum(example):
    report = example.main()
    assert (abs(report.values - example.TRUE) < 3 * report.errors).all()
    assert (report.errors < 0.04 * report.values).all()
    assert Path("impedance_spectrum.png").stat().st_size > 0
