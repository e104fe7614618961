"""Undo a discretisation, so that the set can take another. Nothing that the user set is lost."""

from collections.abc import Iterator
from typing import Any

from pyomo.core.base import BlockData, SetData
from pyomo.core.expr import native_types
from pyomo.environ import Constraint, Expression, Objective, SOSConstraint, Suffix, Var

from ..components._definition import definitions
from ..components._equalities import remove_equalities
from ..components._mean import quadratures
from ..components.sets._trajectories import find_trajectories
from ..pyomo_support._hierarchy import (
    EVERYWHERE,
    VARIABLES,
    GeneratedBlock,
    follows,
    index_sets,
    is_in_time,
    locate,
    position_of,
)
from ..pyomo_support._private import stored_keys
from ..pyomo_support._values import kept_duals
from ..pyomo_support._walker import DESCEND, SKIP, walk
from ._derivative_vars import release_derivative_vars
from .expansion._rules import Rules
from .expansion._settings import NodesInUse, Settings, is_as_declared
from .old_points._extensions import extensions
from .periodicity._block import periodicity_blocks


def contract(model: BlockData, time: SetData, given: list[float], tol: float) -> Settings:
    """Leave a set the `given` points, and those that the user has singled out since.

    It raises NodesInUse where the model rests on its nodes, and the caller must then restore it.
    """
    if "component_scaling_factor_map" in vars(model.model()):
        raise NodesInUse("it was rescaled in place")
    for definition in (d for d in definitions(model, None)[::-1] if d.time is time):
        rows = (row for data in definition.trajectories for row in data.equalities + data.links)
        if not all(row.active for row in rows):
            raise NodesInUse(f"some equalities of {definition.name} are deactivated")
        remove_equalities(definition)
    release_derivative_vars(model, time)
    for component in model.component_objects(
        (Constraint, Expression, Var), descend_into=EVERYWHERE
    ):
        derived = follows(component, time) and position_of(index_sets(component), time) is None
        if derived and not all(is_as_declared(member, time) for member in component.values()):
            raise NodesInUse(f"{component.name} was changed, on a set that is derived from time")
    for block in (block for block in periodicity_blocks(model) if block.time is time):
        block.withdraw()
    settings = Settings(model, time, {*given, *_singled_out(model, time, set(given))}, tol)
    rules = Rules(model, time)
    _remove_points(model, time, [label for label in time if label not in settings.kept])
    try:
        rules.rebuild()
    except ValueError as error:
        raise NodesInUse(str(error).partition(". ")[0]) from None
    return settings


def is_used_alone(model: BlockData, time: SetData) -> bool:
    """Whether a condition or a cost is on a value at the end, apart from any other time."""
    fixed = (t.members for t in find_trajectories(model, time, VARIABLES))
    return any(
        m[-1] is not None and m[-1].fixed and m[-2] is not None and not m[-2].fixed for m in fixed
    ) or any(
        time.last() in labels
        for component, labels in _named(model, time)
        if component.ctype is not Var
    )


def _singled_out(model: BlockData, time: SetData, given: set[float]) -> Iterator[float]:
    places = {label: place for place, label in enumerate(time)}
    for component, named in _named(model, time):
        found = {places[label] for label in named - given}
        if any(place + 1 in found for place in found):
            raise NodesInUse(f"{component.name} was written node by node")
        yield from named


def _named(model: BlockData, time: SetData) -> Iterator[tuple[Any, set[Any]]]:
    """Yield each component that time does not index, with the points that it names."""
    sums = set(map(id, quadratures(model)))
    kinds = (Constraint, Expression, Objective, SOSConstraint, Var)
    for component in model.model().component_objects(kinds, descend_into=EVERYWHERE):
        above = component.parent_block()
        if id(component) in sums or follows(component, time) or is_in_time(above, time):
            continue
        if not (isinstance(above, GeneratedBlock) or _is_slice(component, time)):
            leaves = (leaf for member in component.values() for leaf in _leaves(member))
            yield component, {locate(leaf, time).time for leaf in leaves} - {None}


def _is_slice(component: Any, time: SetData) -> bool:
    return component.is_reference() and position_of(index_sets(component), time) is not None


def _leaves(member: Any) -> list[Any]:
    """Return a Var's member itself, or else the components that a member uses directly."""
    if member.ctype is SOSConstraint:
        return list(member.get_variables())
    found = [member]

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if type(node) in native_types:
            return SKIP
        found.extend([node] * node.is_component_type())
        return SKIP if node.is_component_type() else DESCEND

    if not member.is_variable_type() and member.expr is not None:
        walk(member.expr, before)
    return found


def _remove_points(model: BlockData, time: SetData, points: list[float]) -> None:
    top = model.model()
    components = [c for c in top.component_objects(descend_into=EVERYWHERE) if follows(c, time)]
    kept = sorted(set(time).difference(points))
    time.clear()
    time.update(kept)
    time.get_finite_elements()[:] = kept
    time.get_discretization_info().clear()
    for component in components:
        for key in stored_keys(component):
            if key not in component.index_set():
                del component[key]
    for suffix in top.component_objects(Suffix, descend_into=EVERYWHERE):
        for member in [member for member in suffix if member.model() is not top]:
            del suffix[member]
    extensions(model)[:] = [found for found in extensions(model) if found.time is not time]
    kept_duals(model).clear()
