import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import (
    PeriodicFractionalDerivativeVar,
    PeriodicMean,
    costates,
    get_solver,
    interpolate,
    solve,
)

import oracles
from problems import KINDS, dae_tracking, discretise, time_set, tracking

TIMES = np.array([0.1, 1.7, 4.0])


def linear_quadratic(nodes, kind="periodic", sense=pyo.minimize, unit=1, **options):
    """Minimise the mean of (x - cos t)^2 + 0.1 u^2 with D x = -x + u, time in `unit`s."""
    m = pyo.ConcreteModel()
    m.t, keywords, phase = time_set(kind, 2 * math.pi * unit, nodes)
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.D = PeriodicFractionalDerivativeVar(m.x, 0.7, 30 * unit, **keywords, **options)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: unit**0.7 * m.D[t] == -m.x[t] + m.u[t])
    m.cost = PeriodicMean(
        m.t, rule=lambda m, t: (m.x[t] - math.cos(phase(t))) ** 2 + 0.1 * m.u[t] ** 2
    )
    m.objective = pyo.Objective(expr=int(sense) * m.cost, sense=sense)
    return discretise(m, nodes) if kind == "continuous" else m


def exact_costate():
    """From conj(s) p = 2 (x - 1) - p, 0.2 u + p = 0 and (s + 1) x = u."""
    gain = oracles.symbol(1, 0.7, 30) + 1
    return (-0.2 * gain / (1 + 0.1 * abs(gain) ** 2) * np.exp(1j * TIMES)).real


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("nodes", [5, 12])
def test_closed_form(solver, kind, sense, nodes):
    m = linear_quadratic(nodes, kind, sense)
    solve(m, solver)
    assert costates(m)["x"](TIMES) == pytest.approx(int(sense) * exact_costate(), abs=1e-8)
    assert m.component("dual") is None


@pytest.mark.slow
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_closed_form_when_compressed_with_a_lagged_memory(solver, sense):
    m = linear_quadratic(301, sense=sense, formulation="compressed")
    assert m.D.cutoff.active
    solve(m, solver)
    assert costates(m)[m.x](TIMES) == pytest.approx(int(sense) * exact_costate(), abs=1e-8)


@pytest.mark.parametrize("name", ["pounce", "highs"])
def test_closed_form_in_a_tiny_unit_of_time(name):
    m = linear_quadratic(5, unit=1e6)
    solve(m, name)
    assert costates(m)[m.D](1e6 * TIMES) / 1e6**0.7 == pytest.approx(exact_costate(), abs=1e-5)


@pytest.mark.parametrize("suffix", [False, True])
def test_after_a_plain_solver_and_not_for_other_values(solver, suffix):
    m = linear_quadratic(7)
    if suffix:
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    get_solver(solver).solve(m)
    assert costates(m)[m.x](TIMES) == pytest.approx(exact_costate(), abs=1e-8)
    m.u[0].value += 1
    with pytest.raises(ValueError, match="not an optimum"):
        costates(m)


def test_the_hamiltonian_is_stationary(solver):
    m = tracking(25)
    solve(m, solver)
    p, x1, u = costates(m), interpolate(m.x1), interpolate(m.u)
    assert list(p) == ["x1", "x2"]
    assert 0.02 * u(TIMES) + p["x2"](TIMES) == pytest.approx(0, abs=1e-9)
    # The adjoint operator has the conjugate symbol: it is the derivative in reversed time.
    nodes = np.array(list(m.t))
    backward = type(x1)(p["x1"](-nodes), 4.4).derivative(0.8, 30)(-TIMES)
    target = 0.5 * np.sin(2 * math.pi * TIMES / 4.4)
    gradient = 2 * (x1(TIMES) - target) - (4 + 3 * x1(TIMES) ** 2) * p["x2"](TIMES)
    assert backward == pytest.approx(gradient, abs=1e-8)


def test_with_a_saturated_control_and_a_replaced_derivative(solver):
    m = dae_tracking()
    m.a = PeriodicFractionalDerivativeVar(m.x2, 0.8, replaces=m.Dx2, time_scale=3)
    discretise(m, 17).u.setub(0.5)
    solve(m, solver)
    p = costates(m)["x2"]
    slopes = {t: 0.02 * m.u[t].value + p(t) for t in m.t}
    free = [slope for t, slope in slopes.items() if m.u[t].value < 0.499]
    assert 0 < len(free) < 17
    assert free == pytest.approx([0] * len(free), abs=1e-6)
    assert max(slopes.values()) < 1e-6 < -min(slopes.values())
    with pytest.raises(KeyError, match=r"x1, x2|x2, x1"):
        costates(m)[m.u]
