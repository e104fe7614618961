"""Move a horizon on, and keep its past."""

import datetime
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Component

from ...components._definition import definitions
from ...components._stored import StoredDefinition
from ...components.data._tabulated import edited_tables, move_tables
from ...components.rules._following import (
    MOVE,
    STAY,
    affected_rules,
    follow_edits,
    rules_following,
    rules_to_move,
)
from ...components.rules._kinds import Rule
from ...components.sets._calendar import dated_params, origin_of
from ...components.sets._elapsed import Elapsed, add_elapsed, store_progress
from ...components.sets._trajectories import Trajectory
from ...model._dynamic_model import DynamicModel
from ...model._horizon import Horizon
from ...numerics._arguments import positive
from ...pyomo_support._hierarchy import lineage
from ...pyomo_support._messages import listing, prefixed, subject
from ...pyomo_support._values import kept_duals, restored_on_failure, within_bounds
from ._conditions import initial_conditions
from ._fixed_numbers import with_fixed_numbers
from ._implied import recompute, require_values
from ._plan import Plan, is_input


def advance(
    model: BlockData, by: Any, *, wrt: SetData | None = None, rules: str | None = None
) -> None:
    """Move a horizon on, with every derivative, integral, delay and table in it.

    What the Vars hold on the first stretch joins the past, so write any measurements there first.
    The initial values become those at `by`. The other values shift, and the last is held. The set's
    members stay. Tables, plots and `interpolate` show real time. Several advances with no solve
    between them equal one.

    Parameters
    ----------
    model
        A model on a mesh, with values up to `by`.
    by
        How far, in the set's coordinate. An element must end that long after the start. Where a
        table has dates or durations, it may be a duration.
    wrt
        The time set, where the model has several.
    rules
        What happens to a rule whose numbers depend on the time. With ``"move"`` it is evaluated at
        the real time, as a forcing should be. With ``"stay"`` it keeps counting from the start of
        each horizon, as a weight in a cost may. With neither, a model that has such a rule is
        refused. Using the time as an index, or testing for the set's two ends, does not count.
        Data that were set point by point and cannot move need ``"stay"`` too.

    Raises
    ------
    ValueError
        If `by` ends no element, values are missing, the model is periodic, or a rule depends on the
        time and `rules` does not say what it should do. The model is then as it was.
    """
    if rules is not None and not (isinstance(rules, str) and rules in (MOVE, STAY)):
        raise ValueError(f"advance: rules is {rules!r}. Pass 'move', 'stay' or None.")
    system = _horizon(model, wrt)
    time, operators = system.time, _checked_operators(system)
    by, last_node = _step(system, by)
    conditions = initial_conditions(system)
    with prefixed("advance"), restored_on_failure(model):
        follow_edits(time)
        moving, edited = rules_to_move(time, rules), edited_tables(time)
        following = affected_rules(time, _data(system), moving)
        rebuilt = ComponentSet(rule.component for rule in following)
        plan = _checked_plan(system, operators, by, last_node)
        if rules != STAY:
            _refuse_numbers_left_behind(system, following)
            _require_edges_for_steps(system, plan, by, rebuilt)
        remembering = [definition for definition in operators if definition.remembers]
        pasts = [definition.advanced(partial(plan.past, by=by)) for definition in remembering]

        with rules_following(time, _data(system), moving):
            for trajectory, numbers in plan.shifted(by).items():
                _load(trajectory, numbers.tolist())
            pace = system.axis.length.value() / float(time.last() - time.first())
            add_elapsed(time, Elapsed(by, by * pace))
            store_progress(time, rules=rules, plan=None)
            move_tables(time, edited)

    # Nothing fails from here on.
    for condition in conditions:
        condition()
    for definition, past in zip(remembering, pasts, strict=True):
        definition.block.past.write(past)
        definition.update()
    store_progress(time, plan=plan.kept(by, rebuilt))
    kept_duals(model).clear()


def _refuse_numbers_left_behind(system: Horizon, following: list[Rule]) -> None:
    """Refuse numbers that vary in time, unless they come from one of the `following` rules."""
    names = with_fixed_numbers(system, following)
    if names:
        raise ValueError(
            f"{listing(names)}: its numbers vary along '{system.time.name}', but no rule of time "
            "gives them for later times. Put them in a TabulatedParam, which moves on. If they "
            "count from the start of each horizon, or you set them at each step, pass rules='stay'."
        )


def _data(system: Horizon) -> list[Component]:
    """Return the tables and the fixed inputs, whose values an advance shifts."""
    inputs = (t.members[-1].parent_component() for t in system.variables if is_input(t))
    return [*dated_params(system.time), *ComponentSet(inputs)]


