"""Stability against time marching, closed forms and published values."""

import cmath
import math

import cycles
import mpmath
import numpy as np
import pyomo.environ as pyo
import pytest
from cycles import in_order, marched_multipliers
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from pyomo_fractional import (
    CaputoDerivativeVar,
    PeriodicDelayVar,
    PeriodicMean,
    PeriodicSet,
    diagnose,
    interpolate,
    simulate,
    stability,
)
from pyomo_fractional import PeriodicFractionalDerivativeVar as Derivative

import any_units
import problems
from problems import KINDS, all_values, discretise, kinds, solved


def model(nodes=17, **variables):
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(math.tau, nodes)
    for name, start in variables.items():
        m.add_component(name, pyo.Var(m.t, initialize=start))
    return m


def equations(m, *rules):
    for number, rule in enumerate(rules):
        m.add_component(f"eq{number}", pyo.Constraint(m.t, rule=lambda m, t, rule=rule: rule(t)))
    return m


# Whole orders


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("nodes", [16, 17])
@pytest.mark.parametrize(("start", "multiplier"), [(0.9, 7.79540071e-03), (0.1, 128.280769)])
def test_the_two_cycles_of_a_harvested_population(kind, nodes, start, multiplier):
    m = cycles.logistic(start, kind=kind, nodes=nodes)
    before, report = all_values(m), stability(m)
    assert report.stable is (multiplier < 1)
    assert report.multipliers == pytest.approx([multiplier], rel=1e-8)
    assert report.exponents == pytest.approx([math.log(multiplier) / math.tau], rel=1e-8)
    assert report.exponents.dtype == report.multipliers.dtype == complex
    assert all_values(m) == before
    assert ("unstable" in str(report)) == (multiplier > 1)


@pytest.mark.slow
@pytest.mark.parametrize("phase", [True, False])
def test_a_limit_cycle_has_the_multiplier_one(phase):
    m = solved(problems.van_der_pol())
    if not phase:
        m.phase.deactivate()
    report = stability(m)
    assert report.stable is True and "shift in time" in str(report)
    assert report.multipliers == pytest.approx([1, 8.59695064e-04], rel=1e-7)


def test_a_limit_cycle_that_repels():
    report = stability(solved(problems.van_der_pol(mu=-1)))
    assert report.stable is False
    assert report.multipliers == pytest.approx([1 / 8.59695064e-04, 1], rel=1e-7)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(1, 3))
@settings(max_examples=20)
def test_random_linear_systems_against_marching(seed, size):
    parts = np.random.default_rng(seed).normal(size=(4, size, size)) * 0.6

    def matrix(t):
        return np.tensordot([1, math.cos(t), math.sin(t), math.cos(2 * t)], parts, 1)

    report, expected = stability(cycles.linear(matrix)), marched_multipliers(matrix)
    assert report.stable == (abs(expected[0]) < 1)
    assert in_order(report.multipliers) == pytest.approx(
        expected, rel=1e-6, abs=1e-9 * abs(expected[0])
    )
    assert np.abs(report.exponents.imag).max() <= 0.5
    assert (np.diff(report.exponents.real) <= 1e-6).all()


@pytest.mark.parametrize(("a", "q"), [(0.25, 0.2), (0.6, 0.2), (1.1, 0.9), (400, 390), (30.4, 33)])
def test_mathieu_modes_need_more_harmonics_than_the_cycle(a, q):
    def matrix(t):
        return [[0, 1], [-a - q * math.cos(t), -0.02]]

    m = cycles.first_order(lambda m, t, x: list(np.array(matrix(t)) @ x), [0, 0], nodes=7)
    report, expected = stability(m), marched_multipliers(matrix)
    assert report.stable == (abs(expected[0]) < 1)
    assert in_order(report.multipliers) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("varying", [0, 0.3])
@pytest.mark.parametrize("growth", [-0.05, 0.05])
def test_a_mode_far_faster_than_the_grid(growth, varying):
    def matrix(t):
        rate = growth + varying * math.cos(t)
        return [[rate, 70.3, 0], [-70.3, rate, 0], [1, 0, -1]]

    report = stability(cycles.linear(matrix, nodes=7))
    assert report.stable is (growth < 0)
    assert report.exponents.real == pytest.approx([growth, growth, -1])
    assert report.exponents.imag == pytest.approx([0.3, -0.3, 0])


