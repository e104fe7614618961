"""The order in which Newton's method tries an element's guesses, within its bounds and beyond."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...numerics._arrays import Floats, Indices, largest_by_label
from ...numerics._equalities import UNBOUNDED, Outcome, Residuals, solve_equalities

# A coarse element may overshoot a bound by about this share of the variable's size.
_OVERSHOOT = 0.1


class BoundedRows(NamedTuple):
    """The rows of one step. The arrays have an entry for each unknown.

    `sizes` are the unknowns' largest values so far, and `owners` number their trajectories.
    """

    evaluate: Callable[[Floats], Residuals]
    sizes: Floats
    bounds: tuple[Floats, Floats]
    owners: Indices

    def inside(self, guess: Floats) -> Outcome:
        bounds = self.bounds if self._has_bounds else UNBOUNDED
        return solve_equalities(self.evaluate, guess, self.sizes, bounds, owners=self.owners)

    def anywhere(self, guess: Floats) -> Outcome:
        return solve_equalities(self.evaluate, guess, self.sizes, owners=self.owners)

    def solution(self, guesses: Sequence[Floats], past_bounds: bool) -> Floats | None:
        """Return a solution within the bounds, since they may choose a root, or else one near them.

        Once a simulation is `past_bounds`, any solution will do.
        """
        for guess in guesses:
            outcome = self.inside(guess)
            if outcome.solved:
                return outcome.unknowns
        for guess in guesses if self._has_bounds else ():
            outcome = self.anywhere(guess)
            if outcome.solved and (past_bounds or self._is_nearly_inside(outcome.unknowns)):
                return outcome.unknowns
        return None

    @property
    def _has_bounds(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    def _is_nearly_inside(self, unknowns: Floats) -> bool:
        sizes = largest_by_label(self.owners, np.maximum(self.sizes, np.abs(unknowns)))
        overshoot = np.abs(unknowns - np.clip(unknowns, *self.bounds))
        return bool((overshoot <= _OVERSHOOT * sizes).all())
