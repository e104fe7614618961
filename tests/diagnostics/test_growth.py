"""Solutions that grow, growth that a mesh damps, and errors that add up."""

import math

import mpmath
import pytest
from horizons import FORMS, equations, error_by_scipy

from pyomo_fractional import diagnose, simulate, solve

from problems import kinds


def same(t, x):
    return x


@pytest.mark.slow
@pytest.mark.parametrize("run", [simulate, solve])
@pytest.mark.parametrize("form", FORMS)
def test_growth_by_seventeen_orders_passes(form, run):
    m = equations(same, [1], 40, form=form, nfe=60, ncp=6)
    run(m)
    assert m.x[0, 40].value == pytest.approx(math.exp(40), rel=1e-9)
    assert kinds(m) == []


@pytest.mark.slow
def test_growth_by_two_hundred_orders(solver):
    m = equations(same, [1e-12], 480, nfe=500, ncp=6)
    solve(m, solver)
    assert m.x[0, 480].value == pytest.approx(1e-12 * math.exp(480), rel=1e-7)
    assert kinds(m) == []


@pytest.mark.parametrize("order", [0.5, 0.8, 1.5, 2])
def test_growth_at_any_order(order):
    """Above order 1, SciPy's matching would take minutes on this Jacobian."""
    m = equations(same, [1], 30, order, nfe=40, ncp=6)
    simulate(m)
    z = mpmath.mpf(30) ** order
    series = mpmath.fsum(z**k * mpmath.rgamma(order * k + 1) for k in range(400))
    assert m.x[0, 30].value == pytest.approx(float(series), rel=1e-6)
    assert kinds(m) == []


def departure(rate):
    """With a positive rate the state leaves the cosine at once. A wide element follows it."""
    return lambda t, x: [rate(t) * (x[0] - math.cos(t / 10))]


def assert_damped(m):
    simulate(m)
    assert abs(m.x[0, 5].value) < 1e6  # The true one is past 1e100.
    [finding] = diagnose(m).findings
    assert finding.kind == "unresolved"
    return finding.data["cause"]


@pytest.mark.parametrize("form", FORMS)
def test_a_damped_instability_however_it_is_written(form):
    m = equations(departure(lambda t: 2000), [1], 5, form=form)
    assert assert_damped(m) == "damped growth" or form == "algebraic"


@pytest.mark.parametrize("order", [0.5, 0.8, 1.5])
def test_a_damped_instability_at_any_order(order):
    assert_damped(equations(departure(lambda t: 200**order), [1], 5, order))


@pytest.mark.parametrize(
    "scheme", [{"name": "dae.collocation", "ncp": 3}, {"name": "dae.finite_difference", "nfe": 99}]
)
def test_a_damped_instability_on_pyomos_meshes(scheme):
    assert_damped(equations(departure(lambda t: 200), [1], 5, **scheme))


def test_a_damped_instability_that_spirals():
    def rates(t, state):
        x, y = state[0] - math.cos(t / 10), state[1]
        return [50 * x + 2000 * y, 50 * y - 2000 * x]

    assert assert_damped(equations(rates, [1, 0], 5)) == "damped growth"


@pytest.mark.parametrize("order", [0.5, 1])
def test_a_stiff_stable_model_passes(order):
    m = equations(departure(lambda t: -1e4), [1], 5, order)
    simulate(m)
    assert m.x[0, 5].value == pytest.approx(math.cos(0.5), rel=1e-4)
    assert kinds(m) == []


def test_a_spiral_that_a_fractional_order_makes_stable_passes():
    """Its eigenvalues have positive real parts, but lie outside the sector of order 1/2."""

    def rates(t, state):
        x, y = state[0] - math.cos(t / 10), state[1]
        return [500 * x + 2000 * y, 500 * y - 2000 * x]

    simulate(m := equations(rates, [1, 0], 5, 0.5))
    assert m.x[0, 5].value == pytest.approx(math.cos(0.5), rel=1e-4)
    assert kinds(m) == []


def lorenz(t, state):
    x, y, z = state
    return [10 * (y - x), 28 * x - y - x * z, x * y - 8 * z / 3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "start", "end", "nfe", "ncp", "right"),
    [
        (lorenz, [-8, 7, 27], 6, 120, 6, True),
        (lorenz, [-8, 7, 27], 20, 400, 6, False),
        (lambda t, x: [x[1], -x[0]], [1, 0], 30, 90, 3, True),
        (lambda t, x: [x[1], -x[0]], [1, 0], 200, 2000, 2, False),
    ],
)
def test_errors_that_add_up(rates, start, end, nfe, ncp, right):
    simulate(m := equations(rates, start, end, nfe=nfe, ncp=ncp))
    assert (error_by_scipy(m, rates) < 1e-3) == right
    found = [(f.kind, f.data["cause"]) for f in diagnose(m).findings]
    assert found == ([] if right else [("unresolved", "accumulation")])
