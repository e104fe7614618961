import math

import numpy as np
import pytest

from pyomo_fractional.spectral import (
    GegenbauerRule,
    derivative_matrix,
    fgpsfim,
    fourier_nodes,
    quadrature_error,
)

import oracles


@pytest.mark.parametrize("nodes", [6, 7])
@pytest.mark.parametrize(("order", "index"), [(0.3, 0), (0.99, -0.3), (0.5, 1)])
def test_fgpsfim_entry_by_entry_from_the_cardinal_functions(nodes, order, index):
    period, memory, rule = 4.4, 30, GegenbauerRule(25, index)
    times = period * np.arange(nodes) / nodes
    # The paper's primed sum leaves out the last term of |k| <= N / 2 for even N.
    harmonics = range(-(nodes // 2), (nodes + 1) // 2)

    def cardinal_slope(j, t):
        terms = (k * np.sin(2 * math.pi * k / period * (t - times[j])) for k in harmonics)
        return -2 * math.pi / (nodes * period) * sum(terms)

    delays = memory * rule.nodes ** (1 / (1 - order))
    expected = [[rule.weights @ cardinal_slope(j, t - delays) for j in range(nodes)] for t in times]
    assert fgpsfim(nodes, period, order, memory, rule) == pytest.approx(
        np.array(expected), abs=1e-13
    )


def test_the_default_is_the_limit_of_the_rule():
    by_rule = fgpsfim(8, 4.4, 0.5, 3, GegenbauerRule(200))
    assert fgpsfim(8, 4.4, 0.5, 3) == pytest.approx(by_rule, abs=1e-13)


@pytest.mark.parametrize("nodes", [5, 12])
@pytest.mark.parametrize(("order", "memory"), [(0.5, 30), (1, 2), (1.7, math.inf), (2.5, 0.1)])
def test_derivative_matrix_differentiates(nodes, order, memory):
    times = fourier_nodes(3, nodes)
    found = derivative_matrix(nodes, 3, order, memory) @ oracles.wave(times, 3)
    assert found == pytest.approx(oracles.wave(times, 3, order, memory), abs=1e-11)


def test_quadrature_error_finds_the_harmonic_that_a_large_rule_misses():
    rule = GegenbauerRule(1001)
    errors = quadrature_error(100, 2 * math.pi, 0.9, 30, rule)
    assert errors.shape == (51,)
    assert errors[0] == 0
    assert errors[1] < 1e-12
    assert errors.max() == pytest.approx(0.07, abs=0.005)


def test_limits():
    with pytest.raises(ValueError, match="limit of 10,000"):
        derivative_matrix(50_000, 1, 0.5, 1)
    with pytest.raises(ValueError, match="use derivative_matrix"):
        fgpsfim(5, 1, 0.5, math.inf)
