"""Find a mesh by marching on arrays, with the model's equations read from a coarse one."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pyomo.util.subsystems import TemporarySubsystemManager

from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation
from ...model._pointwise import Pointwise
from ...model._system import System
from ...numerics._arrays import Floats
from ...numerics.radau._pieces import Piece, pieces_of
from ...numerics.radau._step_control import Problem, StepControl
from ...numerics.radau._truncation import INSTANT
from ...pyomo_support._folding import Unreadable
from ...pyomo_support._messages import listing
from ...pyomo_support._threads import progress_bar
from ...pyomo_support._values import give_values, set_free_values
from ..interfaces._discovery import SolveError
from ..marching._fallback import SolveStep, reached
from ..marching._marching import March, final_values_freed, held_for_a_start

_FEW = 100  # points
_ROUGH = 1e-3  # the tolerance of a mesh that is only a start for an optimiser


class Marched(NamedTuple):
    """The elements, and a function that gives a model on them the values. It may be `partial`."""

    pieces: list[Piece]
    load: Callable[[DynamicModel], None]
    partial: bool


def marched(dynamic: DynamicModel, tol: float, most: int, solve_step: SolveStep) -> Marched | None:
    """Return None for a model that has no such equations. Raise if its solution blows up."""
    system = dynamic.horizon()
    if system is None or system.lacking or dynamic.integers:
        return None
    with suppress(Unreadable), np.errstate(all="ignore"):
        point = Linearisation.of(dynamic)
        if (pointwise := Pointwise.of(point, system)) is None:
            return None
        give_values(held := held_for_a_start(point, system))
        causal = not held and dynamic.objective is None
        if not causal and point.program.linear.all():
            return None
        try:
            with TemporarySubsystemManager(to_fix=held), final_values_freed(system):
                March(dynamic, system, solve_step).start()
        except SolveError:
            return None
        if (problem := pointwise.problem()) is None:
            return None
        control, done = _march(problem, tol if causal else max(tol, _ROUGH), most)
        if not (done or causal):
            return None
        if not done and control.pieces:
            _name_the_cause(system, pointwise, control, most)
        return _result(pointwise, control, done)
    return None


def _march(problem: Problem, tol: float, most: int) -> tuple[StepControl, bool]:
    """March, with a looser tolerance if that takes too many points. Say if it got through."""
    later = _rough_sizes(problem)
    with progress_bar(None, "mesh", 1) as progress:
        while True:
            control = StepControl(problem, tol, later)
            done = control.run(most, progress.update)
            if done or control.points <= most or tol >= _ROUGH:
                return control, done
            tol = min(tol * 1e3, _ROUGH)
            progress.reset()


def _name_the_cause(system: System, pointwise: Pointwise, control: StepControl, most: int) -> None:
    """Raise where it is plain why marching stopped."""
    place = reached(system, control.pieces[-1].end)
    if control.points > most:
        raise SolveError(
            f"{place} on {most:,} points, which is the limit for this model, even at three digits. "
            "Shorten the horizon."
        )
    if (growing := control.growing()).size:
        names = listing(pointwise.unknowns[number].name for number in growing)
        raise SolveError(
            f"{place}, where the solution blows up: {names} grows without limit, to "
            f"{control.values[-1][-1, growing[0]]:.1e} so far. Shorten the horizon, or check the "
            "signs in the equations."
        )


def _rough_sizes(problem: Problem) -> Floats:
    """Return the sizes that the unknowns which start from 0 soon reach."""
    at_zero = problem.start == 0
    if not at_zero[problem.derivatives.states].any():
        return np.zeros(at_zero.size)
    control = StepControl(problem._replace(levels=False), 10 * _ROUGH)
    control.run(_FEW, bool)
    return control.sizes * at_zero


def _result(pointwise: Pointwise, control: StepControl, done: bool) -> Marched | None:
    first, last = pointwise.mesh.edges[[0, -1]]
    if not control.pieces or control.pieces[-1].end < first + INSTANT * (last - first):
        return None  # A solver may find a start where Newton's method does not.
    time, pieces = control.pieces[-1].end, list(control.pieces)
    for piece in pieces_of(pointwise.mesh):
        pieces += (
            piece.cut([time])[1:]
            if piece.start < time < piece.end
            else [piece] * (piece.start >= time)
        )
    table = np.vstack(control.values)
    columns: dict[object, Floats] = {t.path: table[:, k] for k, t in enumerate(pointwise.unknowns)}

    def load(dynamic: DynamicModel) -> None:
        for system in (s for s in dynamic.horizons if s.nodes == len(table) + 1):
            for trajectory in (t for t in system.variables if t.path in columns):
                set_free_values(trajectory.members[1:], columns[trajectory.path])

    return Marched(pieces, load, not done)
