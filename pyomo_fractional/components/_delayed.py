"""A delay in a model: its history, and equalities that must follow its value."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct

from ..discretization._schemes import is_waiting
from ..operators._delay import Delay, History
from ..operators._quantity import Quantity
from ..pyomo_support._hierarchy import index_sets, lineage, position_of, split_index
from ..pyomo_support._messages import named
from ..pyomo_support._units import member_units
from ._copy import Copy
from ._definition import Definition, nearest_definition
from ._equalities import write_rows
from .data._history import history_of
from .data._tabulated import table_of
from .sets._axis import implied_length, is_periodic, span_of
from .sets._units import time_units
from .sets._waiting import refusal


@dataclass(eq=False)
class DelayDefinition(Definition):
    """`given` is the user's history. One that `follows_set` serves a horizon or a period."""

    operator: Delay
    given: Any = None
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
        rest = split_index(index, position_of(index_sets(self.state), self.time) or 0)[1]
        given = self.given[rest] if isinstance(self.given, dict) else self.given
        if given is None and table_of(given := self.original) is None:
            return History(self.state[index])
        units = member_units(self.state)
        with named(self.block):
            return history_of(given, self.time, self.operator.length, self.shift, units)

    def histories(self) -> list[History]:
        position = position_of(index_sets(self.state), self.time) or 0
        indices = self.state.index_set()
        firsts = (i for i in indices if split_index(i, position)[0] == self.time.first())
        return list(filter(None, map(self.history, firsts)))

    def update(self) -> None:
        if self.form is None or self.form.follows_arguments:
            return
        if (key := self._key()) == self.written_for:
            return
        just_built, self.written_for = self.written_for is None, key
        try:
            self._check(just_built)
            if not just_built:
                write_rows(self, type(self.form)(self.operator, self.form.grid), self.trajectories)
            self.problem = None
        except (TypeError, ValueError) as error:
            self.problem = f"{self.name}: " + str(error).removeprefix(f"{self.name}: ")
            for data in self.trajectories[:1]:  # It stops any solver.
                stop = refusal("stale", self.block, self.problem)
                data.equalities[0].set_value(data.image[1] == stop)

    def _key(self) -> Any:
        arguments = self.operator.arguments
        numbers = [q.source if q.constant else _present(q) for q in arguments]
        entries = self.given.values() if isinstance(self.given, dict) else [self.given]
        return numbers, [q.free for q in arguments], list(map(table_of, [self.original, *entries]))

    def _check(self, just_built: bool) -> None:
        for quantity in (q for q in self.operator.arguments if q.free):
            raise ValueError(
                f"its {quantity} is free, but on a mesh the delay decides which points each "
                "equality has. Fix it, and solve for one value after another."
            )
        self.operator.values()
        if not just_built and "component_scaling_factor_map" in vars(self.block.model()):
            raise ValueError(
                f"its {self.operator.delay} or its table has changed in a rescaled model. Change "
                "that in the original, and scale it again."
            )


def _present(quantity: Quantity) -> Any:
    try:
        return quantity.value()
    except (TypeError, ValueError) as error:
        return str(error)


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
