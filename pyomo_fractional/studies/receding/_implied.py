"""Bring what the package defines into line with values that the user has written."""

import numpy as np
from pyomo.core.base import VarData

from ...components._copy import Copy
from ...components._starting import start_from_states
from ...components._stored import StoredDefinition
from ...model._horizon import Horizon
from ...pyomo_support._evaluation import evaluated
from ...pyomo_support._messages import listing
from ...pyomo_support._values import rescalings, set_free_values, values_or_zero


def recompute(system: Horizon, ours: list[StoredDefinition], node: int) -> None:
    """Do so for copies, rates and integrals up to that node, in the order of their declaration."""
    by_owner: dict[int, list[StoredDefinition]] = {}
    for definition in ours:
        by_owner.setdefault(id(definition.operator.owner), []).append(definition)
    for block in system.block.block_data_objects():
        parts = by_owner.get(id(block), [])
        if parts and isinstance(copy := block.component("source"), Copy):
            numbers = evaluated([copy.original[index] for index in copy.var])
            members = list(copy.var.values())
            for member, number in zip(members, numbers * rescalings(members), strict=True):
                member.set_value(float(number) if np.isfinite(number) else None, True)
        if parts and parts[0].at_rest:
            for definition in parts[::-1]:
                _integrate(definition, node)
        else:
            start_from_states(parts[:-1])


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
            f"advance: {listing(names, 3)}: the value is missing, but it is to join the past. "
            "Solve the model first, or write a value at each point of that stretch."
        )
