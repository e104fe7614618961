"""Whether the tables, the delays and the rules are still those for which a mesh was chosen."""

import hashlib
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData

from ...components._definition import definitions
from ...components._delayed import DelayDefinition
from ...components.data._tabulated import table_of
from ...components.rules._following import MOVE
from ...components.sets._calendar import dated_params
from ...components.sets._elapsed import elapsed, progress

_KEY = "chosen_for"  # in the set's discretisation info, which goes when its points do


def note_data(model: BlockData, time: SetData) -> None:
    """Record that the set's present points were chosen for the model's present data."""
    time.get_discretization_info()[_KEY] = _fingerprint(model, time)


def has_new_data(model: BlockData, time: SetData) -> bool:
    """Whether a table, a delay or a rule has changed or moved since the points were chosen."""
    return time.get_discretization_info().get(_KEY) != _fingerprint(model, time)


def _fingerprint(model: BlockData, time: SetData) -> list[Any]:
    """Return plain values, which a clone or a pickle keeps equal, as it would not an identity."""
    parts: list[Any] = []
    for table in filter(None, map(table_of, dated_params(time))):
        if np.ptp(table.values) > 0:  # An advance moves its times.
            rows = np.concatenate([table.times, table.values])
            parts.append(hashlib.sha256(rows.tobytes()).hexdigest())
        else:
            parts.append(float(table.values[0]))
    for delay in definitions(model):
        if isinstance(delay, DelayDefinition) and delay.time is time:
            parts.append((delay.shift, elapsed(time).coordinate))
    if progress(time).get("rules") == MOVE:
        parts.append(elapsed(time).coordinate)
    return parts
