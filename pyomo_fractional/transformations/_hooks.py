"""Keep a model right when one of Pyomo's own transformations changes it.

pyomo.dae and pyomo.network offer no callback, and what they add at the end of a period, or for a
replaced DerivativeVar, would repeat an equation. So their factory names are registered again, for
subclasses that check first and finish afterwards. On a model without this package's components,
these do nothing more.
"""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import TransformationFactory

from ..components._axis import MESHES, TRANSFORMATIONS, is_waiting, scheme_name, scheme_of
from ..components._derivative import Derivative, derivatives
from ..components._equalities import claim_replaced
from ..components._mean import quadratures
from ..components._time_sets import USE_A_MESH
from ..formulations._messages import named
from ._closure import closures
from ._completion import allow_totals, complete, refresh, resummed
from ._steps import users


def _checked(name: str, model: BlockData, config: ConfigDict) -> list[Derivative]:
    """Refuse what pyomo.dae must not discretise. Return the Caputo derivatives that it will."""
    targets = list(model.component_objects(ContinuousSet)) if config.wrt is None else [config.wrt]
    for time in targets:
        if isinstance(time, ContinuousSet) and scheme_of(time) in TRANSFORMATIONS:
            raise ValueError(
                f"{name}: '{time.name}' has already been discretised, by {scheme_name(time)}. Name "
                "another ContinuousSet with wrt=."
            )
    waiting = set(map(id, filter(is_waiting, targets)))
    for user in users(model.model()):
        if id(user.time) in waiting and user.periodic:
            raise ValueError(user.refusal(name))
    ours = [d for d in derivatives(model.model(), None) if id(d.time) in waiting]
    for derivative in ours:
        with named(derivative.operator.owner):
            if config.scheme not in (scheme.split()[0] for scheme in MESHES):
                raise ValueError(f"{name} was given the scheme {config.scheme}. {USE_A_MESH}")
            elements = max(config.nfe, len(derivative.time) - 1)
            derivative.choose_form(1 + elements * getattr(config, "ncp", 1))
    return ours


class _Followed:
    """Mixed into one of Pyomo's transformations."""

    factory_name: str
    CONFIG: ConfigDict

    def _apply_to(self, model: BlockData, **kwds: Any) -> Any:
        discretises = self.factory_name.startswith("dae.")
        ours = _checked(self.factory_name, model, self.CONFIG(kwds)) if discretises else []
        for derivative in ours:
            claim_replaced(derivative)
        try:
            result = super()._apply_to(model, **kwds)  # type: ignore[misc]
        except BaseException:
            for rate in (d.replaced for d in ours if d.replaced is not None and is_waiting(d.time)):
                rate.parent_block().reclassify_component_type(rate, DerivativeVar)
            raise
        top = model.model()
        if closures(top) or users(top):
            if discretises:
                refresh(resummed(quadratures(model)))
            complete(top)
            allow_totals(top)
        return result


def _follow(name: str) -> None:
    base = TransformationFactory.get_class(name)
    members = {"factory_name": name, "__doc__": base.__doc__, "__module__": __name__}
    # Pickle looks for a class under its name in its module.
    followed = globals()[base.__name__] = type(base)(base.__name__, (_Followed, base), members)
    TransformationFactory.register(name, TransformationFactory.doc(name))(followed)


_follow("dae.finite_difference")
_follow("dae.collocation")
_follow("network.expand_arcs")
