import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from pyomo_fractional.numerics._sparse import Sparse
from pyomo_fractional.numerics.radau._growth import FrozenModes
from pyomo_fractional.numerics.radau._stepping import Derivatives

SEEDS = st.integers(0, 10**6)


def sparse(matrix):
    return Sparse(*np.nonzero(matrix), matrix[np.nonzero(matrix)], matrix.shape)


@given(SEEDS, st.integers(0, 12), st.integers(0, 12))
def test_a_matching_is_as_large_as_the_best_assignment(seed, height, width):
    pattern = 1.0 * (np.random.default_rng(seed).random((height, width)) < 0.2)
    owner = sparse(pattern).matching()
    rows, columns = owner[owner >= 0], np.flatnonzero(owner >= 0)
    assert pattern[rows, columns].all() and len(set(rows)) == rows.size
    assert rows.size == pattern[linear_sum_assignment(-pattern)].sum()


@given(SEEDS)
def test_the_diagonal_blocks_keep_the_determinant_and_drop_the_rest(seed):
    chance = np.random.default_rng(seed)
    matrix = chance.normal(size=(12, 12)) * np.kron(np.tri(4), np.ones((3, 3)))
    matrix = matrix[chance.permutation(12)][:, chance.permutation(12)]
    blocks = sparse(matrix).diagonal_blocks()
    assert blocks.entries.size == 4 * 9
    assert np.linalg.det(blocks.dense()) == pytest.approx(np.linalg.det(matrix), rel=1e-6)


@given(SEEDS, st.sampled_from([(5, 5), (160, 160), (9, 5)]))
def test_a_solution_in_any_units(seed, shape):
    chance = np.random.default_rng(seed)
    rows, sizes = (10 ** chance.uniform(-9, 9, count) for count in shape)
    matrix = rows[:, None] * (chance.normal(size=shape) + 30 * np.eye(*shape)) / sizes
    solution = chance.uniform(1, 2, shape[1]) * sizes
    assert sparse(matrix).solve(matrix @ solution, sizes) / solution == pytest.approx(1, rel=1e-6)


@given(SEEDS, st.sampled_from([0.3, 0.5, 0.8, 1.0]))
def test_the_modes_that_grow_are_those_in_matignons_sector(seed, order):
    """For D^a x = A x, they are the roots s of s^a = eigenvalue with a positive real part."""
    matrix = np.random.default_rng(seed).normal(size=(3, 3)) * 1000**order
    derivatives = Derivatives(np.arange(3), np.arange(3, 6), np.full(3, order), np.ones(3))
    found = FrozenModes(derivatives, np.ones(6), 1e-3).growing(
        *sparse(np.hstack([matrix, -np.eye(3)]))[:3], 0.0
    )
    powers = np.linalg.eigvals(matrix).astype(complex)
    roots = powers[np.abs(np.angle(powers)) < order * np.pi / 2] ** (1 / order)
    assert np.sort(np.abs(found)) == pytest.approx(np.sort(np.abs(roots[roots.real > 1])), rel=1e-6)


@pytest.mark.parametrize(("coupling", "expected"), [(0.0, [1, 1, 0]), (1e-30, [0, 0, 0])])
def test_what_only_homogeneous_rows_determine_is_at_rest(coupling, expected):
    dense = np.array([[2, 1, coupling], [1, 3, 0], [5, 7, 1]])
    matrix, right = sparse(dense), np.array([0, 0, 1.0])
    assert matrix.at_rest(right, np.array([True, True, False])).tolist() == expected
