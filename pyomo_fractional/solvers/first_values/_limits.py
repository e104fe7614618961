"""Give each control its limit from the right at the start, and make the rest agree with it.

The first point of a mesh has no weight, so a solver may leave a control anywhere there.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core.base import ConstraintData, VarData
from pyomo.core.expr import replace_expressions
from pyomo.dae import DerivativeVar

from ...components.sets._trajectories import Trajectory, values
from ...model._dynamic_model import DynamicModel
from ...model._horizon import Horizon
from ...numerics._sparse import surplus_rows
from ...pyomo_support._walker import variables_in
from ._consistency import Row, Wish, grant

# How reluctant a first value is to leave its own limit, so that an equality can hold. The limits
# of a control and of an output agree only to the error of the mesh, and the control's must win.
_RATE, _OUTPUT, _UNBOUNDED, _BOUNDED, _HELD = 1.0, 2.0, 3.0, 4.0, 5.0
_CONSTANT = 1e-9  # of its size: the most by which a solver lets a held control vary


def settle_first_values(dynamic: DynamicModel) -> None:
    """Replace the first values that a solver was free to leave anywhere, on each horizon."""
    if dynamic.not_algebra:  # Such as a Disjunction, whose constraints could not be kept.
        return
    for horizon in dynamic.meshed_horizons():
        candidates = _candidates(horizon)
        if candidates:
            _settle(horizon, candidates)


def _settle(horizon: Horizon, candidates: dict[int, Trajectory]) -> None:
    constraints = _constraints_on(horizon, candidates)
    free = _undetermined(horizon, candidates, constraints)
    outputs = {id(_output(c)) for c in constraints if c.equality}
    wishes = [_wish(horizon, trajectory, outputs) for trajectory in free.values()]
    rows = [_row(constraint, constraint.body, free) for constraint in constraints]
    rows += _links(horizon, free)
    if wishes:
        grant(wishes, [row for row in rows if row.variables])


def _candidates(horizon: Horizon) -> dict[int, Trajectory]:
    """Return the trajectories whose first member may have no meaning yet, by that member's id."""
    active = horizon.active
    trajectories = (horizon.places[key][0] for key in horizon.idle)
    candidates = {id(t.members[0]): t for t in trajectories if t not in horizon.states}
    if not candidates:
        return {}
    needed = [] if horizon.objective is None else variables_in(horizon.objective.expr)
    needed += [variable for special in active.special_sets for variable in special.get_variables()]
    for definition in active.definitions:
        if definition.time is not horizon.time:  # Its equalities hold at this first point too.
            needed += definition.state.values()
    for variable in needed:
        candidates.pop(id(variable), None)
    # The model's own order makes the result repeatable, which that of a set of ids is not.
    return {id(t.members[0]): t for t in horizon.used if id(t.members[0]) in candidates}


def _constraints_on(horizon: Horizon, candidates: dict[int, Trajectory]) -> list[ConstraintData]:
    """Return the active constraints that contain the first member of any of the candidates."""
    initial = [data.initial for data in horizon.defined if data.initial is not None]
    any_is_used = not candidates.keys().isdisjoint(horizon.active.contents.variables)
    constraints = [*horizon.active.constraints, *initial] if any_is_used else initial
    return [c for c in constraints if any(id(v) in candidates for v in variables_in(c.expr))]


def _undetermined(
    horizon: Horizon, candidates: dict[int, Trajectory], constraints: list[ConstraintData]
) -> dict[int, Trajectory]:
    """Return the candidates that the equalities leave free, once all other values are known."""
    equalities_of: dict[int, list[int]] = {key: [] for key in candidates}
    for number, constraint in enumerate(constraints):
        if not constraint.equality:
            continue
        for variable in variables_in(constraint.expr):
            if id(variable) in candidates:
                equalities_of[id(variable)].append(number)
    keys = list(candidates)
    free = (keys[place] for place in sorted(surplus_rows(list(equalities_of.values()))))
    return {key: candidates[key] for key in free if math.isfinite(horizon.limit(candidates[key]))}


def _output(equality: ConstraintData) -> VarData | None:
    """Return the variable that an equality is written to define: one alone on a side."""
    sides = (side for side in equality.expr.args if isinstance(side, VarData))
    return next(sides, None)


def _wish(horizon: Horizon, trajectory: Trajectory, outputs: set[int]) -> Wish:
    """Return what a first member should be. `outputs` has the ids of what equalities define."""
    first, later = trajectory.members[0], values(trajectory)[1:]
    size = float(np.nanmax(np.abs(later))) or 1.0
    point_count = horizon.mesh.points[0]
    on_first_element = later[:point_count]
    if trajectory in horizon.rates or isinstance(first.parent_component(), DerivativeVar):
        reluctance = _RATE
    elif on_first_element.size > 1 and np.ptp(on_first_element) <= _CONSTANT * size:
        reluctance = _HELD
    elif id(first) in outputs:
        reluctance = _OUTPUT
    else:
        reluctance = _BOUNDED if first.has_lb() or first.has_ub() else _UNBOUNDED
    return Wish(first, horizon.limit(trajectory), size, reluctance)


def _row(constraint: ConstraintData, body: Any, free: dict[int, Trajectory]) -> Row:
    """Return a row with the constraint's limits, and that `body`."""
    variables: list[VarData] = [v for v in variables_in(body) if id(v) in free]
    lower, upper = constraint.lb, constraint.ub
    return Row(
        -math.inf if lower is None else lower, body, math.inf if upper is None else upper, variables
    )


def _links(horizon: Horizon, free: dict[int, Trajectory]) -> Iterator[Row]:
    """Yield rows that join a derivative at the start to the DerivativeVar that it replaces.

    The model has no such equality there, so one is added only where it cannot contradict another.
    """
    used = horizon.active.contents.variables
    for data in horizon.defined:
        if not data.links:
            continue
        pair = data.image, data.replaced
        if any(id(members[0]) in free and id(members[0]) not in used for members in pair):
            # The first link serves, with node 0 in the place of node 1.
            at_start = {id(members[1]): members[0] for members in pair}
            if all(id(first) in free or first.value is not None for first in at_start.values()):
                yield _row(data.links[0], replace_expressions(data.links[0].body, at_start), free)
