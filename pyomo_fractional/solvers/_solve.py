"""Solve, verify the answer, and solve again in the model's own scales where it falls short."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData
from pyomo.opt import SolverResults, TerminationCondition

from ..components._equalities import warn_of_quadrature
from ..components._starting import start_derivatives
from ..diagnostics._finding import Finding
from ..diagnostics._verification import Verification
from ..diagnostics.checks._data import undefined_start
from ..diagnostics.checks._feasibility import describe_violations
from ..discretization.radau._causal import Staged
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import FEASIBLE, NEAR, Linearisation
from ..model.scaling._scales import Scales
from ..pyomo_support._program import Unreadable
from ..pyomo_support._threads import Logger
from ..pyomo_support._values import Snapshot, restored_on_failure
from ._attempts import SIMILAR, attempts, can_be_scaled
from ._call import Call, as_solve_error
from ._posedness import prepare
from ._scaled import with_users_factors
from ._surplus import growing_totals, surplus_conditions
from .interfaces._discovery import OutOfTime, SolveError, Solver, is_like_ipopt, solver_name
from .interfaces._integers import solver_for
from .interfaces._options import loosest_tolerance

logger = Logger(__name__)

_ACCURATE = 1e-8
_MOST_SOLVES = 4
# Ipopt divides its error by up to this before it compares it with `tol`.
_LEEWAY = 100


def solve(
    model: BlockData,
    solver: Solver | str | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
    check: bool = True,
) -> SolverResults:
    """Solve a model, verify and load the solution, and return Pyomo's results.

    A badly scaled model is solved in its own scales, and comes back in its own units. A model with
    no objective is solved as a system of equations.

    Parameters
    ----------
    model
        A Pyomo model.
    solver
        A name for `get_solver`, or a solver object, whose own options are respected. With none,
        a linear model with integers goes to HiGHS.
    options
        Options for this solve, passed to the solver as they are.
    tee
        Whether to show the solver's output.
    check
        Whether to scale the model and verify the answer. Each fault that `diagnose` would find,
        and each check that could not be made, is then logged as a warning. With ``False``, the
        model goes to the solver once, as it is, and the solver's word is taken.

    Raises
    ------
    SolveError
        If the model is ill posed, the solver fails, or its answer breaks a constraint. Every
        value is then as it was.
    """
    with PauseGC():
        view = prepare(model)
        results, verdict = run(Call(view, solver_for(view, solver), options, tee), check)
        warn_of(verdict)
    return results


def warn_of(verdict: Verification | None) -> None:
    if verdict is not None:
        warn_of_findings(verdict.view, verdict.findings())


def warn_of_findings(view: DynamicModel, findings: list[Finding], prefix: str = "") -> None:
    for finding in findings:
        if finding.kind not in ("saturated", "quadrature"):
            logger.warning("%s%s", prefix, finding.message)
    for derivative in view.definitions:  # Its declaration may have said so already.
        warn_of_quadrature(derivative)


def run(
    call: Call, check: bool = True, earlier: Linearisation | None = None
) -> tuple[SolverResults, Verification | None]:
    """Solve a prepared model. The verdict is on a feasible point, or None if none was made.

    An `earlier` linearisation of the same model saves reading it again.
    """
    view = call.view
    if problem := undefined_start(view):
        raise SolveError(problem)
    with (
        restored_on_failure(view.block) as given,
        as_solve_error(solver_name(call.solver)),
        PauseGC(),
    ):
        start_derivatives(view.definitions)
        if not check:
            return call(), None
        try:
            start = Linearisation.of(view) if earlier is None else earlier.again()
        except Unreadable as reason:
            results = call()
            logger.warning("%s", reason.message(view.block))
            return results, None
        return _verified(call, start, given)


def solve_step(call: Call, block: BlockData) -> None:
    """Solve the equalities of one element of the model, which `block` holds."""
    run(replace(call, view=DynamicModel(block)), not call.view.contents.opaque)


def _verified(
    call: Call, start: Linearisation, given: Snapshot
) -> tuple[SolverResults, Verification]:
    """Return the first sound answer, or else the feasible one of least cost."""
    model = call.view.block
    fallback = None
    failures: list[SolveError] = []
    for point, scales in attempts(call, start, given, partial(solve_step, call)):
        try:
            results, verdict = _improve(call, point, call(point, scales), scales)
        except OutOfTime as failure:
            failures.insert(0, failure)
            break
        except SolveError as failure:
            failures.append(failure)
            ending = failure.results and failure.results.solver.termination_condition
            if ending in (None, TerminationCondition.userInterrupt):
                break
            continue
        if verdict.broken:
            failures.append(_infeasible(call, verdict, results))
        elif fallback is None or not _is_worse(verdict, fallback[1]):
            if not verdict.suboptimal:
                return results, verdict
            fallback = results, verdict, Snapshot(model)
    if fallback is None:
        raise failures[0]
    fallback[2].restore()
    return fallback[:2]


def _infeasible(call: Call, verdict: Verification, results: SolverResults) -> SolveError:
    slack = {f"the definition of {d.name}" for d in call.view.definitions if d.slacks}
    if all(violation.name in slack for violation in verdict.broken) and (
        problem := growing_totals(call.view.systems, certain=True)
    ):
        return SolveError(problem, results)
    advice = (
        surplus_conditions(call.view.systems)
        or "Check that equation, or try other starting values."
    )
    return SolveError(
        f"{solver_name(call.solver)} reported success, but its answer is infeasible. "
        f"{describe_violations(verdict.broken)} {advice}",
        results,
    )


def _improve(
    call: Call, start: Linearisation, results: SolverResults, used: Scales | None
) -> tuple[SolverResults, Verification]:
    """Solve again from the solution, in its scales, for as long as that is needed and helps."""
    leeway = _LEEWAY * loosest_tolerance(call.given)
    # Other solvers stop near 1e-7 in any scales, so asking them for more is in vain.
    enough = max(_ACCURATE if is_like_ipopt(call.solver) else FEASIBLE, leeway)
    forms = (derivative.form for derivative in call.view.definitions)
    # Nor is it worth being more exact than a compressed history is.
    enough = max([enough, *(min(f.grid.tol, FEASIBLE) for f in forms if isinstance(f, Staged))])
    verdict = Verification(start.again(), leeway=leeway)
    for _ in range(_MOST_SOLVES - 1):
        point, faulty = verdict.point, bool(verdict.broken) or verdict.suboptimal
        if not faulty and (_error(verdict) <= enough or point.scales.distance(used) <= SIMILAR):
            break
        if not can_be_scaled(call):
            break
        logger.info(
            "The error is %.1e in the model's scales, so it is solved again in them.",
            _error(verdict),
        )
        kept = Snapshot(call.view.block)
        scales = point.scales if used is not None else with_users_factors(point)
        try:
            again = call(point, scales)
        except SolveError as failure:
            logger.info("That failed: %s", failure)
            kept.restore()
            break
        new = Verification(point.again(), leeway=leeway)
        stuck = _error(new) >= _error(verdict) / 2 and new.point.scales.distance(scales) <= SIMILAR
        if _is_worse(new, verdict):
            kept.restore()
            break
        results, verdict, used = again, new, scales
        if stuck:
            break
    return results, verdict


def _is_worse(new: Verification, old: Verification) -> bool:
    """Judge by feasibility, then by a cost that is plainly higher, then by stationarity."""
    if new.broken or old.broken:
        return not old.broken
    rise = new.point.problem.cost(new.point.x) - old.point.problem.cost(old.point.x)
    if abs(rise) > NEAR * min(own.point.scales.objective for own in (new, old)) > 0:
        return rise > 0
    return new.suboptimal > old.suboptimal


def _error(verdict: Verification) -> float:
    infeasibility = verdict.violations[0].relative if verdict.violations else 0.0
    return (
        infeasibility
        if verdict.broken
        else float(np.fmax(infeasibility, verdict.optimality_error / 10))
    )
