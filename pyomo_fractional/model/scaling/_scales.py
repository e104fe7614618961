"""The model's scales at a point: one for each trajectory, each row group and the objective.

A trajectory's scale is ``max |x - mean(x)|``, so an offset does not matter. One that is constant
takes its nominal value, or its level if that is less. docs/method/checks.md has the reasons.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...components._drift import drift_value
from ...numerics._arrays import Floats, finite, largest_by_label, ratio
from ...pyomo_support._values import rescaling, rescalings, values_or_zero
from ._grouping import Grouping
from ._nominal import NOISE, Deviations, Limits, NominalValues

# Beside a level this many times larger, a variation is lost in the solver's tolerance.
_FAINTEST = 1e10
_AT_REST = 1e-8  # of an initial value; a solver can leave a steady state that far from it
_DECAY = 1e-4


@dataclass(frozen=True, eq=False)
class Scales:
    """Sizes in the user's units, by column and by row.

    Attributes
    ----------
    variables, rows, objective
        A change that matters in each variable, and what such changes do to a row or to the cost.
    variable_sizes, row_sizes
        What a violation of a bound or of a row is compared with.
    noise
        The amplitude below which a harmonic of the variable means nothing; infinite if the
        variable does not oscillate at all.
    counts, row_counts
        How many columns, or rows, share the scale.
    """

    variables: Floats
    rows: Floats
    objective: float
    variable_sizes: Floats
    row_sizes: Floats
    noise: Floats
    counts: Floats
    row_counts: Floats

    def distance(self, other: Scales | None) -> float:
        """Return the largest factor between these and `other`, or the user's units."""
        ratios = np.concatenate([self.variables, self.rows, [self.objective or 1.0]])
        if other is not None:
            ratios /= np.concatenate([other.variables, other.rows, [other.objective or 1.0]])
        return float(max(ratios.max(), 1 / ratios.min()))


def find_scales(grouping: Grouping, x: Floats, pooled: bool = False) -> Scales:
    """Return the scales at `x`. The objective's is 0 if no variable affects it.

    If `pooled`, all the members of a Var take the largest of their scales.
    """
    with np.errstate(all="ignore"):
        return _find(NominalValues(grouping, x), pooled)


def _find(estimator: NominalValues, pooled: bool) -> Scales:
    g, x = estimator.grouping, estimator.x
    given = _given_rates(estimator)
    levels = _levels(estimator, np.maximum(given, _given_starts(estimator)))
    magnitudes = levels.row_nominal.copy()
    magnitudes[: len(given)] = given  # a state's level is no part of its derivative
    means = g.means(x)
    variations = _variations(estimator, given, levels, magnitudes, means * levels.significant)
    couplings, slopes, curvatures = _derivatives(estimator, variations)
    objective, scales = _objective(estimator, slopes, curvatures, variations)
    # A wave that dies out in space is not followed down to the solver's rounding.
    least = (
        largest_by_label(g.declaration, scales)
        if pooled
        else _DECAY * largest_by_label(g.field, scales)
    )
    scales = np.maximum(scales, least)

    spans = np.maximum(estimator.largest_terms(couplings, scales), variations.row_nominal)
    spans = np.where(spans > 0, spans, np.where(magnitudes > 0, magnitudes, 1.0))
    # An equation in which something varies is judged by that; any other, by its terms.
    floor = np.maximum(NOISE * magnitudes, estimator.largest_terms(couplings, least))
    sizes = np.where(
        variations.row_nominal > 0,
        np.maximum(variations.row_nominal, floor),
        np.maximum(spans, magnitudes),
    )

    level = levels.sizes * levels.significant
    oscillates = variations.significant & (g.sizes(x - g.to_columns(means)) > NOISE * scales)
    noise = np.maximum(
        NOISE * np.maximum(finite(variations.nominal) / 10, least), level / _FAINTEST / 10
    )
    variables = _with_auxiliaries(estimator, scales, spans)
    factors = _row_factors(estimator, variables, spans)
    most = g.group_sizes.max(initial=1)
    return Scales(
        variables=variables,
        rows=factors * spans[g.row_group],
        objective=objective,
        variable_sizes=np.maximum(variables, g.to_columns(np.where(oscillates, NOISE, 1) * level)),
        row_sizes=factors * sizes[g.row_group],
        noise=g.to_columns(np.where(oscillates, noise, np.inf), np.inf),
        counts=g.to_columns(g.group_sizes, most).astype(float),
        row_counts=np.minimum(g.row_group_sizes[g.row_group], most).astype(float),
    )


