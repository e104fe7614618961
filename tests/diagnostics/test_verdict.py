"""The estimated error alone decides whether an answer is unresolved, on the user's own points."""

import cmath
import math

import horizons
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet
from scipy.special import i0e

from pyomo_fractional import (
    CaputoDerivativeVar,
    PeriodicFractionalDerivativeVar,
    PeriodicMean,
    PeriodicSet,
    diagnose,
    interpolate,
    simulate,
    solve,
)

from problems import driven, kinds, lag, solved

TIMES = np.linspace(0, math.tau, 501)


def cycle(nodes, rate, order=0.5):
    """Return the model D x = rate(m, t), whose further components `rate` may add."""
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(math.tau, nodes)
    m.x = pyo.Var(m.t, initialize=0)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, order)
    right_side = rate(m)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == right_side(t))
    return m


def in_the_rule(forcing):
    return lambda m: lambda t: forcing(t) - m.x[t]


def in_a_component(make):
    def written(forcing):
        def rate(m):
            m.forcing = make(m.t, lambda m, t: forcing(t))
            if m.forcing.ctype is pyo.Var:
                m.forcing.fix()
            return lambda t: m.forcing[t] - m.x[t]

        return rate

    return written


WAYS = {
    "rule": in_the_rule,
    "immutable Param": in_a_component(lambda t, rule: pyo.Param(t, initialize=rule)),
    "mutable Param": in_a_component(lambda t, rule: pyo.Param(t, initialize=rule, mutable=True)),
    "Expression": in_a_component(lambda t, rule: pyo.Expression(t, rule=rule)),
    "fixed Var": in_a_component(lambda t, rule: pyo.Var(t, initialize=rule)),
}


def response(amplitudes, order, times):
    """Return the cycle of D x + x = the sum of the cosines with those amplitudes, by harmonic."""
    waves = (a * np.exp(1j * k * times) / (1 + (1j * k) ** order) for k, a in amplitudes.items())
    return sum(waves).real


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("nodes", "harmonic"), [(3, 2), (9, 9), (17, 16), (12, 35)])
def test_an_aliased_forcing_is_a_fault_however_it_is_written(way, nodes, harmonic):
    m = solved(cycle(nodes, WAYS[way](lambda t: math.cos(t) + 0.1 * math.cos(harmonic * t))))
    exact = response({1: 1, harmonic: 0.1}, 0.5, TIMES)
    true = np.abs(interpolate(m.x)(TIMES) - exact).max() / np.abs(exact).max()
    report = diagnose(m)
    assert [finding.kind for finding in report.findings] == ["unresolved"]
    assert true / 10 < report.error < 10 * true


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("nodes", "harmonic"), [(3, 1), (17, 8)])
def test_the_highest_harmonic_that_the_nodes_hold_is_exact(way, nodes, harmonic):
    report = diagnose(solved(cycle(nodes, WAYS[way](lambda t: math.cos(harmonic * t)))))
    assert report.ok and report.error < 1e-8


def test_an_aliased_operand_is_a_fault():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(math.tau, 9)
    m.strain = pyo.Var(m.t, initialize=lambda m, t: math.cos(8 * t))
    m.strain.fix()
    m.stress, m.flow = pyo.Var(m.t), PeriodicFractionalDerivativeVar(m.strain, 0.5)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.stress[t] == m.flow[t])
    assert solved(m).stress[0].value == pytest.approx(cmath.sqrt(1j).real)  # not that of 8j
    assert kinds(m) == ["unresolved"]


def test_an_aliased_target_is_a_fault():
    """It hardly changes the cost, but the best state follows it."""
    m = lag(
        lambda m, t: (m.x[t] - math.cos(t) - 0.01 * math.cos(8 * t)) ** 2 + 0.1 * m.u[t] ** 2, 9
    )
    assert kinds(solved(m)) == ["unresolved"]


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_a_pulse_between_fourier_nodes_is_a_fault(width):
    m = solved(cycle(9, in_the_rule(lambda t: math.cos(t) + (1 < t <= 1 + width) / width)))
    assert abs(interpolate(m.x).mean) < 1e-9  # It should be 1 / tau.
    [finding] = diagnose(m).findings
    assert finding.kind == "unresolved"
    assert finding.data["breaks"] == pytest.approx([1, 1 + width], abs=1e-11)


def decay(order, forcing=lambda t: 0, offset=0.0, **mesh):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.x = pyo.Var(m.t)
    m.Dx = CaputoDerivativeVar(m.x, order)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == offset + forcing(t) - m.x[t])
    m.x[0].fix(offset + 1)
    simulate(horizons.mesh(m, **mesh))
    return m


