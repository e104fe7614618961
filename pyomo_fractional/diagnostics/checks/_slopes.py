"""A trap in pyomo.dae: its collocation keeps a state continuous, but not the state's slope."""

from collections.abc import Iterator

from pyomo.core.base import SetData
from pyomo.dae import DerivativeVar
from pyomo.environ import Var

from ...components.sets._axis import scheme_of
from ...model._dynamic_model import DynamicModel
from ...model._system import scheme_equalities
from ...pyomo_support._hierarchy import index_sets, position_of, split_index
from ...pyomo_support._walker import variables_in


def free_slopes(view: DynamicModel) -> Iterator[tuple[DerivativeVar, SetData]]:
    """Yield each second derivative whose equation stands where the slope's continuity should."""
    for rate in view.components(Var):
        along = rate.get_continuousset_list() if isinstance(rate, DerivativeVar) else []
        for space in {id(s): s for s in along if sum(s is other for other in along) > 1}.values():
            if not (scheme_of(space) or "").startswith("LAGRANGE"):
                continue
            edges = set(space.get_finite_elements()[1:-1])
            position = position_of(index_sets(rate), space) or 0
            at_edges = {id(v) for i, v in rate.items() if split_index(i, position)[0] in edges}
            own = scheme_equalities(rate)
            if at_edges and any(
                c.equality and not at_edges.isdisjoint(map(id, variables_in(c.expr)))
                for c in view.constraints
                if c.parent_component() is not own
            ):
                yield rate, space
