"""Keep a model right when one of Pyomo's transformations changes it.

What they add at the end of a period, or for a replaced DerivativeVar, would repeat an equation.
On a model without this package's components, nothing here has any effect.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.core.base import BlockData
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import TransformationFactory

from ..components._definition import Definition, definitions
from ..components._equalities import claim_replaced
from ..components._mean import quadratures
from ..components.sets._choice import USE_A_MESH
from ..discretization._schemes import MESHES, is_fractional_scheme, is_waiting, scheme_name
from ..discretization.radau._elements import DaeCollocation
from ..pyomo_support._messages import named
from ..pyomo_support._patches import extend_transformation
from ._completion import allow_totals, complete, refresh, resummed
from ._steps import users
from .periodicity._block import periodicity_blocks


def _checked(name: str, model: BlockData, config: ConfigDict) -> list[Definition]:
    """Refuse what pyomo.dae must not discretise. Return the Caputo derivatives that it will."""
    targets = list(model.component_objects(ContinuousSet)) if config.wrt is None else [config.wrt]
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
    ours = _checked(name, model, TransformationFactory.get_class(name).CONFIG(kwds))
    for definition in ours:
        claim_replaced(definition)
    try:
        yield
    except BaseException:
        for rate in (d.replaced for d in ours if d.replaced is not None and is_waiting(d.time)):
            rate.parent_block().reclassify_component_type(rate, DerivativeVar)
        raise
    _complete(model, resum=True)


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
