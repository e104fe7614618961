"""The model's own scales at a point: one for each trajectory, each family and the objective.

A trajectory's scale is its swing about its mean, so an offset does not matter. One that is constant
takes its reach, or its level if that is less. docs/method.md has the reasons.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...components._drift import drift_value
from ...numerics._arrays import Floats, finite, largest_by_label, ratio
from ...pyomo_support._values import rescaling, rescalings, values_or_zero
from ._grouping import Grouping
from ._nominal import NOISE, Departures, Evidence, Limits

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
        return _find(Evidence(grouping, x), pooled)


def _find(evidence: Evidence, pooled: bool) -> Scales:
    g, x = evidence.grouping, evidence.x
    given = _given_rates(evidence)
    levels = _levels(evidence, np.maximum(given, _given_starts(evidence)))
    magnitudes = levels.drives.copy()
    magnitudes[: len(given)] = given  # a state's level is no part of its derivative
    means = g.means(x)
    swings = _swings(evidence, given, levels, magnitudes, means * levels.driven)
    couplings, slopes, curvatures = _derivatives(evidence, swings)
    objective, scales = _objective(evidence, slopes, curvatures, swings)
    # A wave that dies out in space is not followed down to the solver's rounding.
    least = (
        largest_by_label(g.declaration, scales)
        if pooled
        else _DECAY * largest_by_label(g.field, scales)
    )
    scales = np.maximum(scales, least)

    spans = np.maximum(evidence.largest_terms(couplings, scales), swings.drives)
    spans = np.where(spans > 0, spans, np.where(magnitudes > 0, magnitudes, 1.0))
    # An equation in which something swings is judged by that; any other, by its terms.
    floor = np.maximum(NOISE * magnitudes, evidence.largest_terms(couplings, least))
    sizes = np.where(
        swings.drives > 0, np.maximum(swings.drives, floor), np.maximum(spans, magnitudes)
    )

    level = levels.sizes * levels.driven
    oscillates = swings.driven & (g.sizes(x - g.to_columns(means)) > NOISE * scales)
    noise = np.maximum(NOISE * np.maximum(finite(swings.reach) / 10, least), level / _FAINTEST / 10)
    variables = _with_auxiliaries(evidence, scales, spans)
    factors = _row_factors(evidence, variables, spans)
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


def _derivatives(evidence: Evidence, swings: Departures) -> tuple[Floats, Floats, Floats]:
    """Return the couplings, and the objective's slope and curvature in each group."""
    g, x = evidence.grouping, evidence.x
    gradient, curvatures, _ = evidence.cost(x)
    if swings.driven.all():
        return evidence.present, g.group_sums(np.abs(gradient)), curvatures
    # At a constant, a product or a high power can have no derivative to show.
    steps = g.to_columns(swings.scales) * np.random.default_rng(0).uniform(0.05, 0.1, x.size)
    probe = np.where(x + steps > evidence.program.upper, x - steps, x + steps)
    nearby_gradient, nearby_curvatures, _ = evidence.cost(probe)
    curvatures = np.maximum(curvatures, nearby_curvatures)
    gradient = gradient if gradient.any() or curvatures.any() else nearby_gradient
    couplings = np.maximum(evidence.present, evidence.couplings(probe))
    return couplings, g.group_sums(np.abs(gradient)), curvatures


def _with_auxiliaries(evidence: Evidence, scales: Floats, spans: Floats) -> Floats:
    """Return the scale of each column. An auxiliary's is its state's or its derivative's."""
    g = evidence.grouping
    variables, auxiliary = g.to_columns(scales), np.flatnonzero(g.follows >= 0)
    if auxiliary.size:
        ends = np.abs([rescalings([data.state[0], data.image[-1]]) for data in g.defined]).T
        count, owner = len(g.defined), g.follows[auxiliary]
        state, rate = spans[:count] / evidence.gains / ends[0], spans[:count] / ends[1]
        for place, data in enumerate(g.defined):
            if data.form.has_history and (columns := g.program.columns(data.state[-2:])).size:
                state[place] = variables[columns[0]] / ends[0, place]
        units = np.abs(rescalings([evidence.program.variables[column] for column in auxiliary]))
        variables[auxiliary] = units * np.where(g.rate_like[auxiliary], rate[owner], state[owner])
    return variables


def _given_rates(evidence: Evidence) -> Floats:
    """Return the size of each derivative, as far as fixed variables prescribe it."""
    sizes = []
    for data, gain in zip(evidence.grouping.defined, evidence.gains, strict=True):
        both = data.state, data.image[data.form.grid.weighted]
        state, rate = ([v for v in members if v.fixed] for members in both)
        swing = np.ptp(values_or_zero(state)) / 2 if state else 0.0
        drift = abs(drift_value(data.drift) * rescaling(data.state[0]))
        if drift and drift > np.abs(values_or_zero(data.state)).max() / _FAINTEST:
            swing = max(swing, drift / 2)
        if state and not data.operator.periodic:
            away = np.abs(values_or_zero(state) - values_or_zero(data.state).mean()).max()
            swing = max(swing, away * (away > _AT_REST * np.abs(values_or_zero(state)).max() > 0))
        sizes.append(np.abs(values_or_zero(rate)).max(initial=gain * swing))
    return np.array(sizes)


