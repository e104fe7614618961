"""A variable's periodicity constraint, ``x[end] == x[start] + drift``, and when it is needed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, VarData
from pyomo.core.expr import is_fixed
from pyomo.environ import Block

from ...components._drift import drift_value
from ...components.sets._trajectories import Trajectory
from ...pyomo_support._values import rescaling, values_or_zero


@dataclass(eq=False)
class EndPoints:
    """The two ends of a variable. Calling it says whether their constraint is needed."""

    trajectory: Trajectory
    drift: Any = None
    users: list[BlockData] = field(default_factory=list)  # the Blocks whose algebra has it
    unused_start: bool = False  # whether the first is on a mesh, and in no other algebra

    @property
    def first(self) -> VarData:
        return self.trajectory.members[0]

    @property
    def last(self) -> VarData:
        return self.trajectory.last

    @property
    def a_period_on(self) -> Any:
        return self.first if self.drift is None else self.first + self.drift

    @property
    def given(self) -> bool:
        """Whether the constraint has no free variable."""
        return self.first.fixed and self.last.fixed and (self.drift is None or is_fixed(self.drift))

    @property
    def steps(self) -> bool:
        """Whether an unused start is fixed or bounded as the first element is, not as the end."""
        if not self.unused_start:
            return False
        first, second = self.trajectory.members[:2]
        if first.fixed:
            return second.fixed
        bounds = np.nan_to_num(
            np.array([v.bounds for v in (first, second, self.last)], float), nan=1e300
        )
        return bool((np.abs(bounds[0] - bounds[2]) > np.abs(bounds[0] - bounds[1])).any())

    @property
    def conflict(self) -> bool:
        if not self.given or self.steps or None in (self.first.value, self.last.value):
            return False
        first, last = (end.value / rescaling(end) for end in (self.first, self.last))
        miss = abs(last - first - drift_value(self.drift))
        if not miss:  # as is usual, and this is asked whenever the constraint is looked at
            return False
        size = np.abs(values_or_zero(self.trajectory.present) / rescaling(self.first)).max()
        return bool(miss > 1e-9 * size)

    def __call__(self) -> bool:
        if self.first.model() is None:
            return False  # The variable was deleted.
        # A conflict keeps its constraint, so that every solver sees an infeasible model.
        return (not (self.given or self.steps) or self.conflict) and any(map(_is_on, self.users))


def _is_on(block: BlockData) -> bool:
    """Whether no Block above is switched off. A Disjunct is, once its algebra has been copied."""
    while block.parent_block() is not None:
        if block.ctype is not Block:
            return True
        if not block.active:
            return False
        block = block.parent_block()
    return True
