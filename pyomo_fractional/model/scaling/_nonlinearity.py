"""How far a variable must move before the model stops being linear in it.

That is the least step d with ``|J(x + d) - J(x)| >= |J(x)| / 2``, or the same for the Hessian,
summed over some pair of groups. It is found by bisection in ``log d``.
"""

import math

import numpy as np

from ...numerics._arrays import Floats, sums_at
from ._grouping import Grouping

_CANCELLED = 1e-7
_SHORTEST, _LONGEST = 1e-30, 1e30


class Nonlinearity:
    """Says whether moving a group from `base` changes a coefficient or a curvature by half."""

    def __init__(self, grouping: Grouping, base: Floats) -> None:
        self._grouping, self._program, self._base = grouping, grouping.program, base
        self._jacobian, self._hessian = self._program.jacobian(base), self._program.hessian(base)
        self._before = self._sums(self._jacobian, self._hessian)
        # A coefficient that vanishes here, or nearly cancels, changes by half at once.
        perturbed = self._changes(base * (1 + _CANCELLED)) if base.any() else 0.0
        self._usable = np.isfinite(self._before) & (perturbed < self._before / 2)

    def __call__(self, group: int, step: float) -> bool:
        changes = self._changes(self._base + step * (self._grouping.group == group))
        return bool((self._usable & ~(changes < self._before / 2)).any())

    def length(self, group: int, most: float) -> float:
        """Return the least step that bends, if it is below `most`; otherwise infinity."""
        top = min(most, _LONGEST)
        # Upward, since a sine that has bent may bend back.
        step = _SHORTEST if math.isinf(most) else most * 1e-18
        if self(group, step):
            return math.inf
        while not self(group, min(100 * step, top)):
            step *= 100
            if step >= top:
                return math.inf
        for halvings in range(9):
            factor = 10**0.5**halvings
            step *= 1 if self(group, step * factor) else factor
        return min(math.sqrt(2) * step, most)

    def balance(self, steps: Floats) -> float:
        """Return the multiple of the groups' `steps` that bends a row or the cost as it tilts it.

        It gives a size where one variable has a linear cost and another a quadratic one. It is 1
        if there is none.
        """
        g, program = self._grouping, self._program
        move, gradient = g.to_columns(steps), program.gradient(self._base)
        pairs = slice(g.written_pairs)

        def effects(jacobian: Floats, slopes: Floats) -> Floats:
            terms = g.couplings(jacobian) * steps[g.pair_group[pairs]]
            return np.r_[
                sums_at(g.pair_row_group[pairs], terms, g.row_groups), np.abs(slopes) @ move
            ]

        tilts = effects(self._jacobian, gradient)

        def bent(factor: float) -> bool:
            x = self._base + factor * move
            bends = effects(program.jacobian(x) - self._jacobian, program.gradient(x) - gradient)
            return bool(((tilts > 0) & ~(bends < tilts)).any())

        low, high = _SHORTEST, _LONGEST
        if bent(low) or not bent(high):
            return 1.0
        while high > 2 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if bent(middle) else (middle, high)
        return high

    def _changes(self, x: Floats) -> Floats:
        program = self._program
        return self._sums(program.jacobian(x) - self._jacobian, program.hessian(x) - self._hessian)

    def _sums(self, jacobian: Floats, hessian: Floats) -> Floats:
        rows = sums_at(self._program.hessian_at[0], np.abs(hessian), len(self._base))
        return np.concatenate([self._grouping.couplings(jacobian), self._grouping.group_sums(rows)])