def _checked_plan(
    system: Horizon, operators: list[StoredDefinition], by: float, last_node: int
) -> Plan:
    """Return the trajectories, which must have values for the stretch that joins the past."""
    plan = Plan(system)
    if plan.has_new_values:
        recompute(system, operators, last_node)
        plan = Plan(system)
    require_values(system, operators, last_node)
    exhausted = plan.exhausted(by)
    if exhausted:
        raise ValueError(
            f"{listing(state.name for state in exhausted)}: its last solution ends before this "
            "step does, so nothing says what joins the past. Solve or simulate the model first, or "
            "write a value at each point of that stretch."
        )
    return plan


def _require_edges_for_steps(system: Horizon, plan: Plan, by: float, rebuilt: ComponentSet) -> None:
    """Refuse an input that was fixed by hand, if the mesh could not hold it once it has shifted."""
    for trajectory in filter(is_input, system.variables):
        if trajectory.members[-1].parent_component() in rebuilt:
            continue
        time = plan.step_off_the_edges(trajectory, by)
        if time is not None:
            raise ValueError(
                f"{trajectory.name}: it is fixed at values that step, and a step would move to "
                f"{time:g}, where '{system.time.name}' has no edge. Put them in a TabulatedParam, "
                "or space the sampling times evenly. If you fix it again after each advance, pass "
                "rules='stay'."
            )


def _horizon(model: BlockData, wrt: SetData | None) -> Horizon:
    dynamic = DynamicModel(model)
    try:
        system = dynamic.one_system(wrt)
    except ValueError as error:
        raise ValueError(f"advance: {error}") from None
    if not isinstance(system, Horizon):
        raise ValueError(
            f"advance: '{system.time.name}' is periodic, so it has no start to move. To go on from "
            "a cycle, give a CaputoDerivativeVar its interpolant as history=."
        )
    return system


def _checked_operators(system: Horizon) -> list[StoredDefinition]:
    """Return the operators along a horizon, or refuse it if one of them could not move on.

    Deactivated ones are included, since they may be needed later.
    """
    along = [d for d in definitions(system.block.model(), None) if d.time is system.time]
    inside = set(map(id, definitions(system.block, None)))
    shared = system.block is not system.block.model() and not any(
        above is system.block for above in lineage(system.time.parent_block())
    )
    if shared or not inside.issuperset(map(id, along)):
        raise ValueError(
            f"advance: {subject(system.block)} shares '{system.time.name}' with the rest of its "
            "model, which would be left behind. Advance the whole model."
        )
    for problem in filter(None, (definition.unbuilt() for definition in along)):
        raise ValueError(f"advance: {problem}")
    ours = [d for d in along if isinstance(d, StoredDefinition)]
    for definition in (d for d in ours if d.remembers and d.operator.length.free):
        raise ValueError(
            f"advance: {definition.name} has the free {definition.operator.length}, but how a past "
            "fades depends on that. Fix it first."
        )
    return ours


def _step(system: Horizon, given: Any) -> tuple[float, int]:
    """Return the step as a number, and the node at which it ends."""
    origin, name = origin_of(system.time), system.time.name
    if origin is not None and isinstance(given, (datetime.timedelta, np.timedelta64)):
        given = given / np.timedelta64(1, "s") / origin.seconds
    by, edges = positive("advance: by", given), system.mesh.edges
    steps = edges[1:] - edges[0]
    place = int(np.abs(steps - by).argmin())
    rounding = 1e-6 if system.discretization.by_pyomo_dae else 8 * np.spacing(np.abs(edges).max())
    if abs(steps[place] - by) > max(1e-9 * by, rounding):
        raise ValueError(
            f"advance: by is {by:g}, but no element of '{name}' ends that long after its start. "
            f"The nearest ends after {steps[place]:.12g}. Pass that, or put {edges[0] + by:g} in "
            "the set before it is discretised, as in ContinuousSet(initialize=sampling_times)."
        )
    return by, int(system.mesh.firsts[place + 1]) - 1


def _load(trajectory: Trajectory, numbers: list[float]) -> None:
    """Write a trajectory's shifted values. What is fixed at some times only stays as it is."""
    first, is_given = trajectory.members[0], is_input(trajectory)
    for member, number in zip(trajectory.members, numbers, strict=True):
        if np.isfinite(number) and (member is first or is_given or not member.fixed):
            number = number if member is first or is_given else within_bounds(member, number)
            number = number if member.is_continuous() else round(number)
            member.set_value(number, skip_validation=True)
