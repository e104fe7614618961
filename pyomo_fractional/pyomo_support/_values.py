"""Read, write and restore the values of a model's variables, and its duals."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, VarData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Suffix

from ..numerics._arrays import Floats
from ._hierarchy import VARIABLES


class Snapshot:
    """Everything that a solve writes: the values and the duals. Leaving ``with`` restores them."""

    def __init__(self, model: BlockData) -> None:
        top = model.model()
        self._values = [(v, v.value, v.stale) for v in top.component_data_objects(VARIABLES)]
        stores = [s for s in top.component_objects(Suffix) if s.import_enabled()]
        self._stores = [(store, list(store.items())) for store in [*stores, kept_duals(model)]]

    def restore(self) -> None:
        for variable, number, _ in self._values:
            variable.set_value(number, skip_validation=True)
        for variable, _, stale in self._values:  # Any new value may have made the others stale.
            variable.stale = stale
        for store, items in self._stores:
            store.clear()
            store.update(items)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: Any) -> None:
        self.restore()


@contextmanager
def restored_on_failure(model: BlockData) -> Iterator[Snapshot]:
    snapshot = Snapshot(model)
    try:
        yield snapshot
    except BaseException:
        snapshot.restore()
        raise


def rescaling(member: ComponentData) -> float:
    """Return what 'core.scale_model' has multiplied a variable or a constraint by, in place."""
    block = member.parent_block()
    while block is not None:
        factors = vars(block).get("component_scaling_factor_map")
        if factors is not None:
            return factors.get(member, 1.0)
        block = block.parent_block()
    return 1.0


def rescalings(members: Sequence[ComponentData]) -> Floats:
    """Return `rescaling` for members of one model, quickly where it was never rescaled."""
    block = members[0].parent_block() if members else None
    while block is not None:
        if "component_scaling_factor_map" in vars(block):
            return np.array([rescaling(member) for member in members], dtype=float)
        block = block.parent_block()
    return np.ones(len(members))


def present_value(variable: VarData) -> float:
    return math.nan if variable.value is None else float(variable.value)


def values_or_zero(variables: list[VarData]) -> Floats:
    """Return the variables' values, with 0 where there is none, as a solver would start."""
    return np.array([variable.value or 0.0 for variable in variables], dtype=float)


def set_free_values(variables: Sequence[VarData], numbers: Floats) -> None:
    for variable, number in zip(variables, numbers.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(number, skip_validation=True)


def within_bounds(variable: VarData, number: float) -> float:
    lower, upper = variable.bounds
    return min(
        max(number, -math.inf if lower is None else lower), math.inf if upper is None else upper
    )


def kept_duals(model: BlockData) -> dict[str, Any]:
    """Return the place where `solve` keeps the duals of a model that has no dual Suffix."""
    return model.private_data("pyomo_fractional")


def give_values(variables: list[VarData]) -> list[VarData]:
    """Put those that have no value at 0, or at the nearest bound, and return them."""
    unset = [variable for variable in variables if variable.value is None]
    for variable in unset:
        variable.set_value(within_bounds(variable, 0.0), skip_validation=True)
    return unset
