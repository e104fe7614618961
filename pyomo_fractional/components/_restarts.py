"""Notice a horizon that was moved on without `advance`, and so has lost its past."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base import VarData
from pyomo.dae import DerivativeVar

from ..pyomo_support._hierarchy import VARIABLES, index_sets, join_index, position_of, split_index
from ..pyomo_support._threads import Logger
from ._definition import Definition
from .sets._elapsed import elapsed

logger = Logger(__name__)


@dataclass(eq=False)
class _InitialValue:
    """A trajectory's members at the start and at the `edges`, and the `tails` of it and its image.

    `first`, `last` and `time` are as when the first value last changed.
    """

    start: VarData
    edges: list[VarData]
    tails: tuple[list[VarData], list[VarData]]
    is_state: bool
    first: Any = None
    last: Any = None
    time: Any = None
    solution: Sequence[float] = ()

    def later(self) -> list[float]:
        return [v.value for v in (*self.tails[0], *self.edges) if v.value is not None]

    def has_restarted(self, now: Any) -> bool:
        """Take in a new first value, and say if it comes from later in the same horizon."""
        found = self.first is not None and self.time == now and self._is_from_later()
        self.solution = self.solution if self.time in (now, None) else ()
        self.first, self.last, self.time = self.start.value, self.edges[-1].value, now
        return found

    def _is_from_later(self) -> bool:
        start, end = self.start, self.edges[-1]
        if start.value is None or end.fixed or not (start.fixed or self.is_state):
            return False
        # Pyomo's shift fills the end with the last values, which a solver would not repeat exactly.
        tails = ({member.value for member in members} for members in self.tails)
        if start.fixed and end.value != self.last and all(len(t) == 1 and all(t) for t in tails):
            return True
        if start.value == 0 or start.value in end.bounds:  # A state may well come to rest there.
            return False
        # One that is not fixed may have come from a solver, along with the later values.
        for run in (self.solution, self.later() * start.fixed):
            spread = max(run, default=0.0) - min(run, default=0.0)
            moves = min(spread, abs(start.value - self.first)) > 1e-6 * max(
                spread, abs(start.value)
            )
            if moves and any(math.isclose(start.value, n, rel_tol=1e-13) for n in run):
                return True
        return False


def warn_of_restart(definition: Definition) -> None:
    """Look at each initial value that has changed since the last call."""
    if definition.initial_values is None:
        definition.initial_values = list(_initial_values(definition))
    if changed := [v for v in definition.initial_values if v.start.value != v.first]:
        now = elapsed(definition.time)
        for initial in [v for v in changed if v.has_restarted(now)][:1]:
            logger.warning(
                "%s starts from a value that it had later on, but the model was not advanced, so "
                "nothing remembers how it got there. To move a horizon on, call advance(model, by) "
                "in the place of a shift. If a new run is meant, nothing is wrong.",
                initial.start.name,
            )


def note_solutions(definitions: Iterable[Definition]) -> None:
    """Keep what each state reaches, since a shift may write over all of it."""
    for definition in definitions:
        definition.update()
        for initial in definition.initial_values or ():
            initial.solution = initial.later()


def _initial_values(definition: Definition) -> Iterator[_InitialValue]:
    """The first operator on a set has those of the ordinary states too, which may restart alone."""
    assert definition.form is not None
    if definition.operator.periodic:
        return
    time, ends = definition.time, np.flatnonzero(definition.form.grid.element_ends).tolist()
    pairs = [(d.state, d.image, d.operator.differentiates) for d in definition.trajectories]
    if time.get_discretization_info().setdefault("first_operator", definition) is definition:
        rates = (
            v for v in time.model().component_objects(VARIABLES) if isinstance(v, DerivativeVar)
        )
        for rate in (r for r in rates if any(s is time for s in r.get_continuousset_list())):
            position, state = position_of(index_sets(rate), time) or 0, rate.get_state_var()
            for rest in dict.fromkeys(split_index(index, position)[1] for index in rate):
                indices = [join_index(label, rest, position) for label in time]
                if all(index in rate and index in state for index in indices):
                    pairs.append(([state[i] for i in indices], [rate[i] for i in indices], True))
    for state, image, is_state in {id(pair[0][0]): pair for pair in pairs[::-1]}.values():
        yield _InitialValue(state[0], [state[n] for n in ends], (state[-2:], image[-2:]), is_state)
