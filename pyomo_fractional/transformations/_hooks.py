"""Keep a model right when one of Pyomo's transformations changes it.

What they add at the end of a period, or for a replaced DerivativeVar, would repeat an equation.
On a model without this package's components, nothing here has any effect.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.core.base import BlockData, SetData
from pyomo.dae import ContinuousSet
from pyomo.environ import TransformationFactory

from ..components._definition import Definition, definitions
from ..components._equalities import claim_replaced
from ..components._mean import quadratures
from ..components.data._tabulated import tell_tables
from ..components.sets._calendar import dated_params
from ..components.sets._choice import USE_A_MESH
from ..discretization._schemes import MESHES, is_fractional_scheme, is_waiting, scheme_name
from ..discretization.radau._elements import DaeCollocation
from ..numerics.radau._grading import equal_edges
from ..pyomo_support._checkpoint import undone_on_failure
from ..pyomo_support._messages import named
from ..pyomo_support._patches import extend_transformation
from ._breaks import delayed_breaks, with_tables
from ._completion import allow_totals, complete, refresh, resummed
from ._steps import users
from .periodicity._block import periodicity_blocks


def _checked(name: str, model: BlockData, config: ConfigDict) -> list[Definition]:
    """Refuse what pyomo.dae must not discretise. Return the Caputo derivatives that it will."""
    targets = _targets(model, config)
    for time in targets:
        if is_fractional_scheme(time):
            raise ValueError(
                f"{name}: '{time.name}' has already been discretised, by {scheme_name(time)}. Name "
                "another ContinuousSet with wrt=."
            )
    waiting = set(map(id, filter(is_waiting, targets)))
    for user in users(model.model()):
        if id(user.time) in waiting and user.periodic:
            raise ValueError(user.refusal(name))
    ours = [d for d in definitions(model.model(), None) if id(d.time) in waiting]
    for definition in ours:
        with named(definition.operator.owner):
            if config.scheme not in (scheme.split()[0] for scheme in MESHES):
                raise ValueError(f"{name} was given the scheme {config.scheme}. {USE_A_MESH}")
            elements = max(config.nfe, len(definition.time) - 1)
            definition.choose_form(DaeCollocation, 1 + elements * getattr(config, "ncp", 1))
    return ours


@contextmanager
def _around_discretization(name: str, model: BlockData, kwds: dict[str, Any]) -> Iterator[None]:
    config = TransformationFactory.get_class(name).CONFIG(kwds)
    ours = _checked(name, model, config)
    tabulated = [
        time for time in _targets(model, config) if is_waiting(time) and dated_params(time)
    ]
    with undone_on_failure(model) if ours or tabulated else nullcontext():
        for definition in ours:
            claim_replaced(definition)
        for time in tabulated:
            _add_edges(model, time, config)
        yield
    _complete(model, resum=True)


def _targets(model: BlockData, config: ConfigDict) -> list[SetData]:
    return list(model.component_objects(ContinuousSet)) if config.wrt is None else [config.wrt]


def _add_edges(model: BlockData, time: SetData, config: ConfigDict) -> None:
    """Give a set an edge at each change in its tables, delayed or not, and at equal steps."""
    tell_tables(time, False, config.scheme != "FORWARD")
    found = delayed_breaks(model, time, with_tables(time, {}, False), False, bool, 1e-9)
    if found:
        edges = equal_edges(sorted({*time, *found}), config.nfe).tolist()
        time.update([edge for edge in edges if edge not in time])
        time.get_finite_elements()[:] = list(time)
        time.set_changed(True)


@contextmanager
def _around_expansion(name: str, model: BlockData, kwds: dict[str, Any]) -> Iterator[None]:
    yield
    _complete(model, resum=False)


def _complete(model: BlockData, resum: bool) -> None:
    top = model.model()
    if periodicity_blocks(top) or users(top):
        refresh(resummed(quadratures(model) if resum else []))
        complete(top)
        allow_totals(top)


extend_transformation("dae.finite_difference", _around_discretization)
extend_transformation("dae.collocation", _around_discretization)
extend_transformation("network.expand_arcs", _around_expansion)
