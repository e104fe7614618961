"""Jumps and corners are found from samples, and nothing else is."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_fractional.numerics._singularities import singular_points

TIMES = (np.arange(1024) + 0.38) / 1024


def found(function):
    return singular_points(function, TIMES, np.array(list(map(function, TIMES))), 1e-13)


@given(st.floats(0.01, 0.99), st.floats(-3, 0), st.sampled_from([0, 1]))
def test_a_jump_or_a_corner_on_a_wave(time, size, power):
    points = found(
        lambda t: math.sin(7 * t) + 10 ** (size * (1 - power)) * (t > time) * (t - time) ** power
    )
    assert points == pytest.approx([time], abs=1e-11)


def test_both_ends_of_a_pulse_between_two_samples():
    assert found(lambda t: 1.0 * (0.3 < t < 0.3011)) == [0.3, 0.3011]


@pytest.mark.parametrize(
    "function", [math.exp, lambda t: math.sin(900 * t), lambda t: math.tanh(3e3 * (t - 0.5))]
)
def test_a_smooth_function_has_none_however_steep(function):
    assert found(function) == []
