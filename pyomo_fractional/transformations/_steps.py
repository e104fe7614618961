"""The steps that 'fractional.fourier' and 'fractional.radau' share."""

from typing import Any, NamedTuple

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import BlockData, SetData
from pyomo.dae import ContinuousSet, Integral
from pyomo.environ import Component, Expression

from ..components._definition import definitions
from ..components._drift import drifts
from ..components._equalities import claim_replaced
from ..components._mean import PeriodicMean, quadratures, summed_set
from ..components.sets._trajectories import find_trajectories
from ..components.sets._units import check_one_unit
from ..discretization._registry import DISCRETIZATIONS
from ..discretization._schemes import (
    FOURIER,
    RADAU,
    TRANSFORMATIONS,
    is_waiting,
    scheme_name,
    scheme_of,
)
from ..pyomo_support._checkpoint import undone_on_failure
from ..pyomo_support._hierarchy import EVERYWHERE, VARIABLES
from ..pyomo_support._messages import describe, listing, named, subject
from ._completion import allow_totals, complete, refresh, resummed
from ._derivative_vars import (
    check_partials,
    definition_of,
    derivative_vars,
    discretise_derivative_var,
)
from ._scaled_time import refuse_two_clocks
from .expansion._expansion import expand, uneven_integrals
from .expansion._params import require_defaults
from .expansion._rules import Rules
from .expansion._settings import Settings
from .old_points._first_mesh import FirstMesh
from .periodicity._block import PeriodicityBlock
from .periodicity._conditions import Conditions
from .periodicity._drifting import Drifting


class User(NamedTuple):
    """An operator or a mean of this package, with its set, which it may say is `periodic`."""

    owner: Component
    time: SetData
    periodic: bool | None

    def refusal(self, name: str) -> str:
        """Say why the transformation of that `name` cannot have this user's set."""
        needs, remedy = (
            ("a period", "'fractional.fourier' or 'fractional.radau'")
            if self.periodic
            else ("a mesh from a known start", "'fractional.radau'")
        )
        return (
            f"{name} cannot discretise '{self.time.name}', because '{self.owner.name}' needs "
            f"{needs} on it. Apply {remedy} to it, and name any other set with wrt=."
        )


def shared_config(name: str) -> ConfigDict:
    config = ConfigDict(name)
    config.declare("wrt", ConfigValue(description="The ContinuousSet that is time."))
    config.declare("drifting", ConfigValue(description="The Vars that gain something in a period."))
    return config


def users(model: BlockData) -> list[User]:
    found = [User(d.operator.owner, d.time, d.periodic) for d in definitions(model, None)]
    means = [c for c in quadratures(model) if isinstance(c, PeriodicMean)]
    return found + [User(mean, summed_set(mean), True) for mean in means]


def choose_set(model: BlockData, wrt: SetData | None, scheme: str, periodic: bool) -> SetData:
    """Return the set to discretise, or refuse. A mesh is for either kind of user, if need be."""
    name = TRANSFORMATIONS[scheme]
    if not model.is_constructed():
        raise ValueError(f"{name}: {subject(model)} is abstract. Call create_instance() first.")
    if wrt is None:
        waiting = [user for user in users(model) if is_waiting(user.time)]
        suited = [u for u in waiting if u.periodic in (periodic, None)] or waiting * (
            scheme == RADAU
        )
        sets = list(model.component_objects(ContinuousSet))
        wanted = {id(user.time): user.time for user in suited}
        candidates = (
            list(wanted.values())
            or [given for given in sets if scheme_of(given) == scheme]
            or [given for given in sets if is_waiting(given)]
            or sets
        )
        if not candidates:
            advice = (
                "A model on a PeriodicSet or a plain Set needs no transformation."
                if scheme == FOURIER
                else "Index its states by one."
            )
            raise ValueError(f"{name}: {subject(model)} has no ContinuousSet. {advice}")
        if len(candidates) > 1:
            raise ValueError(
                f"{name}: time could be any of {listing(given.name for given in candidates)}. "
                "Name one with wrt=."
            )
        wrt = candidates[0]
    if not isinstance(wrt, ContinuousSet):
        raise TypeError(f"{name}: wrt is {describe(wrt)}. Pass a ContinuousSet.")
    if wrt.model() is not model.model():
        raise ValueError(
            f"{name}: wrt='{wrt.name}' belongs to another model. Pass this model's set."
        )
    if not is_waiting(wrt):
        raise ValueError(
            f"{name}: '{wrt.name}' has already been discretised, by {scheme_name(wrt)}. Start from "
            "a fresh model, or use create_using() to keep one undiscretised."
        )
    return wrt