def _given_starts(evidence: Evidence) -> Floats:
    """Return what each initial value drives. On a horizon, a state's level is a datum."""
    sizes = [
        0.0 if d.operator.periodic or not d.state[0].fixed else d.state[0].value or 0.0
        for d in evidence.grouping.defined
    ]
    return evidence.gains * np.abs(sizes)


def _levels(evidence: Evidence, given: Floats) -> Departures:
    """Find which groups are zero."""
    g, program, x = evidence.grouping, evidence.program, evidence.x
    present = evidence.largest_terms(evidence.present, g.sizes(x))
    present = np.maximum(present, finite(g.row_sizes(program.offsets(x))))
    present[: len(given)] = given

    def data(base: Floats) -> tuple[Floats, Floats]:
        drives = g.row_sizes(program.offsets(base))
        # In a list of constraints, sin(pi) is no datum.
        largest = largest_by_label(g.row_declaration, finite(drives))
        drives[drives < 1e-14 * largest * (g.row_group_sizes == 1)] = 0
        drives[: len(given)] = given
        gradient, curvatures, parts = evidence.cost(base)
        pull = ratio(np.maximum(g.group_sums(np.abs(gradient)), parts), curvatures)
        # Far from the present values an equation may be huge, or undefined.
        return np.fmin(drives, present), pull

    bounds = np.maximum(np.abs(finite(program.lower)), np.abs(finite(program.upper)))
    limit = ratio(g.by_group(bounds), 1.0)
    for definition in g.dynamic.definitions:
        columns = program.columns(q.source for q in definition.operator.arguments if q.free)
        limit[g.group[columns]] = ratio(np.abs(x[columns]), 1.0)
    return evidence.departures(
        np.zeros_like(x), Limits(limit, np.isfinite(limit), np.isfinite(limit)), data
    )


def _swings(
    evidence: Evidence, given: Floats, levels: Departures, magnitudes: Floats, means: Floats
) -> Departures:
    """Find which groups are constant."""
    g, program, x = evidence.grouping, evidence.program, evidence.x
    # A variable has at least as far to go as its equations are from holding.
    unmet = finite(g.row_sizes(program.violations(x)))
    unmet = np.where((magnitudes > 0) & (unmet > NOISE * magnitudes), unmet, 0.0)

    def data(base: Floats) -> tuple[Floats, Floats]:
        drives = finite(g.row_amplitudes(program.offsets(base)))
        drives[: len(given)] = given
        gradient, curvatures, parts = evidence.cost(base)
        varying = (g.by_group(gradient) + g.by_group(-gradient)) / 2 * g.group_sizes
        floor = np.maximum(parts, g.group_sums(np.abs(gradient))) / _FAINTEST
        return np.maximum(drives, unmet), ratio(varying * (varying > floor), curvatures)

    widths = ratio(g.by_group(program.upper - program.lower), 1.0)
    limits = Limits(np.minimum(levels.scales, widths), levels.driven, np.isfinite(widths))
    return evidence.departures(g.to_columns(means), limits, data, magnitudes / _FAINTEST)


def _objective(
    evidence: Evidence, slopes: Floats, curvatures: Floats, swings: Departures
) -> tuple[float, Floats]:
    """Return the objective's scale, and the groups' with what it adds to the evidence.

    A constant group's scale is only an upper limit, so it must not make the others' effects look
    small. Nor must a heavy penalty on a variable that rests at its bound.
    """
    scales, driven = swings.scales, swings.driven
    effects = (slopes + curvatures * scales) * scales
    if not effects.any():
        return 0.0, scales
    size = max(
        effects[driven].max(initial=0.0),
        largest_by_label(evidence.grouping.declaration, effects)[effects > 0].min(),
    )
    scales = np.where(
        driven, scales, np.minimum(scales, np.sqrt(ratio(np.array(size), curvatures)))
    )
    inside = evidence.gap > 1e-3 * scales
    return float((slopes * scales)[inside].max(initial=size)), scales


def _row_factors(evidence: Evidence, variables: Floats, row_groups: Floats) -> Floats:
    """Return each row's scale over its family's, which differ in what a formulation wrote."""
    g = evidence.grouping
    factors, widest = np.ones(len(g.row_group)), np.ones(len(g.row_group))
    for data in g.defined:
        # A row on a small element is judged as one on the widest is, by the state's error.
        written = data.form.factor_values()
        places = np.array([g.program.row_of.get(id(c), -1) for c in data.equalities])
        factors[places[places >= 0]] = written[places >= 0]
        widest[places[places >= 0]] = written.max() / written[places >= 0]
    rows, columns = g.defining_rows, g.defines[g.defining_rows]
    entries = np.abs(evidence.entries[g.defining_entries])
    share = np.where(
        g.follows[columns] < 0, 1.0, variables[columns] / row_groups[g.row_group[rows]]
    )
    factors[rows] = entries * share
    return factors * widest
