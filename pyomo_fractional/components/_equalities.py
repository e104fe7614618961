"""Write an operator's equalities, once its sets have their points."""

from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import ConstraintData
from pyomo.dae import DerivativeVar
from pyomo.environ import Constraint, Reference, Var

from ..discretization._discretization import Discretization
from ..discretization._formulation import Formulation
from ..discretization._registry import discretization_of
from ..discretization._schemes import is_closed
from ..pyomo_support._hierarchy import index_sets, join_index, position_of, split_index
from ..pyomo_support._messages import warn_once
from ..pyomo_support._units import member_units, per, times
from ._definition import Definition, DefinitionData
from ._drift import drifts
from ._starting import start_from_states
from .rules._following import make_advanceable
from .sets._elapsed import elapsed
from .sets._waiting import undiscretised


def build_equalities(definition: Definition) -> None:
    """Build the equalities if the sets are ready; until then, stop any solver."""
    if definition.form is not None:
        return
    waiting = definition.waiting_for()
    if waiting is None:
        with PauseGC():
            _build(definition)
        definition.update()
        start_from_states([definition] * (definition.problem is None))
    definition.block.del_component("pending")
    if waiting is not None:
        stop = undiscretised(definition.operator.owner, waiting, definition.scheme_for(waiting))
        definition.block.pending = Constraint(expr=stop == 0)


def remove_equalities(definition: Definition) -> None:
    """Undo `build_equalities`."""
    block, parent = definition.block, definition.var.parent_block()
    first = next(iter(block.disc_eq.values()), None)
    for reference in list(parent.component_objects(Constraint, descend_into=False)):
        if reference.is_reference() and next(iter(reference.values()), block) is first:
            parent.del_component(reference)
    for name in set(block.component_map()).difference(definition.names):
        block.del_component(name)
    block.disc_eq.clear()
    definition.form, definition.trajectories = None, []
    definition.problem = definition.written_for = definition.initial_values = None


def claim_replaced(definition: Definition) -> None:
    """Make the replaced DerivativeVar an ordinary Var, so that pyomo.dae leaves it alone."""
    replaced = definition.replaced
    if replaced is not None:
        replaced.parent_block().reclassify_component_type(replaced, Var)


def _build(definition: Definition) -> None:
    block, discretization = definition.block, discretization_of(definition.time)
    formulation = definition.choose_form(type(discretization), discretization.nodes)
    definition.names = tuple(block.component_map())
    form = formulation(definition.operator, discretization.grid)
    trajectories = _trajectories(definition, discretization)
    if any(data.drift is not None for data in trajectories):
        definition.operator.ramp()  # It refuses a drift that it has no image of.
    for data in trajectories if definition.at_rest else ():
        if not (data.state[0].fixed and elapsed(definition.time).coordinate):
            data.state[0].fix(0.0, skip_validation=True)
    write_rows(definition, form, trajectories)
    if not discretization.periodic:
        make_advanceable(definition.time)
    if definition.replaced is not None:
        _link(definition, form.grid.weighted)
    if isinstance(definition.var, DerivativeVar):
        # pyomo.dae's name for these equalities, which scaling tools look for.
        parent = definition.var.parent_block()
        name = unique_component_name(parent, f"{definition.var.local_name}_disc_eq")
        parent.add_component(name, Reference(dict(block.disc_eq.items()), ctype=Constraint))
    warn_of_quadrature(definition)


def write_rows(definition: Definition, form: Formulation, found: list[DefinitionData]) -> None:
    """Give each trajectory its equalities, in the place of any that it has."""
    block, units = definition.block, member_units(definition.state)
    histories = [definition.history(data.indices[0]) for data in found]
    pasts = [history or data.drift for data, history in zip(found, histories, strict=True)]
    images = form.rows(block, [data.state for data in found], pasts, units) if found else []
    conversion, factors = per(definition.var.get_units(), units), form.factors(block)

    def written(index: Any, factor: Any, row: Any) -> ConstraintData:
        block.disc_eq[index] = times(factor, definition.var[index]) == times(conversion, row)
        return block.disc_eq[index]

    for data, history, rows in zip(found, histories, images, strict=True):
        first = form.at_start(data.place, data.state, history, units)
        data.history, data.initial = (
            history,
            None if first is None else written(data.indices[0], None, first),
        )
        data.equalities = list(map(written, data.indices[form.grid.weighted], factors, rows))
    definition.trajectories, definition.form = found, form


def _trajectories(definition: Definition, discretization: Discretization) -> list[DefinitionData]:
    state, sets = definition.state, index_sets(definition.state)
    position = position_of(sets, definition.time) or 0
    # The redundant end of another closed set needs no equalities.
    ends = [
        (
            position_of(sets, other) or 0,
            discretization_of(other).ends(other.first(), other.last())[1],
        )
        for other in filter(is_closed, sets)
    ]
    rests = dict.fromkeys(
        split_index(index, position)[1]
        for index in state.index_set()
        if not any(split_index(index, place)[0] == end for place, end in ends)
    )
    known, found = drifts(definition.block.model(), definition.time), []
    for place, rest in enumerate(rests):
        indices = [join_index(label, rest, position) for label in discretization.labels]
        try:
            sources, images, replaced = (
                [] if component is None else [component[index] for index in indices]
                for component in (state, definition.var, definition.replaced)
            )
        except KeyError as error:
            raise ValueError(
                f"the state '{state.name}' lacks a member: {error}. Give it one at every node."
            ) from None
        drift = known.get(id(sources[0]))
        found.append(DefinitionData(definition, place, indices, sources, images, replaced, drift))
    return found


def warn_of_quadrature(definition: Definition) -> None:
    if definition.form and (
        problem := definition.operator.quadrature_problem(definition.form.nodes)
    ):
        rule = getattr(definition.operator, "quadrature", None)  # Many Blocks may share one.
        warn_once(definition.block, rule, f"{definition.name}: {problem}")


def _link(definition: Definition, weighted: slice) -> None:
    claim_replaced(definition)
    if not definition.operator.periodic:
        # Should the Block be deleted, this tells its rate from those that pyomo.dae discretised.
        definition.time.get_discretization_info().setdefault("replaced", []).append(
            definition.replaced
        )
    factor = per(definition.replaced.get_units(), definition.var.get_units())
    if definition.time_scale is not None:
        order, scale = (
            definition.operator.algebra(quantity, definition.block)
            for quantity in (definition.operator.order, definition.time_scale)
        )
        factor = times(factor, scale ** (order - 1))
    definition.block.link_eq = Constraint(definition.state.index_set())
    for data in definition.trajectories:
        for index in data.indices[weighted]:
            relation = definition.replaced[index] == times(factor, definition.var[index])
            data.links.append(definition.block.link_eq.add(index, relation))
