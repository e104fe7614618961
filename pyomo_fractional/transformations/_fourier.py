"""The transformation 'fractional.fourier'."""

from __future__ import annotations

import logging
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.environ import Expression, Transformation, TransformationFactory, Var

from ..components._axis import SCHEME, is_closed, is_waiting, own_period, scheme_of
from ..components._derivative import Derivative, derivatives
from ..components._drift import drifts
from ..components._equalities import claim_replaced
from ..components._mean import PeriodicMean, quadratures, summed_set
from ..components._sets import node_count
from ..components._trajectories import EVERYWHERE, VARIABLES, find_trajectories
from ..components._units import check_one_unit
from ..formulations._messages import describe, listing, named, subject
from ..formulations._ramp import ramp_derivative
from . import _ordinary
from ._carry_over import carry_over
from ._closure import Closure
from ._completion import allow_totals, complete, refresh, resummed
from ._conditions import Conditions
from ._drifting import Drifting
from ._expansion import check_integrals, expansion, new_points
from ._params import check_params

logger = logging.getLogger(__name__)

NAME = "fractional.fourier"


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
        time = _choose_set(model, config.wrt)
        with named(time):
            if config.nodes is None:
                raise ValueError(f"'{NAME}' needs the number of nodes. Pass nodes=17, say.")
            nodes = node_count(config.nodes)
            points = new_points(time, nodes)
            drifting = Drifting(model, time, config.drifting)
            ordinary = _ordinary.along(model, time)
            ours = [d for d in derivatives(model, active=None) if d.time is time]
            check_one_unit(ordinary, time)
        _check_sizes(ours + [_ordinary.describe_ordinary(rate, time) for rate in ordinary], nodes)
        replaced = {id(derivative.replaced) for derivative in ours}
        ordinary = [rate for rate in ordinary if id(rate) not in replaced]
        states = [d.state for d in ours] + [rate.get_state_var() for rate in ordinary]

        with expansion(model, time, points):
            with named(time):
                check_params(model, time, points)
            check_integrals(quadratures(model), time)
            moving = {id(t.members[0]) for t in drifting.trajectories()} | set(drifts(model, time))
            _ordinary.check_partials(ordinary, time, moving)
            conditions = _check_drifts(model, time, ours, states, moving)
            carry_over(model, time, points, states, moving)
            sums = resummed(quadratures(model))
        refresh(sums)
        for derivative in ours:
            claim_replaced(derivative)
        _warn_of_two_clocks(ours, ordinary)
        for rate in ordinary:
            _ordinary.discretise(rate, time)
        if not any(map(is_waiting, model.component_objects(ContinuousSet))):
            for integral in list(model.component_objects(Integral, descend_into=EVERYWHERE)):
                integral.parent_block().reclassify_component_type(integral, Expression)
        # Beside the set if possible, so that a solve of the flowsheet alone has the ties.
        home = time.parent_block()
        home = home if any(home is inner for inner in model.block_data_objects()) else model
        name = unique_component_name(home, f"{time.local_name}_periodic")
        home.add_component(name, Closure(time, model, drifting))
        complete(model)
        conditions.warn_of_initial_values(allow_totals(model))


def periodic_users(model: BlockData) -> list[tuple[Any, Any]]:
    """Return each derivative and mean of this package, with its time set."""
    users = [
        (derivative.operator.owner, derivative.time) for derivative in derivatives(model, None)
    ]
    means = [c for c in quadratures(model) if isinstance(c, PeriodicMean)]
    return users + [(mean, summed_set(mean)) for mean in means]


def _choose_set(model: BlockData, wrt: SetData | None) -> SetData:
    if not model.is_constructed():
        raise ValueError(f"{NAME}: {subject(model)} is abstract. Call create_instance() first.")
    if wrt is None:
        sets = list(model.component_objects(ContinuousSet))
        wanted = {id(time): time for _, time in periodic_users(model) if is_waiting(time)}
        candidates = (
            list(wanted.values())
            or [given for given in sets if is_closed(given)]
            or [given for given in sets if is_waiting(given)]
            or sets
        )
        if not candidates:
            raise ValueError(
                f"{NAME}: {subject(model)} has no ContinuousSet. A model on a PeriodicSet or a "
                "plain Set needs no transformation."
            )
        if len(candidates) > 1:
            raise ValueError(
                f"{NAME}: time could be any of {listing(given.name for given in candidates)}. "
                "Name one with wrt=."
            )
        wrt = candidates[0]
    if not isinstance(wrt, ContinuousSet):
        raise TypeError(f"{NAME}: wrt is {describe(wrt)}. Pass a ContinuousSet.")
    if wrt.model() is not model.model():
        raise ValueError(
            f"{NAME}: wrt='{wrt.name}' belongs to another model. Pass this model's set."
        )
    if not is_waiting(wrt):
        scheme = f"'{NAME}'" if scheme_of(wrt) == SCHEME else scheme_of(wrt)
        raise ValueError(
            f"{NAME}: '{wrt.name}' has already been discretised, by {scheme}. Start from a fresh "
            "model, or use create_using() to keep one undiscretised."
        )
    return wrt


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


def _check_sizes(built: list[Derivative], nodes: int) -> None:
    for derivative in built:
        with named(derivative.operator.owner):
            derivative.choose_form(nodes)
            derivative.operator.symbol(nodes)


def _warn_of_two_clocks(ours: list[Derivative], ordinary: list[DerivativeVar]) -> None:
    for derivative in ours if ordinary else ():
        span = own_period(derivative.time)
        if (
            derivative.replaced is not None
            and span
            and not span.same_as(derivative.operator.period)
        ):
            logger.warning(
                "%s is now a derivative in physical time, with %s, but %s still differentiates "
                "along '%s' itself. Replace that too, with order=1, or scale it by the period.",
                derivative.replaced.name,
                derivative.operator.period,
                listing(rate.name for rate in ordinary),
                derivative.time.name,
            )
            return
