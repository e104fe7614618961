"""A trap in pyomo.dae: its collocation keeps a state continuous, but not the state's slope."""

from collections.abc import Iterator

from pyomo.dae import DerivativeVar
from pyomo.environ import Var

from ...discretization._schemes import scheme_equalities, scheme_of
from ...pyomo_support._hierarchy import index_sets, position_of, split_index
from ...pyomo_support._walker import variables_in
from .._finding import Finding, finding
from .._verification import Verification


def check_slopes(verification: Verification) -> Iterator[Finding]:
    """Find each second derivative whose equation stands where the slope's continuity should."""
    dynamic = verification.dynamic
    for rate in dynamic.components(Var):
        along = rate.get_continuousset_list() if isinstance(rate, DerivativeVar) else []
        for space in {id(s): s for s in along if sum(s is other for other in along) > 1}.values():
            if not (scheme_of(space) or "").startswith("LAGRANGE"):
                continue
            edges = set(space.get_finite_elements()[1:-1])
            position = position_of(index_sets(rate), space) or 0
            at_edges = {id(v) for i, v in rate.items() if split_index(i, position)[0] in edges}
            written = scheme_equalities(rate)
            if at_edges and any(
                c.equality and not at_edges.isdisjoint(map(id, variables_in(c.expr)))
                for c in dynamic.constraints
                if c.parent_component() is not written
            ):
                text = (
                    "'dae.collocation' lets the slope jump between the elements of "
                    f"'{space.name}', so a second derivative does not fix the solution. Use one "
                    "element with more points, or finite differences, or skip the equation at each "
                    "inner edge and make the slope continuous there."
                )
                yield finding("underdetermined", "slope", [rate.name], text)
