"""Where a stretch of a trajectory that is over jumps or is singular.

The values decide, and not the elements. A mesh also has edges and stretches where a break was only
expected, as at the start of each horizon. If those counted, a delay would bring each of them back
for ever.
"""

import functools
import itertools
import math

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import Floats
from ._element import local_coordinate
from ._grading import narrowest
from ._past import Past
from ._pieces import Piece

# A polynomial of this degree is fitted across an edge, to this share of the narrower element. With
# a singular point at that element's other end, it still holds a smooth function to 1e-8.
_DEGREE, _REACH = 10, 1 / 3
_SAMPLES = 4 * _DEGREE  # an even number, so that none is on the edge
_ABOVE_NOISE = 3.0  # times the elements' last modes, which estimate their error to about that
_NEGLIGIBLE = 1e-7  # of the trajectory's size: a tenth of the default tolerance


def past_breaks(past: Past) -> dict[float, float]:
    """Return the times of its breaks, each with the power of the time that starts there."""
    breaks = {past.start: 0.0}
    size = max(np.abs(values).max() for values in past.values)
    bridge = narrowest(max(abs(past.start), abs(past.end)))
    elements = [
        pair for pair in zip(past.pieces, past.values, strict=True) if pair[0].width > bridge
    ]
    for before, after in itertools.pairwise(elements):
        noise = max(_ABOVE_NOISE * max(_error(*before), _error(*after)), _NEGLIGIBLE * size)
        reach = _REACH * min(before[0].width, after[0].width)
        misfit = _misfit(before, after, reach)
        if misfit > noise:
            # The misfit of t^p goes as the p-th power of the reach. Noise can only lower p.
            nearer = max(_misfit(before, after, reach / 2), np.finfo(float).tiny)
            breaks[after[0].start] = max(math.log2(misfit / nearer), 0.0)
    return breaks


def _error(piece: Piece, values: Floats) -> float:
    """Return an element's last Legendre modes. Up to a straight line, they are no error."""
    modes = piece.rule.to_legendre @ values
    # Symmetry can empty every other mode.
    first = piece.points - 2 if piece.points > 4 else max(piece.points - 1, 2)
    return float(np.abs(modes[first:]).max(initial=0.0))


def _misfit(before: tuple[Piece, Floats], after: tuple[Piece, Floats], reach: float) -> float:
    """Return the most by which one polynomial misses the values within `reach` of their edge."""
    offsets, to_residuals = _fit()
    left, right = -reach * offsets[offsets < 0], reach * offsets[offsets > 0]
    samples = np.r_[
        _values(*before, before[0].width - left, left),
        _values(*after, right, after[0].width - right),
    ]
    return float(np.abs(to_residuals @ samples).max())


def _values(piece: Piece, values: Floats, since: Floats, until: Floats) -> Floats:
    return piece.rule.lagrange(local_coordinate(since, until, piece.rule.stretch)) @ values


@functools.cache
def _fit() -> tuple[Floats, Floats]:
    """Return rising points in (-1, 1), and the map from values there to a fit's residuals."""
    offsets = chebyshev.chebpts1(_SAMPLES)
    basis = chebyshev.chebvander(offsets, _DEGREE)
    return offsets, np.eye(_SAMPLES) - basis @ np.linalg.pinv(basis)
