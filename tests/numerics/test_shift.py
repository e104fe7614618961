"""The projection of a shifted piecewise polynomial."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_fractional.numerics.radau._pieces import Piece
from pyomo_fractional.numerics.radau._shift import shifted


def lagrange(piece, node, time):
    share = (time - piece.start) / piece.width
    root = (share if piece.stretch > 0 else 1 - share) ** (mpmath.mpf(1) / abs(piece.stretch))
    local, roots = np.sign(piece.stretch) * (2 * root - 1), piece.rule.roots
    return mpmath.fprod((local - r) / (roots[node] - r) for r in np.delete(roots, node))


@pytest.mark.parametrize("stretches", [(1, 1), (4, 1), (1, 5), (3, -2), (8, 8)])
@pytest.mark.parametrize("shift", [0.4, 1 - 1e-5, 1.3])
def test_a_block_is_the_integral_of_two_polynomials(stretches, shift):
    source, target = Piece(0.0, 1.0, 5, stretches[0]), Piece(1.0, 1.7, 6, stretches[1])
    low, high = mpmath.mpf(max(shift, 1.0)), mpmath.mpf(min(1 + shift, 1.7))
    block = shifted([source], target, shift).blocks[0]
    for row, column in [(0, 0), (2, 4), (5, 1)]:
        exact = mpmath.quad(
            lambda t, i=row, j=column: (
                lagrange(target, i, t) * lagrange(source, j, min(max(t - shift, 0), 1))
            ),
            [low, low + 1e-4, (low + high) / 2, high],
        )
        found = block[row, column] * target.rule.weights[row] * target.width
        assert found == pytest.approx(float(exact), abs=1e-11)


@given(
    st.lists(st.tuples(st.floats(0.01, 1), st.integers(4, 12)), min_size=1, max_size=6),
    st.floats(0, 4),
    st.sampled_from([0.0, -3.0, 1e3]),
)
def test_a_cubic_and_its_own_past_are_shifted_exactly(elements, shift, start):
    edges = start + np.cumsum([0, *(width for width, _ in elements)])
    pieces = [Piece(*edges[k : k + 2], points) for k, (_, points) in enumerate(elements)]

    def cubic(times):
        return (times - start - 1) ** 3 / 100

    def nodes(piece):
        return piece.start + piece.width * piece.rule.points

    for piece in pieces:
        blocks, times, early = shifted(pieces, piece, shift)
        found = sum(block @ cubic(nodes(pieces[k])) for k, block in blocks.items())
        assert found + early @ cubic(times) == pytest.approx(cubic(nodes(piece) - shift), abs=1e-6)


def test_edges_that_meet_but_for_rounding_give_the_identity():
    pieces = [Piece(k / 10, (k + 1) / 10, 6, 5) for k in range(9)]
    for place, piece in enumerate(pieces[3:]):
        blocks, times, _ = shifted(pieces, piece, 0.1 * 3)
        assert list(blocks) == [place] and (blocks[place] == np.eye(6)).all() and not times.size
