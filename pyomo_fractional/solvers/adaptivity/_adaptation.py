"""Solve, estimate the error, discretise again, and start from the last solution."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, SetData

from ...components.sets._calendar import dated_params
from ...components.sets._elapsed import elapsed
from ...diagnostics.checks._deleted import check_deleted
from ...discretization._registry import discretization_of
from ...discretization._schemes import is_closed, is_waiting
from ...model._dynamic_model import DynamicModel
from ...model._solution import Solution
from ...model._tolerance import (
    RTOL,
    Tolerance,
    adaptive_set,
    is_overgrown,
    set_tolerance,
    tolerance_of,
)
from ...model.data._features import sharing_features
from ...numerics._grid import Grid
from ...pyomo_support._checkpoint import Checkpoint, undone_on_failure
from ...pyomo_support._threads import Logger, held_warnings, progress_bar
from ...transformations._contraction import contract
from ...transformations._size import TooManyPoints
from ...transformations.expansion._settings import NodesInUse, Settings
from .._answers import Answer
from .._call import Call
from .._posedness import prepare
from .._run import solve_step
from .._tables import require_table_edges
from ..interfaces._discovery import OutOfTime, SolveError
from ..marching._fallback import SolveStep
from ._planner import Planner, first_plan
from ._simulation import marched
from ._staleness import note_data

logger = Logger(__name__)

_MOST_ROUNDS, _PATIENCE = 30, 4  # rounds in all, and in a row that gain little
_FAR, _GROWTH = 1e-2, 10  # an error, and its growth, that say little of where to refine

# Solves a prepared model. The flag says whether its values are near the solution.
Attempt = Callable[[DynamicModel, bool], Answer]


def adapt(
    model: BlockData,
    time: SetData,
    rtol: float | None,
    attempt: Attempt,
    call: Callable[[DynamicModel], Call],
    check: bool = True,
) -> Answer:
    """Leave the best answer in the model, or else the model as it was."""
    with PauseGC(), sharing_features(), undone_on_failure(model) as original:
        step = lambda block: solve_step(call(DynamicModel(block)), block)  # noqa: E731
        try:
            answer = _Adaptation(model, time, rtol or RTOL, attempt, step).run(original)
        except TooManyPoints as refusal:
            raise SolveError(str(refusal)) from None
        require_table_edges(DynamicModel(model), check)
        note_data(model, time)
        return answer


def require_room(model: BlockData, rtol: float | None) -> None:
    """Raise if the first mesh for the model's tables would be refused, and leave it as it is."""
    time = adaptive_set(model)
    if time is None or not is_waiting(time) or not dated_params(time):
        return
    blank = Checkpoint(model)
    try:
        first_plan(model, time, rtol or RTOL)
    except TooManyPoints as refusal:
        raise SolveError(str(refusal)) from None
    finally:
        blank.restore()


class _Round(NamedTuple):
    error: float
    answer: Answer
    warnings: list[Callable[[], None]]
    state: Checkpoint | None  # It is needed only if the search goes on.