def discretise(
    model: BlockData,
    time: SetData,
    info: dict[str, Any],
    points: list[float],
    edges: list[float],
    drifting: Any,
    settings: Settings | None,
) -> None:
    """Give a set its new `points`, and the model its equalities. `info` describes the scheme.

    The `settings` are those of an earlier discretisation. Without them, the old points must tell.
    If it fails, the model is as it was.
    """
    scheme, periodic = info["scheme"], info["periodic"]
    with named(time):
        named_drifts = Drifting(model, time, drifting)
        require_defaults(model, time, points)
    found = _Derivatives(
        model, time, scheme, periodic, len(time) + len(points) - (scheme == FOURIER)
    )
    first_mesh = FirstMesh(model, time) if settings is None else None
    rules = Rules(model, time) if points else None
    with undone_on_failure(model):
        expand(model, time, points, info, edges, rules)
        moving = {id(t.members[0]) for t in named_drifts.trajectories()} | set(drifts(model, time))
        if scheme == FOURIER:
            if problem := uneven_integrals(quadratures(model), time):
                raise ValueError(problem)
            check_partials(found.ordinary, time, moving)
        conditions = found.check_drifts(moving) if periodic else None
        sums = resummed(quadratures(model))
        if settings is not None:
            settings.apply(model, time)
        if first_mesh is not None:
            refuse_two_clocks(model, time, found.ours, found.ordinary)
            if conditions is not None:
                conditions.refuse_idle_ends()
            if rules is not None:
                rules.refuse_overwritten()
                first_mesh.finish(moving, rules.stale)
        found.take_over(sums)
        if periodic:
            _add_periodicity(model, time, named_drifts)
        complete(model)
        conserved = allow_totals(model)
    if conditions is not None:
        conditions.warn_of_initial_values(conserved)


def _add_periodicity(model: BlockData, time: SetData, drifting: Drifting) -> None:
    # Beside the set if possible, so that a solve of the flowsheet alone is periodic.
    home = time.parent_block()
    home = home if any(home is inner for inner in model.block_data_objects()) else model
    name = unique_component_name(home, f"{time.local_name}_periodic")
    home.add_component(name, PeriodicityBlock(time, model, drifting))


class _Derivatives:
    """The derivatives along a set that is to get `nodes` nodes: `ours`, and the `ordinary`."""

    def __init__(
        self, model: BlockData, time: SetData, scheme: str, periodic: bool, nodes: int
    ) -> None:
        self._model, self._time = model, time
        ordinary = derivative_vars(model, time)
        self.ours = [d for d in definitions(model, active=None) if d.time is time]
        with named(time):
            check_one_unit(ordinary, time)
        kind = DISCRETIZATIONS[scheme]
        self._operators = {d: kind.accept(d.operator_on(periodic)) for d in self.ours}
        for definition in self.ours + [definition_of(r, time, scheme, periodic) for r in ordinary]:
            with named(definition.operator.owner):
                definition.choose_form(kind, nodes)
                if scheme == FOURIER:
                    definition.operator.grid_symbol(nodes)
        replaced = {id(definition.replaced) for definition in self.ours}
        self.ordinary = [rate for rate in ordinary if id(rate) not in replaced]
        self.states = [d.state for d in self.ours if d.operator.differentiates]
        self.states += [rate.get_state_var() for rate in self.ordinary]

    def check_drifts(self, moving: set[int]) -> Conditions:
        """Refuse a drift that has no derivative, or a sum that lacks a drift."""
        for definition, operator in self._operators.items():
            if not moving.isdisjoint(map(id, definition.state.values())):
                operator.ramp()
        periodic = {id(member) for state in self.states for member in state.values()} - moving
        variables = find_trajectories(self._model, self._time, VARIABLES)
        conditions = Conditions(
            self._model, variables, (t for t in variables if id(t.members[0]) in periodic)
        )
        if problem := conditions.summed_cost(final=False):
            raise ValueError(problem)
        return conditions

    def take_over(self, sums: list[tuple[Component, Any, Any]]) -> None:
        """Store the `sums`, and leave pyomo.dae nothing to do along the expanded set."""
        refresh(sums)
        for definition, operator in self._operators.items():
            claim_replaced(definition)
            if operator is not definition.operator:
                definition.take(operator)
        for rate in self.ordinary:
            discretise_derivative_var(rate, self._time, self.ordinary)
        if not any(map(is_waiting, self._model.component_objects(ContinuousSet))):
            for integral in list(self._model.component_objects(Integral, descend_into=EVERYWHERE)):
                integral.parent_block().reclassify_component_type(integral, Expression)
