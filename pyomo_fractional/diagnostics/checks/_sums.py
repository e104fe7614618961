"""Sums over the period that are not what their writer meant."""

from ...components.sets._axis import is_closed
from ...model._system import System
from ...transformations.expansion._expansion import check_integrals
from ...transformations.periodicity._conditions import Conditions


def wrong_sum(system: System) -> str | None:
    """Describe a cost that is summed in a tied state, or an Integral over rounded times."""
    if not (system.periodic and system.may_be_pinned):
        return None
    if is_closed(system.time) and not system.on_mesh:
        try:
            check_integrals(system.view.quadratures, system.time)
        except ValueError as error:
            return str(error)
    periodic = [t for t in system.variables if t in system.states and t not in system.drifts]
    return Conditions(system.block, system.variables, periodic).summed_cost(final=True)
