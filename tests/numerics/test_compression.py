import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_fractional.numerics.fourier._compression import compress
from pyomo_fractional.operators._derivative import Derivative
from pyomo_fractional.operators._quantity import Quantity
from pyomo_fractional.spectral import GegenbauerRule, derivative_matrix


def programs(nodes, period, order, memory, rule=None):
    arguments = map(Quantity, ("period", "order", "memory"), map(float, (period, order, memory)))
    operator = Derivative(None, *arguments, rule)
    return compress(operator.grid_symbol(nodes), nodes, operator.cutoff(nodes))


def relative_error(*arguments):
    exact = derivative_matrix(*arguments)
    found = np.zeros_like(exact)
    for program in programs(*arguments):
        nodes, size, steps = program.nodes, program.auxiliaries, program.matrix.toarray()
        auxiliaries = np.linalg.solve(np.eye(size) - steps[:size, nodes:], steps[:size, :nodes])
        found += steps[size:, :nodes] + steps[size:, nodes:] @ auxiliaries
    return np.linalg.norm(found - exact, 2) / (np.linalg.norm(exact, 2) or 1)


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [2, 64, 65, 129, 256, 509])
@pytest.mark.parametrize(
    ("order", "memory"), [(0.8, math.inf), (0.8, 30), (0.05, 0.3), (2, 1), (2.6, 8.8)]
)
def test_is_the_same_operator(nodes, order, memory):
    assert relative_error(nodes, 4.4, order, memory) <= 1e-11


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(2, 400), st.floats(1e-3, 3), st.floats(-3, 4))
def test_is_the_same_operator_for_any_arguments(nodes, order, log_memory):
    assert relative_error(nodes, 2.0, order, 10**log_memory) <= 1e-11


def test_follows_a_finite_rule():
    assert relative_error(200, 4.4, 0.5, 3, GegenbauerRule(40)) <= 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(("memory", "most"), [(math.inf, 250), (30, 400)])
def test_coefficients_a_node_stay_within_what_the_size_limit_assumes(memory, most):
    for nodes in (1021, 8191):
        assert sum(p.matrix.nnz for p in programs(nodes, 4.4, 0.8, memory)) <= most * nodes