def _derivatives(estimator: NominalValues, variations: Deviations) -> tuple[Floats, Floats, Floats]:
    """Return the couplings, and the objective's slope and curvature in each group."""
    g, x = estimator.grouping, estimator.x
    gradient, curvatures, _ = estimator.cost(x)
    if variations.significant.all():
        return estimator.present, g.group_sums(np.abs(gradient)), curvatures
    # At a constant, a product or a high power can have no derivative to show.
    steps = g.to_columns(variations.scales) * np.random.default_rng(0).uniform(0.05, 0.1, x.size)
    probe = np.where(x + steps > estimator.program.upper, x - steps, x + steps)
    nearby_gradient, nearby_curvatures, _ = estimator.cost(probe)
    curvatures = np.maximum(curvatures, nearby_curvatures)
    gradient = gradient if gradient.any() or curvatures.any() else nearby_gradient
    couplings = np.maximum(estimator.present, estimator.couplings(probe))
    return couplings, g.group_sums(np.abs(gradient)), curvatures


def _with_auxiliaries(estimator: NominalValues, scales: Floats, spans: Floats) -> Floats:
    """Return the scale of each column. An auxiliary's is its state's or its derivative's."""
    g = estimator.grouping
    variables, auxiliary = g.to_columns(scales), np.flatnonzero(g.follows >= 0)
    if auxiliary.size:
        ends = np.abs([rescalings([data.state[0], data.image[-1]]) for data in g.defined]).T
        count, owner = len(g.defined), g.follows[auxiliary]
        state, rate = spans[:count] / estimator.gains / ends[0], spans[:count] / ends[1]
        for place, data in enumerate(g.defined):
            if data.form.has_history and (columns := g.program.columns(data.state[-2:])).size:
                state[place] = variables[columns[0]] / ends[0, place]
        units = np.abs(rescalings([estimator.program.variables[column] for column in auxiliary]))
        variables[auxiliary] = units * np.where(g.rate_like[auxiliary], rate[owner], state[owner])
    return variables


def _given_rates(estimator: NominalValues) -> Floats:
    """Return the size of each derivative, as far as fixed variables prescribe it."""
    sizes = []
    for data, gain in zip(estimator.grouping.defined, estimator.gains, strict=True):
        both = data.state, data.image[data.form.grid.weighted]
        state, rate = ([v for v in members if v.fixed] for members in both)
        amplitude = np.ptp(values_or_zero(state)) / 2 if state else 0.0
        drift = abs(drift_value(data.drift) * rescaling(data.state[0]))
        if drift and drift > np.abs(values_or_zero(data.state)).max() / _FAINTEST:
            amplitude = max(amplitude, drift / 2)
        if state and not data.operator.periodic:
            away = np.abs(values_or_zero(state) - values_or_zero(data.state).mean()).max()
            amplitude = max(
                amplitude, away * (away > _AT_REST * np.abs(values_or_zero(state)).max() > 0)
            )
        sizes.append(np.abs(values_or_zero(rate)).max(initial=gain * amplitude))
    return np.array(sizes)


def _given_starts(estimator: NominalValues) -> Floats:
    """Return the derivative that each initial value implies. On a horizon, it is a datum."""
    sizes = [
        0.0 if d.operator.periodic or not d.state[0].fixed else d.state[0].value or 0.0
        for d in estimator.grouping.defined
    ]
    return estimator.gains * np.abs(sizes)


