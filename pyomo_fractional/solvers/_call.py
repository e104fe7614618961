"""Call the solver, on the model as it stands or on a copy in given scales."""

import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, VarData
from pyomo.environ import Objective, Suffix
from pyomo.opt import SolverResults, TerminationCondition

from ..model._dynamic_model import DynamicModel
from ..model._linearisation import FEASIBLE, Linearisation
from ..model.scaling._scales import Scales
from ..pyomo_support._extrema import by_condition, extrema_rewritten
from ..pyomo_support._hierarchy import temporary
from ..pyomo_support._messages import ON_OVERFLOW, listing
from ..pyomo_support._patches import show_comparisons_to_the_writer
from ..pyomo_support._values import kept_duals
from ._lagging import solve_with_lagged_cutoffs
from ._scaled import ScaledCopy
from ._surplus import growing_totals, surplus_conditions
from .first_values._limits import settle_first_values
from .interfaces._discovery import OutOfTime, SolveError, Solver, solver_name
from .interfaces._interface import (
    configured_time_limit,
    extremum_writer,
    gives_duals,
    is_solved,
    load,
    lock,
    run_solver,
    users_options,
)
from .interfaces._options import (
    complementarity_options,
    default_options,
    feasibility_options,
    warm_options,
)
from .interfaces._time_limit import Stopwatch, time_limits

_RAISE = "Raise the time limit, which holds for the whole call, or start nearer the solution."


@dataclass(frozen=True, eq=False)
class Call:
    """A solver and its options, for one prepared model.

    With `always_scaled`, even a well-scaled model is solved in its scales, so that which of
    several optima is reached does not depend on its units. Calls that share a `stopwatch` share
    the user's time limit. With an `rtol`, the barrier is made too slight to matter.
    """

    dynamic: DynamicModel
    solver: Solver
    options: Mapping[str, Any] | None
    tee: bool = False
    always_scaled: bool = False
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    rtol: float | None = None
    given: dict[str, Any] = field(init=False)  # the options that the user has set, in any way

    def __post_init__(self) -> None:
        if self.options is not None and not isinstance(self.options, Mapping):
            raise TypeError(
                f"options is {self.options!r}. Pass a dict, such as {{'max_iter': 100}}."
            )
        object.__setattr__(self, "given", users_options(self.solver, self.options))

    def __call__(
        self, point: Linearisation | None = None, scales: Scales | None = None
    ) -> SolverResults:
        """Solve from the present values, in `scales` if given, and load the solution."""
        show_comparisons_to_the_writer()
        dynamic, solver, name = self.dynamic, self.solver, solver_name(self.solver)
        settings = default_options(solver, dynamic, self.given, scaled=scales is not None)
        if point is not None and self.rtol is not None:
            settings |= feasibility_options(solver, self.rtol)
        if point is not None and self.rtol is not None and _has_limits(point):
            settings |= complementarity_options(solver, self.rtol)
        if point is not None and _is_simulated(point):
            settings |= warm_options(solver)
        slacks = [slack for data in dynamic.defined for slack in data.slacks if not slack.fixed]

        def once(again: bool = False) -> SolverResults:
            with _without_extrema(dynamic, solver):
                copy = None if point is None or scales is None else ScaledCopy(point, scales)
                model = dynamic.block if copy is None else copy.model
                free = [] if point is None else slacks if copy is None else copy.copies_of(slacks)
                with lock(solver), _unbounded(free):
                    results = self._run(model, settings | (warm_options(solver) if again else {}))
                    load(model, results)
            if copy is not None:
                copy.hand_back(results)
            return results

        with as_solve_error(name):
            with _scaffolding(dynamic, solver), PauseGC():
                results = solve_with_lagged_cutoffs(dynamic, point, once, name)
                if results is None:
                    results = once()
            for definition in dynamic.definitions:
                definition.operator.values()  # An unbounded order may have left its range.
            settle_first_values(dynamic)
        return results

    def _run(self, model: BlockData, defaults: dict[str, Any]) -> SolverResults:
        """Run the solver for what is left of the time limit, and raise unless it succeeds."""
        solver, name, limits = self.solver, solver_name(self.solver), time_limits(self.given)
        limit = min([configured_time_limit(solver), *limits.values()])
        spent = self.stopwatch.elapsed()
        late = f"{name} reached its time limit. {_RAISE}"
        if spent and spent >= limit:
            raise OutOfTime(late)
        left = {key: seconds - spent for key, seconds in limits.items() if spent}
        self.stopwatch.start()
        try:
            results = run_solver(
                solver, model, defaults | self.given | left, limit - spent, self.tee
            )
        except subprocess.TimeoutExpired:
            raise OutOfTime(late) from None
        if is_solved(solver, results):
            return results
        ending, said = results.solver.termination_condition, _message(results)
        # AMPL's interface has one condition for every limit.
        limited = ending == TerminationCondition.maxIterations
        if (
            ending == TerminationCondition.maxTimeLimit
            or (limited and "time" in said.lower())
            or self.stopwatch.elapsed() >= limit
        ):
            raise OutOfTime(f"{name} stopped with '{ending}'{said}. {_RAISE}", results)
        raise SolveError(
            f"{name} stopped with '{ending}'{said}. {_advice(said, self.dynamic)}", results
        )


