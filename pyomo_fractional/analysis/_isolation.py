"""Is the solution of a system of equations the only one nearby?"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..spectral._checks import Floats
from ._grouping import reduced
from ._linearisation import FEASIBLE, Linearisation
from ._projection import Projection, Undecided
from ._stationarity import STATIONARY, balance


def freedom(point: Linearisation, phase: Callable[[], Floats | None]) -> Floats | None:
    """Return a direction that leads to other solutions, if there is one.

    ``phase()`` returns the direction of a shift in time that nothing resists, to be left out.
    """
    below, above = (1.0 * (gap > FEASIBLE) for gap in point.gaps)
    # A variable that is small beside the rest of its equations is still determined by them.
    jacobian = point.jacobian
    largest_entries = reduced(np.maximum, jacobian.indices, np.abs(jacobian.data), below.size)
    weights = below * above / np.where(largest_entries > 0, np.minimum(largest_entries, 1.0), 1.0)
    tangent = Projection(point, weights)
    direction = _null_vector(tangent, weights)
    if direction is not None and (shift := phase()) is not None:
        tangent = Projection(point, weights, shift)
        direction = _null_vector(tangent, weights)
    if direction is not None:
        if np.count_nonzero(weights) > jacobian.shape[0] or _continues(
            point, tangent, weights, direction
        ):
            return direction
        raise Undecided("its Jacobian is singular here, as at a fold or a multiple root")

    # A solver may have left all the freedom at the bounds. Then a push inward meets no resistance.
    push = below - above
    if not push.any():
        return None
    rest = push + balance(point, push, below, above) @ jacobian
    direction = -rest * np.where(rest > 0, below, above)
    return direction if np.linalg.norm(direction) > STATIONARY else None


def _null_vector(tangent: Projection, weights: Floats) -> Floats | None:
    vector: Floats = np.random.default_rng(0).normal(size=weights.size) * (weights > 0)
    for _ in range(2):
        vector = tangent.project(vector)
        length = np.linalg.norm(vector)
        if length == 0:
            return None
        vector /= length
    return weights * vector if length > 0.5 else None


def _continues(
    point: Linearisation, tangent: Projection, weights: Floats, direction: Floats
) -> bool:
    """Whether a step along the direction can be brought back to the equations."""
    problem, width = point.problem, point.x.size
    if problem.linear.all():
        return True
    move = (
        0.05
        * direction
        / np.abs(direction * np.sqrt(point.counts) / np.where(weights > 0, weights, 1)).max()
    )
    start = problem.bodies(point.x)
    for _ in range(30):
        residuals = (problem.bodies(point.x + point.units * move[:width]) - start) / point.row_units
        residuals[point.slack_rows] -= move[width:]
        if not np.linalg.norm(residuals) > tangent.small:
            return bool(np.isfinite(residuals).all())
        correction = weights * tangent.step(residuals)
        if np.linalg.norm(correction) > np.linalg.norm(move):
            break
        move -= correction - direction * (correction @ direction) / (direction @ direction)
    return False
