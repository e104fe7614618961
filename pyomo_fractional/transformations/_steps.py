"""The steps that 'fractional.fourier' and 'fractional.radau' share."""

from __future__ import annotations

import logging
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.dae import ContinuousSet, Integral
from pyomo.environ import Component, Expression

from ..components._axis import (
    FOURIER,
    RADAU,
    TRANSFORMATIONS,
    is_waiting,
    own_period,
    scheme_name,
    scheme_of,
)
from ..components._derivative import derivatives
from ..components._equalities import claim_replaced
from ..components._mean import PeriodicMean, quadratures, summed_set
from ..components._trajectories import EVERYWHERE
from ..components._units import check_one_unit
from ..formulations._messages import describe, listing, named, subject
from . import _ordinary
from ._completion import refresh

logger = logging.getLogger(__name__)

NEEDS = {FOURIER: "Fourier nodes", RADAU: "a mesh from a known start"}


class User(NamedTuple):
    """A derivative or a mean of this package, with its set and the scheme that it is made for."""

    owner: Component
    time: SetData
    scheme: str


def users(model: BlockData) -> list[User]:
    found = [
        User(d.operator.owner, d.time, FOURIER if d.operator.periodic else RADAU)
        for d in derivatives(model, None)
    ]
    means = [c for c in quadratures(model) if isinstance(c, PeriodicMean)]
    return found + [User(mean, summed_set(mean), FOURIER) for mean in means]


def choose_set(model: BlockData, wrt: SetData | None, scheme: str) -> SetData:
    """Return the set to discretise, or refuse."""
    name = TRANSFORMATIONS[scheme]
    if not model.is_constructed():
        raise ValueError(f"{name}: {subject(model)} is abstract. Call create_instance() first.")
    found = users(model)
    if wrt is None:
        sets = list(model.component_objects(ContinuousSet))
        wanted = {id(u.time): u.time for u in found if is_waiting(u.time) and u.scheme == scheme}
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
    for user in found:
        if user.time is wrt and user.scheme != scheme:
            raise ValueError(wrong_scheme(name, user))
    return wrt


def wrong_scheme(name: str, user: User) -> str:
    return (
        f"{name} cannot discretise '{user.time.name}', because '{user.owner.name}' needs "
        f"{NEEDS[user.scheme]} on it. Apply '{TRANSFORMATIONS[user.scheme]}' to it, and name any "
        "other set with wrt=."
    )


class Derivatives:
    """The derivatives along a set that is to get `nodes` nodes: `ours`, and the `ordinary`."""

    def __init__(self, model: BlockData, time: SetData, scheme: str, nodes: int) -> None:
        self._model, self._time, self._scheme = model, time, scheme
        ordinary = _ordinary.along(model, time)
        self.ours = [d for d in derivatives(model, active=None) if d.time is time]
        with named(time):
            check_one_unit(ordinary, time)
        for derivative in self.ours + [_ordinary.described(r, time, scheme) for r in ordinary]:
            with named(derivative.operator.owner):
                derivative.choose_form(nodes)
                if derivative.operator.periodic:
                    derivative.operator.symbol(nodes)
        replaced = {id(derivative.replaced) for derivative in self.ours}
        self.ordinary = [rate for rate in ordinary if id(rate) not in replaced]
        self.states = [d.state for d in self.ours] + [r.get_state_var() for r in self.ordinary]

    def take_over(self, sums: list[tuple[Component, Any, Any]]) -> None:
        """Store the `sums`, and leave pyomo.dae nothing to do along the expanded set."""
        refresh(sums)
        for derivative in self.ours:
            claim_replaced(derivative)
        self._warn_of_two_clocks()
        for rate in self.ordinary:
            _ordinary.discretise(rate, self._time, self._scheme, self.ordinary)
        if not any(map(is_waiting, self._model.component_objects(ContinuousSet))):
            for integral in list(self._model.component_objects(Integral, descend_into=EVERYWHERE)):
                integral.parent_block().reclassify_component_type(integral, Expression)

    def _warn_of_two_clocks(self) -> None:
        span = own_period(self._time)
        for derivative in self.ours if self.ordinary and span else ():
            period = derivative.operator.period
            if derivative.replaced is not None and span and not span.same_as(period):
                logger.warning(
                    "%s is now a derivative in physical time, with %s, but %s still differentiates "
                    "along '%s' itself. Replace that too, with order=1, or scale it by the %s.",
                    derivative.replaced.name,
                    period,
                    listing(rate.name for rate in self.ordinary),
                    self._time.name,
                    period.name,
                )
                return