def _levels(estimator: NominalValues, given: Floats) -> Deviations:
    """Find which groups are zero."""
    g, program, x = estimator.grouping, estimator.program, estimator.x
    present = estimator.largest_terms(estimator.present, g.sizes(x))
    present = np.maximum(present, finite(g.row_sizes(program.offsets(x))))
    present[: len(given)] = given

    def data(base: Floats) -> tuple[Floats, Floats]:
        row_nominal = g.row_sizes(program.offsets(base))
        # In a list of constraints, sin(pi) is no datum.
        largest = largest_by_label(g.row_declaration, finite(row_nominal))
        row_nominal[row_nominal < 1e-14 * largest * (g.row_group_sizes == 1)] = 0
        row_nominal[: len(given)] = given
        gradient, curvatures, parts = estimator.cost(base)
        of_objective = ratio(np.maximum(g.group_sums(np.abs(gradient)), parts), curvatures)
        # Far from the present values an equation may be huge, or undefined.
        return np.fmin(row_nominal, present), of_objective

    bounds = np.maximum(np.abs(finite(program.lower)), np.abs(finite(program.upper)))
    limit = ratio(g.by_group(bounds), 1.0)
    for definition in g.dynamic.definitions:
        columns = program.columns(q.source for q in definition.operator.arguments if q.free)
        limit[g.group[columns]] = ratio(np.abs(x[columns]), 1.0)
    return estimator.deviations(
        np.zeros_like(x), Limits(limit, np.isfinite(limit), np.isfinite(limit)), data
    )


def _variations(
    estimator: NominalValues, given: Floats, levels: Deviations, magnitudes: Floats, means: Floats
) -> Deviations:
    """Find which groups are constant."""
    g, program, x = estimator.grouping, estimator.program, estimator.x
    # A variable has at least as far to go as its equations are from holding.
    unmet = finite(g.row_sizes(program.violations(x)))
    unmet = np.where((magnitudes > 0) & (unmet > NOISE * magnitudes), unmet, 0.0)

    def data(base: Floats) -> tuple[Floats, Floats]:
        row_nominal = finite(g.row_amplitudes(program.offsets(base)))
        row_nominal[: len(given)] = given
        gradient, curvatures, parts = estimator.cost(base)
        varying = (g.by_group(gradient) + g.by_group(-gradient)) / 2 * g.group_sizes
        floor = np.maximum(parts, g.group_sums(np.abs(gradient))) / _FAINTEST
        return np.maximum(row_nominal, unmet), ratio(varying * (varying > floor), curvatures)

    widths = ratio(g.by_group(program.upper - program.lower), 1.0)
    limits = Limits(np.minimum(levels.scales, widths), levels.significant, np.isfinite(widths))
    return estimator.deviations(g.to_columns(means), limits, data, magnitudes / _FAINTEST)


def _objective(
    estimator: NominalValues, slopes: Floats, curvatures: Floats, variations: Deviations
) -> tuple[float, Floats]:
    """Return the objective's scale, and the groups' with what it adds to the evidence.

    A constant group's scale is only an upper limit, so it must not make the others' effects look
    small. Nor must a heavy penalty on a variable that rests at its bound.
    """
    scales, significant = variations.scales, variations.significant
    effects = (slopes + curvatures * scales) * scales
    if not effects.any():
        return 0.0, scales
    size = max(
        effects[significant].max(initial=0.0),
        largest_by_label(estimator.grouping.declaration, effects)[effects > 0].min(),
    )
    scales = np.where(
        significant, scales, np.minimum(scales, np.sqrt(ratio(np.array(size), curvatures)))
    )
    inside = estimator.gap > 1e-3 * scales
    return float((slopes * scales)[inside].max(initial=size)), scales


def _row_factors(estimator: NominalValues, variables: Floats, row_groups: Floats) -> Floats:
    """Return each row's scale over its row group's, which differ in what a formulation wrote."""
    g = estimator.grouping
    factors, widest = np.ones(len(g.row_group)), np.ones(len(g.row_group))
    for data in g.defined:
        # A row on a small element is judged as one on the widest is, by the state's error.
        written = data.form.factor_values()
        places = np.array([g.program.row_of.get(id(c), -1) for c in data.equalities])
        factors[places[places >= 0]] = written[places >= 0]
        widest[places[places >= 0]] = written.max() / written[places >= 0]
    rows, columns = g.defining_rows, g.defines[g.defining_rows]
    entries = np.abs(estimator.entries[g.defining_entries])
    share = np.where(
        g.follows[columns] < 0, 1.0, variables[columns] / row_groups[g.row_group[rows]]
    )
    factors[rows] = entries * share
    return factors * widest
