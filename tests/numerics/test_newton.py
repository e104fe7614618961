import math

import numpy as np
import pytest

from pyomo_fractional.numerics._newton import newton


def iteration(function, slope, seen=None):
    def linearised(x):
        (seen if seen is not None else []).append(x[0])
        return abs(function(x[0])), lambda: np.array([function(x[0]) / slope(x[0])])

    return linearised


def test_it_converges_quadratically():
    seen = []
    x, converged = newton(iteration(lambda x: x * x - 2, lambda x: 2 * x, seen), np.ones(1), 1e-15)
    errors = np.abs(np.array(seen[1:5]) - math.sqrt(2))
    assert converged and x[0] == pytest.approx(math.sqrt(2), rel=1e-15)
    assert errors[1:] / errors[:-1] ** 2 == pytest.approx(2**-1.5, rel=0.06)


def test_a_step_is_cut_to_stay_in_the_domain():
    logarithm = iteration(math.log, lambda x: 1 / x)
    x, converged = newton(logarithm, np.array([50.0]), 1e-14, is_defined=lambda x: x[0] > 0)
    assert converged and x[0] == pytest.approx(1)


def test_a_root_beyond_a_bound_is_a_failure():
    x, converged = newton(iteration(lambda x: x - 3, lambda x: 1), np.zeros(1), 1e-9, bounds=(0, 2))
    assert (x[0], converged) == (2, False)


@pytest.mark.parametrize(("rounding", "expected"), [(1e-9, True), (1e-13, False)])
def test_an_error_that_stalls_counts_only_if_it_is_rounding(rounding, expected):
    stalling = iteration(lambda x: math.copysign(abs(x) + 1e-11, x), lambda x: 1)
    assert newton(stalling, np.ones(1), 1e-15, rounding=rounding)[1] is expected
