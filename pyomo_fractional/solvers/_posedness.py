"""Refuse a model that is ill posed, and name the cause."""

from pyomo.core.base import BlockData
from pyomo.dae import DerivativeVar

from ..components.sets._axis import is_closed
from ..diagnostics.checks._data import missing_data
from ..diagnostics.checks._deleted import use_of_deleted
from ..diagnostics.checks._sums import wrong_sum
from ..model._dynamic_model import DynamicModel
from ..model._system import System
from ..pyomo_support._hierarchy import is_enforced
from ..pyomo_support._messages import listing, subject
from ..pyomo_support._walker import variables_in
from ..transformations._completion import complete
from ._surplus import settle_conditions
from .interfaces._discovery import SolveError


def prepare(model: BlockData, cyclic: str | None = None) -> DynamicModel:
    """Close what was added since the transformation, and refuse a model that is ill posed.

    `cyclic` names a caller that takes only periodic models.
    """
    if hasattr(model, "block_data_objects") and model.is_constructed():
        complete(model)
    view = DynamicModel(model)
    for derivative in view.definitions:
        try:
            derivative.require_built()
        except ValueError as error:
            raise SolveError(str(error)) from None
    if problem := use_of_deleted(view):
        raise SolveError(problem)
    systems = view.systems if cyclic is None else view.periodic_systems(cyclic)
    objectives = [objective.name for objective in view.objectives]
    if len(objectives) > 1:
        raise SolveError(f"The objectives {listing(objectives)} are all active. Keep one.")
    waiting = [derivative.name for derivative in view.components(DerivativeVar)]
    if waiting:
        raise SolveError(
            f"The DerivativeVar {listing(waiting)} was never discretised. Declare it before "
            "applying 'fractional.fourier' or 'fractional.radau' to time, and a pyomo.dae scheme "
            "to any other set."
        )
    if problem := missing_data(view):
        raise SolveError(problem)
    closed = [system for system in systems if is_closed(system.time)]
    problem = conflicting_ends(view) or next(filter(None, map(missing_ties, closed)), None)
    problem = problem or next(filter(None, map(wrong_sum, systems)), None)
    problem = problem or next(filter(None, map(settle_conditions, systems)), None)
    if problem:
        raise SolveError(problem)
    return view


def conflicting_ends(view: DynamicModel) -> str | None:
    """Describe a variable that must have different values at the two ends of the period."""
    for closure in view.periodicity_blocks:
        if names := [c.name for c in closure.contradictions if is_enforced(c)]:
            return (
                f"{listing(names)}: it requires the two ends of '{closure.time.name}' to differ, "
                "but a period ties them. Name the variable that gains something in drifting=."
            )
        for ends in closure.conflicts():
            return (
                f"{ends.first.name} is fixed to {ends.first.value:g} and {ends.last.name} to "
                f"{ends.last.value:g}, but the two ends of '{closure.time.name}' are the same "
                "moment of the cycle. Fix both to one value, or unfix one. If it gains something "
                "in each period, name it in drifting=, or correct its drift=."
            )
    return None


def missing_ties(system: System) -> str | None:
    """Describe a Block that uses the end point, but lacks the ties that give it a meaning."""
    if any(closure.time is system.time for closure in system.view.periodicity_blocks):
        return None
    ends = {id(t.members[0] if system.on_mesh else t.end) for t in system.variables}
    users = [t.members[node] for t in system.equations for node in (0, system.moment(0))]
    users += [*system.loose, system.objective]
    names = [
        user.name
        for user in users
        if user is not None and any(id(v) in ends for v in variables_in(user.expr))
    ]
    drifting = (d for d in system.definitions if any(own is not None for own in d.drifts))
    names += [derivative.name for derivative in drifting if system.on_mesh]
    if not names:
        return None
    return (
        f"{names[0]} uses the {'first' if system.on_mesh else 'end'} point of "
        f"'{system.time.name}', whose ties lie outside {subject(system.block)}. Solve the Block "
        "that holds the set."
    )
