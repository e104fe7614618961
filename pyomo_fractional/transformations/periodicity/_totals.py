"""Conserved totals, such as the moles in a closed reactor or the level of a tank with given flows.

A derivative has zero mean. So where the equations add up to ``sum of c * derivative = data``, one
of them is redundant and one level is free. The condition on that level is needed, though a count
says that it is one too many. One derivative's equalities then get a slack, whose bounds hold it at
zero: the model is the same, and the count is right.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, VarData
from pyomo.core.expr import is_fixed
from pyomo.environ import Set, Var

from ...components._definition import Definition
from ...components.sets._trajectories import Trajectory
from ...numerics._arrays import Floats
from ...pyomo_support._conditional import ConditionalConstraint
from ...pyomo_support._evaluation import evaluate, nearby
from ...pyomo_support._hierarchy import is_enforced, is_in_time
from ...pyomo_support._values import present_value
from ...pyomo_support._walker import free_variables_in, linear

_MOST_EQUATIONS = 1000  # at one node that could be part of a total; the algebra is dense

Place = tuple[Definition, int]  # a derivative, and one of its trajectories


@dataclass(frozen=True, eq=False)
class Total:
    """The first member of each state in a total, and the one `place` that takes the slack."""

    states: list[VarData]
    place: Place


def conserved_totals(definitions: list[Definition], equations: list[Trajectory]) -> list[Total]:
    """Return independent totals that the equations conserve, at arbitrary values and two nodes."""
    places = [
        (derivative, place)
        for derivative in definitions
        for place, drift in enumerate(derivative.drifts)
        if not derivative.operator.is_delay and (drift is None or is_fixed(drift))
    ]
    nodes = len(places[0][0].indices[0]) if places else 0
    delays = [
        (d, place) for d in definitions if d.operator.is_delay for place in range(len(d.indices))
    ]
    shared = len(places) + len(delays)
    chosen = (1, max(nodes // 2, 2) % nodes) if places else ()
    samples = [_jacobian(places + delays, equations, node) for node in chosen]
    if not samples or not all(sample.size and np.isfinite(sample).all() for sample in samples):
        return []
    from scipy.linalg import block_diag, null_space, qr, solve

    # Each node's equations have weights of their own, but must give the same sum of derivatives.
    first, second = (sample[:, :shared] for sample in samples)
    others = block_diag(*(sample[:, shared:] for sample in samples))
    matrix = _equilibrated(np.hstack([np.vstack([first, -second]), others]))
    weights = null_space(matrix.T, 1e-11)[: len(first)]
    sums = weights.T @ matrix[: len(first), : len(places)]
    if not sums.size:
        return []
    triangle, order = qr(sums, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-7).sum())
    shares = np.abs(solve(triangle[:rank, :rank], triangle[:rank])) if rank else []
    return [
        Total([_first(*places[column]) for column in order[row > 1e-7]], places[pivot])
        for pivot, row in zip(order, shares, strict=False)
    ]


def give_slacks(definitions: list[Definition], totals: list[Total]) -> None:
    """Free the slacks of each of the totals, and fix any others."""
    needed = {total.place for total in totals}
    for derivative, place in (total.place for total in totals):
        if place not in derivative.slacks:
            _add_slacks(derivative, place)
    for derivative in definitions:
        for place, slacks in derivative.slacks.items():
            for slack in slacks:
                slack.set_value(0.0)
                slack.fixed = (derivative, place) not in needed


def _add_slacks(derivative: Definition, place: int) -> None:
    block, state = derivative.block, derivative.members(derivative.state)[place]
    if block.component("growth") is None:
        units = derivative.var.get_units()
        block.growth = Var(Set(dimen=2), bounds=(0, 0), initialize=0, units=units)
        block.no_sawtooth = ConditionalConstraint()
    signs, blind = (-1.0) ** np.arange(len(state))[derivative.rows], False
    if not derivative.operator.on_mesh and len(state) % 2 == 0:
        # On an even grid, an odd order is blind to the sawtooth as it is to the mean.
        symbol = derivative.operator.symbol(len(state))[-1]
        blind = abs(symbol.real) <= 1e-12 * abs(symbol)
    indices = [(place, mode) for mode in range(1 + blind)]
    block.growth.index_set().update(indices)
    slacks = derivative.slacks[place] = [block.growth[index] for index in indices]
    assert derivative.form is not None
    weights = derivative.weight * derivative.form.multiplier_values()
    equalities = derivative.defined(derivative.equalities)[place]
    for equality, weight, sign in zip(equalities, weights.tolist(), signs.tolist(), strict=True):
        left, right = equality.expr.args
        shares = [weight, weight * sign][: len(slacks)]
        equality.set_value(left == right + linear(shares, slacks))
    if blind:
        sawtooth, drift = linear(signs.tolist(), state), derivative.drifts[place]
        of_ramp = 0 if drift is None else -drift / 2
        block.no_sawtooth.put(place, sawtooth == of_ramp, _IsFree(slacks[1]))


@dataclass(eq=False)
class _IsFree:
    slack: VarData

    def __call__(self) -> bool:
        return not self.slack.fixed


def _first(derivative: Definition, place: int) -> VarData:
    return derivative.subject[derivative.indices[place][0]]


def _jacobian(places: list[Place], equations: list[Trajectory], node: int) -> Floats:
    """Return the rows at a node that could cancel. The derivatives' columns come first.

    A delay keeps its state's mean, so its slope goes in that state's column too. An unknown that
    time does not index counts as a coefficient, and the last column is its effect on the mean.
    """
    sources: dict[int, VarData] = {}
    for derivative, place in (own for own in places if own[0].operator.is_delay):
        index = derivative.indices[place][node]
        state = derivative.state[index]
        sources[id(derivative.var[index])] = sources.get(id(state), state)
    columns: dict[int, tuple[int, float]] = {
        id(target[derivative.indices[place][node]]): (column, factor)
        for column, (derivative, place) in enumerate(places)
        for target, factor in derivative.targets()
    }
    time, rows, families = places[0][0].time, {}, {}
    trial: dict[int, float] = {}
    for equation in equations:
        if is_enforced(c := equation.members[node]) and c.equality:
            free = free_variables_in(c.expr)
            scalars = {id(v) for v in free if not is_in_time(v, time)}
            trial |= {id(v): _arbitrary(v, 0.618) for v in free if id(v) in scalars}
            rows[id(c)] = c, [v for v in free if id(v) not in scalars]
            if scalars:
                families[id(c)] = equation
    coefficients = dict(trial)
    kept = _without_loners(list(rows.values()), {*columns, *map(id, sources.values())})
    if len(kept) > _MOST_EQUATIONS:
        return np.empty((0, 0))
    random, width = np.random.default_rng(node), len(places)
    used = [v for _, variables in kept for v in variables] + list(sources.values())
    for variable in (v for v in used if id(v) not in trial):
        trial[id(variable)] = _arbitrary(variable, random.uniform(0.1, 1))
        if id(variable) not in columns:
            columns[id(variable)], width = (width, 1.0), width + 1
    effects = [
        _mean_effect(families[id(c)], places, coefficients) if id(c) in families else 0.0
        for c, _ in kept
    ]

    def filled(step: complex) -> Floats:
        matrix = np.zeros((len(kept), width + 1))
        matrix[:, -1] = effects
        for row, (constraint, variables) in enumerate(kept):
            for variable, slope in zip(
                variables, _slopes(constraint, variables, trial, step), strict=True
            ):
                for own in (variable, sources.get(id(variable))):
                    if own is not None and not own.fixed:
                        column, factor = columns[id(own)]
                        matrix[row, column] += factor * slope
        return matrix

    try:
        return filled(1e-20j)  # The complex step loses no digits, whatever the units.
    except TypeError:
        return filled(0.01)  # A sum that cancels does so in its secants too.


def _arbitrary(variable: VarData, draw: float) -> float:
    return nearby(variable, 0.1 * abs(variable.value or 1), draw)


def _mean_effect(
    equation: Trajectory, places: list[Place], coefficients: dict[int, float]
) -> float:
    """Return how an equation's mean changes with the coefficients, where the derivatives vanish."""
    definitions = {derivative for derivative, _ in places if not derivative.operator.is_delay}
    rates = {id(var) for derivative in definitions for var, _ in derivative.targets()}
    moves = dict(
        zip(coefficients, np.random.default_rng(0).uniform(0.1, 1, len(coefficients)), strict=True)
    )

    def leaf(variable: VarData) -> Any:
        if id(variable) in coefficients:
            return np.array([coefficients[id(variable)], _arbitrary(variable, moves[id(variable)])])
        if variable.fixed:
            return present_value(variable)
        return 0.0 if id(variable.parent_component()) in rates else _arbitrary(variable, 0.618)

    weights = places[0][0].axis.grid.weights
    changes = [
        0.0 if c is None else weight * np.diff(evaluate(c.body, leaf) + np.zeros(2))[0]
        for weight, c in zip(weights, equation.members, strict=True)
    ]
    return 0.0 if abs(sum(changes)) <= 1e-8 * np.abs(changes).sum() else sum(changes)


