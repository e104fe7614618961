"""Nominal values: what a model shows of the sizes of its variables, apart from their values.

A value of 1e-15 may be a right answer in SI units, or a solver's noise about zero. It is
significant if something forces it: data, the objective, a nonlinearity, or a significant variable.
The nominal value of row group i is its largest such term, and that of group j is the least change
that outweighs one::

    row_nominal[i] = max(data[i], |J[i, j]| size[j] for significant j)
    nominal[j] = min over i of row_nominal[i] / |J[i, j]|

Every comparison is between like quantities, so a change of units changes no decision. IDAES's
scaling tools take a constraint's scale from its terms' nominal values in the same way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...numerics._arrays import Flags, Floats, finite, largest_by_label, ratio, reduced, sums_at
from ...pyomo_support._values import rescaling
from ._grouping import Grouping
from ._nonlinearity import Nonlinearity

# A deviation below this fraction of the nominal value is noise. An interior-point solver stays much
# further from a weakly active bound: about the square root of its tolerance.
NOISE = 1e-6
_NOISE_AT_A_BOUND = 1e-3
# Where zero solves a part of the model in any units, there is no nominal value to compare with.
_UNITLESS_ZERO = 1e-12
_ROUNDING = 1e-14
_ALIKE = 1e3  # members of one Var whose nominal values are within this factor share one
_MOST_SEARCHES = 16  # for a nonlinearity; each evaluates the model some dozens of times


@dataclass(frozen=True, eq=False)
class Limits:
    """The most that each group's nominal value can be.

    A deviation is judged by a `direct` limit at once, and by any other only once nothing forces it.
    A limit `from_bounds` is passed on to other groups before the rest.
    """

    nominal: Floats
    direct: Flags
    from_bounds: Flags


@dataclass(frozen=True, eq=False)
class Deviations:
    """How far each group lies from an origin, and whether that is more than noise.

    `scales` is the size of a significant group, and the nominal value of any other.
    """

    sizes: Floats
    significant: Flags
    nominal: Floats
    scales: Floats
    row_nominal: Floats


class NominalValues:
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
        """Return the coefficient of each pair's group in its row group.

        It is 0 where it is undefined, or only what rounding leaves of a difference.
        """
        entries = self.program.jacobian(x) if entries is None else entries
        if not self.program.linear.all():
            perturbed = self.program.jacobian(x * (1 + _ROUNDING))
            entries = np.where(np.abs(perturbed - entries) > np.abs(entries), 0.0, entries)
        return np.concatenate([finite(self.grouping.couplings(entries)), self._of_operators])

    def largest_terms(self, couplings: Floats, sizes: Floats) -> Floats:
        """Return the largest term of each row group, for groups of these sizes."""
        g = self.grouping
        products = finite(couplings * sizes[g.pair_group])
        return np.maximum(reduced(np.maximum, g.pair_row_group, products, g.row_groups), 0.0)

    def cost(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the objective's gradient, and two sums of its Hessian over each group.

        They are the curvature within the group, and the size of the terms that make up its
        gradient.
        """
        g = self.grouping
        entries, (rows, columns) = np.abs(finite(self.program.hessian(x))), self.program.hessian_at
        within = sums_at(rows, entries * (g.group[rows] == g.group[columns]), len(x))
        parts = sums_at(rows, entries * np.abs(x)[columns], len(x))
        return finite(self.program.gradient(x)), g.group_sums(within), g.group_sums(parts)

    def deviations(
        self,
        origin: Floats,
        limits: Limits,
        data: Callable[[Floats], tuple[Floats, Floats]],
        least_term: Floats | float = 0.0,
    ) -> Deviations:
        """Find the groups whose deviation from `origin` is significant, outward from the data.

        ``data(base)`` returns each row group's data, and the nominal value that the objective gives
        each group, while the groups not yet found sit at the origin.
        """
        g, limit = self.grouping, limits.nominal
        sizes = g.sizes(self.x - origin)
        significant = np.zeros(g.groups, dtype=bool)
        base = None
        while True:
            if base is None:
                base = np.where(g.to_columns(significant, False), self.x, origin)
                couplings, (given, of_objective), known = (
                    self.couplings(base),
                    data(base),
                    significant.sum(),
                )
            row_nominal = np.maximum(given, self.largest_terms(couplings, sizes * significant))
            row_nominal = np.where(row_nominal > least_term, row_nominal, 0.0)
            nominal = np.minimum(of_objective, self._nominal(self.present, row_nominal))
            if significant.all():
                return Deviations(sizes, significant, nominal, sizes, row_nominal)
            found = ~significant & self._exceeds(sizes, np.minimum(nominal, limit))
            if (found := found & (limits.direct | (nominal < np.inf))).any():
                significant |= found
                couplings = self.present if significant.all() else couplings
                continue
            if significant.sum() > known:
                base = None  # The groups found may force others through a product.
                continue
            curved = np.flatnonzero(~significant & (sizes > 0) & g.nonlinear)[
                : 4 * _MOST_SEARCHES
            ].tolist()
            nonlinearity = Nonlinearity(g, base) if (~significant & g.nonlinear).any() else None
            noise = np.where(self.gap <= sizes, _NOISE_AT_A_BOUND, NOISE)
            bending = next(
                (j for j in curved if nonlinearity and nonlinearity(j, sizes[j] / noise[j])), None
            )
            if bending is not None:
                significant[bending] = True
                continue
            nominal = np.minimum(of_objective, self._nominal(couplings, row_nominal))
            scales = np.where(
                significant, sizes, np.where(nominal < np.inf, np.minimum(nominal, limit), nominal)
            )
            scales = self._spread(scales, couplings, limits, sizes, nonlinearity)
            # What a solver leaves at a bound passes into the variables that depend on it.
            found = ~significant & self._exceeds(sizes, scales)
            resting = ~significant & ~found & (self.gap < _NOISE_AT_A_BOUND * scales)
            found &= sizes > 30 * (sizes / scales)[resting].max(initial=0.0) * scales
            if not found.any():
                return Deviations(sizes, significant, nominal, scales, row_nominal)
            significant |= found

    def _nominal(self, couplings: Floats, row_nominal: Floats) -> Floats:
        g = self.grouping
        return reduced(
            np.minimum, g.pair_group, ratio(row_nominal[g.pair_row_group], couplings), g.groups
        )

    def _exceeds(self, sizes: Floats, nominal: Floats) -> Flags:
        against = self.gap < _NOISE_AT_A_BOUND * nominal
        return sizes > np.where(against, _NOISE_AT_A_BOUND, NOISE) * nominal

    def _spread(
        self,
        scales: Floats,
        couplings: Floats,
        limits: Limits,
        sizes: Floats,
        nonlinearity: Nonlinearity | None,
    ) -> Floats:
        """Replace each infinite scale: from its neighbours, or else from the group alone."""
        g, limit, from_bounds = self.grouping, limits.nominal, limits.from_bounds
        untried, searches = g.nonlinear.copy(), 0
        while (unknown := np.isinf(scales)).any():
            if self._from_neighbours(scales, couplings, limit):
                continue
            if nonlinearity and searches < _MOST_SEARCHES and (unknown & untried).any():
                group, searches = int(np.argmax(unknown & untried)), searches + 1
                scales[group], untried[group] = nonlinearity.length(group, limit[group]), False
            elif (found := unknown & np.isfinite(limit)).any():
                found = found & from_bounds if (found & from_bounds).any() else found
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
                if nonlinearity and (part & g.nonlinear).any():
                    scales[part] *= nonlinearity.balance(np.where(part, scales, 0.0))
        return scales

    def _from_neighbours(self, scales: Floats, couplings: Floats, limit: Floats) -> bool:
        """Replace the infinite scales that share a row group with finite ones. Say if any did."""
        nominal = self._nominal(couplings, self.largest_terms(couplings, scales))
        found = np.isinf(scales) & np.isfinite(nominal)
        if found.any():
            # Along a chain, as of the points in space, small factors would compound.
            usual = largest_by_label(self.grouping.declaration, finite(scales))
            nominal = np.where(
                (nominal < _ALIKE * usual) & (usual < _ALIKE * nominal), usual, nominal
            )
            scales[found] = np.minimum(nominal, limit)[found]
        return bool(found.any())
