"""How a component that is declared after a transformation tells it so."""

from typing import Any

from pyomo.core.base import BlockData, SetData

from ..pyomo_support._hierarchy import GeneratedBlock


class Follower(GeneratedBlock):
    """A Block that a transformation has left, and that must keep up with the model."""

    def update(self) -> None:
        """Take in whatever the model has gained. Safe to repeat."""
        raise NotImplementedError

    def free_drifts(self, time: SetData) -> dict[int, Any]:
        """Return end less start for what ``drifting=`` names, by the id of the start."""
        raise NotImplementedError


def followers(model: BlockData) -> list[Follower]:
    return [block for block in model.block_data_objects() if isinstance(block, Follower)]


def update_followers(model: BlockData) -> None:
    for block in followers(model):
        block.update()
