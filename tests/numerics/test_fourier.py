from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_fractional.numerics.fourier._series import resample
from pyomo_fractional.spectral import FourierSeries, fourier_nodes

import oracles

TIMES = np.random.default_rng(1).uniform(-10, 10, 20)


def test_nodes():
    assert fourier_nodes(Fraction(3, 2), 3.0).tolist() == [0, 0.5, 1]


@given(
    st.lists(st.floats(-100, 100), min_size=2, max_size=40), st.floats(0.1, 50), st.integers(1, 50)
)
def test_passes_through_its_values_and_resamples(values, period, points):
    series = FourierSeries(values, period, start=2)
    assert series(2 + fourier_nodes(period, len(values))) == pytest.approx(values, abs=1e-9)
    assert series.mean == pytest.approx(np.mean(values), abs=1e-12)
    expected = series(2 + period * np.arange(points) / points)
    assert resample(series, points) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("nodes", [5, 8])
@pytest.mark.parametrize(("order", "memory"), [(1, np.inf), (0.4, np.inf), (0.7, 2.5), (2.2, 30)])
def test_derivative_is_exact_off_the_nodes(nodes, order, memory):
    series = FourierSeries(oracles.wave(fourier_nodes(3, nodes), 3), 3)
    assert series(TIMES) == pytest.approx(oracles.wave(TIMES, 3), abs=1e-13)
    expected = oracles.wave(TIMES, 3, order, memory)
    assert series.derivative(order, memory)(TIMES) == pytest.approx(expected, abs=1e-12)
    assert series.amplitudes[:3] == pytest.approx([1, 1, 0.3])


def test_derivative_of_the_sawtooth_keeps_its_sine_part():
    slope = FourierSeries([1, -1, 1, -1], 2 * np.pi).derivative(1)
    assert slope(TIMES) == pytest.approx(-2 * np.sin(2 * TIMES), abs=1e-13)


def test_a_scalar_time_gives_a_float_and_an_array_keeps_its_shape():
    series = FourierSeries([1, 2, 3], 1)
    assert type(series(0.3)) is float
    assert series(np.zeros((2, 3))).shape == (2, 3)


@pytest.mark.parametrize(
    ("values", "period", "words"),
    [
        ([1], 1, "at least 2"),
        ([[1, 2]], 1, "shape"),
        ([1, None], 1, "NaN"),
        ([1, 2], 0, "period is 0"),
    ],
)
def test_bad_input(values, period, words):
    with pytest.raises(ValueError, match=words):
        FourierSeries(values, period)
