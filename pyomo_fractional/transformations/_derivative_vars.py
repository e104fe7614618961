"""Discretise pyomo.dae's DerivativeVars, on Fourier nodes or on a mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import BlockData, SetData
from pyomo.dae import DerivativeVar
from pyomo.dae.misc import add_discretization_equations
from pyomo.environ import Constraint, Var, quicksum

from ..components._definition import Definition, OperatorBlock, definitions
from ..components.sets._units import time_units
from ..discretization._registry import DISCRETIZATIONS, discretization_of
from ..discretization._schemes import (
    FOURIER,
    TRANSFORMATIONS,
    is_closed,
    is_waiting,
    scheme_equalities,
    scheme_of,
)
from ..discretization.fourier._circulant import Circulant
from ..numerics.radau._galerkin import ordinary_stages
from ..numerics.radau._mesh import RadauMesh
from ..operators._derivative import Derivative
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
    """Return the definition of a DerivativeVar along `time`, in the set's coordinate."""
    order = Quantity("order", float(_order(rate, time)))
    length = Quantity("period" if periodic else "duration", float(time.last() - time.first()))
    if scheme != FOURIER and order.value() > 1 and _is_mixed(rate, time):
        raise ValueError(
            f"{rate.name}: a mixed partial can have only one derivative along '{time.name}'. "
            "Declare the second derivative along it alone, and differentiate that."
        )
    operator = DISCRETIZATIONS[scheme].accept(Derivative(rate, length, order, periodic=periodic))
    return Definition(None, rate.get_state_var(), rate, time, operator)


def discretise_derivative_var(
    rate: DerivativeVar, time: SetData, others: list[DerivativeVar]
) -> None:
    """Give a DerivativeVar its equalities, or its share of them if it is a mixed partial.

    On a mesh a second derivative is that of the first, which may be among the `others`.
    """
    parent, scheme = rate.parent_block(), scheme_of(time) or ""
    definition = definition_of(rate, time, scheme, is_closed(time))
    if _is_mixed(rate, time):
        rate.set_derivative_expression(_Partial.of(definition, rate.get_derivative_expression()))
        if rate.is_fully_discretized():
            add_discretization_equations(parent, rate)
            parent.reclassify_component_type(rate, Var)
        return
    block = definition.block = OperatorBlock()
    definition.time_units = time_units(rate.model(), time)
    name = f"{rate.local_name}_{TRANSFORMATIONS[scheme].partition('.')[2]}"
    parent.add_component(unique_component_name(parent, name), block)
    block._definition = definition
    block.disc_eq = Constraint(rate.index_set())
    parent.reclassify_component_type(rate, Var)
    firsts = (other for other in others if len(other.get_continuousset_list()) == 1)
    first = next((f for f in firsts if f.get_state_var() is definition.state), None)
    definition.take(definition.operator, first)


def release_derivative_vars(block: BlockData, time: SetData) -> None:
    """Undo `discretise_derivative_var` for each of them, once its equalities are removed."""
    blocks = {id(d.var): d.block for d in definitions(block, None) if d.time is time}
    for rate in list(block.component_objects(Var, descend_into=EVERYWHERE)):
        if not (isinstance(rate, DerivativeVar) and _order(rate, time)):
            continue
        parent, partial = rate.parent_block(), rate.get_derivative_expression()
        if isinstance(partial, _Partial):
            rate.set_derivative_expression(partial.inner)
            parent.del_component(scheme_equalities(rate))
        elif id(rate) in blocks:
            parent.del_component(blocks[id(rate)])
        else:
            continue
        parent.reclassify_component_type(rate, DerivativeVar)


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
    def of(cls, definition: Definition, inner: Any) -> _Partial:
        time, state = definition.time, definition.state
        # pyomo.dae's first expression is a closure over the state, which a clone would not follow.
        others = [s for s in definition.var.get_continuousset_list() if s is not time]
        if all(map(is_waiting, others)):
            inner = _Members(state)
        return cls(inner, position_of(index_sets(state), time) or 0, _rows(definition))

    def __call__(self, *index: Any) -> Any:
        label, rest = split_index(index, self.position)
        if label not in self.rows:
            raise IndexError(label)  # pyomo.dae then skips the equality
        return quicksum(
            coefficient * self.inner(*join_index(other, rest, self.position))
            for coefficient, other in self.rows[label]
        )


def _rows(definition: Definition) -> dict[Any, list[tuple[float, Any]]]:
    labels, grid = list(definition.time), discretization_of(definition.time).grid
    if not isinstance(grid, RadauMesh):
        column = Circulant(definition.operator, grid).column().tolist()
        return {
            label: [
                (column[(row - place) % grid.size], labels[place]) for place in range(grid.size)
            ]
            for row, label in enumerate(labels)
        }
    rows = {}
    widths = grid.node_widths * (grid.edges[-1] - grid.edges[0])
    for stage in ordinary_stages(grid):
        nodes = stage.first + np.arange(stage.rows.shape[1])
        points, table = [labels[node] for node in nodes], stage.rows[0] / widths[nodes - 1, None]
        for label, row in zip(points, table.tolist(), strict=True):
            rows[label] = list(zip(row, [labels[stage.first - 1], *points], strict=True))
    return rows


@dataclass(eq=False)
class _Members:
    state: Var

    def __call__(self, *index: Any) -> Any:
        return self.state[index]
