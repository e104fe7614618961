import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import roots_gegenbauer, roots_legendre

from pyomo_fractional.spectral import GegenbauerRule


@given(st.integers(1, 40), st.floats(-0.499, 3))
def test_integrates_every_polynomial_below_its_size(points, index):
    rule = GegenbauerRule(points, index)
    degrees = np.arange(points)
    assert rule.nodes ** degrees[:, None] @ rule.weights == pytest.approx(
        1 / (degrees + 1), abs=1e-13
    )


@pytest.mark.parametrize("index", [-0.4, 0.25, 1, 5])
def test_nodes_are_the_shifted_roots(index):
    expected = (1 + roots_gegenbauer(21, index)[0]) / 2
    assert GegenbauerRule(21, index).nodes == pytest.approx(expected, abs=1e-14)


def test_index_one_half_is_gauss_legendre():
    assert GegenbauerRule(30, 0.5).weights == pytest.approx(roots_legendre(30)[1] / 2, abs=1e-14)


def test_index_zero_is_fejers_first_rule():
    angles = np.pi * (np.arange(1001) + 0.5) / 1001
    k = np.arange(1, 501)[:, None]
    weights = (1 - 2 * (np.cos(2 * k * angles) / (4 * k**2 - 1)).sum(axis=0)) / 1001
    assert GegenbauerRule(1001).weights == pytest.approx(weights, abs=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("index", [-0.499, 0, 0.5, 2])
def test_is_stable_at_thousands_of_points(index):
    rule = GegenbauerRule(3000, index)
    assert rule.weights @ np.cos(2000 * rule.nodes) == pytest.approx(np.sin(2000) / 2000, abs=1e-12)
    assert rule.weights.sum() == pytest.approx(1, abs=1e-12)


def test_is_an_immutable_value():
    assert GegenbauerRule(4.0, 0) == GegenbauerRule(np.int64(4))
    with pytest.raises(ValueError, match="read-only"):
        GegenbauerRule(4).weights[0] = 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0,), "points is 0"),
        ((2.5,), "points is 2.5"),
        ((10**6,), "limit"),
        ((4, -0.5), "index is -0.5"),
        ((500, 30), "rounding"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        GegenbauerRule(*arguments)