class _Adaptation:
    """One call's search, along a set that is not discretised or that an earlier search chose."""

    def __init__(
        self, model: BlockData, time: SetData, rtol: float, attempt: Attempt, solve_step: SolveStep
    ) -> None:
        self._model, self._time, self._rtol = model, time, rtol
        self._attempt, self._solve_step = attempt, solve_step
        self._blank: Checkpoint | None = None  # the model without its nodes
        self._settings: Settings | None = None
        self._steps: set[float] = set()  # the points that stay only since a setting changes there
        self._best: _Round | None = None
        self._errors: list[float] = []
        self._warm = self._has_marched = False
        self._retries = 2
        self._points = 0  # of the last grid that was chosen afresh, unless this one is

    def run(self, original: Checkpoint) -> Answer:
        """Leave the best answer in the model, whose state at first is `original`."""
        try:
            with held_warnings() as self._warnings:
                limit, explained = self._limited(original)
        except SolveError:
            for log in self._warnings:  # They may explain it.
                log()
            raise
        assert self._best is not None
        if self._best.state is not None:
            self._best.state.restore()
        points = self._points or len(self._time)
        set_tolerance(self._model, Tolerance(self._rtol, limit or "", explained, points))
        for log in self._best.warnings:
            log()
        return self._best.answer

    def _limited(self, original: Checkpoint) -> tuple[str | None, bool]:
        """Search. Once there is an answer, a failure only explains why that one is kept."""
        try:
            return self._search(original), False
        except NodesInUse as reason:
            if self._best is None:  # The present nodes are not yet tried.
                original.restore()
                self._round(prepare(self._model))
            remedy = "Declare that by a rule of time, or build the model again."
            return f"The mesh cannot change, since {reason}. {remedy}", True
        except SolveError as failure:
            if self._best is None:
                raise
            return f"A finer mesh gave no solution: {failure}", True

    def _search(self, original: Checkpoint) -> str | None:
        """Return why the tolerance cannot be met, unless it is."""
        dynamic = self._first(original) if is_waiting(self._time) else self._present()
        idle, widest, size = 0, 1.0, math.inf
        with progress_bar(range(_MOST_ROUNDS), "meshes") as progress:
            for _ in progress:
                grid = discretization_of(self._time).grid
                try:
                    answer = self._round(dynamic)
                except SolveError as failure:
                    dynamic = self._after_failure(dynamic, grid, failure)
                    continue
                if answer.verification is None or (error := self._errors[-1]) <= self._rtol:
                    return None
                progress.set_postfix_str(f"error {error:.0e} on {grid.size} points")
                gained = error < 0.7 * min(self._errors[:-1], default=2 * error)
                gained |= error > _FAR and grid.weights.max() < 0.6 * widest
                # A small error that many more points leave as it was is the solver's.
                hopeless = error > 0.2 or (error < _FAR**2 and grid.size > 1.4 * size)
                widest, size = grid.weights.max(), grid.size
                if (idle := 0 if gained else idle + 1 + hopeless) >= _PATIENCE:
                    break
                system = next(s for s in dynamic.systems if s.time is self._time)
                estimate = answer.verification.estimate(system)
                misleads = error > _FAR or estimate.growth > _GROWTH
                if misleads and (found := self._marched(dynamic)) is not None:
                    dynamic = found
                    continue
                solution = Solution(dynamic)
                self._contract()
                finer = self._planner.following(grid, estimate, self._errors)
                if isinstance(finer, str):
                    return finer
                if finer.same_as(grid) if estimate.junctions else finer.size == grid.size:
                    break
                dynamic, self._warm = self._put(finer), True
                solution.load(dynamic)
        return "Finer meshes gained nothing."

    def _first(self, original: Checkpoint) -> DynamicModel:
        """Give a set its first grid."""
        model, time, deleted = self._model, self._time, None
        self._given, self._blank = list(time), original
        with suppress(RuntimeError):  # A mean has no value yet.
            deleted = next(check_deleted(DynamicModel(model)), None)
        if deleted is not None:
            raise SolveError(deleted.message)
        self._planner, grid = first_plan(model, time, self._rtol)
        dynamic = self._put(grid)
        found, usual = self._marched(dynamic), self._planner.usual(grid)
        return found or (dynamic if usual is grid else self._put(usual))

    def _present(self) -> DynamicModel:
        """Start from the grid that is there, unless the data have changed too much for it."""
        model, time = self._model, self._time
        self._given, grid = time.get_discretization_info()["given"], discretization_of(time).grid
        self._steps = set(time.get_discretization_info().get("steps", ()))
        if elapsed(time).coordinate:  # The steps move on. Any that is still there is found again.
            self._given, self._steps = [t for t in self._given if t not in self._steps], set()
        point = next((t for t in time if t not in self._given and type(t) is float), time.last())
        self._planner = Planner(model, time, self._given, point, is_closed(time), self._rtol)
        edges, dynamic = set(self._planner.refiner.edges), prepare(model)
        # Where breaks have moved, the old ones would pile up from one solve to the next.
        moved = not edges.issuperset(time.get_discretization_info().get("breaks", ()))
        afresh = moved and not edges.issubset(time.get_finite_elements())
        # So would the elements at the switches that pass through a moving horizon.
        points = (tolerance_of(model) or Tolerance(RTOL)).points or grid.size
        afresh |= bool(elapsed(time).coordinate) and is_overgrown(time, points)
        afresh |= self._planner.needs_edges(grid)
        self._points = 0 if afresh else points
        finer = self._planner.first() if afresh else self._planner.holding_data(grid)
        if not finer.same_as(grid):
            solution = Solution(dynamic)
            self._contract()
            solution.load(dynamic := self._put(self._planner.usual(finer) if afresh else finer))
        return (afresh and self._marched(dynamic)) or dynamic

    def _round(self, dynamic: DynamicModel) -> Answer:
        answer = self._attempt(dynamic, self._warm)
        found = answer.verification
        systems = [s for s in dynamic.systems if s.time is self._time]
        estimates = [] if found is None else [found.estimate(system) for system in systems]
        error = max((estimate.unbounded_error for estimate in estimates), default=0.0)
        error = math.inf if math.isnan(error) else error
        logger.info("On %d points the error is about %.1e.", len(self._time), error)
        self._errors.append(error)
        if self._best is None or error <= self._best.error:
            state = None if error <= self._rtol else Checkpoint(self._model)
            self._best = _Round(error, answer, list(self._warnings), state)
        return answer

    def _after_failure(
        self, dynamic: DynamicModel, grid: Grid, failure: SolveError
    ) -> DynamicModel:
        """A coarse grid may have no solution, so try a finer one."""
        if isinstance(failure, OutOfTime) or self._best is not None:
            raise failure
        try:
            if (found := self._marched(dynamic)) is not None:
                return found
            self._retries -= 1
            finer = self._planner.halved(grid)
            if finer is None or self._retries < 0:
                raise failure
            self._contract()
        except NodesInUse:
            raise failure from None
        logger.info("There is no solution on %d points: %s", len(self._time), failure)
        self._warm = False
        return self._put(finer)

    def _marched(self, dynamic: DynamicModel) -> DynamicModel | None:
        """Put the model on the mesh that marching finds. That is done once at most."""
        if self._has_marched:
            return None
        self._has_marched, planner = True, self._planner
        found = marched(dynamic, planner.refiner.tol, planner.most, self._solve_step)
        if found is None:
            return None
        mesh = planner.refiner.mesh(found.pieces)
        if not mesh.same_as(discretization_of(self._time).grid):
            self._contract()
            dynamic = self._put(mesh)
        found.load(dynamic)
        self._warm, self._retries = not found.partial, self._retries * (not found.partial)
        return dynamic

    def _contract(self) -> None:
        if self._blank is None:
            self._settings = settings = contract(self._model, self._time, self._given, self._rtol)
            self._steps |= settings.breaks.difference(self._given)
            self._given, self._blank = sorted(settings.kept), Checkpoint(self._model)
            self._planner.keep(self._given, sorted(settings.breaks))

    def _put(self, grid: Grid) -> DynamicModel:
        assert self._blank is not None
        self._blank.restore()
        self._warnings.clear()
        self._planner.put(self._model, self._time, grid, self._settings)
        self._time.get_discretization_info()["steps"] = sorted(self._steps)
        return prepare(self._model)
