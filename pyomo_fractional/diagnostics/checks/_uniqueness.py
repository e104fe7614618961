"""Is the solution of a system of equations the only one nearby?

It is if the Jacobian has full column rank, by the implicit function theorem. Newton's step then
says how far away it is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...model._linearisation import FEASIBLE, NEAR, Linearisation
from ...model._projection import Projection, Undecided, along_constraints, newton_step, square_step
from ...numerics._arrays import Flags, Floats, reduced
from ...pyomo_support._messages import listing
from .._finding import Finding, finding
from .._stationarity import STATIONARY, balance
from .._verification import Verification


@dataclass(frozen=True, eq=False)
class Isolation:
    """A scaled `direction` that leads to other solutions, or else the `step` to the nearest one."""

    direction: Floats | None = None
    step: Floats | None = None


def check_uniqueness(verification: Verification) -> Iterator[Finding]:
    point, program = verification.point, verification.point.program
    if point.scales.objective or verification.dynamic.not_algebra:
        return
    found = verification.attempt("uniqueness", _isolation, point, verification.shift) or Isolation()
    distance = 0.0 if found.step is None else float(np.linalg.norm(found.step))
    if found.step is not None and distance > max(NEAR, 1e3 * verification.leeway):
        text = (
            f"the equations nearly hold, but so weakly that their solution is still {distance:.1e} "
            "of the scale away. Solve the model, or tighten the solver's tolerance."
        )
        names = verification.moved_by(found.step)
        yield finding("infeasible", "conditioning", names, text, error=distance)
    if found.direction is not None:
        freedom = int(program.shape[1] - program.integer.sum() - program.equality.sum())
        reason = f"{freedom} more unknowns than equations" if freedom > 0 else "dependent equations"
        names = verification.moved_by(found.direction)
        yield Finding(
            "underdetermined",
            f"There is no objective that varies, and there are {reason}, so this is one solution "
            f"among many. Fix the inputs or a level (free now: {listing(names)}), or add an "
            "objective.",
            {"cause": "freedom", "components": names, "degrees_of_freedom": freedom},
        )


def _isolation(point: Linearisation, phase: Callable[[Linearisation], Floats | None]) -> Isolation:
    """Return what the Jacobian says of the solutions nearby.

    ``phase(point)`` returns the direction of a shift in time that nothing resists, to be left out.
    """
    # If the equalities alone have one solution, it does not matter which bounds it touches.
    if (step := square_step(point, _weights(point, np.maximum(*point.gaps) > 0))) is not None:
        return Isolation(step=step * point.error_weights)
    tangent, direction = _tangent(point, phase)
    if direction is not None:
        # Scales that fall steeply along a chain of variables can make a sound Jacobian look
        # singular. One that is singular is so in any scales.
        pooled = Linearisation(point.grouping, pooled=True)
        if pooled.scales.distance(point.scales) > 1e3 and _tangent(pooled, phase)[1] is None:
            return Isolation()
        wide = np.count_nonzero(tangent.weights) > point.program.shape[0]
        if wide or _continues(point, tangent, direction):
            return Isolation(direction)
        raise Undecided("its Jacobian is singular here, as at a fold or a multiple root")

    # A solver may have left all the freedom at the bounds. Then a push inward meets no resistance.
    below, above = (1.0 * (gap > FEASIBLE) for gap in point.gaps)
    if (push := below - above).any():
        rest = push + point.jacobian.combine_rows(balance(point, push, below, above))
        direction = -rest * np.where(rest > 0, below, above)
        if np.linalg.norm(direction) > STATIONARY:
            return Isolation(direction)
    return Isolation(step=newton_step(point, tangent) * point.error_weights)


def _tangent(
    point: Linearisation, phase: Callable[[Linearisation], Floats | None]
) -> tuple[Projection, Floats | None]:
    """Return the projection for the columns that are off their limits, and a null vector."""
    weights = _weights(point, np.minimum(*point.gaps) > FEASIBLE)
    tangent = Projection(point, weights)
    direction = _null_vector(tangent, point.error_weights)
    if direction is not None and (shift := phase(point)) is not None:
        tangent = Projection(point, weights, shift)
        direction = _null_vector(tangent, point.error_weights)
    return tangent, direction


def _weights(point: Linearisation, inside: Flags) -> Floats:
    jacobian = point.jacobian
    # A variable that is small beside the rest of its equations is still determined by them.
    entries = reduced(np.maximum, jacobian.columns, np.abs(jacobian.entries), inside.size)
    return inside / np.where(entries > 0, np.minimum(entries, 1.0), 1.0)


def _null_vector(tangent: Projection, error_weights: Floats) -> Floats | None:
    weights = tangent.weights
    vector: Floats = np.random.default_rng(0).normal(size=weights.size) * (weights > 0)
    for _ in range(2):
        vector = tangent.project(vector)
        length = np.linalg.norm(vector)
        if length == 0:
            return None
        vector /= length
    # On a tiny element, what a state's derivative alone determines is determined very weakly.
    return (
        weights * vector if length > 0.5 and np.linalg.norm(error_weights * vector) > 0.02 else None
    )


def _continues(point: Linearisation, tangent: Projection, direction: Floats) -> bool:
    """Whether a step along the direction can be brought back to the equations."""
    sizes = direction * np.sqrt(point.counts) / np.where(tangent.weights > 0, tangent.weights, 1)
    move = 0.05 * direction / np.abs(sizes).max()
    return bool(point.program.linear.all()) or along_constraints(point, tangent, move) is not None
