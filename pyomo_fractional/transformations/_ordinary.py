"""Discretise pyomo.dae's own DerivativeVars spectrally."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.dae import DerivativeVar
from pyomo.dae.misc import add_discretization_equations
from pyomo.environ import Constraint, Var, quicksum

from ..components._axis import (
    index_sets,
    is_waiting,
    join_index,
    node_labels,
    split_index,
    time_position,
)
from ..components._derivative import Derivative, DerivativeBlock
from ..components._trajectories import EVERYWHERE
from ..components._units import time_units
from ..formulations._operator import Operator
from ..formulations._quantity import Quantity


def along(block: BlockData, time: SetData) -> list[DerivativeVar]:
    """Return the DerivativeVars along `time` that are still to be discretised."""
    return [
        rate
        for rate in block.component_objects(DerivativeVar, descend_into=EVERYWHERE)
        if _order(rate, time)
    ]


def describe_ordinary(rate: DerivativeVar, time: SetData) -> Derivative:
    """Return the derivative of a DerivativeVar along `time`, in the set's own coordinate."""
    order = Quantity("order", float(_order(rate, time)))
    span = Quantity("period", float(time.last() - time.first()))
    operator = Operator(rate, order, Quantity("memory", math.inf), span)
    return Derivative(None, rate.get_state_var(), rate, time, operator)


def discretise(rate: DerivativeVar, time: SetData) -> None:
    """Give a DerivativeVar its equalities, or its share of them if it is a mixed partial."""
    parent, derivative = rate.parent_block(), describe_ordinary(rate, time)
    if _order(rate, time) < len(rate.get_continuousset_list()):
        rate.set_derivative_expression(_Partial.of(derivative, rate.get_derivative_expression()))
        if rate.is_fully_discretized():
            add_discretization_equations(parent, rate)
            parent.reclassify_component_type(rate, Var)
        return
    block = derivative.block = DerivativeBlock()
    derivative.time_units = time_units(rate.model(), time)
    parent.add_component(unique_component_name(parent, f"{rate.local_name}_fourier"), block)
    block._derivative = derivative
    block.disc_eq = Constraint(rate.index_set())
    parent.reclassify_component_type(rate, Var)


def check_partials(rates: list[DerivativeVar], time: SetData, drifting: set[int]) -> None:
    """Refuse a mixed partial of a state that drifts. `drifting` has the first members' ids."""
    for rate in rates:
        mixed = _order(rate, time) < len(rate.get_continuousset_list())
        if mixed and not drifting.isdisjoint(map(id, rate.get_state_var().values())):
            raise ValueError(
                f"{rate.name}: a mixed partial cannot allow for its state's drift. Declare the "
                f"DerivativeVar along '{time.name}' alone, and differentiate that in space."
            )


def _order(rate: DerivativeVar, time: SetData) -> int:
    return sum(given is time for given in rate.get_continuousset_list())


@dataclass(eq=False)
class _Partial:
    """The spectral derivative of ``inner(*index)``, in the form that pyomo.dae composes."""

    inner: Any
    places: dict[Any, int]
    position: int
    column: list[float]

    @classmethod
    def of(cls, derivative: Derivative, inner: Any) -> _Partial:
        time, state = derivative.time, derivative.state
        # pyomo.dae's first expression is a closure over the state, which a clone would not follow.
        others = [s for s in derivative.var.get_continuousset_list() if s is not time]
        if all(map(is_waiting, others)):
            inner = _Members(state)
        column = derivative.operator.column(len(node_labels(time))).tolist()
        places = {label: place for place, label in enumerate(time)}
        return cls(inner, places, time_position(index_sets(state), time) or 0, column)

    def __call__(self, *index: Any) -> Any:
        label, rest = split_index(index, self.position)
        nodes, row = len(self.column), self.places[label]
        return quicksum(
            self.column[(row - place) % nodes] * self.inner(*join_index(other, rest, self.position))
            for other, place in self.places.items()
            if place < nodes
        )


@dataclass(eq=False)
class _Members:
    state: Var

    def __call__(self, *index: Any) -> Any:
        return self.state[index]
