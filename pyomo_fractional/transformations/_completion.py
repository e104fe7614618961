"""Finish whatever was waiting for a set to be discretised. Safe to repeat."""

from __future__ import annotations

from pyomo.core.base.block import BlockData
from pyomo.environ import Component

from ..components._derivative import derivatives
from ..components._equalities import advance
from ..components._followers import update_followers
from ..formulations._compat import rerun_rule
from ..formulations._messages import named


def complete(model: BlockData) -> None:
    """Build each derivative whose sets are ready, then close the periods."""
    for derivative in derivatives(model, active=None):
        with named(derivative.operator.owner):
            advance(derivative)
    update_followers(model)


def refresh(components: list[Component]) -> None:
    """Sum over the present points. The members stay, so what refers to them stays right."""
    updates = [(c, index, rerun_rule(c, index)) for c in components for index in c.index_set()]
    for component, index, expression in updates:
        component[index].set_value(expression)