def test_stiff_modes_that_are_not_resolved_leave_the_verdict():
    report = stability(cycles.linear(lambda t: [[-1e4 * (1 + math.cos(t) / 2), 0], [1, -0.1]]))
    assert report.stable is True and "not listed" in str(report)
    assert report.exponents == pytest.approx([-0.1])


def test_equal_exponents_are_each_listed():
    def matrix(t):
        return (-0.2 + 0.3 * math.cos(t)) * np.eye(4) + np.diag([1, 1, 0], -1)

    report = stability(cycles.linear(matrix))
    assert report.stable is True
    assert report.exponents == pytest.approx([-0.2] * 4, abs=1e-3)


@pytest.mark.parametrize(
    "field",
    [
        lambda m, t, x: [x[1], -2 * x[0] + math.cos(t)],
        lambda m, t, x: [x[0] ** 3, -x[1] + math.cos(t)],
    ],
)
def test_no_verdict_where_a_mode_neither_grows_nor_decays(field):
    m = cycles.first_order(field, [0, 0])
    report = stability(m)
    assert report.stable is None and "neither grows nor decays" in str(report)
    assert "unstable" not in kinds(m)


@pytest.mark.parametrize(
    "build",
    [
        lambda: solved(problems.van_der_pol(nodes=9)),
        lambda: cycles.duffing(start=cycles.UPPER, nodes=5),
    ],
)
def test_too_few_nodes_give_no_verdict(build):
    report = stability(build())
    assert report.stable is None and "Use more nodes" in str(report)


def test_a_linear_system_has_its_verdict_whatever_drives_it():
    noise = np.random.default_rng(0).normal(size=501)
    m = solved(problems.driven(lambda t: noise[round(t / math.tau * 501)], nodes=501, order=1))
    assert stability(m).exponents == pytest.approx([-1])


# Algebraic equations, totals and drift


@pytest.mark.parametrize("gain", [0.5, 3])
def test_feedback_through_algebraic_equations(gain):
    m = model(x=0, y=0, z=0)
    m.Dx = Derivative(m.x, 1)
    equations(
        m,
        lambda t: m.Dx[t] == -m.x[t] + m.z[t] + math.cos(t),
        lambda t: m.y[t] + m.z[t] == 3 * gain * m.x[t],
        lambda t: m.y[t] == (2 + math.sin(t)) * m.z[t],
    )
    # z = 3 gain x / (3 + sin t), and the mean of that divisor's inverse is 1 / sqrt(8).
    assert stability(solved(m)).exponents == pytest.approx([3 * gain / 8**0.5 - 1])


def test_a_dae_of_index_three_has_only_its_true_modes():
    m = model(x=0, y=0, force=0)
    m.ax, m.ay, m.vx = Derivative(m.x, 2), Derivative(m.y, 2), Derivative(m.x, 1)
    equations(
        m,
        lambda t: m.ax[t] + 0.6 * m.vx[t] + (2 + math.cos(t)) * m.x[t] == m.force[t] + math.sin(t),
        lambda t: 2 * m.ay[t] == -m.force[t],
        lambda t: m.x[t] == m.y[t],
    )
    expected = marched_multipliers(lambda t: [[0, 1], [-(2 + math.cos(t)) / 3, -0.2]])
    assert in_order(stability(solved(m)).multipliers) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 0.6])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("nodes", [16, 17])
def test_a_conserved_total_says_nothing(order, sign, nodes):
    m = model(nodes, a=0.5, b=0.5)
    m.Da, m.Db = Derivative(m.a, order), Derivative(m.b, order)

    def flow(t):
        return sign * ((1 + math.cos(t) / 2) * m.a[t] - m.b[t])

    equations(m, lambda t: m.Da[t] == -flow(t), lambda t: m.Db[t] == flow(t))
    m.total = pyo.Constraint(expr=m.a[0] + m.b[0] == 1)
    report = stability(solved(m))
    assert report.stable is (sign > 0)
    if order == 1:
        assert sorted(report.exponents.real) == pytest.approx(sorted([0, -2 * sign]))


def test_a_rotation_with_a_free_period():
    m = cycles.rotor()
    angle, period = interpolate(m.angle), m.period.value
    expected = marched_multipliers(lambda t: [[0, 1], [-math.cos(angle(t)), -0.5]], period)
    report = stability(m)
    assert report.stable is True and m.angle[0].fixed
    assert report.multipliers == pytest.approx(expected, rel=1e-7)


