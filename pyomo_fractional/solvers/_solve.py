"""Solve a model, on the points that it has or on ones that meet a tolerance."""

from collections.abc import Mapping
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData
from pyomo.opt import SolverResults

from ..diagnostics._checks import run_checks
from ..discretization._schemes import is_waiting
from ..model._active import require_model
from ..model._dynamic_model import DynamicModel
from ..model._tolerance import RTOL, Tolerance, adaptive_set, checked_rtol, set_tolerance
from ._answers import Answer
from ._call import Call
from ._posedness import prepare
from ._run import run, warn_of
from ._tables import require_table_edges
from .adaptivity._adaptation import adapt
from .adaptivity._staleness import has_new_data
from .interfaces._discovery import Solver
from .interfaces._integers import solver_for
from .interfaces._time_limit import Stopwatch


def solve(
    model: BlockData,
    solver: Solver | str | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
    check: bool = True,
    rtol: float | None = None,
) -> SolverResults:
    """Solve a model, verify and load the solution, and return Pyomo's results.

    A badly scaled model is solved in scales that suit it, and comes back in the user's units. A
    model with no objective is solved as a system of equations. Where the time set is not yet
    discretised, it chooses nodes or a mesh that meet `rtol`, and a later call adapts those.

    Parameters
    ----------
    model
        A Pyomo model.
    solver
        A name for `get_solver`, or a solver object, whose options are respected. With none,
        a linear model with integers goes to HiGHS.
    options
        Options for this solve, passed to the solver as they are.
    tee
        Whether to show the solver's output.
    check
        Whether to scale the model and verify the answer. Each fault that `diagnose` would find,
        and each check that could not be made, is then logged as a warning. With ``False``, the
        model goes to the solver once, as it is, and the solver's word is taken. A mesh is still
        chosen at first, and again once a table or a delay has changed or moved.
    rtol
        The relative error to allow, from 1e-10 to 0.1, and by default 1e-6: in the cost, in each
        state at any time, and in each other trajectory in the mean. Points that the user chose
        stay, and an answer whose error is above a given `rtol` is ``unresolved``.

    Raises
    ------
    SolveError
        If the model is ill posed, its points miss a table's changes or would be too many, the
        solver fails, or its answer breaks a constraint. The model is then as it was.
    """
    with PauseGC():
        answer = solved(model, solver, options, tee, check, checked_rtol("solve", rtol))
        if answer.verification is not None and check:
            warn_of(answer.verification.dynamic, run_checks(answer.verification))
    return answer.results


def solved(
    model: BlockData,
    solver: Solver | str | None,
    options: Mapping[str, Any] | None,
    tee: bool = False,
    check: bool = True,
    rtol: float | None = None,
) -> Answer:
    """Solve the model and load the solution, without running the diagnostics."""
    require_model(model)
    stopwatch, time = Stopwatch(), adaptive_set(model)

    def call(dynamic: DynamicModel) -> Call:
        chosen = solver_for(dynamic, solver)
        return Call(dynamic, chosen, options, tee, stopwatch=stopwatch, rtol=rtol)

    if time is not None and (check or is_waiting(time) or has_new_data(model, time)):
        rtol = rtol or RTOL
        return adapt(model, time, rtol, lambda dynamic, _: run(call(dynamic)), call, check)
    with PauseGC():
        dynamic = prepare(model)
        require_table_edges(dynamic, check)
        answer = run(call(dynamic), check)
    set_tolerance(model, None if rtol is None else Tolerance(rtol))
    if answer.verification is None:
        warn_of(dynamic, [])
    return answer
