"""Where a mesh has its smallest elements: unbounded controls, steps, and a late origin of time."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from horizons import equations, mesh, relaxed
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, Integral

from pyomo_fractional import CaputoDerivativeVar, diagnose, solve

import oracles
from problems import kinds


def least_energy(order, target="fixed", end=1.0, size=1.0, guess=None):
    """Move D x = u from 0 to `size`. The best u is a multiple of the kernel, run backwards."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end), initialize=[end / 2])
    m.x, m.u = pyo.Var(m.t, initialize=guess), pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.x, order)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.u[t])
    m.energy = Integral(m.t, rule=lambda m, t: m.u[t] ** 2)
    m.x[0].fix(0)
    if order > 1:
        m.D.rate[0].fix(0)
    due = end / 2 if target == "halfway" else end
    price = (2 * order - 1) * math.gamma(order) ** 2 / due ** (2 * order - 1)
    m.objective = pyo.Objective(expr=m.energy)
    if target == "priced":  # It goes half of the way, at half of the cost.
        m.objective.expr = 2 * (m.energy + price * (m.x[end] - size) ** 2)
    elif target == "bounded":
        m.x[end].setlb(size)
    else:
        m.x[due].fix(size)
    return mesh(m, breaks=[due]), price * size**2


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.85, 1.01, 1.9])
def test_the_least_energy(order, solver):
    m, expected = least_energy(order, guess=0)
    solve(m, solver)
    assert m.objective() == pytest.approx(expected, rel=1e-5)
    assert kinds(m) == []


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.integers(80, 200).map(lambda hundredths: hundredths / 100),
    st.sampled_from(["fixed", "halfway", "priced", "bounded"]),
    st.integers(-4, 4),
    st.integers(-6, 6),
    st.booleans(),
)
def test_the_least_energy_in_any_units_from_any_guess(order, target, end, size, noisy):
    chance, size = np.random.default_rng(0), 10.0**size
    guess = (lambda m, t: size * chance.normal()) if noisy else None
    m, expected = least_energy(order, target, 10.0**end, size, guess)
    solve(m)
    assert m.objective() / expected == pytest.approx(1, rel=1e-4)
    assert diagnose(m).ok


@pytest.mark.slow
@pytest.mark.parametrize("target", ["fixed", "halfway", "priced"])
def test_energy_that_lies_beyond_the_smallest_element_is_unresolved(target):
    m, expected = least_energy(0.55, target)
    solve(m)
    assert m.objective() / expected > 1.01
    assert "unresolved" in kinds(m)


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.2, 0.7])
@pytest.mark.parametrize(("at", "size"), [(0, 1), (0.5, 1e-3)])
@pytest.mark.parametrize("relaxes", [False, True])
def test_the_stress_after_a_step_of_strain(order, at, size, relaxes):
    """For a spring-pot, and for Zener's solid."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.strain, m.stress = pyo.Var(m.t), pyo.Var(m.t)
    m.flow = CaputoDerivativeVar(m.strain, order)
    m.step = pyo.Constraint(m.t, rule=lambda m, t: m.strain[t] == (size if t > at else 0))
    if relaxes:
        m.creep = CaputoDerivativeVar(m.stress, order)
        m.stress[0].fix(0)
        m.law = pyo.Constraint(
            m.t, rule=lambda m, t: m.stress[t] + m.creep[t] == m.strain[t] + 3 * m.flow[t]
        )
        expected = 1 + 2 * oracles.mittag_leffler(-((2 - at) ** order), order)
    else:
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.stress[t] == m.flow[t])
        expected = (2 - at) ** -order / math.gamma(1 - order)
    solve(mesh(m, breaks=[at]))
    assert m.stress[2].value / size == pytest.approx(expected, rel=1e-6)
    assert kinds(m) == []


@pytest.mark.slow
@pytest.mark.parametrize("order", [0.3, 0.8, 1.4])
@pytest.mark.parametrize(("origin", "end"), [(1.8e9, 1), (-1.8e9, 3600), (1.8e12, 1000)])
def test_a_late_origin(order, origin, end):
    m = equations(lambda t, x: [-x[0] / end**order], [1], end, order, origin=origin)
    solve(m)
    assert m.x[0, origin + end].value == pytest.approx(relaxed(order, 1), rel=1e-6)
    assert kinds(m) == []


def test_a_late_origin_does_not_hide_a_coarse_mesh():
    m = equations(lambda t, x: [math.sin(150 * t) - x[0]], [1], 1, 0.5, origin=1.8e9)
    solve(m)
    assert kinds(m) == ["unresolved"]
