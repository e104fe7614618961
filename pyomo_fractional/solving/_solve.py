"""One solve, with the checks before and after it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.dae import DerivativeVar
from pyomo.environ import Objective, Suffix
from pyomo.opt import SolverResults, TerminationCondition, check_optimal_termination

from ..analysis._costates import kept_duals
from ..analysis._diagnosis import misleading, underdetermined
from ..analysis._spectrum import is_plainly_a_cycle, spectra
from ..analysis._system import System
from ..analysis._view import ModelView
from ..components._axis import is_closed
from ..components._starting import start_from_state
from ..formulations._messages import listing
from ..transformations._completion import complete
from ._lagging import solve_with_lagged_cutoffs
from ._options import default_options, is_continuous, warm_options
from ._posedness import conflicting_ends, missing_ties, over_determined
from ._snapshot import restored_on_failure
from ._solvers import SolveError, Solver, as_solver, solver_name

logger = logging.getLogger(__name__)


def solve(
    model: BlockData,
    solver: Any = None,
    *,
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
) -> SolverResults:
    """Solve a model once, load the solution, and return Pyomo's results.

    It logs a warning if the solution is a sawtooth, or the steady state of a time-invariant
    optimisation. A model with no objective is solved as a system of equations, with a warning
    if it has more unknowns than equations.

    Parameters
    ----------
    model
        A Pyomo model.
    solver
        A name for `get_solver`, or a solver object, whose own options are respected.
    options
        Options for this solve, passed to the solver as they are.
    tee
        Whether to show the solver's output.

    Raises
    ------
    SolveError
        If the model is ill posed or the solver fails. Every value is then as it was.
    """
    view = prepare(model)
    results = run(view, as_solver(solver), options, tee)
    warn_if_misleading(view.systems)
    return results


def warn_if_misleading(systems: list[System]) -> None:
    findings = list(underdetermined(systems))
    for system in systems:
        if not is_plainly_a_cycle(system):
            findings += misleading(system, spectra(system))
    for finding in findings:
        logger.warning("%s", finding.message)


def prepare(model: BlockData) -> ModelView:
    """Close what was added since the transformation, and refuse a model that is ill posed."""
    if hasattr(model, "block_data_objects") and model.is_constructed():
        complete(model)
    view = ModelView(model)
    for derivative in view.derivatives:
        try:
            derivative.require_built()
        except ValueError as error:
            raise SolveError(str(error)) from None
    systems = view.systems
    objectives = [objective.name for objective in view.objectives]
    if len(objectives) > 1:
        raise SolveError(f"The objectives {listing(objectives)} are all active. Keep one.")
    waiting = [derivative.name for derivative in view.components(DerivativeVar)]
    if waiting:
        raise SolveError(
            f"The DerivativeVar {listing(waiting)} was never discretised. Declare it before "
            "applying 'fractional.fourier' to time, and a pyomo.dae scheme to any other set."
        )
    closed = [system for system in systems if is_closed(system.time)]
    problem = conflicting_ends(view) or next(filter(None, map(missing_ties, closed)), None)
    # A model that came from pyomo.dae often still has its initial conditions.
    problem = problem or _surplus(closed)
    if problem:
        raise SolveError(problem)
    return view


def run(
    view: ModelView,
    solver: Solver,
    options: Mapping[str, Any] | None,
    tee: bool = False,
) -> SolverResults:
    """Run the solver on a prepared model."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options is {options!r}. Pass a dict, such as {{'max_iter': 100}}.")
    model, systems, name = view.block, view.systems, solver_name(solver)
    settings = default_options(solver, model, systems)
    # cyipopt loads whatever it ends on; others would log or raise while loading a failure.
    loads_itself = name == "cyipopt"

    def once(again: bool = False) -> SolverResults:
        chosen = settings | (warm_options(solver) if again else {}) | dict(options or {})
        results = solver.solve(model, options=chosen, tee=tee, load_solutions=loads_itself)
        if not _succeeded(results, name):
            raise SolveError(_failure(results, name, systems), results)
        if not loads_itself:
            model.solutions.load_from(results)
            results.solution.clear()
        return results

    with restored_on_failure(model):
        try:
            for derivative in view.derivatives:
                start_from_state(derivative)
            with _scaffolding(model, wants_duals=bool(systems)), PauseGC():
                results = solve_with_lagged_cutoffs(view, once, name)
                if results is None:
                    results = once()
            for derivative in view.derivatives:
                derivative.operator.values()  # An unbounded order may have left its range.
        except SolveError:
            raise
        except Exception as error:
            raise SolveError(f"{name} could not solve the model: {error}") from error
    return results


@contextmanager
def _scaffolding(model: BlockData, wants_duals: bool) -> Iterator[None]:
    """Lend the model a constant objective if it has none, or else a Suffix for `costates`."""
    kept_duals(model).clear()
    lent = None
    if next(model.component_data_objects(Objective, active=True), None) is None:
        lent = Objective(expr=0.0)
        model.add_component(unique_component_name(model, "no_objective"), lent)
    elif wants_duals and not hasattr(model, "dual") and is_continuous(model):
        lent = model.dual = Suffix(direction=Suffix.IMPORT)
    try:
        yield
        if isinstance(lent, Suffix):
            kept_duals(model)["duals"] = ComponentMap(lent.items())
    finally:
        if lent is not None:
            model.del_component(lent)


def _succeeded(results: Any, name: str) -> bool:
    # Ipopt's "solved to an acceptable level" is "optimal" to every interface but cyipopt's.
    acceptable = results.solver.termination_condition == TerminationCondition.feasible
    return check_optimal_termination(results) or (acceptable and name == "cyipopt")


def _failure(results: Any, name: str, systems: list[System]) -> str:
    message = results.solver.message
    said = message.decode() if isinstance(message, bytes) else message
    detail = f" ({said.replace(chr(92) + 'x3a', ':')})" if isinstance(said, str) and said else ""
    advice = _surplus(systems) or (
        "Check the constraints and bounds, try other starting values, or pass tee=True to see "
        "the solver's log."
    )
    return f"{name} stopped with '{results.solver.termination_condition}'{detail}. {advice}"


def _surplus(systems: list[System]) -> str | None:
    return next(filter(None, map(over_determined, systems)), None)
