"""The first-order conditions, with no need to know which limits are active.

For multipliers y, the reduced gradient is ``r = g + J' y``. Where r is positive the cost falls
with the variable, so the error is r times the room that the variable has to fall, up to one scale;
and likewise upward. The sum of squared errors is convex in y, and zero exactly at a stationary
point.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base import BlockData, ConstraintData
from pyomo.environ import Suffix

from ..model._linearisation import FEASIBLE, NEAR, Linearisation
from ..model._projection import Projection, Undecided
from ..numerics._arrays import Flags, Floats, finite
from ..pyomo_support._values import kept_duals

# The error that a solver's default tolerances leave is well below this.
STATIONARY = 1e-4
_MOST_WORK = 6_000_000  # Jacobian entries times factorisations


@dataclass(frozen=True, eq=False)
class Stationarity:
    """Multipliers of the scaled rows, and by column the reduced gradient and the error."""

    multipliers: Floats
    reduced: Floats
    errors: Floats

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors))

    def active(self, point: Linearisation) -> tuple[Flags, Flags]:
        """Return the columns that are held or have an active limit, and the weakly active ones.

        At a limit with no multiplier, a solver leaves the gap and the force about equally small.
        """
        below, above = point.gaps
        gap, force = np.minimum(below, above), np.abs(self.reduced) * np.sqrt(point.counts)
        active = force > np.maximum(100 * gap, max(1e-6, 10 * self.error))
        active = (active & (gap < NEAR)) | (np.maximum(below, above) < FEASIBLE)
        return active, (gap < NEAR) & ~active


def stationarity(point: Linearisation) -> Stationarity:
    """Return the least error, or one that is small enough. The solver's duals are a start."""
    start = _from_duals(point, _stored_duals(point.dynamic.block))
    if start.error <= STATIONARY / 10:
        return start
    try:
        multipliers = balance(point, point.gradient, *point.gaps)
    except Undecided:
        if start.error > STATIONARY:
            raise
        return start
    return min(
        start,
        _measure(point, multipliers, point.jacobian.combine_rows(multipliers)),
        key=lambda found: found.error,
    )


def _from_duals(point: Linearisation, duals: Mapping[ConstraintData, float]) -> Stationarity:
    """Return the conditions for a solver's duals. Solvers disagree on their sign, so try both."""
    given = np.array([duals.get(c) or 0.0 for c in point.program.constraints], dtype=float)
    given = finite(given) * point.row_units / point.scales.objective
    forces = point.jacobian.combine_rows(given)
    both = [_measure(point, sign * given, sign * forces) for sign in (1, -1)]
    return min(both, key=lambda found: found.error)


def balance(point: Linearisation, gradient: Floats, below: Floats, above: Floats) -> Floats:
    """Return the multipliers with the least error, by Newton's method on its quadratic pieces."""
    jacobian = point.jacobian
    below, above = (np.where(gap < FEASIBLE, 0.0, gap) for gap in (below, above))
    multipliers, reduced = np.zeros(jacobian.shape[0]), gradient
    weights = np.minimum(below, above)
    for attempt in range(int(np.clip(_MOST_WORK // (jacobian.entries.size + 1), 3, 300))):
        step = Projection(point, weights).fit(-weights * reduced)
        change = jacobian.combine_rows(step)
        before = np.linalg.norm(weights * reduced)
        length = _best_length(reduced, change, below, above) if attempt else 1.0
        multipliers, reduced = multipliers + length * step, reduced + length * change
        used, weights = weights, np.where(reduced > 0, below, above)
        error = np.linalg.norm(weights * reduced)
        same_piece = np.linalg.norm((weights - used) * reduced) <= 1e-9 * error and length == 1
        if error < 1e-8 or same_piece or (attempt and error > before * (1 - 1e-12)):
            return multipliers
        if error < STATIONARY / 100 and attempt:
            return multipliers
    raise Undecided("the search for multipliers did not settle")


def _best_length(reduced: Floats, change: Floats, below: Floats, above: Floats) -> float:
    """Return the fraction of a step that leaves the least error, by bisection on its slope."""

    def falling(length: float) -> bool:
        moved = reduced + length * change
        return bool((np.where(moved > 0, below, above) ** 2 * moved) @ change < 0)

    if falling(1 - 1e-6):
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) else (low, middle)
    return high


def _measure(point: Linearisation, multipliers: Floats, forces: Floats) -> Stationarity:
    reduced = point.gradient + forces
    room = np.where(reduced > 0, *point.gaps)
    # However large a limit's multiplier, the variable is no further from it than its gap.
    force = np.where(room < 1, np.minimum(np.abs(reduced), point.counts**-0.5), np.abs(reduced))
    return Stationarity(multipliers, reduced, force * room)


def _stored_duals(model: BlockData) -> Mapping[ConstraintData, float]:
    """Return the duals of the last solve; they may be missing or stale."""
    suffix = model.component("dual")
    if isinstance(suffix, Suffix) and suffix:
        return suffix
    return kept_duals(model).get("duals") or ComponentMap()
