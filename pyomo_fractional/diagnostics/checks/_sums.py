"""Is a cost summed in a periodic state, or an Integral over rounded times?"""

from collections.abc import Iterator

from ...model._dynamic_model import DynamicModel
from ...transformations.expansion._expansion import uneven_integrals
from ...transformations.periodicity._conditions import Conditions
from .._finding import Finding


def check_sums(dynamic: DynamicModel) -> Iterator[Finding]:
    for system in (system for system in dynamic.cycles if system.may_be_pinned):
        problem = None
        if system.discretization.closed and system.grid.uniform:
            problem = uneven_integrals(dynamic.quadratures, system.time)
        periodic = [t for t in system.variables if t in system.states and t not in system.drifts]
        conditions = Conditions(system.block, system.variables, periodic)
        if problem := problem or conditions.summed_cost(final=True):
            names = [objective.name for objective in dynamic.objectives]
            yield Finding("suboptimal", problem, {"cause": "sum", "components": names})