def test_a_pulse_between_the_points_of_a_mesh_is_a_fault_with_its_times():
    [finding] = diagnose(decay(0.7, lambda t: 40 * (5.6 < t <= 5.61))).findings
    assert (finding.kind, finding.data["breaks"]) == ("unresolved", [5.6, 5.61])
    assert "jump" in finding.data["symptoms"]
    assert kinds(decay(0.7, lambda t: 40 * (5.6 < t <= 5.61), breaks=[5.6, 5.61])) == []


@pytest.mark.parametrize("mesh", [{"nfe": 4, "ncp": 3, "layers": 2}, {"ncp": 8}])
def test_an_offset_does_not_change_the_verdict(mesh):
    plain, warm = (diagnose(decay(0.6, offset=offset, **mesh)) for offset in (0, 300))
    assert warm.ok == plain.ok and warm.error == pytest.approx(plain.error, rel=0.1)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_verdict_agrees_with_the_printed_error(seed):
    chance = np.random.default_rng(seed)
    order, size, harmonic = chance.uniform(0.1, 1), 10 ** chance.uniform(-6, 0), chance.integers(20)

    def forcing(t):
        return math.cos(t) + size * math.sin(harmonic * t)

    if chance.random() < 0.5:
        nodes = 2 * int(chance.integers(1, 12)) + 1
        m = cycle(nodes, lambda m: lambda t: forcing(t) - m.x[t] - size * m.x[t] ** 3, order)
    else:
        nfe, ncp, layers = chance.integers([2, 1, 0], [12, 9, 9]).tolist()
        m = decay(order, forcing, nfe=nfe, ncp=ncp, layers=layers)
    rtol = None if chance.random() < 0.5 else 10 ** chance.uniform(-7, -1)
    solve(m, rtol=rtol)
    report = diagnose(m)
    assert report.ok == (report.error <= (rtol or 1e-3))
    assert ("No fault found" in str(report)) == report.ok
    assert diagnose(m, tol=1.01 * report.error).ok and not diagnose(m, tol=report.error / 1.01).ok


def test_noisy_samples_are_not_at_fault_for_their_roughness():
    noise = iter(np.random.default_rng(0).normal(size=201))
    m = driven(lambda t: math.cos(t) + 0.02 * next(noise), 201)
    m.power = pyo.Expression(m.t, rule=lambda m, t: m.u[t] ** 2 * m.x[t])
    m.peak = PeriodicMean(m.t, rule=lambda m, t: (m.u[t] - m.x[t]) ** 4)
    assert kinds(solved(m)) == []


def test_a_limit_that_is_broken_only_in_a_narrow_feature():
    m = cycle(9, in_the_rule(math.cos))
    m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1 - 2 * (1 < t < 1.001))
    report = diagnose(solved(m))
    assert [(f.kind, f.data["cause"]) for f in report.findings] == [("infeasible", "between nodes")]
    assert report.violation_between_nodes == pytest.approx(1 + interpolate(m.x)(1), abs=1e-3)


@pytest.mark.parametrize("nodes", [33, 101])
def test_a_bang_bang_control_counts_by_its_cost_unless_there_is_an_rtol(nodes):
    m = solved(lag(lambda m, t: -m.x[t] * math.cos(t), nodes, 1, bounds=(-1, 1)))
    true = abs(pyo.value(next(m.component_objects(pyo.Objective))) * math.pi / math.sqrt(2) + 1)
    assert kinds(m) == ["saturated"] and true / 10 < diagnose(m).error < 10 * true
    assert "unresolved" in kinds(solved(m, rtol=1e-3))


def test_many_trajectories_are_judged_as_a_few_are():
    def error(count):
        m = pyo.ConcreteModel()
        m.t, m.k = PeriodicSet(math.tau, 9), pyo.RangeSet(count)
        m.x = pyo.Var(m.k, m.t, initialize=0)
        m.Dx = PeriodicFractionalDerivativeVar(m.x, 1)
        m.ode = pyo.Constraint(
            m.k, m.t, rule=lambda m, k, t: m.Dx[k, t] == math.exp(3 * math.cos(t)) - m.x[k, t]
        )
        assert interpolate(solved(m).x[1, :]).mean == pytest.approx(i0e(3) * math.exp(3), rel=1e-4)
        return diagnose(m).error

    assert error(40) == pytest.approx(error(1), rel=1e-4)
