"""Solve a horizon's equalities one element after another."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.environ import ConcreteModel, Constraint, Reference

from ...model._system import System
from ...numerics._arrays import Floats, largest_by_label
from ...numerics.radau._mesh import RadauMesh
from ...pyomo_support._evaluation import excess
from ...pyomo_support._hierarchy import GeneratedBlock
from ...pyomo_support._program import NonlinearProgram, Unreadable
from ...pyomo_support._values import present_value, set_free_values, values_or_zero
from ...pyomo_support._walker import variables_in
from ..interfaces._discovery import OutOfTime, SolveError
from ._equations import Equations
from ._schedule import Step, schedule

_MANY = 500  # elements, from which copying a batch's variables is quicker
_BATCH = 500  # rows; reading them together spares the fixed cost of reading each element

SolveStep = Callable[[BlockData], object]


class March:
    """Newton's method takes each step, and `solve(block)` any that it fails on.

    With `solver_first`, it only finishes what `solve` gives. It cannot take an external function.
    """

    def __init__(self, system: System, solve: SolveStep, solver_first: bool = False) -> None:
        assert isinstance(system.grid, RadauMesh)
        self._system, self._solve, self._solver_first = system, solve, solver_first
        self.steps = schedule(system, system.grid.points)
        self._sizes: dict[int, float] = {}  # the largest value of each trajectory so far
        self._past_bounds = False

    def __iter__(self) -> Iterator[Step]:
        """Take each step, load its values, and yield it."""
        for batch in _batches(self.steps):
            problem = None
            if not self._system.view.contents.opaque:
                with suppress(Unreadable):
                    rows = [row for step in batch for row in step.rows]
                    problem = NonlinearProgram(rows, part=len(self.steps) > _MANY)
            x = np.zeros(0) if problem is None else problem.point()
            for step in batch:
                if step.rows:
                    with np.errstate(all="ignore"):
                        self._take(step, problem, x)
                yield step

    def _take(self, step: Step, problem: NonlinearProgram | None, x: Floats) -> None:
        places = [self._system.places.get(id(v), (v, 0)) for v in step.unknowns]
        before = [
            own.members[step.reached].value if node > step.reached else None for own, node in places
        ]
        given = values_or_zero(step.unknowns)
        guess = np.array([g if b is None else b for b, g in zip(before, given, strict=True)])
        keys = [id(own) for own, _ in places]
        sizes = np.array([self._sizes.get(key, 0.0) for key in keys])
        attempt = _Attempts(step, problem, x, sizes)
        by_solver = partial(attempt.by_solver, self._solve, guess)
        # A coarse element may overshoot a bound a little. Further past it there is no solution,
        # but the caller can say where, or start an optimisation from there.
        inside, beyond = (partial(attempt.by_newton, guess, own) for own in (True, False))
        nearly = beyond if self._past_bounds else partial(attempt.nearly_inside, guess, keys)
        ways = [by_solver, inside] if self._solver_first else [inside, nearly, by_solver]
        way = next((way for way in [*ways, beyond] if way()), None)
        if way is None:
            raise SolveError(
                f"{reached(self._system, step.reached)}, but found no solution of "
                f"{attempt.worst(guess).name} {'beyond' if step is not self.steps[0] else 'there'}"
                ". Check that equation and the initial values. If the solution grows without "
                "limit, shorten the horizon; if it changes quickly, use more elements."
                + attempt.refusal
            )
        self._past_bounds |= way is beyond
        for key, variable in zip(keys, step.unknowns, strict=True):
            self._sizes[key] = max(self._sizes.get(key, 0.0), abs(variable.value or 0.0))


class _Attempts:
    """The ways to take one step. Each loads its values, into `x` too, and says if it succeeded."""

    def __init__(
        self, step: Step, problem: NonlinearProgram | None, x: Floats, sizes: Floats
    ) -> None:
        self._step, self._x, self._sizes, self._equations = step, x, sizes, None
        self.refusal = ""
        if problem is not None:
            # A variable whose coefficients are all zero has no column.
            self._read = [v for v in step.unknowns if id(v) in problem.column_of]
            self._kept = np.array([id(v) in problem.column_of for v in step.unknowns])
            self._columns, self._sizes = problem.columns(self._read), sizes[self._kept]
            rows = np.array([problem.row_of[id(row)] for row in step.rows])
            self._equations = Equations(problem, rows, self._columns)

    def by_newton(self, start: Floats, bounded: bool) -> bool:
        if self._equations is None:
            return False
        self._x[self._columns] = start[self._kept]
        solved = self._equations.solve(self._x, self._sizes, bounded)
        if solved:
            set_free_values(self._read, self._x[self._columns])
        return solved

    def nearly_inside(self, start: Floats, trajectories: list[int]) -> bool:
        if self._equations is None or not self.by_newton(start, False):
            return False
        owners = np.unique(np.array(trajectories)[self._kept], return_inverse=True)[1]
        sizes = largest_by_label(owners, np.maximum(self._sizes, np.abs(self._x[self._columns])))
        return bool((self._equations.overshoot(self._x) <= 0.1 * sizes).all())

    def by_solver(self, solve: SolveStep, start: Floats) -> bool:
        step, own = self._step, set(map(id, self._step.unknowns))
        set_free_values(step.unknowns, start)
        known = (v for row in step.rows for v in variables_in(row.expr) if id(v) not in own)
        try:
            with held(known):
                solve(_block(step.rows))
        except SolveError as failure:
            if self._equations is None or isinstance(failure, OutOfTime):
                self.refusal = f" The solver's message was: {failure}"
            return False
        found = values_or_zero(step.unknowns)
        if self._equations is not None and not self.by_newton(found, True):
            self._x[self._columns] = found[self._kept]
        return True

    def worst(self, start: Floats) -> ConstraintData:
        """Return the row that is furthest from holding where Newton's method ends."""
        rows = self._step.rows
        if self._equations is None:
            misses = np.array([excess(row, present_value).max() for row in rows])
            misses = np.where(np.isnan(misses), np.inf, misses)
        else:
            self.by_newton(start, False)
            misses = self._equations.misses(self._x, self._sizes)
        # A derivative's own equalities can always be met.
        written = np.array([not isinstance(row.parent_block(), GeneratedBlock) for row in rows])
        return rows[int(np.argmax(np.where(written, misses, -1.0)))]


