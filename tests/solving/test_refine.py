import math

import pytest

from pyomo_fractional import get_solver, refine

from problems import KINDS, TRACKING_COSTS, benchmark, tracking, van_der_pol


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


def test_each_solve_starts_from_the_last_with_its_period(solver):
    """Only the first model has a useful start, so the cycle survives by being passed on."""
    result = refine(lambda n: van_der_pol(n, size=2 if n == 9 else 0), 1e-9, solver=solver)
    assert result.converged
    assert result.model.period.value == pytest.approx(6.6632868593231302, abs=1e-9)


def test_a_zero_cost_converges_with_a_warning(warnings_logged):
    assert refine(lambda n: benchmark(0.5, n), solver=get_solver("pounce")).converged
    assert "constant" in warnings_logged()[0]


def test_bad_input():
    with pytest.raises(ValueError, match=r"build\(9\) returned a model with 5 nodes"):
        refine(lambda nodes: tracking(5))
    with pytest.raises(TypeError, match="must be a function"):
        refine(tracking(5))
    with pytest.raises(ValueError, match="tol is 0"):
        refine(tracking, 0)
