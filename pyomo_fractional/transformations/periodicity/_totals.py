"""Conserved totals, such as the moles in a closed reactor or the level of a tank with given flows.

A derivative has zero mean. So where the equations add up to ``sum of c * derivative = data``, one
of them is redundant and one level is free. Such sums are in the left null space of the Jacobian.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, SetData, VarData
from pyomo.core.expr import is_fixed
from pyomo.environ import VarList

from ...components._definition import Definition, DefinitionData
from ...components.sets._trajectories import Trajectory
from ...numerics._algebra import Algebra
from ...numerics._arrays import Floats, numbered
from ...numerics._sparse import Sparse
from ...pyomo_support._contents import Contents
from ...pyomo_support._evaluation import Leaf, Probe, evaluate
from ...pyomo_support._extrema import EXTREMA
from ...pyomo_support._folding import Folder, Folding, Unreadable, leaf
from ...pyomo_support._hierarchy import is_enforced, is_in_time
from ...pyomo_support._normal_form import NormalForms
from ...pyomo_support._walker import free_variables_in

_MOST_EQUATIONS = 1000  # at one node that could be part of a total; the algebra is dense


@dataclass(frozen=True, eq=False)
class Total:
    """The first member of each state in a total, and the derivative that takes the slack."""

    states: list[VarData]
    pivot: DefinitionData


def conserved_totals(along: list[Definition], equations: list[Trajectory]) -> list[Total]:
    """Return independent totals that the equations conserve, at arbitrary values and two nodes."""
    found = [data for definition in along for data in definition.trajectories]
    delays = [data for data in found if data.operator.dc_gain]
    rates = [d for d in found if not d.operator.dc_gain and (d.drift is None or is_fixed(d.drift))]
    shared, samples, probes = len(rates) + len(delays), [], (Probe(), Probe(seed=1))
    for node in (1, max(len(rates[0].state) // 2, 2) % len(rates[0].state)) if rates else ():
        samples.append(_jacobian(rates, delays, equations, node, probes))
        if not (samples[-1].size and np.isfinite(samples[-1]).all()):
            return []
    if not samples:
        return []
    from scipy.linalg import block_diag, null_space, qr, solve

    # Each node's equations have separate weights, but must give the same sum of derivatives.
    first, second = (sample[:, :shared] for sample in samples)
    others = block_diag(*(sample[:, shared:] for sample in samples))
    matrix = _equilibrated(np.hstack([np.vstack([first, -second]), others]))
    weights = null_space(matrix.T, 1e-11)[: len(first)]
    sums = weights.T @ matrix[: len(first), : len(rates)]
    if not sums.size:
        return []
    triangle, order = qr(sums, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-7).sum())
    shares = np.abs(solve(triangle[:rank, :rank], triangle[:rank])) if rank else []
    starts = [data.definition.subject[data.indices[0]] for data in rates]
    return [
        Total([starts[column] for column in order[row > 1e-7]], rates[pivot])
        for pivot, row in zip(order, shares, strict=False)
    ]


def _jacobian(
    rates: list[DefinitionData],
    delays: list[DefinitionData],
    equations: list[Trajectory],
    node: int,
    probes: tuple[Probe, Probe],
) -> Floats:
    """Return the rows at a node that could cancel. The derivatives' columns come first.

    A delay keeps its state's mean, so its slope goes in that state's column too. An unknown that
    time does not index counts as a coefficient, and the last column is its effect on the mean.
    """
    time, sources = rates[0].definition.time, dict[int, VarData]()
    for data in delays:
        sources[id(data.image[node])] = sources.get(id(data.state[node]), data.state[node])
    columns = {
        id(members[node]): (column, factor)
        for column, data in enumerate(rates + delays)
        for members, factor in data.targets()
    }
    rows = [
        (equation, [v for v in free_variables_in(c.expr) if is_in_time(v, time)])
        for equation in equations
        if is_enforced(c := equation.members[node]) and c.equality
    ]
    kept = _able_to_cancel(rows, {*columns, *map(id, sources.values())})
    if not 0 < len(kept) <= _MOST_EQUATIONS:
        return np.empty((0, 0))
    try:
        entries = _slopes([equation.members[node] for equation in kept], time, probes[0])
    except Unreadable:
        return np.empty((0, 0))
    fresh, parts = itertools.count(len(rates + delays)), []
    for row, variable, entry in entries:
        for moved in (variable, sources.get(id(variable))):
            if moved is not None and not moved.fixed:
                if id(moved) not in columns:
                    columns[id(moved)] = next(fresh), 1
                place, factor = columns[id(moved)]
                parts.append((row, place, factor * entry))
    last = next(fresh)
    parts += [
        (row, last, _mean_effect(equation, node, rates, probes))
        for row, equation in enumerate(kept)
    ]
    at_rows, at_columns, slopes = map(np.array, zip(*parts, strict=True))
    return Sparse(at_rows, at_columns, slopes, (len(kept), last + 1)).dense()


def _slopes(
    rows: list[ConstraintData], time: SetData, probe: Leaf
) -> list[tuple[int, VarData, float]]:
    """Return the row, the variable and the value of each slope in a time-indexed variable.

    A function such as a maximum may be flat here and not elsewhere. So it counts as one more such
    variable, the same one wherever it is the same function.
    """
    forms, replaced = NormalForms((), present=True), dict[int, Folding]()
    extra = VarList()
    extra.construct()
    stand_ins: dict[Any, VarData] = defaultdict(extra.add)
    contents = Contents(rows)
    extrema = [kink for kink in contents.kinks if isinstance(kink.node, EXTREMA)]
    for _, function in contents.opaque + extrema:
        if any(is_in_time(variable, time) for variable in free_variables_in(function)):
            replaced[id(function)] = leaf(stand_ins[tuple(forms.of(function))])
        else:
            replaced[id(function)] = float(evaluate(function, probe))
    folder = Folder(replaced)
    bodies = [folder.fold(row.body) for row in rows]
    leaves = [variable for body in bodies for variable in body.leaves]
    variables = list({id(variable): variable for variable in leaves}.values())
    algebra = Algebra.of(bodies, numbered(map(id, leaves)))
    slopes = algebra.jacobian(np.array([probe(variable) for variable in variables]))
    is_timed = [v.parent_component() is extra or is_in_time(v, time) for v in variables]
    entries = zip(*algebra.structure.jacobian_at, slopes, strict=True)
    return [(row, variables[column], slope) for row, column, slope in entries if is_timed[column]]


def _mean_effect(
    equation: Trajectory, node: int, rates: list[DefinitionData], probes: tuple[Probe, Probe]
) -> float:
    """Return how an equation's mean changes with the coefficients, where the derivatives vanish."""
    time = rates[0].definition.time
    if all(is_in_time(v, time) for v in free_variables_in(equation.members[node].expr)):
        return 0.0
    vanishing = {id(target) for data in rates for target in data.definition.targets}

    def trial_values(variable: VarData) -> Any:
        if variable.fixed or not is_in_time(variable, time):
            return np.array([probe(variable) for probe in probes])
        return 0.0 if id(variable.parent_component()) in vanishing else probes[0](variable)

    changes = [
        0.0 if c is None else weight * np.diff(evaluate(c.body, trial_values) + np.zeros(2))[0]
        for weight, c in zip(rates[0].form.grid.weights, equation.members, strict=True)
    ]
    return 0.0 if abs(sum(changes)) <= 1e-8 * np.abs(changes).sum() else sum(changes)


def _able_to_cancel(
    rows: list[tuple[Trajectory, list[VarData]]], shared: set[int]
) -> list[Trajectory]:
    """Drop each equation that has a variable to itself, apart from those with a `shared` id."""
    while True:
        keys, counts = np.unique([id(v) for _, used in rows for v in used], return_counts=True)
        alone = set(keys[counts == 1].tolist()) - shared
        kept = [(e, used) for e, used in rows if used and alone.isdisjoint(map(id, used))]
        if len(kept) == len(rows):
            return [equation for equation, _ in kept]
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
