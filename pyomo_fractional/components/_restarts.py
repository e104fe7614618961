"""Notice a horizon that was moved on without `advance`, and so has lost its past."""

import math
from collections.abc import Iterable

import numpy as np

from ..pyomo_support._threads import Logger
from ._definition import Definition, DefinitionData
from .sets._elapsed import elapsed

logger = Logger(__name__)


def note_solutions(definitions: Iterable[Definition]) -> None:
    """Keep what each state reaches, since a shift may write over all of it."""
    for definition in _watched(definitions):
        warn_of_restart(definition)
        for data in definition.trajectories:
            data.reached = _at_edges(data)


def warn_of_restarts(definitions: Iterable[Definition]) -> None:
    """An ordinary state's restart shows that of a delay or an integral beside it."""
    for definition in _watched(definitions):
        warn_of_restart(definition)


def warn_of_restart(definition: Definition) -> None:
    """Look at each initial value that has changed since the last call."""
    changed = [data for data in definition.trajectories if data.state[0].value != data.start[0]]
    if not changed or definition.operator.periodic:
        return
    now, restarted = elapsed(definition.time), None
    for data in changed:
        (before, then), data.start = data.start, (data.state[0].value, now)
        if before is not None and then == now and _is_restarted(data):
            restarted = restarted or data
    if restarted is not None:
        logger.warning(
            "%s starts from a value that it had later on, but the model was not advanced, so "
            "nothing remembers how it got there. To move a horizon on, call advance(model, by) in "
            "the place of a shift. If a new run is meant, nothing is wrong.",
            restarted.state[0].name,
        )


def _watched(definitions: Iterable[Definition]) -> list[Definition]:
    found = [d for d in definitions if not d.operator.periodic]
    times = {id(d.time) for d in found if d.remembers}
    return [d for d in found if id(d.time) in times]


def _at_edges(data: DefinitionData) -> list[float]:
    values = (data.state[node].value for node in np.flatnonzero(data.form.grid.element_ends))
    return [number for number in values if number is not None]


def _is_restarted(data: DefinitionData) -> bool:
    (first, *_, last), start = data.state, data.state[0].value
    if start is None or last.fixed or not (first.fixed or data.operator.differentiates):
        return False
    # Pyomo's shift fills the end with the last values, which a solver would not repeat exactly.
    ends = ({v.value for v in members[-2:]} for members in (data.state, data.image))
    if first.fixed and all(len(found) == 1 and all(found) for found in ends):
        return True
    reached = [n for found in (data.reached, _at_edges(data)) if len(set(found)) > 1 for n in found]
    # A state may well rest at 0 or on a bound.
    is_usual = start == 0 or start in last.bounds
    return not is_usual and any(math.isclose(start, number, rel_tol=1e-13) for number in reached)
