"""Keep a periodic model right when one of Pyomo's own transformations changes it.

pyomo.dae and pyomo.network offer no callback, and what they add at the end point would repeat
an equation. So their factory names are registered again, for subclasses that check first and
finish afterwards. On a model without this package's components, these do nothing more.
"""

from __future__ import annotations

from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.dae import ContinuousSet
from pyomo.environ import TransformationFactory

from ..components._axis import is_closed, is_waiting
from ..components._mean import quadratures
from ._closure import closures
from ._completion import allow_totals, complete, refresh, resummed
from ._fourier import NAME, periodic_users


def _refuse_periodic_sets(name: str, model: BlockData, wrt: SetData | None) -> None:
    targets = list(model.component_objects(ContinuousSet)) if wrt is None else [wrt]
    closed = [(closure, closure.time) for closure in closures(model.model())]
    for owner, time in closed + periodic_users(model.model()):
        if not any(time is target for target in targets):
            continue
        if is_closed(time):
            raise ValueError(
                f"{name}: '{time.name}' has already been discretised, by '{NAME}'. Name another "
                "ContinuousSet with wrt=."
            )
        if is_waiting(time):
            raise ValueError(
                f"{name} cannot discretise '{time.name}', because '{owner.name}' needs Fourier "
                f"nodes on it. Apply '{NAME}' to it, and name any other set with wrt=."
            )


class _Followed:
    """Mixed into one of Pyomo's transformations."""

    factory_name: str

    def _apply_to(self, model: BlockData, **kwds: Any) -> Any:
        discretises = self.factory_name.startswith("dae.")
        if discretises:
            _refuse_periodic_sets(self.factory_name, model, kwds.get("wrt"))
        result = super()._apply_to(model, **kwds)  # type: ignore[misc]
        top = model.model()
        if closures(top) or periodic_users(top):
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
