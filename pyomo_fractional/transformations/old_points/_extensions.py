"""Report a setting that the new nodes took over, where it may have been meant for the ends alone.

``u.fix(0)`` and fixing u at its only two points leave the same model, so nothing can tell them
apart. Without an objective the wrong meaning gives no solution, so the report waits for one. That
of a bound also waits until a solution rests on it.
"""

from typing import NamedTuple

import numpy as np
from pyomo.core.base import BlockData, SetData, VarData
from pyomo.environ import Objective

from ...pyomo_support._messages import listing
from ...pyomo_support._threads import Logger
from ...pyomo_support._values import values_or_zero

logger = Logger(__name__)
_FIXED = (
    "%s: fixed at every point that '%s' had, so now fixed at every node. To fix only the ends, "
    "give each its own scalar Constraint."
)
_LIMITED = (
    "%s: a bound or domain that was set at both ends of '%s' now holds at every node, and "
    "restricts the solution. Declare it with the Var if that is meant. For the ends alone, give "
    "each its own scalar Constraint."
)


class Extension(NamedTuple):
    """The new `members` of a trajectory were fixed, or else given the `setting` of that name."""

    name: str
    time: SetData
    members: list[VarData]
    setting: str | None = None

    def matters(self, solved: bool) -> bool:
        if self.setting is None:
            return all(member.fixed for member in self.members)
        free = [member for member in self.members if solved and not member.fixed]
        if not free or not free[0].is_continuous():
            return bool(free) and self.setting == "domain"
        values, bounds = values_or_zero(free), np.array([v.bounds for v in free], dtype=float)
        sides = {"lower": [0], "upper": [1]}.get(self.setting, [0, 1])
        gaps = np.abs(values[:, None] - bounds[:, sides])
        return bool((gaps <= 1e-4 * (np.ptp(values) or np.abs(values).max())).any())


def extensions(block: BlockData) -> list[Extension]:
    """Return a model's list of those that are not yet reported."""
    return block.model().private_data(__name__).setdefault("extensions", [])


def warn_of_extensions(block: BlockData, solved: bool) -> None:
    pending = extensions(block)
    if not pending or next(block.component_data_objects(Objective, active=True), None) is None:
        return
    for fixed, message in ((True, _FIXED), (False, _LIMITED)):
        if due := [e for e in pending if (e.setting is None) == fixed and e.matters(solved)]:
            logger.warning(message, listing(e.name for e in due), due[0].time.name)
            pending[:] = [e for e in pending if not any(e is reported for reported in due)]
