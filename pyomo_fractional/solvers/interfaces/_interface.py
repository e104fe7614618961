"""What differs between Pyomo's solver interfaces: options, duals, outcomes and threads."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.core.base import BlockData
from pyomo.opt import ProblemFormat, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.solver import SystemCallSolver

from ...pyomo_support._extrema import PairWriter, by_condition, by_distance, by_named_distance
from ...pyomo_support._private import reset_native_options, set_before_rows
from ...pyomo_support._threads import PYOMO_LOCK
from ._discovery import IPOPT_TOLERANCES, Solver, is_like_ipopt, solver_name, stored_options
from ._ipopt import passed_to_ipopt, read_options_file

SMALLEST = "small_matrix_value"
_OPTIMAL = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)
_LOCKS: WeakKeyDictionary[Solver, threading.RLock] = WeakKeyDictionary()


def gives_duals(solver: Solver) -> bool:
    """Whether it is safe to ask. Some solvers raise where they have none."""
    return is_like_ipopt(solver) or solver_name(solver) in ("highs", "appsi_highs", "knitroampl")


def extremum_writer(solver: Solver) -> PairWriter:
    """Return how to write a maximum or a minimum so that the solver's interface takes it."""
    name = solver_name(solver)
    if name.startswith("scip_"):
        return by_named_distance
    is_ampl = isinstance(solver, SystemCallSolver) and solver.problem_format() == ProblemFormat.nl
    # Pyomo's NL writer knows Expr_if, but APPSI has a writer of its own. cyipopt loads the AMPL
    # Solver Library into Python's process, and Debian's build crashes on an Expr_if in a condition.
    if is_ampl or (is_like_ipopt(solver) and name not in ("appsi_ipopt", "cyipopt")):
        return by_condition
    return by_distance


@contextmanager
def lock(solver: Solver) -> Iterator[None]:
    """Wait for this thread's turn to use a solver. To nest this, or any other lock, can deadlock.

    Executables run side by side, except under APPSI, whose instances share one expression walker.
    Any other solver runs alone, since it captures the output that they write to.
    """
    with ExitStack() as held:
        with PYOMO_LOCK:
            if isinstance(solver, (SystemCallSolver, Ipopt)):
                held.enter_context(_LOCKS.setdefault(solver, threading.RLock()))
            else:
                for other in [PYOMO_LOCK, *_LOCKS.values()]:
                    held.enter_context(other)
        yield


def users_options(solver: Solver, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return what the user has set: for this call, else on the solver object, else in a file."""
    with lock(solver):
        stored = dict(stored_options(solver))
    if not is_like_ipopt(solver):
        return stored | dict(options or {})
    stored.pop("solver", None)  # where Pyomo keeps the executable's name
    stored = {
        key: setting for key, setting in stored.items() if setting != IPOPT_TOLERANCES.get(key)
    }
    # To Pyomo, the prefix marks an option for Ipopt's file.
    given = {k.removeprefix("OF_"): v for part in (stored, options or {}) for k, v in part.items()}
    return read_options_file(solver, given) | given


def configured_time_limit(solver: Solver) -> float:
    """Return the time limit that the newer interfaces hold apart from the options."""
    limit = getattr(getattr(solver, "config", None), "time_limit", None)
    return math.inf if limit is None else float(limit)


def run_solver(
    solver: Solver, model: BlockData, options: dict[str, Any], seconds: float, tee: bool
) -> SolverResults:
    """Run the solver with these options in place of the stored ones, and leave it as it was.

    An executable that does not heed the limit of `seconds` is killed soon after it.
    """
    name, stored = solver_name(solver), dict(stored_options(solver))
    # cyipopt loads whatever it ends on; others would log or raise while loading a failure.
    keywords: dict[str, Any] = {"tee": tee, "load_solutions": name == "cyipopt"}
    with ExitStack() as stack:

        def configure(config: Any, key: str, setting: Any) -> None:
            stack.callback(setattr, config, key, getattr(config, key))
            setattr(config, key, setting)

        stack.callback(_set_options, solver, stored)
        if hasattr(solver, "config"):  # Where a run is cut short, APPSI is left with a copy.
            stack.callback(setattr, solver, "config", solver.config)
        if options != stored:
            stack.callback(reset_native_options, solver)
        if SMALLEST in options and hasattr(solver, "add_block"):
            stack.enter_context(set_before_rows(solver, SMALLEST, options[SMALLEST]))
        if is_like_ipopt(solver):
            options = passed_to_ipopt(solver, options, stack)
            _set_options(solver, {key: stored[key] for key in stored.keys() & {"solver"}})
        if isinstance(solver, Ipopt) and model.component("dual") is not None:
            # Its presolve removes rows, and it then refuses to give any dual.
            configure(solver.config.writer_config, "linear_presolve", False)
        if name == "knitro_direct":
            configure(solver.config, "knitro_warm_start", True)  # or it ignores the Vars' values
        if seconds < math.inf and (
            _is_executable(solver) or configured_time_limit(solver) < math.inf
        ):
            keywords["timelimit"] = seconds
            if hasattr(solver, "config"):
                configure(solver.config, "time_limit", seconds)
        return solver.solve(model, options=options, **keywords)


def is_solved(solver: Solver, results: SolverResults) -> bool:
    """Whether the solver calls its answer optimal, or nearly so."""
    name, ending = solver_name(solver), results.solver.termination_condition
    if ending in _OPTIMAL:  # AMPL's codes from 100 to 199 come with a warning.
        return results.solver.status in (SolverStatus.ok, SolverStatus.warning)
    if name == "knitro_direct":  # Its codes from -101 to -104 alone are unknown with a solution.
        return ending == TerminationCondition.unknown and len(results.solution) > 0
    return name == "cyipopt" and ending == TerminationCondition.feasible  # Ipopt's "acceptable"


def load(model: BlockData, results: SolverResults) -> None:
    """Load a solved model's values. Pyomo would refuse those that are only nearly optimal."""
    if len(results.solution):
        status, results.solver.status = results.solver.status, SolverStatus.ok
        model.solutions.load_from(results)
        results.solution.clear()
        results.solver.status = status


def _is_executable(solver: Solver) -> bool:
    return isinstance(solver, (SystemCallSolver, Ipopt)) or solver_name(solver) == "appsi_ipopt"


def _set_options(solver: Solver, options: dict[str, Any]) -> None:
    if dict(kept := stored_options(solver)) != options:
        for key in set(kept) - set(options):
            del kept[key]
        kept.update(options)
