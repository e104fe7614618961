"""Show an operator's Block inside the Block of its state, wherever it was declared.

IDAES initialises a unit by solving it alone, so the unit must hold its dynamics.
"""

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import BlockData
from pyomo.environ import Block, Reference

from ..pyomo_support._conditional import Conditional
from ..pyomo_support._hierarchy import GeneratedBlock, lineage
from ._copy import Copy
from ._definition import Definition


class ReferenceBlock(Conditional, GeneratedBlock):
    """Holds a Reference to a derivative's Block, and is active only while that one is."""

    def __init__(self, target: BlockData) -> None:
        super().__init__()
        self._targets = (target,)  # in a tuple, or Pyomo would try to adopt it

    def add_reference(self) -> None:
        """Add the Reference once there are equalities. Until then the unit is as it was."""
        if self.component("equalities") is None and self._targets[0]._definition.form is not None:
            self.equalities = Reference(list(self._targets), ctype=Block)

    @property
    def dangling(self) -> bool:
        """Whether the derivative was deleted."""
        return self.parent_block() is not None and self._targets[0].model() is not self.model()

    def condition(self) -> bool:
        shared = set(map(id, lineage(self)))
        above = (block for block in lineage(self._targets[0]) if id(block) not in shared)
        return not self.dangling and all(block.active for block in above)


def add_reference_block(definition: Definition) -> None:
    """Give a derivative a ReferenceBlock, unless it is there already, or a Disjunct is involved."""
    block = definition.block
    home = (
        definition.subject if definition.replaced is None else definition.replaced
    ).parent_block()
    home = home.original.parent_block() if isinstance(home, Copy) else home
    above = list(lineage(block))
    if (
        home is None
        or home.model() is not block.model()
        or any(home is ancestor for ancestor in above)
    ):
        return
    if all(ancestor.ctype is Block for ancestor in (*above, *lineage(home))):
        name = unique_component_name(home, f"{block.local_name}_equalities")
        home.add_component(name, reference := ReferenceBlock(block))
        reference.add_reference()


def update_references(model: BlockData) -> None:
    for block in list(model.block_data_objects()):
        if isinstance(block, ReferenceBlock) and block.dangling:
            block.parent_block().del_component(block)
        elif isinstance(block, ReferenceBlock):
            block.add_reference()
