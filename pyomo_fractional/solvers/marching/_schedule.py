"""Which equalities determine which variables on each element of a horizon."""

from dataclasses import dataclass, field

import numpy as np
from pyomo.core.base import ConstraintData, VarData
from pyomo.environ import Constraint

from ...model._horizon import Horizon
from ...model._system import System
from ...numerics._sparse import surplus_rows
from ...pyomo_support._messages import listing
from ...pyomo_support._walker import variables_in
from ..interfaces._discovery import SolveError


@dataclass(eq=False)
class Step:
    """The start, or an element. `reached` is the last node before it."""

    reached: int
    rows: list[ConstraintData] = field(default_factory=list)
    unknowns: list[VarData] = field(default_factory=list)


def schedule(system: Horizon) -> list[Step]:
    """Put each equality in the step of its latest variable.

    A condition that the others leave no room for, such as a final value, is in no step.
    """
    edges = [0, *np.flatnonzero(system.grid.element_ends).tolist()]
    steps = [Step(edge) for edge in [0, *edges[:-1]]]
    elements = np.searchsorted(edges, np.arange(system.nodes)).tolist()
    when = {key: elements[node] for key, (_, node) in system.places.items()}
    free: dict[int, list[VarData]] = {}
    for row in system.active.members(Constraint):
        if row.equality:
            variables = variables_in(row.expr)
            free[id(row)] = [variable for variable in variables if not variable.fixed]
            steps[max((when.get(id(v), 0) for v in variables), default=0)].rows.append(row)
    _postpone_results(steps, free, when)

    optional = set(map(id, system.unindexed + system.conditions()[1]))
    known: set[int] = set()
    for step in steps:
        uses = {id(row): [v for v in free[id(row)] if id(v) not in known] for row in step.rows}
        step.rows = [row for row in step.rows if uses[id(row)]]
        step.unknowns = list({id(v): v for row in step.rows for v in uses[id(row)]}.values())
        known.update(map(id, step.unknowns))
        if step is steps[0]:
            continue
        while len(step.rows) > len(step.unknowns):
            surplus = surplus_rows([list(map(id, uses[id(row)])) for row in step.rows])
            optional_rows = [place for place in surplus if id(step.rows[place]) in optional]
            if not optional_rows:
                break
            del step.rows[max(optional_rows)]
        if len(step.rows) < len(step.unknowns):
            raise SolveError(_undetermined(system, _underdetermined(step.rows, uses)))
    return steps


def _postpone_results(
    steps: list[Step], free: dict[int, list[VarData]], when: dict[int, int]
) -> None:
    """Move to the end what the start cannot settle without time, such as twice a final value."""
    first = steps[0]
    waiting = {id(v) for v in _underdetermined(first.rows, free) if id(v) not in when}
    late = {id(row) for row in first.rows if not waiting.isdisjoint(map(id, free[id(row)]))}
    steps[-1].rows += [row for row in first.rows if id(row) in late]
    first.rows = [row for row in first.rows if id(row) not in late]


def _underdetermined(rows: list[ConstraintData], uses: dict[int, list[VarData]]) -> list[VarData]:
    found: dict[int, tuple[VarData, list[int]]] = {}
    for place, row in enumerate(rows):
        for variable in uses[id(row)]:
            found.setdefault(id(variable), (variable, []))[1].append(place)
    variables = list(found.values())
    return [
        variables[place][0] for place in sorted(surplus_rows([places for _, places in variables]))
    ]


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
