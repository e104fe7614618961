"""Keep a model right when one of Pyomo's transformations changes it.

What they add at the end of a period, or for a replaced DerivativeVar, would repeat an equation.
On a model without this package's components, nothing here has any effect.
"""

import bisect
import itertools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.core.base import BlockData, SetData
from pyomo.dae import ContinuousSet, Integral
from pyomo.dae.misc import generate_finite_elements
from pyomo.environ import TransformationFactory

from ..components._definition import Definition, definitions
from ..components._equalities import claim_replaced
from ..components._integrals import lacks_weights
from ..components._mean import quadratures
from ..components.data._tabulated import tell_tables
from ..components.sets._calendar import dated_params
from ..components.sets._choice import USE_A_MESH
from ..discretization._schemes import MESHES, is_fractional_scheme, is_waiting, scheme_name
from ..discretization.radau._elements import DaeCollocation
from ..pyomo_support._checkpoint import undone_on_failure
from ..pyomo_support._messages import named
from ..pyomo_support._patches import after_construction, extend_transformation
from ._breaks import delayed_breaks, has_input, with_tables
from ._completion import allow_totals, complete, refresh, resummed
from ._size import names_of, point_limit, refuse_long_tables, refuse_many_breaks
from ._steps import users
from .old_points._first_mesh import FirstMesh
from .periodicity._block import periodicity_blocks

_NARROWEST = 2e-4  # element whose rounded collocation points are still those of the scheme


def _checked(name: str, model: BlockData, config: ConfigDict) -> list[Definition]:
    """Refuse what pyomo.dae must not discretise. Return the operators that it will."""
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
    delayed = {id(d.time) for d in ours if not d.operator.differentiates}
    waiting = list(filter(is_waiting, _targets(model, config)))
    broken = [time for time in waiting if id(time) in delayed or dated_params(time)]
    first_meshes = [
        FirstMesh(model, time)
        for time in waiting
        if dated_params(time) or any(definition.time is time for definition in ours)
    ]
    with undone_on_failure(model) if first_meshes else nullcontext():
        for definition in ours:
            claim_replaced(definition)
        for time in broken:
            _add_edges(name, model, time, config)
        yield
        for first_mesh in first_meshes:
            first_mesh.finish()
        _complete(model, resum=True)


def _targets(model: BlockData, config: ConfigDict) -> list[SetData]:
    return list(model.component_objects(ContinuousSet)) if config.wrt is None else [config.wrt]


def _add_edges(name: str, model: BlockData, time: SetData, config: ConfigDict) -> None:
    """Give a set pyomo.dae's own edges, and one at each change in its tables and delays."""
    tell_tables(time, False, config.scheme != "FORWARD")
    given, points = list(time), getattr(config, "ncp", 1)
    least = _NARROWEST * (points > 1)
    limit, fewer = point_limit(model, time, False), "Fewer points on each element help too."
    refuse_long_tables(model, time, False, points, limit, fewer)
    data = with_tables(time, {}, False)
    needed = sorted({*given, *data})
    for first, last in itertools.pairwise(needed):
        if last - first < least and (known := data.get(last, data.get(first))):
            raise ValueError(
                f"{known.name}: its change at {last if last in data else first:.9g} needs an "
                f"element {last - first:.1e} wide, but {name} rounds its points to six "
                "decimals. Use 'fractional.radau'."
            )
    # A control may be held on each element, so a mere kink must not give it more moves.
    weakest = 0 if has_input(model, time) else points + 1
    if not (found := delayed_breaks(model, time, data, False, bool, weakest)):
        return
    refuse_many_breaks(model, time, names_of(found), points * len(found), limit, fewer)
    generate_finite_elements(time, config.nfe)
    for at in [*time, *found]:  # Each gives way to an earlier one that is too close.
        place = bisect.bisect(needed, at, hi=len(needed) - 1)
        if min(at - needed[place - 1], needed[place] - at) >= max(least, 1e-6):
            needed.insert(place, at)
    time.clear()
    time.update(needed)
    time.get_finite_elements()[:] = needed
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


def _weigh_late_integral(integral: Integral) -> None:
    """Give an Integral that is declared on a mesh that mesh's weights, in place of trapezoids."""
    if lacks_weights(integral):
        refresh(resummed([integral]))


after_construction(Integral, _weigh_late_integral)
extend_transformation("dae.finite_difference", _around_discretization)
extend_transformation("dae.collocation", _around_discretization)
extend_transformation("network.expand_arcs", _around_expansion)
