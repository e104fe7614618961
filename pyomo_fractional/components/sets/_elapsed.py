"""How far `advance` has moved a horizon. The Record ``t_advanced`` beside the set keeps that."""

from decimal import Decimal
from typing import Any, NamedTuple

from pyomo.core.base import SetData

from ...pyomo_support._record import Record, add_record_beside, record_beside

_RECORD = "advanced"


class Elapsed(NamedTuple):
    """The time advanced, in the set's `coordinate` and in `real` time."""

    coordinate: float = 0.0
    real: float = 0.0


def elapsed(time: SetData) -> Elapsed:
    stored = progress(time)
    return Elapsed(float(stored.get("coordinate", 0)), float(stored.get("real", 0)))


def progress(time: SetData) -> dict[str, Any]:
    """Return all that `advance` has stored for a set. It is empty before the first advance."""
    record = record_beside(time, _RECORD)
    stored = None if record is None else record.read()
    return stored or {}


def add_record(time: SetData) -> Record:
    """Give a horizon its Record, unless it has one."""
    return add_record_beside(time, _RECORD)


def store_progress(time: SetData, **entries: Any) -> None:
    """Replace some entries of what `advance` has stored."""
    add_record(time).write(progress(time) | entries)


def add_elapsed(time: SetData, step: Elapsed) -> None:
    """Add a step to the time advanced. The sums are decimal, so that ten of 0.1 end at 1."""
    stored = progress(time)
    sums = {
        name: str(Decimal(stored.get(name, 0)) + Decimal(repr(length)))
        for name, length in step._asdict().items()
    }
    store_progress(time, **sums)
