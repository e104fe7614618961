"""The transformation 'fractional.fourier'."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.environ import Transformation, TransformationFactory, Var

from ..components._axis import FOURIER, TRANSFORMATIONS
from ..components._derivative import Derivative
from ..components._drift import drifts
from ..components._mean import quadratures
from ..components._sets import node_count
from ..components._trajectories import VARIABLES, find_trajectories
from ..formulations._messages import named
from ..formulations._ramp import ramp_derivative
from . import _ordinary
from ._carry_over import carry_over
from ._closure import Closure
from ._completion import allow_totals, complete, resummed
from ._conditions import Conditions
from ._drifting import Drifting
from ._expansion import check_integrals, expansion, new_points
from ._params import check_params
from ._steps import Derivatives, choose_set

NAME = TRANSFORMATIONS[FOURIER]


@TransformationFactory.register(NAME, doc="Make a model periodic on Fourier nodes.")
class FourierTransformation(Transformation):
    """Put Fourier nodes on a ContinuousSet, and make the model periodic over it."""

    CONFIG = ConfigDict(NAME)
    CONFIG.declare(
        "nodes", ConfigValue(description="The number of distinct nodes in one period. Required.")
    )
    CONFIG.declare(
        "wrt", ConfigValue(description="The ContinuousSet that is time, where there are several.")
    )
    CONFIG.declare(
        "drifting", ConfigValue(description="Vars or slices whose end is not tied to their start.")
    )

    def _apply_to(self, model: BlockData, **kwds: Any) -> None:
        config = self.CONFIG(kwds)
        time = choose_set(model, config.wrt, FOURIER)
        with named(time):
            if config.nodes is None:
                raise ValueError(f"'{NAME}' needs the number of nodes. Pass nodes=17, say.")
            nodes = node_count(config.nodes)
            points = new_points(time, nodes)
            drifting = Drifting(model, time, config.drifting)
        found = Derivatives(model, time, FOURIER, nodes)
        with expansion(model, time, points, {"scheme": FOURIER}, sorted([*time, *points])):
            with named(time):
                check_params(model, time, points)
            check_integrals(quadratures(model), time)
            moving = {id(t.members[0]) for t in drifting.trajectories()} | set(drifts(model, time))
            _ordinary.check_partials(found.ordinary, time, moving)
            conditions = _check_drifts(model, time, found.ours, found.states, moving)
            carry_over(model, time, points, found.states, moving)
            sums = resummed(quadratures(model))
        found.take_over(sums)
        # Beside the set if possible, so that a solve of the flowsheet alone has the ties.
        home = time.parent_block()
        home = home if any(home is inner for inner in model.block_data_objects()) else model
        name = unique_component_name(home, f"{time.local_name}_periodic")
        home.add_component(name, Closure(time, model, drifting))
        complete(model)
        conditions.warn_of_initial_values(allow_totals(model))


def _check_drifts(
    model: BlockData, time: SetData, ours: list[Derivative], states: list[Var], moving: set[int]
) -> Conditions:
    """Refuse a drift that has no derivative, or a sum that lacks a drift."""
    for derivative in ours:
        if not moving.isdisjoint(map(id, derivative.state.values())):
            ramp_derivative(derivative.operator)
    periodic = {id(member) for state in states for member in state.values()} - moving
    variables = find_trajectories(model, time, VARIABLES)
    conditions = Conditions(
        model, variables, (t for t in variables if id(t.members[0]) in periodic)
    )
    if problem := conditions.summed_cost(final=False):
        raise ValueError(problem)
    return conditions
