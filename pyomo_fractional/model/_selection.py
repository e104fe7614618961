"""What a user means by a component or a slice."""

import math
from collections.abc import Iterator
from typing import Any

from pyomo.core.base import BlockData, VarData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.environ import Expression, Param, Reference, Var

from ..components._definition import OperatorBlock, find_axis
from ..components.sets._axis import TimeAxis
from ..pyomo_support._hierarchy import index_sets
from ..pyomo_support._messages import describe, listing


def select(component: Any) -> tuple[str, TimeAxis, list[Any]]:
    """Return the name, the axis and the nodal members of what `interpolate` accepts."""
    if isinstance(component, IndexedComponent_slice):
        name, indexed = str(component), Reference(component, ctype=None)
    elif isinstance(component, OperatorBlock):
        name, indexed = component.name, component.var
    elif isinstance(component, (Var, Expression, Param)) and component.is_indexed():
        name, indexed = component.name, component
    else:
        raise TypeError(
            f"cannot interpolate {describe(component)}. Pass a whole Var, Expression, Param or "
            "derivative indexed by time, or a slice such as m.x[:, 'a']."
        )
    sets = index_sets(indexed)
    if len(sets) != 1 or len(indexed) == 0:
        raise ValueError(
            f"'{name}' has {len(indexed)} members, indexed by {listing(s.name for s in sets)}. "
            "Pass a slice that leaves only time open, such as m.x[:, 'a']."
        )
    first = next(iter(indexed.values()))
    near = first.parent_block() if hasattr(first, "parent_block") else sets[0].parent_block()
    try:
        axis = find_axis(sets[0], near)
        labels, weighted = axis.discretization.labels, axis.discretization.weighted
        start = [indexed[t] if t in indexed else math.nan for t in labels[: weighted.start]]  # noqa: SIM401
        return name, axis, start + [indexed[label] for label in labels[weighted]]
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    except KeyError:
        raise ValueError(f"'{name}' skips some nodes. Give it a value at each one.") from None


def input_members(caller: str, model: BlockData, inputs: Any) -> Iterator[VarData]:
    """Yield the variables that a user's ``inputs=`` names."""
    single = isinstance(inputs, (Var, VarData, IndexedComponent_slice, OperatorBlock, str))
    for given in [inputs] if single or not hasattr(inputs, "__iter__") else inputs:
        given = given.var if isinstance(given, OperatorBlock) else given
        found = given.values() if isinstance(given, Var) else given
        for member in found if isinstance(given, (Var, IndexedComponent_slice)) else [given]:
            if not isinstance(member, VarData):
                raise TypeError(
                    f"{caller}: inputs has {describe(member)}. Pass Vars, their members or slices."
                )
            if member.model() is not model.model():
                raise ValueError(
                    f"{caller}: the input '{member.name}' is of another model. Pass this one's."
                )
            yield member
