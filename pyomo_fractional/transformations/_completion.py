"""Finish whatever was waiting for a set to be discretised. Safe to repeat."""

from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core.base import BlockData
from pyomo.dae import ContinuousSet
from pyomo.environ import Component, Constraint, Objective, Param, RangeSet, Set

from ..components._definition import definitions
from ..components._equalities import build_equalities
from ..components._followers import update_followers
from ..components._integrals import summed, weigh
from ..components._references import update_references
from ..components.rules._following import catch_up, follow_edits
from ..components.sets._calendar import DatedParam
from ..components.sets._choice import check_horizon, check_time_set
from ..components.sets._elapsed import elapsed
from ..components.sets._trajectories import find_trajectories
from ..pyomo_support._hierarchy import EVERYWHERE
from ..pyomo_support._messages import named
from ._scaled_time import check_time_scaled_by_hand, refuse_tables_in_real_time
from .old_points._extensions import warn_of_extensions
from .old_points._postponed import refuse_if_used
from .periodicity._block import periodicity_blocks
from .periodicity._slacks import give_slacks
from .periodicity._totals import conserved_totals


def complete(model: BlockData) -> None:
    """Build each derivative whose sets are ready, then write the periodicity constraints."""
    # Each step here searches the whole model, and a flowsheet has hundreds of other sets.
    params = model.model().component_objects(Param, descend_into=EVERYWHERE)
    with_tables = ComponentSet(p.index_set() for p in params if isinstance(p, DatedParam))
    for time in model.model().component_objects((Set, RangeSet, ContinuousSet)):
        if elapsed(time).coordinate:
            catch_up(time)
        elif time in with_tables:
            follow_edits(time)
    refuse_if_used(model)
    refuse_tables_in_real_time(model)
    check_time_scaled_by_hand(model)
    for definition in definitions(model, active=None):
        with named(definition.operator.owner):
            definition.settle()
            if definition.form is None:  # Its set may have been discretised since it was declared.
                (check_time_set if definition.operator.periodic else check_horizon)(definition.time)
            build_equalities(definition)
    update_references(model)
    update_followers(model)
    warn_of_extensions(model, solved=False)


def allow_totals(model: BlockData) -> set[int]:
    """Make room for a condition on each conserved total, unless an objective may set its level.

    Return the ids of the first members of the states in them.
    """
    found: set[int] = set()
    optimised = next(model.component_data_objects(Objective, active=True), None) is not None
    for periodicity in periodicity_blocks(model):
        built = [d for d in definitions(periodicity.scope) if d.time is periodicity.time and d.form]
        totals = conserved_totals(
            built, find_trajectories(periodicity.scope, periodicity.time, Constraint)
        )
        give_slacks(built, [] if optimised else totals)
        found.update(id(first) for total in totals for first in total.states)
    return found


def resummed(components: list[Component]) -> list[tuple[Component, Any, Any]]:
    """Return each member's sum over the present points."""
    return [(c, index, summed(c, index)) for c in components for index in c.index_set()]


def refresh(sums: list[tuple[Component, Any, Any]]) -> None:
    """Store those sums. The members stay, so what refers to them stays right."""
    for component, index, expression in sums:
        weigh(component)
        component[index].set_value(expression)
