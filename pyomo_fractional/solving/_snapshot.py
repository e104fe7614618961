"""Remember a model's values, to put them back."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyomo.core.base.block import BlockData
from pyomo.environ import Suffix

from ..analysis._stationarity import kept_duals
from ..components._trajectories import VARIABLES


class Snapshot:
    """Everything that a solve writes: the variables' values, and the duals."""

    def __init__(self, model: BlockData) -> None:
        top = model.model()
        self._values = [(v, v.value) for v in top.component_data_objects(VARIABLES)]
        stores = [s for s in top.component_objects(Suffix) if s.import_enabled()]
        self._stores = [(store, list(store.items())) for store in [*stores, kept_duals(model)]]

    def restore(self) -> None:
        for variable, number in self._values:
            variable.set_value(number, skip_validation=True)
        for store, items in self._stores:
            store.clear()
            store.update(items)


@contextmanager
def restored_on_failure(model: BlockData) -> Iterator[Snapshot]:
    snapshot = Snapshot(model)
    try:
        yield snapshot
    except BaseException:
        snapshot.restore()
        raise
