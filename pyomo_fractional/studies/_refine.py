"""Add nodes until the estimated error meets a tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base import BlockData
from pyomo.environ import value

from ..diagnostics._checks import run_checks
from ..diagnostics._verification import Verification
from ..diagnostics.resolution._held import missed_data
from ..model._dynamic_model import DynamicModel
from ..model._solution import Solution
from ..numerics._arguments import count, positive
from ..numerics.fourier._node_counts import grids
from ..pyomo_support._threads import Logger, progress_bar
from ..solvers._call import Call
from ..solvers._posedness import prepare
from ..solvers._run import run, solve_step, warn_of
from ..solvers.interfaces._discovery import OutOfTime, SolveError, Solver
from ..solvers.interfaces._integers import solver_for
from ..solvers.interfaces._time_limit import Stopwatch
from ..solvers.marching._marching import March

if TYPE_CHECKING:
    import pandas

logger = Logger(__name__)

_FINE = 200  # the least number of nodes on which the data are looked at, or a failure is final
_FINER = 0.999  # of the widest gap between nodes, which the user's own points can keep as it was


@dataclass(frozen=True, eq=False)
class Refinement:
    """What `refine` did. Print it for a report.

    Attributes
    ----------
    model
        The last and finest model, solved.
    history
        A pandas table with the columns ``nodes``, ``cost`` and ``error``, a row for each solve.
    converged
        Whether the last two error estimates meet the tolerance.
    """

    model: BlockData
    history: pandas.DataFrame
    converged: bool

    def __str__(self) -> str:
        verdict = (
            "met the tolerance"
            if self.converged
            else "reached its node limit without meeting the tolerance"
        )
        table = self.history.to_string(
            index=False, formatters={"cost": "{:.12e}".format, "error": "{:.1e}".format}
        )
        return f"Refinement {verdict}.\n{table}"


def refine(
    build: Callable[[int], BlockData],
    tol: float = 1e-8,
    *,
    nodes: int = 9,
    max_nodes: int = 513,
    solver: Solver | str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Refinement:
    """Solve on more and more nodes, each time starting from the last solution.

    The error of each solve is the estimate that `diagnose` gives. With an objective, the error of a
    trajectory counts by its square, as it does in the cost, unless the cost has changed by more
    since the last grid. Two estimates in a row must meet `tol`. Before one does, the model is also
    built on a fine grid without solving, to see that the coarse one missed no feature of the data.
    A grid on which the solver finds no solution is passed over, if it has under 200 nodes.

    Parameters
    ----------
    build
        ``build(nodes)`` returns a new model on that many nodes, ready to solve. On a mesh, this
        and the other counts are of elements.
    tol
        The error estimate to reach.
    nodes
        The first number of nodes. Each step adds about half, and no two counts share a factor.
    max_nodes
        The limit. Reaching it without meeting `tol` logs a warning, and sets ``converged`` False.
    solver, options
        As for `solve`.
    """
    import pandas

    if not callable(build) or hasattr(build, "component"):
        raise TypeError("refine: build must be a function that takes nodes and returns a model.")
    tol = positive("refine: tol", tol)
    first = count("refine: nodes", nodes, 2)
    sizes = grids(first, count("refine: max_nodes", max_nodes, first))
    fine = next((size for size in sizes if size >= _FINE), sizes[-1])

    history: list[tuple[int, float, float]] = []
    solved, last, agreements, stopwatch = None, None, 0, Stopwatch()
    unsolved_model = cache(partial(_built, build))
    failures: list[tuple[int, SolveError]] = []
    with progress_bar(sizes, "refine") as progress:
        for size in progress:
            dynamic = _built(build, size)
            if last is not None:
                last.load(dynamic)
            if solved is not None and size < sizes[-1] and not _is_finer(dynamic, solved.dynamic):
                continue
            call = Call(dynamic, solver_for(dynamic, solver), options, stopwatch=stopwatch)
            if last is None and size < fine and (unsolved := _unsolved_element(call)):
                failures.append((size, unsolved))
                continue
            try:
                verification = run(call).verification
                if verification is None:
                    raise SolveError("the model cannot be read as algebra, to estimate its error.")
            except SolveError as failure:
                failures.append((size, failure))
                if size >= fine or failure.results is None or isinstance(failure, OutOfTime):
                    raise _failed(failures) from failure
                logger.info("refine found no solution on %d nodes: %s", size, failure)
                agreements = 0
                continue
            failures.clear()
            solved, last = verification, Solution(dynamic)
            cost = math.nan if dynamic.objective is None else value(dynamic.objective)
            error = _estimated_error(solved, cost, history[-1][1] if history else cost)
            if error <= tol:
                # Data that were set node by node are known only through another grid's model.
                others = [n for n in sizes if n != size] or [size]
                other = unsolved_model(next((n for n in others if n >= fine), others[-1]))
                missed = missed_data(solved.point, other)
                error = max(error, missed**2 if solved.point.scales.objective else missed)
            history.append((size, cost, error))
            agreements = agreements + 1 if error <= tol else 0
            if agreements >= 2:
                break
    assert solved is not None  # A failure on the last grid has raised.
    if agreements < 2:
        logger.warning(
            "refine reached its limit of %d nodes before two error estimates in a row met the "
            "tolerance %.1e. The last was %.1e. Raise max_nodes or tol.",
            sizes[-1],
            tol,
            error,
        )
    warn_of(solved.dynamic, run_checks(solved))
    table = pandas.DataFrame(history, columns=["nodes", "cost", "error"])
    return Refinement(solved.dynamic.block, table, agreements >= 2)


def _estimated_error(verification: Verification, cost: float, last_cost: float) -> float:
    """Return the estimate. At an optimum it is that of the cost, which is often its square."""
    estimates = list(map(verification.estimate, verification.dynamic.systems))
    error = max(estimate.error for estimate in estimates)
    if not verification.point.scales.objective:
        return error
    # A rule of low order, or a singular point, leaves the cost no more digits than the states.
    change = abs(cost - last_cost) / (max(abs(cost), abs(last_cost)) or 1.0)
    return max(min(change, error), *(estimate.error_in_cost for estimate in estimates))


def _is_finer(dynamic: DynamicModel, other: DynamicModel) -> bool:
    gaps, before = ([system.grid.weights.max() for system in d.systems] for d in (dynamic, other))
    return bool((np.array(gaps) < _FINER * np.array(before)).any())


def _unsolved_element(call: Call) -> SolveError | None:
    """Simulate, if that solves the model. On the whole of it, a solver is slow to give up."""
    dynamic, system = call.dynamic, call.dynamic.horizon()
    if system is None or system.lacking or dynamic.objective is not None:
        return None
    try:
        march = March(dynamic, system, partial(solve_step, call))
    except SolveError:  # Something is left for a condition at a later time to settle.
        return None
    try:
        list(march)
    except SolveError as failure:
        return failure
    return None


def _failed(failures: list[tuple[int, SolveError]]) -> SolveError:
    (first, _), (size, failure) = failures[0], failures[-1]
    where = f"{first} nodes" + f" and at each count up to {size}" * (first < size)
    return SolveError(f"refine, at {where}: {failure}", failure.results)


def _built(build: Callable[[int], BlockData], size: int) -> DynamicModel:
    dynamic = prepare(build(size))
    found = [system.discretization for system in dynamic.required_systems()]
    # Grading, and the points that the user gave, add elements.
    if not any(d.count == size or (d.count > size and not d.grid.uniform) for d in found):
        raise ValueError(
            f"refine: build({size}) returned a model with {found[0].count} {found[0].unit}. "
            f"Use its argument as the number of {found[0].unit}."
        )
    return dynamic
