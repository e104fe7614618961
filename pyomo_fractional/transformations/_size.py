"""How many points a model can have in memory, and the refusal of tables that need more.

Each change of a table ends an element. The memory goes to Pyomo's expressions: a fractional
derivative has about 80 terms at each point, and each term is several Python objects.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Constraint

from ..components._definition import definitions
from ..components._delayed import DelayDefinition
from ..components.data._tabulated import table_of, tables_on
from ..components.sets._trajectories import find_trajectories
from ..numerics._arguments import MAX_NODES
from ..numerics._tabulation import times_between
from ..pyomo_support._hierarchy import VARIABLES
from ..pyomo_support._messages import listing
from ._breaks import Break

# What a laptop can spare beside the solver's own process.
MOST_BYTES = 3e9
# The growth of the peak memory of `solve` and `simulate` with each point, as measured in
# docs/reference/performance.md: for any Var or constraint, and for a fractional derivative's terms.
_BYTES_PER_TRAJECTORY, _BYTES_PER_DERIVATIVE = 3e3, 28e3
# The factors on the latter where the order can change, and where the past is the whole period.
_VARYING_ORDER, _PERIODIC = 10.0, 1.4


class TooManyPoints(ValueError):
    """The data need more points than the model may have."""


def point_limit(model: BlockData, time: SetData, periodic: bool) -> int:
    """Return the most points along a set with which the model still fits in memory."""
    trajectories = sum(len(find_trajectories(model, time, k)) for k in (VARIABLES, Constraint))
    per_point = _BYTES_PER_TRAJECTORY * max(trajectories, 1)
    for definition in definitions(model):
        operator = definition.operator
        if definition.time is not time or not operator.differentiates:
            continue
        if operator.order.constant and operator.present_order().is_integer():
            continue
        per_state = _BYTES_PER_DERIVATIVE
        if not operator.order.constant:
            per_state *= _VARYING_ORDER
        if periodic:
            per_state *= _PERIODIC
        per_point += per_state * len(definition.state.index_set()) / len(time)
    return min(int(MOST_BYTES / per_point), MAX_NODES)


def refuse_long_tables(
    model: BlockData, time: SetData, periodic: bool, points_each: float, limit: int, fewer: str
) -> None:
    """Refuse tables whose changes need over `limit` points, before any work is done for each.

    A change needs `points_each` points, and `fewer` tells the user how to lower that. The changes
    that a delay brings in from before the start count too.
    """
    first, last = float(time.first()), float(time.last())
    changes = {
        param.name: times_between(table.breaks, first, last)
        for param, table in tables_on(time, periodic)
    }
    for delay in () if periodic else definitions(model):
        if isinstance(delay, DelayDefinition) and delay.time is time:
            delay.settle()
            earlier = [
                times_between(h.breaks, first - delay.shift, first) for h in delay.histories()
            ]
            shifted = np.unique(np.concatenate([np.zeros(0), *earlier])) + delay.shift
            name = delay.name if table_of(delay.original) is None else delay.original.name
            changes[f"{name} before the start"] = shifted[shifted < last]
    distinct = np.unique(np.concatenate([np.zeros(0), *changes.values()])).size
    if distinct * points_each > limit:
        counts = Counter({name: times.size for name, times in changes.items() if times.size})
        raise _refusal(time, counts, distinct * points_each, limit, fewer)


def refuse_many_breaks(
    model: BlockData, time: SetData, names: list[str], points: float, limit: int, fewer: str
) -> None:
    """Refuse breaks that need over `limit` points, now that the delays have added theirs.

    `names` has the component that shows each break, and `points` is what they need together.
    """
    if points <= limit:
        return
    tables = {
        delay.name: f"{delay.original.name} through {delay.name}"
        for delay in definitions(model)
        if isinstance(delay, DelayDefinition) and table_of(delay.original) is not None
    }
    raise _refusal(time, Counter(tables.get(name, name) for name in names), points, limit, fewer)


def names_of(breaks: Mapping[float, Break]) -> list[str]:
    """Return the component that shows each break, leaving out those that the user gave."""
    return [found.name for found in breaks.values() if found.name]


def _refusal(
    time: SetData, counts: Counter[str], points: float, limit: int, fewer: str
) -> TooManyPoints:
    causes = listing(f"{name} changes {count:,} times" for name, count in counts.most_common())
    return TooManyPoints(
        f"{causes} on '{time.name}'. Each change needs an element, which makes about "
        f"{points:,.0f} points, past the limit of {limit:,} that fit in memory for this model. "
        "Resample it to fewer rows, pass kind='cubic' if it samples something smooth, or solve a "
        f"shorter horizon and move that on with advance. {fewer}"
    )
