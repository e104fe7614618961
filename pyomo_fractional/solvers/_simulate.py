"""Solve an initial-value model from its initial conditions alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, SetData, VarData
from pyomo.environ import Objective
from pyomo.util.subsystems import TemporarySubsystemManager

from ..components._definition import definitions
from ..components.sets._trajectories import Trajectory, find_trajectories
from ..diagnostics._checks import run_checks
from ..diagnostics._finding import Finding
from ..diagnostics._verification import Verification
from ..diagnostics._violations import describe_violations, violated
from ..discretization._schemes import is_waiting
from ..model._active import ActiveComponents, require_model
from ..model._dynamic_model import DynamicModel
from ..model._horizon import Horizon
from ..model._linearisation import NEAR, Linearisation
from ..model._selection import input_members
from ..model._system import System
from ..model._tolerance import Tolerance, adaptive_set, checked_rtol, set_tolerance
from ..pyomo_support._checkpoint import undone_on_failure
from ..pyomo_support._hierarchy import VARIABLES
from ..pyomo_support._messages import listing, subject
from ..pyomo_support._threads import Logger, progress_bar
from ..pyomo_support._values import restored_on_failure
from ..transformations._derivative_vars import derivative_vars
from ..transformations._steps import users
from ..transformations.old_points._roles import Operands, boundary_states
from ._answers import Answer
from ._call import Call, as_solve_error
from ._posedness import prepare
from ._run import readable, solve_step, warn_of
from ._surplus import surplus_conditions
from ._tables import require_table_edges
from .adaptivity._adaptation import adapt
from .first_values._limits import settle_first_values
from .interfaces._discovery import SolveError, Solver, as_solver
from .interfaces._time_limit import Stopwatch
from .marching._marching import March, reached

logger = Logger(__name__)

_PERIODIC = "simulate: {} is periodic, so it has no start. Use solve."


def simulate(
    model: BlockData,
    solver: Solver | str | None = None,
    *,
    inputs: Any = (),
    rtol: float | None = None,
) -> None:
    """Solve an initial-value model element by element, check the result, and load it.

    It needs no starting values. In a model with an objective it gives `solve` its start, and a
    final condition, an inequality or a bound that the result breaks is only a warning.

    Parameters
    ----------
    model
        A model over a horizon, with its initial conditions.
    solver
        As for `solve`. With none, each element is solved by Newton's method, and the default
        solver takes any on which that fails.
    inputs
        The unfixed controls and coefficients to hold where they are: Vars, members or slices.
        They must have values, and stay unfixed.
    rtol
        As for `solve`. Where the time set is not yet discretised, it chooses the mesh.

    Raises
    ------
    SolveError
        If an initial condition is missing, a variable is left free, or an element has no solution.
        The message gives the time reached and the equation. The model is then as it was.
    """
    simulated(model, solver, inputs, checked_rtol("simulate", rtol))


def simulated(
    model: BlockData, solver: Solver | str | None, inputs: Any, rtol: float | None,
    check: bool = True, adaptive: bool = True,
) -> list[Finding]:  # fmt: skip
    """Do that, and return the findings of the `check`.

    Unless it is `adaptive`, it keeps its mesh, and starts from the present values.
    """
    require_model(model)
    time = adaptive_set(model) if adaptive else None
    objectives = list(model.component_data_objects(Objective, active=True))
    chosen = None if solver is None else as_solver(solver)
    controls = [v for v in input_members("simulate", model, inputs) if not v.fixed]
    stopwatch = Stopwatch()
    default = cache(lambda: chosen or as_solver(None))  # It is rarely needed.

    def call(dynamic: DynamicModel) -> Call:
        return Call(dynamic, default(), None, stopwatch=stopwatch)

    def attempt(dynamic: DynamicModel, warm: bool = False) -> Answer:
        system = _horizon(dynamic)
        with as_solve_error("simulate"):
            step = lambda block: solve_step(call(dynamic), block)  # noqa: E731
            march = March(system, step, None, chosen is not None, warm)
            with progress_bar(march, "simulate", len(march.steps)) as progress:
                for _ in progress:
                    pass
            if check:
                settle_first_values(dynamic)
        point = readable(dynamic, march.program) if check or time is not None else None
        return Answer(None, None if point is None else Verification(point))

    guard = restored_on_failure if time is None else undone_on_failure
    with guard(model), _held(model, time, controls, objectives), PauseGC():
        if time is not None and any(u.periodic for u in users(model) if u.time is time):
            raise ValueError(_PERIODIC.format(subject(model)))
        dynamic: Any = prepare(model) if time is None else None
        pinned = _final_values(model, time) if dynamic is None else _horizon(dynamic).final_values()
        with TemporarySubsystemManager(to_unfix=pinned, to_reset=pinned):
            if time is None:
                if adaptive:
                    require_table_edges(dynamic, check=True)
                verification = attempt(dynamic, not adaptive).verification
                set_tolerance(model, None if rtol is None else Tolerance(rtol))
            else:
                verification = adapt(model, time, rtol, attempt, call).verification
        if verification is None or not check:
            return []
        if pinned:
            verification = Verification(Linearisation.of(verification.dynamic))
        if verification.broken:
            _report_broken(_horizon(verification.dynamic), verification, bool(objectives))
            return []
        warn_of(verification.dynamic, findings := run_checks(verification))
        return findings


def _final_values(model: BlockData, time: SetData) -> list[VarData]:
    """Return the states' members that are fixed at single times after the first."""
    states = [d.state for d in definitions(model) if d.time is time and d.operator.differentiates]
    states += [rate.get_state_var() for rate in derivative_vars(model, time)]
    members = {id(member) for state in states for member in state.values()}
    final = []
    for trajectory in find_trajectories(model, time, VARIABLES):
        later = trajectory.present[1:]
        fixed = [member for member in later if member.fixed and id(member) in members]
        # Before the set has its nodes, only a boundary that is fixed at every point is an input.
        if len(fixed) < len(later) or (is_waiting(time) and not _is_boundary(trajectory, time)):
            final += fixed
    return final


