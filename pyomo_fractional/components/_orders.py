"""Give a derivative or an integral on a horizon another order, which may be across 1."""

from dataclasses import replace

from pyomo.core.base import BlockData

from ..operators._quantity import Quantity
from ._definition import definitions
from ._equalities import build_equalities, remove_equalities
from ._remembering import CausalDefinition


def varying_orders(model: BlockData) -> list[CausalDefinition]:
    """Return those that were declared with an order that can change."""
    found = (d for d in definitions(model) if isinstance(d, CausalDefinition) and d.declared)
    return [definition for definition in found if not definition.operator.order.constant]


def may_cross(definition: CausalDefinition) -> bool:
    """That takes an initial rate. A past is that of the state or of the rate, and not both."""
    if (rate := definition.block.component("rate")) is None:
        return False
    has_past = definition.has_history or bool(definition.block.past.text)
    return not has_past and (
        bool(definition.operator.lowered) or any(v.fixed for v in rate.values())
    )


def take_order(definition: CausalDefinition, order: Quantity) -> None:
    """Write its equalities again. Those for a constant order have far fewer terms."""
    block, old = definition.block, definition.operator
    lowered = int(order.value() > 1) if may_cross(definition) else old.lowered
    new = replace(old, order=order, lowered=lowered)
    new.checked_range()
    if lowered == old.lowered and order.same_as(old.order):
        return
    for part in definitions(block, None):
        if part.form is not None:
            remove_equalities(part)
        part.operator = new if part.operator is old else part.operator
    if lowered > old.lowered:
        definition.take(new)
    elif lowered < old.lowered:
        block.del_component("first")
        definition.state, definition.origin = definition.origin, None
        for member in (member for member in block.rate.values() if not member.fixed):
            member.set_value(None)
    for part in definitions(block, None):
        build_equalities(part)
