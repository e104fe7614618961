"""Which equalities determine which variables on each element of a horizon."""

from typing import NamedTuple

import numpy as np
from pyomo.core.base import ConstraintData, VarData
from pyomo.environ import Constraint

from ...model._horizon import Horizon
from ...model._system import System
from ...numerics._arrays import Indices, numbered, reduced
from ...numerics._sparse import surplus_rows
from ...pyomo_support._messages import listing
from ...pyomo_support._program import NonlinearProgram
from ...pyomo_support._walker import free_variables_in
from ..interfaces._discovery import SolveError


class Step(NamedTuple):
    """The start, or an element. `reached` is the last node before it."""

    reached: int
    rows: list[ConstraintData]
    unknowns: list[VarData]


def schedule(system: Horizon, program: NonlinearProgram | None) -> list[Step]:
    """Put each equality in the step of its latest unknown, and each unknown in its first step.

    A condition that the others leave no room for, such as a final value, is in no step.
    """
    constraints, variables, rows, columns = _pattern(system, program)
    edges = [0, *np.flatnonzero(system.grid.element_ends).tolist()]
    nodes = system.locate(variables)[1]
    when = reduced(np.maximum, rows, np.searchsorted(edges, nodes)[columns], len(constraints))
    # What the start cannot settle without time, such as twice a final value, waits for the end.
    waiting = _underdetermined(*(at[when[rows] == 0] for at in (rows, columns)))
    when[rows[(when[rows] == 0) & np.isin(columns, waiting[nodes[waiting] < 0])]] = len(edges) - 1
    new = np.flatnonzero(
        reduced(np.minimum, columns, when[rows], nodes.size)[columns] == when[rows]
    )
    new = new[np.argsort(when[rows[new]], kind="stable")]
    optional = {id(c): place for place, c in enumerate(system.unindexed + system.conditions()[1])}
    steps, cuts = list[Step](), np.searchsorted(when[rows[new]], np.arange(1, len(edges)))
    for reached, entries in zip([0, *edges], np.split(new, cuts), strict=False):
        kept, unknown = np.unique(rows[entries]).tolist(), np.unique(columns[entries]).tolist()
        while steps and len(kept) > len(unknown):
            surplus = surplus_rows(
                [columns[entries[rows[entries] == row]].tolist() for row in kept]
            )
            ranks = {optional.get(id(constraints[kept[place]]), -1): place for place in surplus}
            if max(ranks, default=-1) < 0:
                break
            entries = entries[rows[entries] != kept.pop(ranks[max(ranks)])]
        if steps and len(kept) < len(unknown):
            free = _underdetermined(rows[entries], columns[entries])
            raise SolveError(_undetermined(system, [variables[column] for column in free]))
        steps.append(Step(reached, [constraints[r] for r in kept], [variables[c] for c in unknown]))
    return steps


def _pattern(
    system: Horizon, program: NonlinearProgram | None
) -> tuple[list[ConstraintData], list[VarData], Indices, Indices]:
    """Return constraints and variables, and where an equality has one that is free."""
    if program is not None:
        free, (rows, columns) = ~np.array([v.fixed for v in program.variables]), program.jacobian_at
        kept = program.equality[rows] & free[columns]
        return program.constraints, program.variables, rows[kept], columns[kept]
    constraints = [c for c in system.active.members(Constraint) if c.equality]
    pairs = [(row, v) for row, c in enumerate(constraints) for v in free_variables_in(c.expr)]
    variables = list({id(variable): variable for _, variable in pairs}.values())
    return (
        constraints,
        variables,
        np.array([row for row, _ in pairs], int),
        numbered(id(v) for _, v in pairs),
    )


def _underdetermined(rows: Indices, columns: Indices) -> Indices:
    distinct, places = np.unique(columns, return_inverse=True)
    users = np.split(rows[np.argsort(places)], np.cumsum(np.bincount(places)))[:-1]
    return distinct[sorted(surplus_rows([found.tolist() for found in users]))]


def _undetermined(system: System, variables: list[VarData]) -> str:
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
