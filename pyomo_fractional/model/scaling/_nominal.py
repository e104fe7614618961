"""What a model shows of the sizes of its variables, apart from their values.

A value of 1e-15 may be a right answer in SI units, or a solver's noise about zero. The difference
is whether anything *drives* it: data, the objective, a nonlinearity, or a variable that is itself
driven. A group's *reach* is the least change in it that would outweigh what drives one of its
equations. Every comparison is between like quantities, so a change of units changes no decision.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...numerics._arrays import Flags, Floats, finite, largest_by_label, ratio, reduced, sums_at
from ...pyomo_support._values import rescaling
from ._grouping import Grouping
from ._nonlinearity import Bending

# A departure below this fraction of the reach is noise. An interior-point solver stays much
# further from a bound that nothing presses on: about the square root of its tolerance.
NOISE = 1e-6
_NOISE_AT_A_BOUND = 1e-3
# Where zero solves a part of the model in any units, there is no reach to compare with.
_UNITLESS_ZERO = 1e-12
_ROUNDING = 1e-14
_ALIKE = 1e3  # members of one Var whose reach is within this factor share it
_MOST_SEARCHES = 16  # for a nonlinearity; each evaluates the model some dozens of times


@dataclass(frozen=True, eq=False)
class Limits:
    """The most that each group's reach can be.

    A departure is judged by a `direct` limit at once, and by any other only once nothing drives
    it. A `firm` limit, which comes from bounds, is passed on to other groups before the rest.
    """

    reach: Floats
    direct: Flags
    firm: Flags


@dataclass(frozen=True, eq=False)
class Departures:
    """How far each group lies from an origin, and whether that is more than noise.

    `scales` is the size of a driven group, and the reach of any other. `drives` is by family.
    """

    sizes: Floats
    driven: Flags
    reach: Floats
    scales: Floats
    drives: Floats


class Evidence:
    """Evaluates a NonlinearProgram group by group. Floating-point warnings must be switched off."""

    def __init__(self, grouping: Grouping, x: Floats) -> None:
        self.grouping, self.program, self.x = grouping, grouping.program, x
        # The amplitude of each operator's image of the slowest oscillation of amplitude 1.
        self.gains = np.array(
            [
                data.form.gain() * abs(rescaling(data.image[-1]) / rescaling(data.state[0]))
                for data in grouping.defined
            ]
        )
        pairs = slice(grouping.written_pairs, None)
        gains = self.gains[grouping.pair_row_group[pairs]]
        self._of_operators = np.where(grouping.pair_is_state[pairs], gains, 1)
        self.entries = self.program.jacobian(x)
        self.present = self.couplings(x, self.entries)
        # How far each group gets from the bound that it stays nearer to.
        self.gap = np.minimum(
            grouping.by_group(x - self.program.lower), grouping.by_group(self.program.upper - x)
        )

    def couplings(self, x: Floats, entries: Floats | None = None) -> Floats:
        """Return the coefficient of each pair's group in its family.

        It is 0 where it is undefined, or only what rounding leaves of a difference.
        """
        entries = self.program.jacobian(x) if entries is None else entries
        if not self.program.linear.all():
            shaken = self.program.jacobian(x * (1 + _ROUNDING))
            entries = np.where(np.abs(shaken - entries) > np.abs(entries), 0.0, entries)
        return np.concatenate([finite(self.grouping.couplings(entries)), self._of_operators])

    def largest_terms(self, couplings: Floats, sizes: Floats) -> Floats:
        """Return the largest term of each family, for groups of these sizes."""
        g = self.grouping
        products = finite(couplings * sizes[g.pair_group])
        return np.maximum(reduced(np.maximum, g.pair_row_group, products, g.row_groups), 0.0)

    def cost(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the objective's gradient, and two sums of its Hessian over each group.

        They are the group's own curvature, and the size of the terms that make up its gradient.
        """
        g = self.grouping
        entries, (rows, columns) = np.abs(finite(self.program.hessian(x))), self.program.hessian_at
        within = sums_at(rows, entries * (g.group[rows] == g.group[columns]), len(x))
        parts = sums_at(rows, entries * np.abs(x)[columns], len(x))
        return finite(self.program.gradient(x)), g.group_sums(within), g.group_sums(parts)

    def departures(
        self,
        origin: Floats,
        limits: Limits,
        data: Callable[[Floats], tuple[Floats, Floats]],
        least_drive: Floats | float = 0.0,
    ) -> Departures:
        """Find the groups whose departure from `origin` is driven, outward from the data.

        ``data(base)`` returns what drives each family, and the reach that the objective gives
        each group, while the groups not yet found sit at the origin.
        """
        g, limit = self.grouping, limits.reach
        sizes = g.sizes(self.x - origin)
        driven = np.zeros(g.groups, dtype=bool)
        base = None
        while True:
            if base is None:
                base = np.where(g.to_columns(driven, False), self.x, origin)
                couplings, (given, pull), known = self.couplings(base), data(base), driven.sum()
            drives = np.maximum(given, self.largest_terms(couplings, sizes * driven))
            drives = np.where(drives > least_drive, drives, 0.0)
            reach = np.minimum(pull, self._reach(self.present, drives))
            if driven.all():
                return Departures(sizes, driven, reach, sizes, drives)
            found = ~driven & self._exceeds(sizes, np.minimum(reach, limit))
            if (found := found & (limits.direct | (reach < np.inf))).any():
                driven |= found
                couplings = self.present if driven.all() else couplings
                continue
            if driven.sum() > known:
                base = None  # The groups found may drive others through a product.
                continue
            curved = np.flatnonzero(~driven & (sizes > 0) & g.curved)[: 4 * _MOST_SEARCHES].tolist()
            bends = Bending(g, base) if (~driven & g.curved).any() else None
            noise = np.where(self.gap <= sizes, _NOISE_AT_A_BOUND, NOISE)
            bent = next((j for j in curved if bends and bends(j, sizes[j] / noise[j])), None)
            if bent is not None:
                driven[bent] = True
                continue
            reach = np.minimum(pull, self._reach(couplings, drives))
            scales = np.where(
                driven, sizes, np.where(reach < np.inf, np.minimum(reach, limit), reach)
            )
            scales = self._spread(scales, couplings, limits, sizes, bends)
            # What a solver leaves at a bound passes into the variables that depend on it.
            found = ~driven & self._exceeds(sizes, scales)
            resting = ~driven & ~found & (self.gap < _NOISE_AT_A_BOUND * scales)
            found &= sizes > 30 * (sizes / scales)[resting].max(initial=0.0) * scales
            if not found.any():
                return Departures(sizes, driven, reach, scales, drives)
            driven |= found

    def _reach(self, couplings: Floats, drives: Floats) -> Floats:
        g = self.grouping
        return reduced(
            np.minimum, g.pair_group, ratio(drives[g.pair_row_group], couplings), g.groups
        )

    def _exceeds(self, sizes: Floats, reach: Floats) -> Flags:
        against = self.gap < _NOISE_AT_A_BOUND * reach
        return sizes > np.where(against, _NOISE_AT_A_BOUND, NOISE) * reach

    def _spread(
        self,
        scales: Floats,
        couplings: Floats,
        limits: Limits,
        sizes: Floats,
        bends: Bending | None,
    ) -> Floats:
        """Replace each infinite scale: from its neighbours, or else from the group alone."""
        g, limit, firm = self.grouping, limits.reach, limits.firm
        untried, searches = g.curved.copy(), 0
        while (unknown := np.isinf(scales)).any():
            if self._from_neighbours(scales, couplings, limit):
                continue
            if bends and searches < _MOST_SEARCHES and (unknown & untried).any():
                group, searches = int(np.argmax(unknown & untried)), searches + 1
                scales[group], untried[group] = bends.length(group, limit[group]), False
            elif (found := unknown & np.isfinite(limit)).any():
                found = found & firm if (found & firm).any() else found
                scales[found] = limit[found]
            else:
                against = (self.gap <= sizes) & (sizes > 0)
                large = sizes > np.where(against, _NOISE_AT_A_BOUND, _UNITLESS_ZERO)
                first = np.argmax(unknown * (1 + large + 2 * against))
                found = unknown & (g.declaration == g.declaration[first])
                scales[found] = sizes[found & large].max() if (found & large).any() else 1.0
                while self._from_neighbours(scales, couplings, limit):
                    pass
                # That fixes the ratios within one part of the model, but not their common size.
                part = unknown & np.isfinite(scales)
                if bends and (part & g.curved).any():
                    scales[part] *= bends.balance(np.where(part, scales, 0.0))
        return scales

    def _from_neighbours(self, scales: Floats, couplings: Floats, limit: Floats) -> bool:
        """Replace the infinite scales that share a family with finite ones. Say if any did."""
        reach = self._reach(couplings, self.largest_terms(couplings, scales))
        found = np.isinf(scales) & np.isfinite(reach)
        if found.any():
            # Along a chain, as of the points in space, small factors would compound.
            usual = largest_by_label(self.grouping.declaration, finite(scales))
            reach = np.where((reach < _ALIKE * usual) & (usual < _ALIKE * reach), usual, reach)
            scales[found] = np.minimum(reach, limit)[found]
        return bool(found.any())
