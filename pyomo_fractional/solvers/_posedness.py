"""Read a model for a solver, or refuse one that is ill posed and name the cause."""

from collections.abc import Iterator

from pyomo.core.base import BlockData
from pyomo.dae import DerivativeVar

from ..diagnostics.checks._data import check_data
from ..diagnostics.checks._deleted import check_deleted
from ..diagnostics.checks._sums import check_sums
from ..model._active import require_model
from ..model._dynamic_model import DynamicModel
from ..model._real_time import rules_in_real_time
from ..model._system import System
from ..pyomo_support._hierarchy import is_enforced
from ..pyomo_support._messages import listing, subject
from ..pyomo_support._walker import variables_in
from ..transformations._completion import complete
from ._surplus import settle_conditions
from .interfaces._discovery import SolveError


def prepare(model: BlockData, cyclic: str | None = None) -> DynamicModel:
    """Take in what came after the transformation. `cyclic` names a caller that needs cycles."""
    require_model(model)
    complete(model)
    dynamic = DynamicModel(model)
    for problem in _problems(dynamic, cyclic):
        raise SolveError(problem)
    return dynamic


def _problems(dynamic: DynamicModel, cyclic: str | None) -> Iterator[str]:
    """Each step may rely on those before it to have found nothing."""
    yield from filter(None, (definition.unbuilt() for definition in dynamic.definitions))
    yield from (found.message for found in check_deleted(dynamic))
    systems = dynamic.systems if cyclic is None else dynamic.periodic_systems(cyclic)
    if len(dynamic.objectives) > 1:
        names = listing(objective.name for objective in dynamic.objectives)
        yield f"The objectives {names} are all active. Keep one."
    if names := listing(rate.name for rate in dynamic.components(DerivativeVar)):
        yield (
            f"The DerivativeVar {names} was never discretised. Declare it before applying "
            "'fractional.fourier' or 'fractional.radau' to time, and a pyomo.dae scheme to any "
            "other set."
        )
    yield from (found.message for found in check_data(dynamic))
    yield from rules_in_real_time(dynamic.block)
    yield from _conflicting_ends(dynamic)
    yield from (p for s in systems if s.discretization.closed for p in _missing_periodicity(s))
    yield from (found.message for found in check_sums(dynamic))
    yield from filter(None, (settle_conditions(dynamic, system) for system in systems))


def _conflicting_ends(dynamic: DynamicModel) -> Iterator[str]:
    for block in dynamic.periodicity_blocks:
        if names := [c.name for c in block.contradictions if is_enforced(c)]:
            yield (
                f"{listing(names)}: it requires the two ends of '{block.time.name}' to differ, but "
                "periodicity makes them equal. Name the variable that gains something in drifting=."
            )
        for ends in block.conflicts():
            yield (
                f"{ends.first.name} is fixed to {ends.first.value:g} and {ends.last.name} to "
                f"{ends.last.value:g}, but the two ends of '{block.time.name}' are the same moment "
                "of the cycle. Fix both to one value, or unfix one. If it gains something in each "
                "period, name it in drifting=, or correct its drift=."
            )


def _missing_periodicity(system: System) -> Iterator[str]:
    """Describe a Block that uses the redundant end, but lacks the constraints that define it."""
    if any(block.time is system.time for block in system.active.periodicity_blocks):
        return
    ends = system.discretization.ends
    redundant = {id(ends(t.members[0], t.last)[1]) for t in system.variables}
    users = [t.members[node] for t in system.constraints for node in (0, system.moment(0))]
    users = [user for user in (*users, *system.unindexed, system.objective) if user is not None]
    names = [u.name for u in users if not redundant.isdisjoint(map(id, variables_in(u.expr)))]
    drifting = (data for data in system.defined if data.drift is not None)
    if names := names + [d.definition.name for d in drifting if id(d.state[0]) in redundant]:
        yield (
            f"{names[0]} uses the {ends('first', 'end')[1]} point of '{system.time.name}', whose "
            f"periodicity constraints lie outside {subject(system.block)}. Solve the Block that "
            "holds the set."
        )
