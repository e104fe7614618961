"""A derivative or an integral on a horizon, with the memory that it starts from."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics._arrays import Floats
from ..numerics.radau._memory import Memory
from ..numerics.radau._past import Past
from ..operators._derivative import FactoredDerivative
from ._definition import DefinitionData
from ._stored import StoredDefinition, present
from .data._memories import Run, table_memory
from .data._tabulated import table_of
from .sets._axis import TimeAxis, span_of


@dataclass(eq=False)
class CausalDefinition(StoredDefinition):
    """`given` is a Memory, a TabulatedParam, a dict of them, or None for rest.

    It `has_history` if the user gave one, even at a whole order, which has no use for it.
    """

    operator: FactoredDerivative
    has_history: bool = False

    @property
    def remembers(self) -> bool:
        return not self.operator.ordinary

    def history(self, index: Any) -> Memory | None:
        if (entry := self._entry(index)) is None:
            declared = self._declared(index)
            table = table_of(declared)
            return declared if table is None else table_memory(table, self.time, self.operator)
        return Memory(entry["slowest"], np.array(entry["values"]))

    def _key(self) -> Any:
        if not (text := self.block.past.text) and self.given is None:
            return ()
        order = self.operator.order
        arguments = present(self.operator.length), order.variable or present(order)
        return text, arguments, [] if text else list(map(table_of, self._declared_histories()))

    def _rewrite(self, before: Any) -> None:
        if self._key() and self.operator.length.free:
            raise ValueError(
                f"its {self.operator.length} is free, but how its past fades depends on that. Fix "
                "it, and solve for one value after another."
            )
        self._load_terms()

    def _advanced(self, data: DefinitionData, new: Past) -> dict[str, Any]:
        duration = self.operator.values()[0]
        past = new.moved(self.time.first(), duration / (span_of(self.time) or 1.0))
        memory = (data.history or Memory.at_rest(duration)).after(past)
        return {"slowest": memory.slowest, "values": memory.values.tolist()}


def run_of(first: Any, values: Floats, axis: TimeAxis, defined: list[DefinitionData]) -> Run:
    """Return what a later model needs of the trajectory with that `first` member, on a mesh."""
    grid, length = axis.discretization.grid, axis.length.value()
    labels, by_state = axis.discretization.labels, defaultdict(list)
    for data in (data for data in defined if data.operator.differentiates):
        by_state[id(data.state[0])].append(data)
    rates = [data for data in by_state[id(first)] if not data.definition.remembers]
    users = by_state[id(first)] + [d for rate in rates for d in by_state[id(rate.image[0])]]
    was_at_rest = not (axis.elapsed or any(getattr(d.definition, "has_history", 0) for d in users))

    def stretch(first: Any, values: Floats) -> tuple[Past, Memory | None]:
        kept = next(filter(None, (data.history for data in by_state[id(first)])), None)
        past = Past.on(grid, values).moved(labels[0], length / (labels[-1] - labels[0]))
        return past, kept or (Memory.at_rest(length) if was_at_rest else None)

    # A rate that is a state has its own values, which are more accurate than a quotient.
    states = (d for rate in rates for d in by_state[id(rate.image[0])])
    rate = next((stretch(d.state[0], d.state_values()) for d in states), None)
    return Run(grid.periodic, axis.start, stretch(first, values), rate)
