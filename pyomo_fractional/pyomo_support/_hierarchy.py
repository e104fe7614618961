"""Find the way about a model: the indices of its components, and the Blocks above them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import BlockData, ConstraintData, ScalarBlock, SetData
from pyomo.dae import DerivativeVar
from pyomo.environ import Block, Component, Constraint, Var
from pyomo.gdp import Disjunct

VARIABLES = (Var, DerivativeVar)
EVERYWHERE = (Block, Disjunct)  # Pyomo's searches stop at a Disjunct


def index_sets(component: Component) -> list[SetData]:
    """Return the factors of a component's index set."""
    return list(component.index_set().subsets(False)) if component.is_indexed() else []


def follows(component: Component, time: SetData) -> bool:
    """Whether `time` indexes a component, be it through a set such as ``time - {0}``."""
    if not hasattr(component, "index_set") or component.is_reference():
        return False
    return component.is_indexed() and any(
        factor is time for factor in component.index_set().subsets(True)
    )


def position_of(sets: Sequence[SetData], time: SetData) -> int | None:
    """Return where time stands in a flat index over `sets`, if it is one of them."""
    for place, candidate in enumerate(sets):
        if candidate is time:
            sizes = [earlier.dimen for earlier in sets[:place]]
            if not all(isinstance(size, int) for size in sizes):
                raise ValueError(
                    f"a set before '{time.name}' in the index has no fixed dimension. "
                    "Declare it with dimen=."
                )
            return sum(sizes)
    return None


def as_tuple(index: Any) -> tuple[Any, ...]:
    return () if index is None else index if type(index) is tuple else (index,)


def split_index(index: Any, position: int) -> tuple[Any, tuple[Any, ...]]:
    """Return the time in an index, and the rest of it."""
    if type(index) is not tuple:
        return index, ()
    return index[position], index[:position] + index[position + 1 :]


def join_index(label: Any, rest: tuple[Any, ...], position: int) -> Any:
    """Undo `split_index`."""
    return (*rest[:position], label, *rest[position:]) if rest else label


class GeneratedBlock(ScalarBlock):
    """A Block whose contents this package wrote. Searches for the user's equations skip it."""


def lineage(block: BlockData) -> Iterator[BlockData]:
    """Yield a Block and each one above it."""
    while block is not None:
        yield block
        block = block.parent_block()


def is_enforced(constraint: ConstraintData) -> bool:
    """Whether a constraint exists and is active, with every Block above it."""
    while constraint is not None and constraint.active and constraint.parent_component().active:
        constraint = constraint.parent_block()
        if constraint is None:
            return True
    return False


def is_in_time(member: Any, time: SetData) -> bool:
    """Whether `time` indexes a member's component, or a Block above it."""
    return any(follows(data.parent_component(), time) for data in lineage(member))


def time_position(component: Component, time: SetData) -> int | None:
    """Return where time stands in a component's index. A set such as ``time - {0}`` counts too."""
    sets = [
        time if any(part is time for part in factor.subsets(True)) else factor
        for factor in index_sets(component)
    ]
    return position_of(sets, time)


class Location(NamedTuple):
    """A member's point in `time` or None, and a `path` that its whole trajectory shares."""

    path: tuple[Any, ...]
    time: Any


def locate(member: Any, time: SetData, index: Any = None) -> Location:
    """Return where a member lies, by its own index or by that of a Block above it.

    For an immutable Param, which has no member objects, pass the Param and the `index`.
    """
    path, points = [], []
    for part in lineage(member):
        component = part.parent_component()
        if component is None:  # It was deleted.
            break
        rest = as_tuple(index if part is member and index is not None else part.index())
        position = time_position(component, time)
        if position is not None:
            point, rest = split_index(rest, position)
            points.append(point)
        path.append((component.local_name, rest))
    return Location(tuple(path), points[0] if points else None)


def user_constraints(
    blocks: Iterable[BlockData], active: bool | None = True
) -> Iterator[ConstraintData]:
    """Yield the constraints that this package did not write."""
    for inner in blocks:
        if not isinstance(inner, GeneratedBlock):
            for component in inner.component_objects(Constraint, active, descend_into=False):
                if not component.is_reference():
                    yield from (c for c in component.values() if active is None or c.active)


@contextmanager
def temporary(block: BlockData, name: str, component: Component) -> Iterator[Any]:
    """Add a component for a while, under a name like that."""
    block.add_component(unique_component_name(block, name), component)
    try:
        yield component
    finally:
        block.del_component(component)