def test_a_sum_that_drifts_in_a_dae_model():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5))
    m.x, m.total = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0)
    m.dx, m.rate = DerivativeVar(m.x), DerivativeVar(m.total)
    equations(
        m,
        lambda t: m.dx[t] == 1 - 0.4 * m.x[t] + math.cos(math.tau * t / 5),
        lambda t: m.rate[t] == m.x[t] ** 2,
    )
    m.total[0].fix(0)
    report = stability(solved(discretise(m, 11, drifting=[m.total])))
    assert report.stable is True and report.exponents == pytest.approx([0, -0.4])


def test_an_equation_at_the_end_sees_a_state_that_has_drifted():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, math.tau))
    m.x = pyo.Var(m.t, initialize=lambda m, t: 0.3 * t)
    m.dx = DerivativeVar(m.x)

    def ode(t):
        lead = m.x[t] - 0.3 * t
        return m.dx[t] == 0.3 - lead - lead**3 + math.cos(t) / 2 if t else pyo.Constraint.Skip

    discretise(equations(m, ode), 31, drifting=[m.x])
    m.gain = pyo.Constraint(expr=m.x[math.tau] - m.x[0] == 0.3 * math.tau)
    x = interpolate(solved(m).x)
    expected = marched_multipliers(lambda t: [[-1 - 3 * (x(t) - 0.3 * t) ** 2]])
    assert stability(m).multipliers == pytest.approx(expected)


def test_a_shut_valve_under_a_root():
    m = model(x=2, valve=0)
    m.valve.fix()
    m.Dx = Derivative(m.x, 1)
    equations(m, lambda t: m.Dx[t] == 2 - m.x[t] - pyo.sqrt(m.valve[t] * m.x[t]) + math.cos(t))
    assert stability(solved(m)).exponents == pytest.approx([-1])


def test_a_fixed_rate_that_varies_is_a_forcing():
    m = model(x=lambda m, t: math.sin(t), y=0)
    m.Dx, m.Dy = Derivative(m.x, 1), Derivative(m.y, 1)
    for t in m.t:
        m.Dx[t].fix(math.cos(t))
    report = stability(equations(m, lambda t: m.Dy[t] == -(2 + m.x[t]) * m.y[t]))
    assert report.stable is True and report.exponents == pytest.approx([0, -2])


def test_equations_in_a_list():
    m = model(x=0.1)
    m.Dx, m.rows = Derivative(m.x, 1), pyo.ConstraintList()
    for t in m.t:
        m.rows.add(m.Dx[t] == m.x[t] * (1 - m.x[t]) - 0.1 * (1 + 0.5 * math.cos(t)))
    assert stability(solved(m)).multipliers == pytest.approx([128.280769])


def test_a_replaced_derivative_has_its_time_scale():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.memory = Derivative(m.x, 0.5, replaces=m.dx, time_scale=9)
    equations(m, lambda t: m.dx[t] == 0.2 * m.x[t] + math.cos(math.tau * t / 3))
    assert stability(solved(discretise(m, 5))).exponents == pytest.approx([0.6**2])


def test_a_copy_from_scale_model():
    m = cycles.logistic(0.1)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for number, index in enumerate(m.x):
        m.scaling_factor[m.x[index]] = 100.0 + number % 2
        m.scaling_factor[m.ode[index]] = 1.0 + number % 3
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    assert stability(scaled).multipliers == pytest.approx([128.280769])


# Memory


def test_the_three_cycles_of_the_fractional_duffing_oscillator():
    for start in (cycles.LOWER, cycles.UPPER):
        report = stability(cycles.duffing(start=start))
        assert report.stable is True and not report.exponents.size
        assert "only growing modes" in str(report)
    report = stability(cycles.duffing(start=cycles.MIDDLE))
    assert report.stable is False
    assert report.exponents == pytest.approx([0.1929967026], rel=1e-9)


@pytest.mark.parametrize(
    ("order", "rate"), [(0.5, 0.3), (0.3, 0.002), (0.1, 5), (1.5, 2), (0.7, 40)]
)
def test_a_fractional_lag_that_runs_away(order, rate):
    report = stability(cycles.linear(lambda t: [[rate]], order=order, nodes=5))
    assert report.stable is False
    assert report.exponents == pytest.approx([rate ** (1 / order)], rel=1e-9, abs=0)
    assert stability(cycles.linear(lambda t: [[-rate]], order=order, nodes=5)).stable is True


