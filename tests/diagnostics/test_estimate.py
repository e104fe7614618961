"""On the user's mesh, however coarse, the estimate is never below a tenth of the true error."""

import math

import adaptive
import pyomo.environ as pyo
import pytest
from horizons import mesh

from pyomo_fractional import PeriodicFractionalDerivativeVar, diagnose, simulate, solve

PROBLEMS = adaptive.SIMULATIONS | adaptive.OPTIMISATIONS | adaptive.CYCLES
MESHES = [
    {"nfe": 30, "ncp": 1, "layers": 0},
    {"nfe": 12, "ncp": 2, "layers": 3},
    {"nfe": 5, "ncp": 4, "layers": 0},
    {"nfe": 3, "ncp": 7, "stretch": 3},
    {"nfe": 4, "ncp": 9, "layers": 6},
]


def check(m, error, most=math.inf):
    estimate, true = diagnose(m).error, error()
    assert true / 10 - 1e-11 <= estimate <= most * true


@pytest.mark.slow
@pytest.mark.parametrize("options", MESHES, ids=str)
@pytest.mark.parametrize(
    "name", ["decay", "slow order", "oscillating", "stiff", "diethelm", "algebraic", "chain"]
)
def test_a_simulation(name, options):
    m, error = PROBLEMS[name]()
    simulate(mesh(m, **options))
    check(m, error, 1e4 if name == "oscillating" else 300)


@pytest.mark.slow
@pytest.mark.parametrize("options", MESHES, ids=str)
@pytest.mark.parametrize("name", [*adaptive.OPTIMISATIONS, "tracking", "square wave", "on and off"])
def test_an_optimum_or_a_cycle(name, options):
    m, error = PROBLEMS[name]()
    solve(mesh(m, **options))
    check(m, error)


@pytest.mark.parametrize("nodes", [5, 9, 17])
@pytest.mark.parametrize("name", ["tracking", "limited tracking", "square wave", "on and off"])
def test_fourier_nodes(name, nodes):
    m, error = PROBLEMS[name]()
    solve(mesh(m, "fractional.fourier", nodes=nodes))
    check(m, error)


@pytest.mark.parametrize("scheme", ["dae.collocation", "dae.finite_difference"])
def test_the_errors_of_a_long_oscillation_add_up(scheme):
    m, error = adaptive.ordinary(lambda t, y: [y[1], -y[0]], [1, 0], 60)
    simulate(mesh(m, scheme, **({"nfe": 60, "ncp": 2} if "coll" in scheme else {"nfe": 1500})))
    check(m, error, 10)


@pytest.mark.slow
@pytest.mark.parametrize(("nfe", "ncp"), [(1500, 1), (16, 2), (4, 3)])
def test_a_resonance_magnifies_them(nfe, ncp):
    m = adaptive.horizon(math.tau)
    adaptive.state(m, "x", 1)
    m.DDx = PeriodicFractionalDerivativeVar(m.x, 2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.DDx[t] + 1e-3 * m.Dx[t] + m.x[t] == math.cos(t))
    solve(mesh(m, nfe=nfe, ncp=ncp))
    check(m, lambda: adaptive.largest(m.x, lambda t: 1e3 * math.sin(t), math.tau * adaptive.TIMES))


def test_values_that_are_no_solution_have_none():
    m, _ = adaptive.decay()
    simulate(m)
    m.x[1].value += 0.1
    assert math.isnan(diagnose(m).error)
