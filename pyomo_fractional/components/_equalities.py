"""Write a derivative's equalities, once its sets have their points."""

import math

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.dae import DerivativeVar
from pyomo.environ import Constraint, Reference, Var

from ..discretization.fourier._ramp import check_drift, drift_coefficients
from ..pyomo_support._hierarchy import index_sets, join_index, position_of, split_index
from ..pyomo_support._messages import warn_once
from ._definition import Definition
from ._drift import drifts
from ._starting import start_from_state
from .sets._axis import is_closed, spare_end
from .sets._units import member_units, per, times
from .sets._waiting import undiscretised


def advance(derivative: Definition) -> None:
    """Build the equalities if the sets are ready; until then, stop any solver."""
    if derivative.form is not None:
        return
    waiting = derivative.waiting_for()
    if waiting is None:
        with PauseGC():
            _build(derivative)
        start_from_state(derivative)
    derivative.block.del_component("pending")
    if waiting is not None:
        stop = undiscretised(derivative.operator.owner, waiting, derivative.scheme_for(waiting))
        derivative.block.pending = Constraint(expr=stop == 0)


def claim_replaced(derivative: Definition) -> None:
    """Make the replaced DerivativeVar an ordinary Var, so that pyomo.dae leaves it alone."""
    replaced = derivative.replaced
    if replaced is not None:
        replaced.parent_block().reclassify_component_type(replaced, Var)


def _build(derivative: Definition) -> None:
    axis = derivative.axis
    labels = axis.labels
    form = derivative.choose_form(len(labels))(derivative.operator, axis.grid)
    sets = index_sets(derivative.state)
    position = position_of(sets, derivative.time) or 0
    # One end of another closed set is tied to the other, so it needs no equalities.
    ends = [(position_of(sets, s) or 0, spare_end(s)) for s in sets if is_closed(s)]
    rests = dict.fromkeys(
        split_index(index, position)[1]
        for index in derivative.state.index_set()
        if not any(split_index(index, place)[0] == end for place, end in ends)
    )
    derivative.indices = [[join_index(label, rest, position) for label in labels] for rest in rests]
    try:
        states = derivative.members(derivative.state)
    except KeyError as error:
        raise ValueError(
            f"the state '{derivative.state.name}' lacks a member: {error}. "
            "Give it one at every node."
        ) from None
    units = member_units(derivative.state)
    known = drifts(derivative.block.model(), derivative.time)
    derivative.drifts = [known.get(id(state[0])) for state in states]
    for state, drift in zip(states, derivative.drifts, strict=True):
        if derivative.operator.on_mesh and derivative.operator.periodic and drift is None:
            state[0] = state[-1]  # so that a Block which lacks the ties still has its cycle
    expressions = form.build(derivative.block, states, units) if states else []
    drifting = any(drift is not None for drift in derivative.drifts)
    if drifting:
        check_drift(derivative.operator)
    if drifting and not derivative.operator.on_mesh:
        slopes = drift_coefficients(form, derivative.block)
        expressions = [
            rows
            if drift is None
            else [row + s * drift for row, s in zip(rows, slopes, strict=True)]
            for rows, drift in zip(expressions, derivative.drifts, strict=True)
        ]
    equalities = derivative.equalities = derivative.block.disc_eq
    conversion = per(derivative.var.get_units(), units)
    # In a small unit of time the coefficients are tiny, and solvers would drop or ignore them.
    operator = derivative.operator
    norm = 1.0 if operator.on_mesh else np.abs(operator.symbol(len(labels))).max()
    weight = 2.0 ** -round(math.log2(norm)) if 0 < norm < 0.01 else None
    derivative.weight = weight or 1.0
    multipliers = form.multipliers(derivative.block)
    for indices, trajectory in zip(derivative.indices, expressions, strict=True):
        for index, own, row in zip(indices[derivative.rows], multipliers, trajectory, strict=True):
            sides = times(own, derivative.var[index]), times(conversion, row)
            equalities[index] = times(weight, sides[0]) == times(weight, sides[1])
    if derivative.replaced is not None:
        _link(derivative)
    if isinstance(derivative.var, DerivativeVar):
        # pyomo.dae's name for these equalities, which scaling tools look for.
        parent = derivative.var.parent_block()
        name = unique_component_name(parent, f"{derivative.var.local_name}_disc_eq")
        parent.add_component(name, Reference(dict(equalities.items()), ctype=Constraint))
    derivative.form = form
    warn_of_quadrature(derivative)


def warn_of_quadrature(derivative: Definition) -> None:
    operator = derivative.operator
    if operator.quadrature and (problem := operator.quadrature_problem(derivative.axis.nodes)):
        warn_once(derivative.block, operator.quadrature.points, f"{derivative.name}: {problem}")


def _link(derivative: Definition) -> None:
    claim_replaced(derivative)
    if not derivative.operator.periodic:
        # Should the Block be deleted, this tells its rate from those that pyomo.dae discretised.
        derivative.time.get_discretization_info().setdefault("replaced", []).append(
            derivative.replaced
        )
    factor = per(derivative.replaced.get_units(), derivative.var.get_units())
    if derivative.time_scale is not None:
        order, scale = (
            derivative.operator.algebra(quantity, derivative.block)
            for quantity in (derivative.operator.order, derivative.time_scale)
        )
        factor = times(factor, scale ** (order - 1))
    derivative.block.link_eq = Constraint(derivative.state.index_set())
    for trajectory in derivative.indices:
        for index in trajectory[derivative.rows]:
            derivative.block.link_eq[index] = derivative.replaced[index] == times(
                factor, derivative.var[index]
            )
    derivative.links = list(derivative.block.link_eq.values())
