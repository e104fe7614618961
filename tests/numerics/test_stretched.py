"""Elements whose points crowd towards one end."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_fractional.numerics._grid import Shape
from pyomo_fractional.numerics.radau._element import element
from pyomo_fractional.numerics.radau._galerkin import fractional_stages, run_stages
from pyomo_fractional.numerics.radau._mesh import RadauMesh
from pyomo_fractional.numerics.radau._moments import moments, on_itself

import oracles

STRETCHES = [1, 2, 4, -2, -3]


@pytest.mark.parametrize("stretch", [*STRETCHES, 8])
@pytest.mark.parametrize("points", [2, 7, 14])
def test_the_rule_is_radaus_in_the_stretched_coordinate(points, stretch):
    rule, q, powers = element(points, stretch), abs(stretch), np.arange(2 * points - 1)
    tau = (1 + np.sign(stretch) * rule.roots) / 2
    assert rule.points[-1] == 1
    assert rule.weights @ tau[:, None] ** powers == pytest.approx(q / (powers + q), rel=1e-9)


@pytest.mark.parametrize("order", [0.1, 0.6, 0.999, 1.0])
@pytest.mark.parametrize("stretch", STRETCHES[1:])
def test_the_block_is_that_of_monomials_in_sixty_digits(stretch, order):
    rule, q, count = element(8, stretch), abs(stretch), range(8)
    with mpmath.workdps(60):
        a, tau = mpmath.mpf(order), (1 + np.sign(stretch) * rule.roots) / 2
        to_powers = mpmath.matrix([[mpmath.mpf(t) ** j for j in count] for t in tau]) ** -1

        def product(i, j):
            b = mpmath.mpf(j) / q
            if i + j == 0:
                return mpmath.rgamma(2 - a)
            return mpmath.gamma(b + 1) * mpmath.rgamma(b + 1 - a) / (mpmath.mpf(i) / q + b + 1 - a)

        exact = (
            to_powers.T * mpmath.matrix([[product(i, j) for j in count] for i in count]) * to_powers
        )
    exact = np.array(exact.tolist(), dtype=float)
    found = rule.weights[:, None] * on_itself(rule, order)
    assert found == pytest.approx(
        exact if stretch > 0 else exact.T, abs=1e-11 * np.abs(exact).max()
    )


@pytest.mark.parametrize("stretch", [1, 3])
def test_the_moments_of_a_power_are_incomplete_gamma_functions(stretch):
    rule, decays = element(6, stretch), np.array([1e-9, 2, 79, 81, 1e4, 1e12])
    power = 1 + 2 / stretch
    exact = [float(mpmath.gammainc(power, 0, r) / r**power * r) for r in decays]
    found = decays * (moments(rule, decays, False) @ rule.points ** (power - 1))
    assert found == pytest.approx(exact, rel=1e-11, abs=1e-13)


@given(st.floats(0.3, 0.9), st.sampled_from([math.inf, 20]), st.sampled_from([-3, 1, 4]))
def test_a_decay_on_a_mixed_mesh(order, nodes, middle):
    mesh = RadauMesh(
        [0, 0.001, 0.004, 0.02, 0.1, 0.4, 1],
        [18, 9, 12, 14, 20, 13],
        stretch=[4, 1, 1, 1, middle, -2],
    )
    stages = fractional_stages(mesh, np.array([order]), nodes)
    matrix = np.transpose([run_stages(stages, unit, np.ones(1))[1] for unit in np.eye(mesh.size)])
    x = np.linalg.solve(matrix[1:, 1:] + np.diag(mesh.node_widths**order), -matrix[1:, 0])
    series, times = mesh.series(np.append(1, x), 1, 0, Shape(continuous=True)), [0.01, 0.3, 0.7, 1]
    assert series(times) == pytest.approx(
        [oracles.mittag_leffler(-(t**order), order) for t in times], abs=1e-6
    )
