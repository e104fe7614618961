"""What a fit moves: their starts, and the bounds that they and their operators set."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData, ParamData, VarData
from pyomo.environ import Param, Var

from ...components._definition import definitions
from ...components._orders import may_cross, take_order, varying_orders
from ...components.sets._axis import is_axis
from ...model._active import require_model
from ...numerics._arrays import Floats
from ...pyomo_support._hierarchy import index_sets
from ...pyomo_support._messages import describe
from ...pyomo_support._walker import parameters_in


class Unknowns:
    """`members` are in the user's order. `delays` says which are an operator's delay."""

    def __init__(self, model: BlockData, given: Any) -> None:
        require_model(model)
        self._model, self.members = model, list(_members(model, given))
        self.names = [member.name for member in self.members]
        if not self.members or len(ComponentSet(self.members)) < len(self.members):
            raise ValueError(f"unknowns is {self.names}. List at least one, and each of them once.")
        self.lower, self.upper = np.transpose(list(map(self._bounds, self.members)))
        starts = zip(self.members, self.lower.tolist(), self.upper.tolist(), strict=True)
        self.start = np.array([_start(*found) for found in starts])
        delays = (
            d.operator.arguments[-1] for d in definitions(model) if not d.operator.differentiates
        )
        moved = ComponentSet(
            leaf for q in delays if not q.constant for leaf in [q.source, *parameters_in(q.source)]
        )
        self.delays = np.array([member in moved for member in self.members])

    def _bounds(self, member: Any) -> tuple[float, float]:
        low, high = member.bounds if isinstance(member, VarData) else _limits(member)
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        crossing = ComponentSet(d.block for d in varying_orders(self._model) if may_cross(d))
        for definition in (d for d in definitions(self._model) if d.declared):
            operator = definition.operator
            if any(
                q.source is member
                for q in (*operator.arguments, *filter(None, [definition.time_scale]))
            ):
                low = max(low, 0.0)
            if operator.order.source is member:
                least, most = (0, 2) if definition.block in crossing else operator.order_range()
                low, high = max(low, least + 1e-9 * least), min(high, most)
        if not low < high:
            raise ValueError(
                f"'{member.name}' can only be from {low:g} to {high:g}. Widen its bounds."
            )
        return low, high

    def check_count(self, readings: int) -> None:
        if readings < len(self.members):
            raise ValueError(
                f"there are {readings} readings for {len(self.members)} unknowns. Take more "
                "readings of what the model computes, or fit fewer."
            )

    def load(self, values: Floats) -> None:
        for member, number in zip(self.members, values.tolist(), strict=True):
            member.set_value(number)

    def take(self, values: Floats) -> None:
        """Give the model these values, with an order on either side of 1, and fix each Var."""
        self.load(values)
        for member in self.members:
            if isinstance(member, VarData):
                member.fix()
        for definition in varying_orders(self._model):
            take_order(definition, definition.operator.order)

    def is_held_at_1(self, place: int, value: float) -> bool:
        """Whether an unknown is an order that has reached 1, and whose derivative cannot cross."""
        member = self.members[place]
        orders = (d for d in varying_orders(self._model) if d.operator.order.source is member)
        return math.isclose(value, 1, rel_tol=1e-6) and not all(map(may_cross, orders))


def _limits(param: ParamData) -> tuple[Any, Any]:
    with suppress(AttributeError, TypeError):
        return param.parent_component().domain.bounds()
    return None, None


def _members(model: BlockData, given: Any) -> Iterator[Any]:
    single = (
        hasattr(given, "is_indexed") or isinstance(given, str) or not hasattr(given, "__iter__")
    )
    for entry in [given] if single else given:
        whole = isinstance(entry, (Var, Param)) and entry.is_indexed()
        if whole and any(map(is_axis, index_sets(entry))):
            raise ValueError(
                f"the unknown '{entry.name}' is a whole trajectory. Pass one member, such as its "
                "initial value, or coefficients that it follows from."
            )
        for member in [entry[index] for index in entry.index_set()] if whole else [entry]:
            is_param = isinstance(member, ParamData) and member.parent_component().mutable
            if not (is_param or (isinstance(member, VarData) and member.is_continuous())):
                raise TypeError(
                    f"unknowns has {describe(entry)}. Pass continuous Vars, their members, or "
                    "Params that were declared with mutable=True."
                )
            if member.model() is not model.model():
                raise ValueError(
                    f"the unknown '{member.name}' is of another model. Pass this one's."
                )
            yield member


def _start(member: Any, low: float, high: float) -> float:
    number = member(exception=False)
    number = (low + high) / 2 if number is None else number
    if not math.isfinite(number):
        raise ValueError(f"the unknown '{member.name}' has no value. Give it one to start from.")
    return float(min(max(number, low), high))