def reached(system: System, node: int) -> str:
    """Begin a message with how far a simulation got."""
    axis = system.axis
    real = axis.start + axis.period.value() * system.grid.fractions[node]
    also = "" if axis.labels_are_times else f" (the real time {real:g})"
    return f"The simulation reached {system.time.name} = {axis.labels[node]:g}{also}"


@contextmanager
def held(variables: Iterable[VarData]) -> Iterator[None]:
    """Fix those that are free where they are, for a while."""
    free = [variable for variable in variables if not variable.fixed]
    for variable in free:
        variable.fixed = True
    try:
        yield
    finally:
        for variable in free:
            variable.fixed = False


@contextmanager
def final_values_freed(system: System) -> Iterator[None]:
    """Let the states go where they will, for a while, although they are fixed later on."""
    pinned = [(member, member.value) for member in system.final_values()]
    for member, _ in pinned:
        member.unfix()
    try:
        yield
    finally:
        for member, number in pinned:
            member.fix(number, skip_validation=True)


def give_values(variables: list[VarData]) -> list[VarData]:
    """Put those that have no value at 0, or at the nearest bound, and return them."""
    unset = [variable for variable in variables if variable.value is None]
    for variable in unset:
        lower, upper = variable.bounds
        number = np.clip(0.0, -np.inf if lower is None else lower, upper)
        variable.set_value(float(number), skip_validation=True)
    return unset


def _block(rows: list[ConstraintData]) -> BlockData:
    block = ConcreteModel("one element")
    if rows:
        block.rows = Reference(rows, ctype=Constraint)
    return block


def _batches(steps: list[Step]) -> Iterator[list[Step]]:
    batch, size = [], 0
    for step in steps:
        batch.append(step)
        size += len(step.rows)
        if size >= _BATCH or step is steps[-1]:
            yield batch
            batch, size = [], 0
