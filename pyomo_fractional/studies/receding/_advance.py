"""Move a horizon on, and keep its past."""

import datetime
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData

from ...components._definition import definitions
from ...components._stored import StoredDefinition
from ...components.data._tabulated import move_tables
from ...components.sets._elapsed import Elapsed, add_elapsed
from ...components.sets._trajectories import Trajectory, values
from ...model._dynamic_model import DynamicModel
from ...model._horizon import Horizon
from ...model.data._data import Data
from ...numerics._arguments import positive
from ...numerics.radau._shift import moved_on
from ...pyomo_support._hierarchy import lineage
from ...pyomo_support._messages import listing, subject
from ...pyomo_support._threads import Logger
from ...pyomo_support._values import kept_duals, restored_on_failure, within_bounds
from ._conditions import initial_conditions
from ._implied import recompute, require_values

logger = Logger(__name__)


def advance(model: BlockData, by: Any, *, wrt: SetData | None = None) -> None:
    """Move a horizon on, with every derivative, integral, delay and table in it.

    What the Vars hold on the first stretch joins the past, so write any measurements there first.
    The initial values become those at `by`. The other values shift, and the last is held. The set's
    members stay, and no constraint is rebuilt. Tables, plots and `interpolate` show real time.

    **A rule that uses the time itself does not move,** nor does a Param: ``sin(t)`` starts again
    in each horizon. Put whatever depends on time in a `TabulatedParam`.

    Parameters
    ----------
    model
        A model on a mesh, with values up to `by`.
    by
        How far, in the set's coordinate. An element must end that long after the start. Where a
        table has dates, it may be a duration.
    wrt
        The time set, where the model has several.

    Raises
    ------
    ValueError
        If `by` ends no element, values are missing, or the model is periodic. The model is then as
        it was.
    """
    system = _horizon(model, wrt)
    time, ours = system.time, _remembering(system)
    by, elements = _elements(system, by)
    node, conditions = int(system.mesh.firsts[elements]) - 1, initial_conditions(system)
    with restored_on_failure(model):
        recompute(system, ours, node)
        require_values(system, ours, node)
        pasts = [(d, d.advanced(elements)) for d in ours if d.remembers]
        if not system.axis.elapsed:
            _warn_of_rules(system)
    pace = system.axis.length.value() / float(time.last() - time.first())
    # Nothing fails from here on.
    table = moved_on(system.mesh, np.array([values(t) for t in system.variables]), elements)
    for trajectory, numbers in zip(system.variables, table.tolist(), strict=True):
        _load(trajectory, numbers)
    for condition in conditions:
        condition()
    add_elapsed(time, Elapsed(by, by * pace))
    move_tables(time)
    for definition, past in pasts:
        definition.block.past.write(past)
        definition.update()
    kept_duals(model).clear()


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


def _remembering(system: Horizon) -> list[StoredDefinition]:
    """Return the operators that may have a past. One that is deactivated may be needed later."""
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


def _elements(system: Horizon, given: Any) -> tuple[float, int]:
    """Return the step as a number, and how many elements it takes."""
    calendar, name = system.axis.calendar, system.time.name
    if calendar is not None and isinstance(given, (datetime.timedelta, np.timedelta64)):
        given = given / np.timedelta64(1, "s") / calendar.seconds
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
    return by, place + 1


def _load(trajectory: Trajectory, numbers: list[float]) -> None:
    """What is fixed at some times only, as a final value is, stays."""
    first, *later = trajectory.members
    is_input = all(member.fixed for member in later)
    for member, number in zip(trajectory.members, numbers, strict=True):
        if np.isfinite(number) and (member is first or is_input or not member.fixed):
            number = number if member is first or is_input else within_bounds(member, number)
            member.set_value(number if member.is_continuous() else round(number), True)


def _warn_of_rules(system: Horizon) -> None:
    time = system.time
    point = next((label for label in list(time)[1:] if type(label) is float), time.last())
    varying = Data(system.block, time, point, False, False, 0.0).varying
    found = (name for name in varying if not name.endswith("_disc_eq"))  # pyomo.dae's own
    if names := [n for n in found if getattr(time.model().find_component(n), "active", True)]:
        logger.warning(
            "%s: its rule uses the time, which advance does not move, so it starts again in each "
            "horizon. Unless that is meant, put those data in a TabulatedParam.",
            listing(names),
        )