@pytest.mark.slow
@given(st.floats(0.2, 1.8), st.floats(0.05, 3.1), st.floats(-2, 2))
@settings(max_examples=20)
def test_matignons_criterion(order, angle, power):
    root = 10**power * cmath.exp(1j * angle)
    m = cycles.linear(
        lambda t: [[root.real, root.imag], [-root.imag, root.real]], order=order, nodes=3
    )
    report, margin = stability(m), angle - order * math.pi / 2
    if abs(margin) > 1e-4 and (margin > 0 or abs(root) ** (1 / order) > 1e-6):
        assert report.stable is (margin > 0)
        assert report.exponents.real == pytest.approx(
            [(root ** (1 / order)).real] * 2 * (margin < 0)
        )


@pytest.mark.parametrize("start", [0.1, 0.9])
def test_a_fractional_cycle_against_simulate(start):
    m = cycles.logistic(start, order=0.7)
    report, x = stability(m), interpolate(m.x[0, :])
    run = pyo.ConcreteModel()
    run.t = ContinuousSet(bounds=(0, 5 * math.tau))
    run.e = pyo.Var(run.t)
    run.De = CaputoDerivativeVar(run.e, 0.7)
    equations(run, lambda t: run.De[t] == (1 - 2 * x(t)) * run.e[t])
    run.e[0].fix(1)
    pyo.TransformationFactory("fractional.radau").apply_to(run, nfe=40, ncp=5)
    simulate(run)
    earlier, last = interpolate(run.e)([4 * math.tau, 5 * math.tau])
    assert report.stable == (last < 1) == (start > 0.5)
    assert report.multipliers == pytest.approx([last / earlier] * int(last > 1), rel=1e-5)


def test_a_fractional_limit_cycle():
    assert stability(cycles.oscillator(order=0.5)).stable is True


def test_period_doubling_under_fractional_damping():
    def exponents(order):
        m = model(9, x=0)
        m.a, m.v = Derivative(m.x, 2), Derivative(m.x, order)
        equations(m, lambda t: m.a[t] + 0.02 * m.v[t] + (0.25 + 0.2 * math.cos(t)) * m.x[t] == 0)
        return stability(m).multipliers

    [multiplier] = exponents(1 - 1e-7)
    assert multiplier.imag == 0 and multiplier.real < -1
    assert multiplier == pytest.approx(exponents(1)[0], rel=1e-6)


@pytest.mark.parametrize("damping", [0.01, -0.01])
def test_a_fast_mode_with_memory_is_never_called_stable_wrongly(damping):
    for frequency in (20.3, 2e4):
        m = model(7, x=0)
        m.a, m.v = Derivative(m.x, 2), Derivative(m.x, 0.9)
        stiffness = lambda t, w=frequency: w**2 + 0.5 * w * math.cos(t)  # noqa: E731
        equations(m, lambda t, m=m, k=stiffness: m.a[t] + damping * m.v[t] + k(t) * m.x[t] == 0)
        assert stability(m).stable is (damping > 0 if frequency < 100 else None)


@pytest.mark.parametrize("rate", [0.8, -0.8])
def test_a_finite_memory_has_decaying_modes_too(rate):
    report = stability(cycles.linear(lambda t: [[rate]], order=0.6, memory=2.0, nodes=5))
    assert report.stable is (rate < 0)
    slowest = report.exponents[0]

    def misfit(s):
        return s * 2**0.4 / mpmath.gamma(1.4) * mpmath.hyp1f1(0.4, 1.4, -2 * s) - rate

    assert min(abs(misfit(slowest + 1j * k)) for k in range(-9, 10)) < 1e-9


@pytest.mark.parametrize("k", [0.2, 1, 2, 30])
def test_a_delay_against_lamberts_function(k):
    report, roots = stability(cycles.delayed(k)), lambertw(-k, np.arange(-9, 9))
    assert report.stable is (k < math.pi / 2)
    expected = in_order(np.exp(math.tau * roots))
    assert in_order(report.multipliers) == pytest.approx(expected[: report.multipliers.size])
    assert report.multipliers.size >= max(1, (roots.real > 0).sum())


@pytest.mark.parametrize("k", [-0.3, 0.25])
def test_a_varying_delayed_gain_against_the_method_of_steps(k):
    report = stability(cycles.delayed(k, nodes=21, varying=0.5))
    past, ends = (lambda t: [1.0]), []
    for start in range(38):
        past = solve_ivp(
            lambda t, x, past=past: [-k * (1 + 0.5 * math.cos(t)) * past(t - 1)[0]],
            (start, start + 1), past(start), "DOP853", dense_output=True, rtol=1e-11, atol=1e-30,
        ).sol  # fmt: skip
        ends += [past(t)[0] for t in math.tau * np.arange(7) if start < t <= start + 1]
    assert report.multipliers[0] == pytest.approx(ends[-1] / ends[-2], rel=1e-6)


