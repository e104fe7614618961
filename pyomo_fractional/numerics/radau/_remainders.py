"""How far an interpolant is from its trajectory, judged by the nodal values alone.

`RadauMesh.truncation` leans to the safe side, which suits the choice of a finer mesh. These are
the likely errors, which suit a verdict. On an element of n points, the remainder is about a
multiple of the polynomial of degree n that is zero at those points.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Floats, Indices
from ._element import Element
from ._layout import Layout
from ._truncation import error_samples, extrapolated

FEWEST_POINTS = 3  # that show how fast an element's modes fall, without the value before them
_ENOUGH_MODES = 4  # With fewer, an extremum inside an element looks like modes that do not fall.


def omitted_modes(mesh: Layout, table: Floats) -> Floats:
    """Return the first mode that each element leaves out, for rows that may jump at the edges.

    Where a row does not jump, the value before an element gives that mode. One that comes out above
    the element's own last mode may be a jump, so the element's own modes are carried on too.
    """
    table = np.column_stack([table[:, -1 if mesh.periodic else 1], table[:, 1:]])
    degrees = np.broadcast_to(mesh.points, (len(table), mesh.points.size))
    joined, own, ones = mesh.modes(table, True), mesh.modes(table, False), np.ones(degrees.shape)
    measured, last = _sizes_at(joined, degrees), _sizes_at(own, degrees - 1)
    may_jump = measured > last
    if not mesh.periodic and mesh.points[0] >= FEWEST_POINTS:  # No value comes before the first.
        measured[:, 0], may_jump[:, 0] = last[:, 0], True
    # That one mode may vanish by chance.
    following = extrapolated(joined, degrees, ones).errors
    measured = np.where(degrees >= _ENOUGH_MODES, np.maximum(measured, following), measured)
    carried_on = extrapolated(own, degrees - 1, ones).errors
    return np.where(may_jump & (degrees > 1), np.minimum(carried_on, measured), measured)


def mean_remainders(mesh: Layout, modes: Floats) -> Floats:
    """Return the mean error on each element, from the omitted `modes`."""
    return modes * np.array([_mean_per_mode(rule) for rule in mesh.elements])


def integrated_remainders(mesh: Layout, modes: Floats, order: float) -> Floats:
    """Return the largest error that the omitted `modes` of a derivative leave in its state.

    The remainder is at most twice its mode, and changes sign at each of the element's points.
    """
    return 2 * modes * (mesh.widths / mesh.points) ** order


def shares_beyond_instants(mesh: Layout) -> Floats:
    """Return how much of a state's truncation error on each element `rtol` bounds.

    That is none of it within the instant after a singular point, and all of it later on.
    """
    shares = np.ones(mesh.widths.size)
    for place, (rule, age) in enumerate(zip(mesh.elements, mesh.ages, strict=True)):
        if age.since < age.instant:
            times, basis = error_samples(rule)
            remainder, later = np.abs(basis @ rule.joined[:, 0]), mesh.widths[place] * times
            weighted = (remainder * age.weights(later)).max()
            shares[place] = (remainder * age.counts(later)).max() / weighted
    return shares


@functools.cache
def _mean_per_mode(rule: Element) -> float:
    """Return the mean size of the polynomial that is 0 at the points and whose last mode is 1."""
    local, weights = rule.quadrature
    coefficients = rule.joined[:, 0]
    mean = weights @ np.abs(legendre.legval(local, coefficients))
    return float(mean / abs(rule.to_modes[-1] @ coefficients))


def _sizes_at(modes: Floats, degrees: Indices) -> Floats:
    return np.abs(np.take_along_axis(modes, degrees[..., None], -1)[..., 0])
