"""Counting zeros, and the symbol at complex rates."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_fractional.numerics.floquet._zeros import Box, OnTheEdge, count_zeros
from pyomo_fractional.numerics.fourier._symbol import transfer


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_the_count_over_many_powers_of_ten(seed, multiplicity):
    random = np.random.default_rng(seed)
    zeros = 10 ** random.uniform(-6, 6, 12) * np.exp(1j * random.uniform(0, 7, 12))
    zeros[:3] = random.choice([-1e-5, 1e-5], 3) + 1j * random.uniform(0, 3, 3)  # beside the edge
    box = Box(1e-9, 1e12, -0.07, 1e3)
    found = count_zeros(lambda s: multiplicity * np.log(s[:, None] - zeros).sum(axis=1), box)
    assert found == multiplicity * sum(map(box.holds, zeros))


def test_a_zero_on_the_edge_is_not_guessed():
    with pytest.raises(OnTheEdge):
        count_zeros(lambda s: np.log(s - 0.37j), Box(1e-12, 1, -1, 1))


@given(st.floats(0.01, 2.99), st.floats(-20, 60), st.floats(-3, 3), st.booleans())
def test_the_symbol_at_complex_rates(order, real, power, below):
    order += 0.01 * (order % 1 == 0)
    z, gap = complex(real, (-1) ** below * 10**power), np.ceil(order) - order
    with mpmath.workdps(40):
        kernel = mpmath.hyp1f1(gap, gap + 1, -z) / mpmath.gamma(gap + 1)
    expected = (z / 3) ** np.ceil(order) * 3**gap * complex(kernel)
    assert transfer(np.array([z / 3]), order, 3.0)[0] == pytest.approx(expected, rel=1e-11)