@pytest.mark.slow
@given(
    st.integers(0, 10**6),
    st.sampled_from([any_units.duffing, any_units.van_der_pol, any_units.trace]),
)
@settings(max_examples=12)
def test_any_units(seed, problem):
    random = np.random.default_rng(seed)
    reports = []
    for draw in (lambda: 1.0, lambda: 10 ** random.uniform(-9, 9)):
        built = problem(any_units.Model(draw))
        reports.append(stability(solved(built.m)))
    assert reports[0].stable is reports[1].stable is True
    assert reports[1].multipliers[:2] == pytest.approx(reports[0].multipliers[:2], rel=1e-5)


# Inputs


def optimised(*rules, **variables):
    m = model(x=0, u=0, **variables)
    m.Dx = Derivative(m.x, 1)
    equations(
        m, lambda t: m.Dx[t] == 0.3 * m.x[t] + m.u[t], *(lambda t, r=r: r(m, t) for r in rules)
    )
    m.cost = PeriodicMean(m.t, rule=lambda m, t: (m.x[t] - math.sin(t)) ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m


@pytest.mark.parametrize(
    "rule",
    [
        lambda m, t: m.y[t] == m.x[t] ** 2,
        lambda m, t: m.y[t] == 2 * m.u[t],
        lambda m, t: m.y[t] - m.z[t] == m.x[t],
        lambda m, t: m.y[t] >= m.x[t] + m.u[t],
    ],
)
def test_the_inputs_are_found(rule):
    m = solved(optimised(rule, y=0, z=0))
    report = stability(m)
    assert report.exponents == pytest.approx([0.3]) and "Held as they are: u" in str(report)
    assert "unstable" not in kinds(m) and not m.u[0].fixed


def test_an_input_with_a_rate_limit_is_found():
    m = optimised()
    m.Du = Derivative(m.u, 1, bounds=(-5, 5))
    assert stability(solved(m)).exponents == pytest.approx([0.3])


def test_it_asks_where_the_input_matters_and_is_in_doubt():
    m = solved(optimised(lambda m, t: m.y[t] == m.u[t] + m.x[t], y=0))
    with pytest.raises(ValueError, match=r"which of u, y are the inputs.*inputs="):
        stability(m)
    assert stability(m, inputs=[m.u]).exponents == pytest.approx([0.3])
    assert stability(m, inputs=m.y[:]).exponents == pytest.approx([-0.7])
    with pytest.raises(ValueError, match="Name no state or output"):
        stability(m, inputs=[m.u, m.y])
    with pytest.raises(TypeError, match="stability: inputs has 'u'"):
        stability(m, inputs=["u"])


def test_a_delayed_input_is_found():
    m = model(x=0, u=0)
    m.Dx, m.late = Derivative(m.x, 1), PeriodicDelayVar(m.u, 0.7)
    equations(m, lambda t: m.Dx[t] == -0.3 * m.x[t] + m.late[t])
    m.objective = pyo.Objective(expr=sum((m.x[t] - math.sin(t)) ** 2 + m.u[t] ** 2 for t in m.t))
    assert stability(solved(m)).exponents == pytest.approx([-0.3])


def test_an_optimised_nonlinear_model_against_marching():
    m = solved(problems.tracking(order=1, kind="continuous"))
    x = interpolate(m.x1)
    expected = marched_multipliers(lambda t: [[0, 1], [-4 - 3 * x(t) ** 2, -0.3]], 4.4)
    assert stability(m).multipliers == pytest.approx(expected)


# What is refused, and what diagnose says


def test_refusals():
    with pytest.raises(ValueError, match=r"stability: .* break ode.*Solve it first"):
        stability(problems.driven(math.cos))
    with pytest.raises(ValueError, match=r"is a mesh.*fractional\.fourier"):
        stability(solved(discretise(problems.square_wave(), {"nfe": 4})))
    with pytest.raises(TypeError, match="Pass a Pyomo model"):
        stability("m")


@pytest.mark.parametrize("listed", [False, True])
def test_an_equation_that_joins_nodes_is_refused(listed):
    m = model(x=0, y=0)
    m.Dx = Derivative(m.x, 1)
    equations(m, lambda t: m.Dx[t] == -2 * m.y[t] + math.cos(t))
    rows = {t: m.y[t] == m.x[m.t.prevw(t, 3)] for t in m.t}
    m.shift = (
        pyo.ConstraintList(rule=list(rows.values())) if listed else pyo.Constraint(m.t, rule=rows)
    )
    with pytest.raises(ValueError, match="PeriodicDelayVar"):
        stability(solved(m))
    assert "not judged" in str(diagnose(m))


def test_diagnose_remarks_on_an_unstable_cycle_in_its_first_line(warnings_logged):
    for m in (cycles.logistic(0.1), cycles.duffing(start=cycles.MIDDLE), cycles.delayed(2)):
        report = diagnose(m)
        assert report.ok and kinds(m) == ["unstable"]
        assert "unstable" in str(report).splitlines()[0]
    [finding] = diagnose(cycles.logistic(0.1)).findings
    assert abs(finding.data["multipliers"][0]) == pytest.approx(128.3, abs=0.05)
    assert "unstable" not in str(diagnose(cycles.logistic(0.9)))
    assert warnings_logged() == []


@pytest.mark.slow
@pytest.mark.parametrize(("order", "rate"), [(1, 300), (0.5, 30)])
def test_fast_and_uneven_growth_is_unstable_but_gets_no_false_exponent(order, rate):
    report = stability(cycles.linear(lambda t: [[rate * (1 + math.cos(t) / 2)]], order=order))
    assert report.stable is False and not report.exponents.size
    assert "too quickly to be measured" in str(report)


@pytest.mark.slow
def test_a_huge_passing_growth_is_not_taken_for_instability():
    m = cycles.first_order(lambda m, t, x: [(40 * math.cos(t) - 0.5) * x[0]], [0], nodes=5)
    assert kinds(m) == []


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([-2e-3, 2e-3]), st.sampled_from([math.inf, 5.0]))
@settings(max_examples=12)
def test_a_nearly_whole_order_near_the_boundary_against_marching(seed, growth, memory):
    parts = 2 * np.random.default_rng(seed).normal(size=(3, 2, 2))

    def matrix(t):
        return np.tensordot([1, math.sin(t), math.cos(3 * t)], parts, 1)

    parts[0] -= np.eye(2) * np.trace(parts[0]) / 2
    parts[0] += np.eye(2) * (growth - math.log(abs(marched_multipliers(matrix)[0])) / math.tau)
    m = cycles.first_order(lambda m, t, x: list(matrix(t) @ x), [0, 0], 11, 1 - 1e-9, memory)
    assert kinds(m) == ["unstable"] * (growth > 0) and "not judged" not in str(diagnose(m))


