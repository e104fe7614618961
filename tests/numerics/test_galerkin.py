"""The Galerkin matrix on a Radau mesh, and its compression."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_fractional.numerics._grid import Shape
from pyomo_fractional.numerics.radau._element import element
from pyomo_fractional.numerics.radau._galerkin import fractional_stages, ordinary_stages, run_stages
from pyomo_fractional.numerics.radau._grading import equal_edges, graded_edges
from pyomo_fractional.numerics.radau._mesh import RadauMesh

WIDTHS = st.lists(st.floats(-4, 0).map(lambda power: 10**power), min_size=1, max_size=8)


def derivative(mesh, order, values, elements=10**6):
    stages = list(fractional_stages(mesh, np.array([order]), elements * mesh.points[0]))
    return (run_stages(stages, values, np.ones(1))[1] / np.append(1, mesh.node_widths) ** order)[1:]


def test_an_entry_is_the_integral_that_defines_it():
    """Each pair of elements, from mpmath's quadrature of the derivative of a cut polynomial."""
    mesh, order = RadauMesh([0, 0.25, 1], 2), 0.3
    times, edges = mesh.times()[1:], mesh.edges

    def line(j):
        slope = 1 / (times[j] - times[j ^ 1])
        return lambda t: (t - times[j ^ 1]) * slope, slope

    def cut_derivative(j, t):
        (own, slope), total = line(j), 0
        for edge, sign in ((edges[j // 2], 1), (edges[j // 2 + 1], -1)):
            if t > edge:
                total += sign * own(edge) * (t - edge) ** -order / math.gamma(1 - order)
                total += sign * slope * (t - edge) ** (1 - order) / math.gamma(2 - order)
        return total

    for j in range(4):
        column = derivative(mesh, order, np.eye(5)[1 + j])
        for i in range(4):
            weighted = lambda t, i=i, j=j: line(i)[0](t) * cut_derivative(j, t)  # noqa: E731
            entry = mpmath.quad(weighted, edges[i // 2 : i // 2 + 2]) / mesh.weights[1 + i]
            assert column[i] == pytest.approx(float(entry), abs=1e-9)


@given(WIDTHS, st.integers(2, 20), st.floats(0.01, 0.99))
def test_a_polynomial_has_the_right_mean_on_each_element(widths, points, order):
    mesh, power = RadauMesh(np.cumsum([0, *widths]), points), points - 1
    found = derivative(mesh, order, 7 + mesh.fractions**power) * mesh.weights[1:]
    areas = np.diff(mesh.fractions[::points] ** (power + 1 - order))
    expected = areas * math.gamma(power + 1) / math.gamma(power + 2 - order)
    assert found.reshape(-1, points).sum(axis=1) == pytest.approx(expected, abs=1e-9)


def test_one_point_an_element_is_a_mean_of_steps():
    mesh, order = RadauMesh(np.linspace(0, 1, 9), 1), 0.4
    weights = np.diff(np.arange(9.0) ** (1 - order)) * 8**order / math.gamma(2 - order)
    values = np.random.default_rng(0).normal(size=9)
    l1_scheme = np.convolve(np.diff(values), weights)[:8]
    assert derivative(mesh, order, values) == pytest.approx(l1_scheme, abs=1e-10)


@pytest.mark.parametrize("points", [1, 3, 12])
def test_order_one_differentiates_each_element_with_its_start(points):
    mesh = RadauMesh([0, 0.1, 0.5, 1], points)
    values, slopes = mesh.fractions**points, points * mesh.fractions[1:] ** (points - 1)
    banded = run_stages(ordinary_stages(mesh), values, np.ones(1))[1] / mesh.by_node(mesh.widths)
    assert banded[1:] == pytest.approx(slopes, abs=1e-11)
    assert derivative(mesh, 1 - 1e-12, values) == pytest.approx(slopes, abs=1e-8)


@pytest.mark.slow
@given(st.integers(0, 99), st.floats(0.05, 0.95), st.sampled_from([1e-5, 1e-10]), st.booleans())
def test_compression_meets_its_tolerance_on_uneven_elements(seed, order, tol, periodic):
    chance = np.random.default_rng(seed)
    edges = graded_edges(np.cumsum([0, *chance.uniform(0.1, 1, 120)]), [0], [], 6)
    mesh = RadauMesh(edges, 3, tol, periodic)
    values = chance.uniform(-1, 1, mesh.size)
    for own in (values, np.cos(2 * np.pi * mesh.fractions)):
        own[0] = own[-1]
        dense = derivative(mesh, order, own)
        errors = derivative(mesh, order, own, 10) - dense
        assert mesh.weights[1:] @ errors**2 < tol**2 * (mesh.weights[1:] @ dense**2)


@given(WIDTHS, st.floats(0.02, 0.98), st.sampled_from([3, 10**6]))
def test_a_period_has_the_symbol_of_infinite_memory(widths, order, elements):
    edges = equal_edges(np.cumsum([0, *widths]).tolist(), 5)
    mesh = RadauMesh(edges, 14, 1e-12, True)
    wave = np.exp(2j * np.pi * mesh.fractions)
    errors = (
        derivative(mesh, order, 9 + wave.real, elements) - ((2j * np.pi) ** order * wave)[1:].real
    )
    assert mesh.weights[1:] @ np.abs(errors) < 1e-9


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("order", [0.3, 0.999])
def test_compression_holds_on_the_smallest_elements_beside_a_break(order, periodic):
    mesh = RadauMesh(graded_edges(np.linspace(0, 1, 9), [0.5], [0.5], 10), 6, 1e-10, periodic)
    values = np.sin(2 * np.pi * mesh.fractions)
    found, dense = (derivative(mesh, order, values, elements) for elements in (4, 10**6))
    assert found == pytest.approx(dense, abs=1e-6)


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_a_periodic_derivative_has_no_mean_however_it_is_compressed(tol):
    mesh = RadauMesh(range(301), 2, tol, True)
    values = np.random.default_rng(0).uniform(size=mesh.size)
    values[0] = values[-1]
    found = derivative(mesh, 0.7, values, 20)
    assert abs(mesh.weights[1:] @ found) < 1e-9 * np.abs(found).mean()


def test_the_history_grows_only_with_the_logarithm_of_the_horizon():
    ranks = [
        max(len(s.carry) for s in fractional_stages(RadauMesh(range(n), 3), np.array([0.5]), 40))
        for n in (200, 2000)
    ]
    assert ranks[0] < ranks[1] < 30


@pytest.mark.parametrize("points", [1, 2, 5, 20])
def test_the_rule_is_radaus(points):
    rule, powers = element(points), np.arange(2 * points - 1)
    assert rule.points[-1] == 1
    assert rule.weights @ rule.points[:, None] ** powers == pytest.approx(1 / (powers + 1))


@given(WIDTHS, st.integers(1, 12), st.booleans())
def test_interpolation_is_exact_for_its_degree(widths, points, continuous):
    mesh, degree = RadauMesh(np.cumsum([0, *widths]), points), points - 1 + continuous
    series = mesh.series(mesh.fractions**degree, 2.0, 3.0, Shape(0.0, continuous))
    times = np.linspace(0, 1, 17)
    assert series(3 + 2 * times) == pytest.approx(times**degree, abs=1e-9)
    assert series.mean == pytest.approx(1 / (degree + 1))
    assert mesh.sampled(mesh.fractions**degree, continuous) == pytest.approx(mesh.samples**degree)
    with pytest.raises(ValueError, match=r"5\.1 lies outside the horizon.*from 3 to 5"):
        series([4, 5.1])


@given(WIDTHS, st.integers(1, 30), st.integers(1, 12), st.sampled_from([0, 2000]))
def test_no_element_is_much_wider_than_its_distance_from_a_singular_point(
    widths, elements, layers, start
):
    given_edges = start + np.cumsum([0, *widths])
    coarse = equal_edges(given_edges.tolist(), elements)
    edges = graded_edges(coarse, [start], [coarse[-1]], layers)
    assert set(given_edges) <= set(edges)
    assert np.diff(edges).max() <= sum(widths) / elements * (1 + 1e-6)
    assert (np.diff(RadauMesh(edges, 20).times()) > 0).all()
    for distances in (edges[1:] - start, edges[-1] - edges[-2::-1]):
        assert (distances[1:] / distances[:-1] < 4.001).all()
