"""How a component that is declared after a transformation tells it so."""

from __future__ import annotations

from pyomo.core.base.block import BlockData

from ..formulations._formulation import OwnBlock


class Follower(OwnBlock):
    """A Block that a transformation has left, and that must keep up with the model."""

    def update(self) -> None:
        """Take in whatever the model has gained. Safe to repeat."""
        raise NotImplementedError


def update_followers(model: BlockData) -> None:
    for block in list(model.block_data_objects()):
        if isinstance(block, Follower):
            block.update()
