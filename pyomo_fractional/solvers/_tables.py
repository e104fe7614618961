"""Refuse points that miss a table's changes, since the answer would be that of other data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..components._delayed import DelayDefinition
from ..components.data._tabulated import table_of, tables_on
from ..components.sets._axis import ends_of
from ..discretization._schemes import is_chosen
from ..model._dynamic_model import DynamicModel
from ..model._system import System
from ..model._tolerance import tolerance_of
from ..numerics._missed_changes import missed_changes
from ..numerics._tabulation import Table
from ..pyomo_support._messages import listing
from .interfaces._discovery import SolveError

# The share of a table's variation that may be missed. The check reports an error from 1e-3 on, so
# without the check that is the limit. With it, an answer is refused where it has under two digits.
_UNCHECKED, _CHECKED = 1e-3, 1e-2


class _Input(NamedTuple):
    name: str
    table: Table


def require_table_edges(dynamic: DynamicModel, check: bool) -> None:
    """Raise if a table changes between the edges of the mesh, by enough to spoil the answer."""
    for system in [*dynamic.cycles, *dynamic.meshed_horizons()]:
        time = system.time
        for name, table in _inputs(system, check):
            missed = missed_changes(table, system.grid, *ends_of(time))
            if missed.mean > (_CHECKED if check else _UNCHECKED) or missed.peak > _CHECKED:
                raise SolveError(
                    f"{name}: it changes at {listing(np.round(missed.times, 9).tolist(), 3)}, "
                    f"where '{time.name}' has no edge, so the points miss "
                    f"{max(missed.mean, missed.peak):.1%} of its variation. {_remedy(system)}"
                )


def _inputs(system: System, check: bool) -> Iterator[_Input]:
    """Yield each table, and without the check also each one as a delay shows it.

    A delay keeps the integral over each element, so the check can be left to judge that error.
    """
    for param, table in tables_on(system.time, system.periodic):
        yield _Input(param.name, table)
    if check or system.periodic:
        return
    for delay in system.definitions:
        if isinstance(delay, DelayDefinition) and delay.shift:
            delayed = table_of(delay.original)
            if delayed is not None:
                edges = np.array(system.time.get_finite_elements(), dtype=float)
                name = f"{delay.original.name} through {delay.name}"
                yield _Input(name, delayed.advanced(-delay.shift, edges, 0.0))


def _remedy(system: System) -> str:
    smooth = "If it samples something smooth, pass kind='cubic'."
    tolerance = tolerance_of(system.block)
    if is_chosen(system.time) and tolerance is not None and tolerance.limit:
        return f"{tolerance.limit} {smooth}"
    if not system.grid.element_ends.any():
        return (
            "Fourier nodes have no edges, so use more of them, or declare a ContinuousSet and let "
            f"solve choose a mesh. {smooth}"
        )
    return (
        "Leave the set undiscretised, so that solve chooses the mesh. Or put those times in the "
        "set before the transformation; with advance, let the table change only at sampling "
        f"times. {smooth}"
    )
