"""Which equalities determine which variables on each element of a horizon."""

from collections.abc import Container
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pyomo.core.base import ConstraintData, VarData

from ...model._horizon import Horizon
from ...numerics._arrays import Indices, numbered, reduced
from ...numerics._sparse import surplus_rows
from ...pyomo_support._folding import Unreadable
from ...pyomo_support._messages import listing
from ...pyomo_support._program import NonlinearProgram
from ...pyomo_support._walker import free_variables_in
from ..interfaces._discovery import SolveError

START = -1  # the first point, which comes before element 0


class Step(NamedTuple):
    """Some equalities, and the variables that they determine on an `element` or at the `START`."""

    element: int
    rows: list[ConstraintData]
    unknowns: list[VarData]


def schedule(
    system: Horizon, equalities: list[ConstraintData], stepped: Container[int] = ()
) -> list[Step]:
    """Put each equality on the element of its latest variable, and each variable on its first.

    `stepped` has the ids of the variables that other equalities determine. A condition that the
    rest leave no room for, such as a final value, is in no step.
    """
    variables, rows, columns = _pattern(system, equalities)
    nodes = system.locate(variables)[1]
    element_of = np.searchsorted(system.mesh.firsts, nodes, side="right") - 1
    when = reduced(np.maximum, rows, element_of[columns], len(equalities))
    # What the start cannot settle without time, such as twice a final value, waits for the end.
    at_start = when[rows] == START
    if (nodes[columns[at_start]] < 0).any():
        unsettled = _underdetermined(rows[at_start], columns[at_start])
        waiting = at_start & np.isin(columns, unsettled[nodes[unsettled] < 0])
        when[rows[waiting]] = system.mesh.widths.size - 1
    first_use = reduced(np.minimum, columns, when[rows], len(variables))
    is_unknown = np.array([id(variable) not in stepped for variable in variables], dtype=bool)
    new = np.flatnonzero((first_use[columns] == when[rows]) & is_unknown[columns])
    new = new[np.argsort(when[rows[new]], kind="stable")]
    elements, cuts = np.unique(when[rows[new]].astype(int), return_index=True)
    steps = []
    for element, entries in zip(elements.tolist(), np.split(new, cuts[1:]), strict=False):
        kept, unknowns = np.unique(rows[entries]).tolist(), np.unique(columns[entries]).tolist()
        if element != START and len(kept) > len(unknowns):
            uses = {row: columns[entries[rows[entries] == row]].tolist() for row in kept}
            kept = _without_conditions(system, equalities, uses, len(unknowns))
        if element != START and len(kept) < len(unknowns):
            free = _underdetermined(rows[entries], columns[entries])
            raise SolveError(_left_free(system, [variables[column] for column in free]))
        steps.append(Step(element, [equalities[r] for r in kept], [variables[c] for c in unknowns]))
    return steps


def program_of(system: Horizon, equalities: list[ConstraintData]) -> NonlinearProgram | None:
    """Return some equalities on arrays, unless the model has what Newton's method cannot take."""
    if not system.active.contents.opaque:
        with suppress(Unreadable):
            return NonlinearProgram(equalities)
    return None


def _pattern(
    system: Horizon, equalities: list[ConstraintData]
) -> tuple[list[VarData], Indices, Indices]:
    """Return the free variables, and the row and the column of each one's uses."""
    program = program_of(system, equalities)
    if program is not None:
        return program.variables, *program.jacobian_at
    uses = [(row, v) for row, c in enumerate(equalities) for v in free_variables_in(c.expr)]
    variables = list({id(variable): variable for _, variable in uses}.values())
    rows = np.array([row for row, _ in uses], dtype=np.intp)
    return variables, rows, numbered(id(variable) for _, variable in uses)


def _without_conditions(
    system: Horizon, equalities: list[ConstraintData], uses: dict[int, list[int]], wanted: int
) -> list[int]:
    """Leave out surplus conditions, the last first, until only the `wanted` number of rows remain.

    `uses` has the unknowns of each row.
    """
    conditions = system.unindexed + system.conditions()[1]
    rank = {id(condition): place for place, condition in enumerate(conditions)}
    kept = list(uses)
    while len(kept) > wanted:
        surplus = [kept[place] for place in surplus_rows([uses[row] for row in kept])]
        optional = [row for row in surplus if id(equalities[row]) in rank]
        if not optional:
            break
        kept.remove(max(optional, key=lambda row: rank[id(equalities[row])]))
    return kept


def _underdetermined(rows: Indices, columns: Indices) -> Indices:
    distinct, places = np.unique(columns, return_inverse=True)
    users = np.split(rows[np.argsort(places)], np.cumsum(np.bincount(places)))[:-1]
    return distinct[sorted(surplus_rows([user_rows.tolist() for user_rows in users]))]


def _left_free(system: Horizon, variables: list[VarData]) -> str:
    auxiliary = {
        id(v) for d in system.definitions if d.form for aux in d.form.auxiliaries for v in aux
    }
    subjects = [system.places.get(id(v), (v,))[0] for v in variables if id(v) not in auxiliary]
    dynamic = set(map(id, system.states | system.rates))
    names = [subject.name for subject in subjects if id(subject) not in dynamic]
    return (
        f"The equations leave {listing(names or [subject.name for subject in subjects])} free. Fix "
        "each control and unknown coefficient, or name it in inputs=."
    )
