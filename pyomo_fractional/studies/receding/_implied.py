"""Bring what the package defines into line with values that the user has written."""

import numpy as np
from pyomo.core.base import VarData

from ...components._copy import Copy
from ...components._stored import StoredDefinition
from ...model._horizon import Horizon
from ...model._linearisation import FEASIBLE
from ...pyomo_support._evaluation import evaluate
from ...pyomo_support._messages import listing
from ...pyomo_support._values import (
    present_value,
    rescaling,
    rescalings,
    set_free_values,
    values_or_zero,
)


def recompute(system: Horizon, ours: list[StoredDefinition], node: int) -> None:
    """Do so for copies, rates and integrals up to that node, in the order of their declaration."""
    by_owner: dict[int, list[StoredDefinition]] = {}
    for definition in ours:
        by_owner.setdefault(id(definition.operator.owner), []).append(definition)
    for block in system.block.block_data_objects():
        parts = by_owner.get(id(block), [])
        if parts and parts[-1].remembers and parts[0].operator.differentiates:
            _refuse_lone_readings(system, parts[0], node)
        if parts and isinstance(copy := block.component("source"), Copy):
            for index, member in copy.var.items():
                number = float(evaluate(copy.original[index], _unscaled)) * rescaling(member)
                member.set_value(number if np.isfinite(number) else None, True)
        if parts and parts[0].at_rest:
            for definition in parts[::-1]:
                _integrate(definition, node)
        else:
            for definition in parts[:-1]:
                _differentiate(definition, node)


def _refuse_lone_readings(system: Horizon, definition: StoredDefinition, node: int) -> None:
    """Refuse a solved state that was since overwritten at the ends of elements alone.

    The memory would take each such reading for a leap at that instant, and then fall back from it.
    """
    inner = ~system.mesh.element_ends[: node + 1]
    inner[0] = False
    for data in () if definition.at_rest or not inner.any() else definition.trajectories:
        state = data.state_values()
        image = values_or_zero(data.image) / rescalings(data.image)
        rounding = FEASIBLE * np.abs(state).max()
        misses = (data.form.apply(state, data.history or 0.0) - image)[1:]
        if np.abs(misses * data.form.factor_values())[:node].max() <= rounding:
            continue
        # The derivative still holds the solver's values, so it tells what the state was.
        changes = (state - data.form.inverse(state[0], image, data.history))[: node + 1]
        leaps = np.abs(changes - changes[inner][0]) > rounding
        leaps[0] = False
        if leaps.any() and not leaps[inner].any():
            name = data.state[int(leaps.argmax())].name
            raise ValueError(
                f"{name} was written, but the points before it were not, as if the state had "
                "leapt there. For one reading a sample, leave the solution as it is, and fix the "
                "initial value after the advance. For a measured path, write every point."
            )


def _unscaled(variable: VarData) -> float:
    return present_value(variable) / rescaling(variable)


def _differentiate(definition: StoredDefinition, node: int) -> None:
    """On a small element a quotient is mostly rounding, so a rate that a solver gave stays."""
    for data in definition.trajectories:
        _require(data.state[: node + 1])
        values, rates = data.state_values(), data.image[1 : node + 1]
        found = data.form.apply(values)[1 : node + 1]
        misses = (found - list(map(_unscaled, rates))) * data.form.factor_values()[:node]
        if not np.abs(misses).max() <= FEASIBLE * np.abs(values[: node + 1]).max():
            set_free_values(rates, found * rescalings(rates))


def _integrate(definition: StoredDefinition, node: int) -> None:
    for data in definition.trajectories:
        _require(data.image[1 : node + 1])
        image = values_or_zero(data.image) / rescalings(data.image)
        found = data.form.inverse(data.state_values()[0], image, data.history)
        set_free_values(data.state[: node + 1], (found * rescalings(data.state))[: node + 1])


def require_values(system: Horizon, ours: list[StoredDefinition], node: int) -> None:
    """Refuse a stretch on which something that is remembered has no value."""
    for data in (data for definition in ours for data in definition.trajectories):
        is_needed = data.operator.differentiates or (
            data.history.function is None and data.history.level is data.state[0]
        )
        _require(data.state[not is_needed : node + 1])
    for trajectory in system.variables:
        _require([trajectory.members[node]] * (trajectory in system.states))


def _require(members: list[VarData]) -> None:
    missing = [m for m in members if m.value is None or not np.isfinite(m.value)]
    if missing:
        above = missing[0].parent_block()
        names = (
            above.original[m.index()].name if isinstance(above, Copy) else m.name for m in missing
        )
        raise ValueError(
            f"{listing(names, 3)}: the value is missing, but it is to join the past. "
            "Solve the model first, or write a value at each point of that stretch."
        )