def test_a_mode_that_a_small_matrix_loses():
    def field(m, t, x):
        return [(0.0024 + 3.4 * math.cos(t) + 4.3 * math.sin(t) - 8.9 * math.cos(3 * t)) * x[0]]

    m = cycles.first_order(field, [0], nodes=11, order=1 - 1e-13)
    assert stability(m).exponents == pytest.approx([0.0024], abs=1e-5)


def test_many_equal_tanks_with_a_varying_flow():
    report = stability(
        cycles.linear(lambda t: (0.5 + 0.1 * math.cos(t)) * (np.eye(8, k=-1) - np.eye(8)))
    )
    assert report.stable is True


@pytest.mark.parametrize("order", [0.1, 0.3, 1.3])
@pytest.mark.parametrize("varying", [0, 0.5])
def test_the_endless_ripple_of_a_finite_memory_is_no_obstacle(order, varying):
    m = cycles.linear(lambda t: [[varying * math.cos(t) - 1]], order=order, memory=30.0)
    assert "stability                       stable" in str(diagnose(m))


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.5, 1.5])
def test_a_fast_loop_with_a_delay(gain):
    m = model(5, x=0)
    m.Dx, m.before = Derivative(m.x, 1), PeriodicDelayVar(m.x, 1)
    equations(m, lambda t: m.Dx[t] / 1e3 == -m.x[t] - gain * m.before[t] + math.cos(t))
    assert stability(solved(m)).stable is (gain < 1)


@pytest.mark.parametrize("gain", [0.5, 2])
def test_a_delay_with_no_derivative(gain):
    m = model(5, x=0)
    m.before = PeriodicDelayVar(m.x, 1)
    report = stability(solved(equations(m, lambda t: m.x[t] == gain * m.before[t] + math.cos(t))))
    assert report.stable is (gain < 1)
    assert report.exponents.real == pytest.approx(math.log(gain))
