"""Trajectories in a model: the members of a component that differ only in time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Block, Constraint, Param

from ...discretization._registry import discretization_of
from ...discretization._schemes import is_closed
from ...numerics._arrays import Floats
from ...pyomo_support._hierarchy import (
    EVERYWHERE,
    GeneratedBlock,
    as_tuple,
    index_sets,
    join_index,
    position_of,
    split_index,
)


@dataclass(eq=False)
class Trajectory:
    """One trajectory. `members` has an entry for each node, None where the index was skipped.

    On a periodic ContinuousSet, `last` is the member at the end point, which is the same moment as
    the first. On a mesh that is a node. After Fourier nodes it is none, and is also `end`.
    """

    path: tuple[tuple[str, tuple[Any, ...]], ...]
    members: list[Any]
    end: Any = None
    last: Any = None

    @property
    def name(self) -> str:
        """The name without its time index, such as ``tank[2].level``."""
        return ".".join(indexed_name(*step) for step in self.path)

    @property
    def present(self) -> list[Any]:
        return [member for member in (*self.members, self.end) if member is not None]

    @property
    def complete(self) -> bool:
        return all(member is not None for member in self.members)


def indexed_name(name: str, index: tuple[Any, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def find_trajectories(
    block: BlockData, time: SetData, ctype: Any, within: Any = Block
) -> list[Trajectory]:
    """Return each trajectory of `ctype` once, however many References lead to it."""
    places = {label: place for place, label in enumerate(time)}
    nodes, closed = discretization_of(time).nodes, is_closed(time)
    slots: dict[Any, list[Any]] = {}
    seen: set[int] = set()
    found = _components(block, time, ctype, within, (), None)
    for component, position, path, inherited in sorted(found, key=lambda f: f[0].is_reference()):
        name = component.local_name
        if isinstance(component.parent_block(), GeneratedBlock):
            # Users know a derivative by its Block's name, not as "Dx.var".
            owner = component.parent_block().local_name
            path, name = path[:-1], f"{owner}.{name}" if name in ("rate", "half") else owner
        for index, member in component.items():
            if id(member) in seen:
                continue
            seen.add(id(member))
            label, rest = _split(index, position, inherited)
            key = (*path, (name, rest))
            if key not in slots:
                slots[key] = [None] * (nodes + 1)
            slots[key][places[label]] = member
    return [
        Trajectory(key, members[:-1], members[-1], members[len(places) - 1] if closed else None)
        for key, members in slots.items()
    ]


def mutable_params(block: BlockData, time: SetData) -> list[Trajectory]:
    """Return those of the mutable Params that time indexes. Reading them stores their defaults."""
    found, nodes = [], discretization_of(time).nodes
    for param in block.component_objects(Param, descend_into=EVERYWHERE):
        position = position_of(index_sets(param), time)
        if position is None or not param.mutable or param.is_reference():
            continue
        for rest in dict.fromkeys(split_index(index, position)[1] for index in param.index_set()):
            members = [param[join_index(label, rest, position)] for label in time]
            found.append(Trajectory(((param.name, rest),), members[:nodes], *members[nodes:]))
    return found


def _components(
    block: BlockData,
    time: SetData,
    ctype: Any,
    within: Any,
    path: tuple[Any, ...],
    inherited: tuple[Any] | None,
) -> Iterator[tuple[Any, int | None, tuple[Any, ...], tuple[Any] | None]]:
    """Yield what time indexes, directly or through the Block whose time is `inherited`."""
    generated = ctype is Constraint and isinstance(block, GeneratedBlock)
    for component in () if generated else block.component_objects(ctype, descend_into=False):
        position = None if inherited else position_of(index_sets(component), time)
        if ctype is Param and not inherited:
            continue  # Only those in time-indexed Blocks: reading a table would store its defaults.
        if (inherited or position is not None) and not (
            ctype is Constraint and component.is_reference()
        ):
            yield component, position, path, inherited
    for component in block.component_objects(within, descend_into=False):
        if component.is_reference():
            continue
        position = None if inherited else position_of(index_sets(component), time)
        for index, inner in component.items():
            label, rest = _split(index, position, inherited)
            below = inherited if position is None else (label,)
            yield from _components(
                inner, time, ctype, within, (*path, (component.local_name, rest)), below
            )


def _split(index: Any, position: int | None, inherited: Any) -> tuple[Any, tuple[Any, ...]]:
    if position is not None:
        return split_index(index, position)
    return (inherited[0] if inherited else None), as_tuple(index)


def values(trajectory: Trajectory) -> Floats:
    """Return a variable's nodal values, with NaN where it has none."""
    return np.array([member.value for member in trajectory.members], dtype=float)


def require_values(name: str, numbers: Floats) -> Floats:
    """Return nodal values, which must all exist."""
    if not np.isfinite(numbers).all():
        raise ValueError(f"'{name}' has no value at some nodes. Solve the model first.")
    return numbers
