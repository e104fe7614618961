"""Find a mesh by marching on arrays, with the model's equations read from a coarse one."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pyomo.util.subsystems import TemporarySubsystemManager

from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation
from ...model._pointwise import Pointwise
from ...numerics._arrays import Floats
from ...numerics.radau._refinement import Piece, pieces_of
from ...numerics.radau._step_control import Problem, StepControl
from ...numerics.radau._truncation import INSTANT
from ...pyomo_support._messages import listing
from ...pyomo_support._program import Unreadable
from ...pyomo_support._threads import progress_bar
from ...pyomo_support._values import give_values, set_free_values
from ..interfaces._discovery import SolveError
from ..marching._marching import March, SolveStep, final_values_freed, held_for_a_start, reached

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
        program = None if system.final_values() else point.program
        causal = not held and dynamic.objective is None
        if not causal and point.program.linear.all():
            return None
        try:
            with TemporarySubsystemManager(to_fix=held), final_values_freed(system):
                next(iter(March(system, solve_step, program)))
        except SolveError:
            return None
        if (problem := pointwise.problem()) is None:
            return None
        tol = tol if causal else max(tol, _ROUGH)
        later = _rough_sizes(problem)
        with progress_bar(None, "mesh", 1) as progress:
            while not (
                done := (control := StepControl(problem, tol, later)).run(most, progress.update)
            ):
                if control.points <= most or tol >= _ROUGH or not causal:
                    break
                tol = min(tol * 1e3, _ROUGH)  # A rougher answer is better than none.
                progress.reset()
        if not done and not causal:
            return None
        if not done and control.points > most:
            raise SolveError(
                f"{reached(system, control.pieces[-1].end)} on {most:,} points, which is the limit "
                "for this model, even at three digits. Shorten the horizon."
            )
        if not done and (growing := control.growing()).size:
            worst = growing[
                np.argsort(
                    -np.abs(control.values[-1][-1, growing] / control.values[-12][-1, growing])
                )
            ]
            names = listing(pointwise.unknowns[place].name for place in worst)
            raise SolveError(
                f"{reached(system, control.pieces[-1].end)}, where the solution blows up: {names} "
                f"grows without limit, to {control.values[-1][-1, worst[0]]:.1e} so far. Shorten "
                "the horizon, or check the signs in the equations."
            )
        return _result(pointwise, control, done)
    return None


def _rough_sizes(problem: Problem) -> Floats:
    """Return the sizes that the unknowns which start from 0 soon reach."""
    at_zero = problem.start == 0
    if not at_zero[problem.derivatives.states].any():
        return np.zeros(at_zero.size)
    control = StepControl(problem, 10 * _ROUGH)
    control.run(_FEW, bool)
    return control.sizes * at_zero


def _result(pointwise: Pointwise, control: StepControl, done: bool) -> Marched | None:
    first, last = pointwise.mesh.edges[[0, -1]]
    if not control.pieces or control.pieces[-1].end < first + INSTANT * (last - first):
        return None  # A solver may find a start where Newton's method does not.
    time, pieces = control.pieces[-1].end, list(control.pieces)
    for piece in pieces_of(pointwise.mesh):
        pieces += [piece._replace(start=max(piece.start, time), stretch=1)] * (piece.end > time)
    table = np.vstack(control.values)
    columns: dict[object, Floats] = {t.path: table[:, k] for k, t in enumerate(pointwise.unknowns)}

    def load(dynamic: DynamicModel) -> None:
        for system in (s for s in dynamic.horizons if s.nodes == len(table) + 1):
            for trajectory in (t for t in system.variables if t.path in columns):
                set_free_values(trajectory.members[1:], columns[trajectory.path])

    return Marched(pieces, load, not done)
