import itertools
import math

import horizons
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import i0e

from pyomo_fractional import PeriodicMean, SolveError, get_solver, interpolate, refine, simulate
from pyomo_fractional.numerics.fourier._node_counts import grids

import oracles
from problems import KINDS, TRACKING_COSTS, benchmark, driven, tracking, van_der_pol


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_meets_the_tolerance(solver, kind):
    result = refine(lambda nodes: tracking(nodes, kind=kind), 1e-9, nodes=5, solver=solver)
    assert result.converged
    errors = result.history.error.tolist()
    assert max(errors[-2:]) <= 1e-9 < errors[-3]
    assert result.model.cost() == pytest.approx(TRACKING_COSTS[0.8, 30], rel=1e-9)


def test_says_when_it_reaches_its_limit(warnings_logged):
    result = refine(lambda n: tracking(n, memory=math.inf, limit=1), 1e-12, max_nodes=36)
    assert not result.converged
    assert result.history.nodes.tolist() == [9, 13, 19, 29, 35]
    assert "without meeting the tolerance" in str(result)
    assert "limit of 35 nodes" in warnings_logged()[0]


@pytest.mark.slow
def test_each_solve_starts_from_the_last_with_its_period(solver):
    """Only the first model has a useful start, so the cycle survives by being passed on."""
    result = refine(lambda n: van_der_pol(n, size=2 if n == 9 else 0), 1e-9, solver=solver)
    assert result.converged
    assert result.model.period.value == pytest.approx(6.6632868593231302, abs=1e-9)


def logistic(elements):
    return horizons.equations(lambda t, x: [x[0] * (1 - x[0])], [1e-9], 40, nfe=elements, ncp=5)


@pytest.mark.slow
def test_a_mesh_that_is_too_coarse_to_solve_is_passed_over():
    with pytest.raises(SolveError, match="found no solution"):
        simulate(logistic(5))
    result = refine(logistic, 1e-5, nodes=5)
    assert result.converged and result.history.nodes[0] > 5
    assert interpolate(result.model.x[0, :])(21) == pytest.approx(1 / (1 + 1e9 / math.e**21), 1e-5)


def test_a_failure_on_every_mesh_is_an_error():
    def build(elements):
        return horizons.equations(lambda t, x: [x[0] ** 2], [1], 2, nfe=elements, ncp=2)

    with pytest.raises(SolveError, match="at 3 nodes and at each count up to 7"):
        refine(build, nodes=3, max_nodes=7, options={"max_iter": 50})


@pytest.mark.slow
def test_a_zero_cost_converges_with_a_warning(findings_logged):
    assert refine(lambda n: benchmark(0.5, n), solver=get_solver("pounce")).converged
    assert findings_logged()[0].kind == "steady"


@given(st.integers(2, 200), st.integers(0, 2000))
def test_no_two_grids_share_a_factor(first, more):
    sizes = grids(first, first + more)
    assert sizes[0] == first and sizes == sorted(set(sizes)) and sizes[-1] <= first + more
    assert all(size % 2 for size in sizes[1:])
    assert all(math.gcd(*pair) == 1 for pair in itertools.combinations(sizes, 2))


@pytest.mark.slow
@pytest.mark.parametrize("harmonic", [17, 35, 40, 58])
def test_an_alias_is_not_taken_for_the_answer(harmonic):
    result = refine(lambda n: driven(lambda t: math.cos(harmonic * t + 1), n), 1e-6)
    assert result.converged
    assert interpolate(result.model.x).amplitudes[harmonic] == pytest.approx(
        1 / abs(1 + oracles.symbol(harmonic, 0.7))
    )


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0.1, 0.55, 3.0])
def test_a_pulse_between_the_coarse_nodes_is_found(centre):
    def forcing(t):
        return 1 + 100 * math.exp(4e3 * (math.cos(t - centre) - 1))

    result = refine(lambda nodes: driven(forcing, nodes), 1e-4, max_nodes=201)
    assert not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("as_mean", [True, False])
def test_means_and_expressions_outside_the_objective_are_watched(as_mean):
    def peak(m, t):
        return 1e-9 * pyo.exp(100 * (m.x[t] - 1))

    def build(nodes):
        m = driven(lambda t: math.cos(t) - math.sin(t), nodes, 1)  # x = cos t
        m.rate = (PeriodicMean if as_mean else pyo.Expression)(m.t, rule=peak)
        return m

    rate = refine(build, 1e-6).model.rate
    mean = rate() if as_mean else interpolate(rate).mean
    assert mean == pytest.approx(1e-9 * i0e(100), rel=1e-6, abs=0)


def test_bad_input():
    with pytest.raises(ValueError, match=r"build\(9\) returned a model with 5 nodes"):
        refine(lambda nodes: tracking(5))
    with pytest.raises(TypeError, match="must be a function"):
        refine(tracking(5))
    with pytest.raises(ValueError, match="tol is 0"):
        refine(tracking, 0)