def _slopes(
    constraint: ConstraintData, variables: list[VarData], trial: dict[int, float], step: complex
) -> Floats:
    levels = np.array([trial[id(variable)] for variable in variables])
    steps = step * np.abs(levels)
    moved = dict(
        zip(map(id, variables), levels[:, None] + np.c_[np.diag(steps), 0 * steps], strict=True)
    )
    bodies = evaluate(
        constraint.body, lambda v: moved.get(id(v), trial.get(id(v), present_value(v)))
    )
    return np.real((bodies[:-1] - bodies[-1]) / steps)


def _without_loners(
    rows: list[tuple[ConstraintData, list[VarData]]], rates: set[int]
) -> list[tuple[ConstraintData, list[VarData]]]:
    """Drop each row that has a variable to itself, since nothing can cancel that."""
    while True:
        keys, counts = np.unique([id(v) for _, own in rows for v in own], return_counts=True)
        alone = set(keys[counts == 1].tolist()) - rates
        kept = [(c, own) for c, own in rows if own and alone.isdisjoint(map(id, own))]
        if len(kept) == len(rows):
            return kept
        rows = kept


def _equilibrated(matrix: Floats) -> Floats:
    """Scale the rows and columns so that the entries are near 1, whatever the units."""
    present = matrix != 0
    logs = np.log(np.abs(matrix), where=present, out=np.zeros_like(matrix))
    for axis in (0, 1) * 20:
        logs -= (
            present
            * logs.sum(axis, keepdims=True)
            / np.maximum(present.sum(axis, keepdims=True), 1)
        )
    scaled = np.sign(matrix) * np.exp(logs)
    for axis in (0, 1):
        largest = np.abs(scaled).max(axis, keepdims=True)
        scaled /= np.where(largest > 0, largest, 1.0)
    return scaled
