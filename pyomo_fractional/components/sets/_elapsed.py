"""How far `advance` has moved a horizon. A Param beside the set keeps that."""

from decimal import Decimal
from typing import NamedTuple

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import SetData

from ...pyomo_support._record import Record


class Elapsed(NamedTuple):
    """In the set's `coordinate`, and in `real` time."""

    coordinate: float = 0.0
    real: float = 0.0


def elapsed(time: SetData) -> Elapsed:
    record = _records(time).get(time.local_name)
    sums = None if record is None else record.read()
    return Elapsed() if sums is None else Elapsed(*(float(sums[n]) for n in Elapsed._fields))


def add_record(time: SetData) -> Record:
    """Give a horizon that Param, unless it has one."""
    records, home = _records(time), time.parent_block()
    if (record := records.get(time.local_name)) is None or record.parent_block() is None:
        record = records[time.local_name] = Record()
        home.add_component(unique_component_name(home, f"{time.local_name}_advanced"), record)
    return record


def add_elapsed(time: SetData, step: Elapsed) -> None:
    """The sums are decimal, so that ten steps of 0.1 end at 1."""
    sums = (record := add_record(time)).read() or {}
    steps = step._asdict().items()
    record.write({name: str(Decimal(sums.get(name, 0)) + Decimal(repr(n))) for name, n in steps})


def _records(time: SetData) -> dict[str, Record]:
    home = time.parent_block()
    return {} if home is None else home.private_data(__name__)
