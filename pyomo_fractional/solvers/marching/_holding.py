"""Hold the inputs where they are for a simulation, and let the states go."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from pyomo.core.base import VarData

from ...model._horizon import Horizon


@contextmanager
def held(variables: Iterable[VarData]) -> Iterator[None]:
    """Fix those that are free where they are, for a while."""
    free = [variable for variable in variables if not variable.fixed]
    for variable in free:
        variable.fixed = True
    try:
        yield
    finally:
        for variable in free:
            variable.fixed = False


@contextmanager
def final_values_freed(system: Horizon) -> Iterator[None]:
    """Let the states go where they will, for a while, although they are fixed later on."""
    pinned = [(member, member.value) for member in system.final_values()]
    for member, _ in pinned:
        member.unfix()
    try:
        yield
    finally:
        for member, number in pinned:
            member.fix(number, skip_validation=True)


def give_values(variables: list[VarData]) -> list[VarData]:
    """Put those that have no value at 0, or at the nearest bound, and return them."""
    unset = [variable for variable in variables if variable.value is None]
    for variable in unset:
        lower, upper = variable.bounds
        number = np.clip(0.0, -np.inf if lower is None else lower, upper)
        variable.set_value(float(number), skip_validation=True)
    return unset