def _has_limits(point: Linearisation) -> bool:
    program = point.program
    bounded = np.isfinite([program.lower, program.upper]).any() or point.slack_rows.size > 0
    return point.dynamic.objective is not None and bool(bounded)


def _is_simulated(point: Linearisation) -> bool:
    """Whether a mesh's equations hold already, with nothing to optimise."""
    dynamic = point.dynamic
    if dynamic.objective is not None or all(system.grid.uniform for system in dynamic.systems):
        return False
    return bool(point.residuals.max(initial=0.0) <= FEASIBLE)


@contextmanager
def as_solve_error(name: str) -> Iterator[None]:
    try:
        yield
    except SolveError:
        raise
    except Exception as error:
        reason = ON_OVERFLOW if "math range error" in str(error) else error
        raise SolveError(f"{name} could not solve the model: {reason}") from error


@contextmanager
def _without_extrema(dynamic: DynamicModel, solver: Solver) -> Iterator[None]:
    """Write each maximum and minimum in a form that the solver may take. None takes Pyomo's own."""
    owners = list(dynamic.contents.with_extrema.values())
    write_pair = extremum_writer(solver)
    with extrema_rewritten(owners, write_pair):
        try:
            yield
        except SolveError:
            raise
        except Exception as error:
            if write_pair is by_condition or not owners:
                raise
            names = listing(owner.parent_component().name for owner in owners)
            raise SolveError(
                f"{solver_name(solver)} could not solve the model: {error}. The MaxExpression or "
                f"MinExpression in {names} is nonlinear if it has a free variable. Use a nonlinear "
                "solver, such as 'pounce'. Or replace it by a Var with an inequality for each "
                "argument, if the objective presses that Var against them."
            ) from error


@contextmanager
def _unbounded(slacks: list[VarData]) -> Iterator[None]:
    """Lift the bounds of the totals' slacks, where the check will tell if they stayed at zero."""
    for slack in slacks:
        slack.bounds = None, None
    try:
        yield
    finally:
        for slack in slacks:
            slack.bounds = 0, 0
            slack.set_value(0.0)


@contextmanager
def _scaffolding(dynamic: DynamicModel, solver: Solver) -> Iterator[None]:
    """Lend the model a constant objective if it has none, or else a Suffix for its duals."""
    model = dynamic.block
    kept_duals(model).clear()
    if dynamic.objective is None:
        with temporary(model, "no_objective", Objective(expr=0.0)):
            yield
    elif (
        dynamic.systems and gives_duals(solver) and not (hasattr(model, "dual") or dynamic.integers)
    ):
        with temporary(model, "dual", Suffix(direction=Suffix.IMPORT)) as duals:
            yield
            kept_duals(model)["duals"] = ComponentMap(duals.items())
    else:
        yield


def _message(results: SolverResults) -> str:
    message = results.solver.message
    said = message.decode() if isinstance(message, bytes) else message
    return f" ({said.replace(chr(92) + 'x3a', ':')})" if isinstance(said, str) and said else ""


def _advice(said: str, dynamic: DynamicModel) -> str:
    too_many = "freedom" in said.lower()  # equations, which no growth explains
    return (
        surplus_conditions(dynamic.systems)
        or (not too_many and growing_totals(dynamic.cycles, certain=False))
        or (
            "Check the constraints and bounds, try other starting values, or pass tee=True to see "
            "the solver's log."
        )
    )
