"""Discretise pyomo.dae's own DerivativeVars, on Fourier nodes or on a mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import BlockData, SetData
from pyomo.dae import DerivativeVar
from pyomo.dae.misc import add_discretization_equations
from pyomo.environ import Constraint, Var, quicksum

from ..components._definition import Definition, OperatorBlock
from ..components.sets._axis import (
    FOURIER,
    TRANSFORMATIONS,
    grid_of,
    is_closed,
    is_waiting,
    scheme_of,
)
from ..components.sets._units import time_units
from ..numerics.radau._galerkin import ordinary_stages
from ..numerics.radau._mesh import RadauMesh
from ..operators._operator import Galerkin, Operator
from ..operators._quantity import Quantity
from ..pyomo_support._hierarchy import EVERYWHERE, index_sets, join_index, position_of, split_index


def derivative_vars(block: BlockData, time: SetData) -> list[DerivativeVar]:
    """Return the DerivativeVars along `time` that are still to be discretised."""
    return [
        rate
        for rate in block.component_objects(DerivativeVar, descend_into=EVERYWHERE)
        if _order(rate, time)
    ]


def definition_of(rate: DerivativeVar, time: SetData, scheme: str, periodic: bool) -> Definition:
    """Return the derivative of a DerivativeVar along `time`, in the set's own coordinate."""
    order = Quantity("order", float(_order(rate, time)))
    span = float(time.last() - time.first())
    if scheme == FOURIER:
        operator = Operator(rate, order, Quantity("memory", math.inf), Quantity("period", span))
    elif order.value() > 1 and _is_mixed(rate, time):
        raise ValueError(
            f"{rate.name}: a mixed partial can have only one derivative along '{time.name}'. "
            "Declare the second derivative along it alone, and differentiate that."
        )
    else:
        operator = Galerkin.of(
            rate, order, Quantity("period" if periodic else "duration", span), periodic
        )
    return Definition(None, rate.get_state_var(), rate, time, operator)


def discretise_derivative_var(
    rate: DerivativeVar, time: SetData, others: list[DerivativeVar]
) -> None:
    """Give a DerivativeVar its equalities, or its share of them if it is a mixed partial.

    On a mesh a second derivative is that of the first, which may be among the `others`.
    """
    parent, scheme = rate.parent_block(), scheme_of(time) or ""
    derivative = definition_of(rate, time, scheme, is_closed(time))
    if _is_mixed(rate, time):
        rate.set_derivative_expression(_Partial.of(derivative, rate.get_derivative_expression()))
        if rate.is_fully_discretized():
            add_discretization_equations(parent, rate)
            parent.reclassify_component_type(rate, Var)
        return
    block = derivative.block = OperatorBlock()
    derivative.time_units = time_units(rate.model(), time)
    name = f"{rate.local_name}_{TRANSFORMATIONS[scheme].partition('.')[2]}"
    parent.add_component(unique_component_name(parent, name), block)
    block._derivative = derivative
    block.disc_eq = Constraint(rate.index_set())
    parent.reclassify_component_type(rate, Var)
    if isinstance(derivative.operator, Galerkin):
        firsts = (own for own in others if len(own.get_continuousset_list()) == 1)
        first = next((f for f in firsts if f.get_state_var() is derivative.state), None)
        derivative.put_on_mesh(derivative.operator, first)


def check_partials(rates: list[DerivativeVar], time: SetData, drifting: set[int]) -> None:
    """Refuse a mixed partial of a state that drifts. `drifting` has the first members' ids."""
    for rate in rates:
        if _is_mixed(rate, time) and not drifting.isdisjoint(
            map(id, rate.get_state_var().values())
        ):
            raise ValueError(
                f"{rate.name}: a mixed partial cannot allow for its state's drift. Declare the "
                f"DerivativeVar along '{time.name}' alone, and differentiate that in space."
            )


def _order(rate: DerivativeVar, time: SetData) -> int:
    return sum(given is time for given in rate.get_continuousset_list())


def _is_mixed(rate: DerivativeVar, time: SetData) -> bool:
    return _order(rate, time) < len(rate.get_continuousset_list())


@dataclass(eq=False)
class _Partial:
    """The derivative of ``inner(*index)`` along time, in the form that pyomo.dae composes."""

    inner: Any
    position: int
    rows: dict[Any, list[tuple[float, Any]]]  # each point's coefficients, with their points

    @classmethod
    def of(cls, derivative: Definition, inner: Any) -> _Partial:
        time, state = derivative.time, derivative.state
        # pyomo.dae's first expression is a closure over the state, which a clone would not follow.
        others = [s for s in derivative.var.get_continuousset_list() if s is not time]
        if all(map(is_waiting, others)):
            inner = _Members(state)
        return cls(inner, position_of(index_sets(state), time) or 0, _rows(derivative))

    def __call__(self, *index: Any) -> Any:
        label, rest = split_index(index, self.position)
        if label not in self.rows:
            raise IndexError(label)  # pyomo.dae then skips the equality
        return quicksum(
            coefficient * self.inner(*join_index(other, rest, self.position))
            for coefficient, other in self.rows[label]
        )


def _rows(derivative: Definition) -> dict[Any, list[tuple[float, Any]]]:
    labels, grid = list(derivative.time), grid_of(derivative.time)
    if not isinstance(grid, RadauMesh):
        column = derivative.operator.column(grid.size).tolist()
        return {
            label: [
                (column[(row - place) % grid.size], labels[place]) for place in range(grid.size)
            ]
            for row, label in enumerate(labels)
        }
    rows = {}
    for stage, width in zip(ordinary_stages(grid), np.diff(grid.edges), strict=True):
        own = labels[stage.first : stage.first + grid.points]
        for label, row in zip(own, (stage.rows[0] / width).tolist(), strict=True):
            rows[label] = list(zip(row, [labels[stage.first - 1], *own], strict=True))
    return rows


@dataclass(eq=False)
class _Members:
    state: Var

    def __call__(self, *index: Any) -> Any:
        return self.state[index]
