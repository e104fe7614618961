"""A delay in a model: its history, and equalities that must follow its value."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.core.expr import NumericValue
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct

from ..discretization._schemes import is_waiting
from ..numerics._tabulation import Table
from ..numerics.radau._past import Past
from ..numerics.radau._pieces import Piece
from ..operators._delay import Delay, History
from ..operators._quantity import Quantity
from ..pyomo_support._hierarchy import index_sets, lineage, position_of, split_index
from ..pyomo_support._messages import named
from ..pyomo_support._units import member_units
from ._copy import Copy
from ._definition import DefinitionData, nearest_definition
from ._equalities import write_rows
from ._stored import StoredDefinition, present
from .data._history import history_of
from .data._tabulated import table_of
from .sets._axis import implied_length, is_periodic, span_of
from .sets._units import time_units


@dataclass(eq=False)
class DelayDefinition(StoredDefinition):
    """One that `follows_set` serves a horizon or a period."""

    operator: Delay
    follows_set: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.operator_on(self.operator.periodic)
        in_a_disjunct = any(above.ctype is Disjunct for above in lineage(self.block))
        if in_a_disjunct and self.follows_set and not self.operator.delay.constant:
            raise ValueError(
                f"its {self.operator.delay} can change, which the copies that a Disjunct's "
                "transformation makes could not follow. Pass a number, or declare it outside."
            )
        for history in () if self.given is None else self.histories():
            if history.function is not None and self.shift:  # Refuse a bad one at once.
                history.function(self.time.first() - self.shift * np.array([0.999, 0.5, 0.001]))

    @property
    def periodic(self) -> bool | None:
        return None if self.follows_set else True

    @property
    def remembers(self) -> bool:
        return self.follows_set

    def _covers_past(self, history: Any) -> bool:
        """A constant is the level before the run began. It says nothing of the run itself."""
        if history is None:
            return table_of(self.original) is not None
        return not isinstance(history, (float, NumericValue))

    @property
    def shift(self) -> float:
        """The present delay, in the set's coordinate."""
        return self.operator.shift(span_of(self.time) or 1.0)

    @property
    def original(self) -> Any:
        """What the user delayed."""
        above = self.state.parent_block()
        return above.original if isinstance(above, Copy) else self.state

    def operator_on(self, periodic: bool | None) -> Delay:
        if not self.follows_set:
            return self.operator
        with named(self.block):
            operator, _ = delay_along(self.time, self.block, self.operator.delay, periodic)
            if operator.periodic and self.given is not None:
                raise ValueError(
                    f"'{self.time.name}' is one period, whose past is the period before. Leave "
                    "history= out."
                )
        return operator

    def settle(self) -> None:
        if self.form is None or not self.form.follows_arguments:
            self.operator = self.operator_on(None)

    def history(self, index: Any) -> History | None:
        if self.operator.periodic:
            return None
        with named(self.block):
            history, entry = self._declared_history(index), self._entry(index)
            if entry is None:
                return history
            first = float(self.time.first())
            recent = _recent(entry).moved(0.0, 1 / self._pace, first)
            if not entry["whole"] and recent.start > first - self.shift * (1 - 1e-12):
                raise ValueError(
                    f"its {self.operator.delay} now reaches further back than the "
                    f"{(first - recent.start) * self._pace:g} that advance has kept. Make it a "
                    "fixed Var, with the longest delay for its upper bound."
                )
        function = history.function or Table(np.zeros(1), np.array([entry["level"]]), "previous")
        older = {at: order for at, order in history.breaks.items() if at < recent.start}
        return History(history.level, function, older, recent, history.cuts)

    def _declared_history(self, index: Any) -> History:
        if (given := self._declared(index)) is None and table_of(given := self.original) is None:
            return History(self.state[index])
        units = member_units(self.state)
        return history_of(given, self.time, self.operator.length, self.shift, units)

    def histories(self) -> list[History]:
        position = position_of(index_sets(self.state), self.time) or 0
        indices = self.state.index_set()
        firsts = (i for i in indices if split_index(i, position)[0] == self.time.first())
        return list(filter(None, map(self.history, firsts)))

    @property
    def _pace(self) -> float:
        return self.operator.values()[0] / (span_of(self.time) or 1.0)

    def _key(self) -> Any:
        arguments = list(map(present, self.operator.arguments))
        tables = list(map(table_of, [self.original, *self._declared_histories()]))
        return arguments, tables, self.remembers and self.block.past.text

    def _rewrite(self, before: Any) -> None:
        assert self.form is not None
        for quantity in (q for q in self.operator.arguments if q.free):
            raise ValueError(
                f"its {quantity} is free, but on a mesh the delay decides which points each "
                "equality has. Fix it, and solve for one value after another, or use fit."
            )
        self.operator.values()
        if before is not None and before[0] != self._key()[0]:
            if "component_scaling_factor_map" in vars(self.block.model()):
                raise ValueError(
                    f"its {self.operator.delay} has changed in a rescaled model. Change that in "
                    "the original, and scale it again."
                )
            write_rows(self, type(self.form)(self.operator, self.form.grid), self.trajectories)
        self._load_terms()

    def _advanced(self, data: DefinitionData, new: Past) -> dict[str, Any]:
        """Keep the elements that the delay reaches, in the real time since the new start."""
        if (entry := self._entry(data.indices[0])) is None:
            is_first = data.history.level is data.state[0]
            entry = {
                "level": new.before if is_first else data.history.present_level(),
                "whole": True,
            }
        old = data.history.recent or Past([], [], 0.0)
        past = Past(old.pieces + new.pieces, old.values + new.values, 0.0).moved(
            new.end, self._pace
        )
        (duration, longest), delay = self.operator.values(), self.operator.delay
        if not delay.constant:
            bound = delay.factor * (delay.source.ub or 0.0) if delay.variable else 0.0
            longest = max(2 * longest, duration, bound)
        kept = past.since(-longest * (1 + 1e-9))
        return {
            "level": entry["level"],
            "whole": entry["whole"] and kept.start == past.start,
            "elements": kept.pieces,
            "values": [values.tolist() for values in kept.values],
        }


def _recent(entry: dict[str, Any]) -> Past:
    return Past(
        [Piece(*row) for row in entry["elements"]], list(map(np.array, entry["values"])), 0.0
    )


def delay_along(
    time: SetData, block: BlockData, delay: Quantity, periodic: bool | None = None
) -> tuple[Delay, Any]:
    """Return the operator of a Block, in the real time of its neighbours, and that time's unit."""
    near = nearest_definition(time, block.parent_block())
    if periodic is None:
        implied = near is not None and near.periodic and is_waiting(time)
        periodic = bool(implied or is_periodic(time) or not isinstance(time, ContinuousSet))
    length = implied_length(time) if near is None else near.operator.length
    if length is None:
        raise ValueError(
            f"'{time.name}' is a plain Set. Index the state by a ContinuousSet or a PeriodicSet, "
            "or use PeriodicDelayVar with period=."
        )
    units = None if near is None else near.time_units
    units = time_units(block.model(), time, None, delay) if units is None else units
    order = Quantity("order", 0.0)
    return Delay(block, length, order, delay.in_units(units), periodic=periodic), units