def _is_boundary(state: Trajectory, time: SetData) -> bool:
    """Whether a state is fixed to one value, and no constraint uses its derivative."""
    last = state.present[-1]
    if not all(member.fixed and member.value == last.value for member in state.present):
        return False
    operands = Operands.along(time.model(), time)
    used = {*ActiveComponents(time.model()).contents.variables, *map(id, operands.states)}
    derivatives = ((s.parent_component(), id(s), id(rate) in used) for rate, s in operands.rates)
    return id(last) in boundary_states(derivatives)


@contextmanager
def _held(
    model: BlockData, time: SetData | None, controls: list[VarData], objectives: list[Any]
) -> Iterator[None]:
    """Fix the controls for a while, at whatever nodes `time` comes to have."""
    unset = [control.name for control in controls if control.value is None]
    if unset:
        raise SolveError(
            f"{listing(unset, 3)}: simulate is to hold this input where it is, but it has no "
            "value. Give it one, as with initialize= or set_values."
        )
    along = (
        partial(find_trajectories, model, time, VARIABLES)
        if time is not None and controls
        else list
    )
    held = set(map(id, controls))
    fixed = {
        t.path: {id(member) for member in t.present if member.fixed}
        for t in along()
        if not held.isdisjoint(map(id, t.present))
    }
    with TemporarySubsystemManager(to_fix=controls, to_deactivate=objectives):
        yield
    for trajectory in (t for t in along() if t.path in fixed):
        for member in trajectory.present:
            member.fixed = id(member) in fixed[trajectory.path]


def _horizon(dynamic: DynamicModel) -> Horizon:
    """Return the one mesh whose initial conditions are all given. Any other is space."""
    dynamic.required_systems()
    if (system := dynamic.horizon()) is None:
        raise ValueError(_PERIODIC.format(subject(dynamic.block)))
    if dynamic.integers:
        raise SolveError(
            f"simulate cannot choose the integers {listing(v.name for v in dynamic.integers)}. Fix "
            "them, or name them in inputs=."
        )
    if lacking := system.lacking:
        raise SolveError(
            f"{system.describe(lacking)} Fix it. For a condition at another time to stand in "
            "for it, use solve."
        )
    return system


def _report_broken(system: System, verification: Verification, only_a_start: bool) -> None:
    rows, columns = violated(verification.point)
    problem = describe_violations(verification.broken)
    if verification.broken[0].relative < NEAR and not rows:
        logger.warning("%s If the true solution stays within them, use more elements.", problem)
        return
    if not only_a_start:
        broken = _broken_nodes(system, verification.point, rows, columns)
        first, name = min(broken, default=(system.nodes, ""))
        advice = surplus_conditions([system]) or (
            "The initial conditions leave no freedom to meet it, so remove or relax it. If the "
            "true solution does meet it, use more elements."
        )
        time = system.discretization.labels[max(first - 1, 0)]
        raise SolveError(
            f"{reached(system, time)}, and then breaks {name or 'a condition'}. {problem} {advice}"
        )
    logger.warning("%s That is left for solve to mend, since simulate holds the inputs.", problem)


def _broken_nodes(
    system: System, point: Linearisation, rows: list[int], columns: list[int]
) -> Iterator[tuple[int, str]]:
    for row in rows:
        constraint = point.program.constraints[row]
        yield max((node for _, node in system.touched(constraint)), default=0), constraint.name
    for column in columns:
        variable = point.program.variables[column]
        yield system.places.get(id(variable), (None, 0))[1], f"the bounds of {variable.name}"
