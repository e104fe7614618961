import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_fractional.spectral import GegenbauerRule, fractional_symbol

import oracles

EPS = np.finfo(float).eps


def assert_matches_mpmath(omega, order, memory):
    exact = oracles.symbol(omega, order, memory)
    # Rounding the phase omega * memory turns the memory's tail by eps times that phase.
    tail = abs(exact - oracles.symbol(omega, order))
    allowed = 1e-13 * abs(exact) + EPS * abs(omega) * memory * tail
    assert abs(fractional_symbol(omega, order, memory) - exact) <= allowed


@pytest.mark.parametrize(
    ("order", "memory", "omega", "expected"),
    [
        (0.5, 30, 1, 0.6929202804118784 + 0.6051534255155393j),
        (0.99, 30, 1.5, 0.023277140940640602 + 1.4940368741997536j),
        (0.1, 1.52, 50, 0.720137951209429 + 0.7383742162761103j),
        (1.5, 10, 2, -2.3215558880196436 + 1.846583115263831j),
        (0.7, 0.001, 1, 3.237111038796578e-05 + 0.14027481174279027j),
    ],
)
def test_reference_values(order, memory, omega, expected):
    assert fractional_symbol(omega, order, memory) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize("order", [1e-6, 0.01, 0.5, 0.999999, 1, 1.000001, 1.5, 2, 2.7, 3])
@pytest.mark.parametrize("memory", [1e-3, 1, 30, 1e4])
def test_agrees_with_mpmath_over_the_stated_range(order, memory):
    for omega in (0.01, 1, 3.999, 4, 4.001, 2 * math.pi, 50, -7):
        assert_matches_mpmath(omega, order, memory)


@given(st.floats(-2, 2), st.floats(1e-6, 3), st.floats(-3, 4))
def test_agrees_with_mpmath_anywhere(log_omega, order, log_memory):
    assert_matches_mpmath(10**log_omega, order, 10**log_memory)


@pytest.mark.parametrize("order", [0.1, 0.5, 0.99, 1.5, 2.5])
def test_mittag_leffler_formula_for_the_derivative_of_sine(order):
    memory, whole = 30, math.ceil(order)
    with mpmath.workdps(60):
        alpha, length = mpmath.mpf(order), mpmath.mpf(memory)

        def series(offset, skipped):
            terms = range(skipped, 150)
            return sum((-(length**2)) ** k * mpmath.rgamma(2 * k + offset - alpha) for k in terms)

        a = float(length**-alpha * series(1, (whole - 1) // 2 + 1))
        b = float(length ** (1 - alpha) * series(2, (whole - 2) // 2 + 1))
    t = np.linspace(0, 6, 7)
    found = (fractional_symbol(1, order, memory) * np.exp(1j * t)).imag
    assert found == pytest.approx(a * np.sin(t - memory) + b * np.cos(t - memory), abs=1e-13)


def test_whole_orders_are_exact_and_ignore_memory_and_rule():
    assert fractional_symbol([0, 2, -2], 2, 5, GegenbauerRule(3)).tolist() == [0, -4, -4]
    assert fractional_symbol([[3]], 1).tolist() == [[3j]]


@pytest.mark.parametrize("order", [0.3, 1.3])
def test_rule_converges_algebraically_at_the_predicted_rate(order):
    exact, counts = oracles.symbol(1, order, 2), [32, 64, 128]
    errors = [abs(fractional_symbol(1, order, 2, GegenbauerRule(n, 0.5)) - exact) for n in counts]
    slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
    assert slope == pytest.approx(-(2 + 2 / 0.7), abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((1, 0), ValueError, "order is 0"),
        ((1, math.nan), ValueError, "order is nan"),
        ((1, "half"), TypeError, "order must be a real number"),
        ((1, True), TypeError, "order must be a real number"),
        ((1, 0.5, -1), ValueError, "memory is -1"),
        ((math.nan, 0.5), ValueError, "omega holds NaN"),
        ((1j, 0.5), TypeError, "omega must hold real"),
        ((1, 0.5, math.inf, GegenbauerRule(4)), ValueError, "infinite memory"),
        ((1, 0.5, 3, 40), TypeError, "GegenbauerRule"),
        ((1e3, 500), ValueError, "overflows"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        fractional_symbol(*arguments)
