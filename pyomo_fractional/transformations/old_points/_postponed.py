"""Refuse a component that was written for the old points as soon as a solution would rest on it.

An inactive objective or an unused Expression harms nothing, but it may be put to use after the
mesh is made, when its origin no longer shows.
"""

from typing import Any, NamedTuple

from pyomo.core.base import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.environ import Expression, Objective

from ...pyomo_support._hierarchy import EVERYWHERE, is_enforced, user_constraints
from ...pyomo_support._walker import nodes_in


class _Refusal(NamedTuple):
    member: ComponentData
    expression: Any  # Once the member holds another, the user has put it right.
    message: str


def refuse_once_used(block: BlockData, member: ComponentData, message: str) -> None:
    """Note that a member must not be used while it holds its present expression."""
    _refusals(block).append(_Refusal(member, member.expr, message))


def refuse_if_used(block: BlockData) -> None:
    """Raise the refusal of any noted member that is active, or that an active one refers to."""
    refusals = _refusals(block)
    refusals[:] = [refusal for refusal in refusals if _still_holds(refusal, block)]
    used: set[int] = set()
    if any(refusal.member.ctype is Expression for refusal in refusals):
        blocks = block.block_data_objects(active=True, descend_into=EVERYWHERE)
        users = [*user_constraints(blocks), *block.component_data_objects(Objective, active=True)]
        used = {id(node) for user in users for node in nodes_in(user.expr)}
    for member, _, message in refusals:
        if id(member) in used or (member.ctype is not Expression and is_enforced(member)):
            raise ValueError(message)


def _refusals(block: BlockData) -> list[_Refusal]:
    return block.model().private_data(__name__).setdefault("refusals", [])


def _still_holds(refusal: _Refusal, block: BlockData) -> bool:
    member = refusal.member
    is_in_model = member.parent_component() is not None and member.model() is block.model()
    return is_in_model and member.expr is refusal.expression
