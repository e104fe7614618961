"""Solve a horizon's equalities one element after another."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from pyomo.core.base import BlockData, ConstraintData, VarData
from pyomo.environ import ConcreteModel, Constraint, Reference
from pyomo.util.subsystems import TemporarySubsystemManager

from ...model._horizon import Horizon
from ...model._linearisation import Linearisation
from ...model._system import System
from ...numerics._arrays import Floats, Indices, largest_by_label, numbered
from ...pyomo_support._evaluation import excess
from ...pyomo_support._folding import Unreadable
from ...pyomo_support._hierarchy import GeneratedBlock
from ...pyomo_support._program import NonlinearProgram
from ...pyomo_support._values import present_value, set_free_values, values_or_zero
from ...pyomo_support._walker import free_variables_in
from ..interfaces._discovery import OutOfTime, SolveError
from ._equations import Equations, Rows, is_solution
from ._schedule import Step, schedule

_CORRECTIONS = 2

SolveStep = Callable[[BlockData], object]


class March:
    """Newton's method takes each step, and `solve(block)` any that it fails on.

    With `solver_first`, it only finishes what `solve` gives. It cannot take an external function.
    A `program` saves reading the model again. If `warm`, the model's values are the first guess.
    """

    def __init__(
        self,
        system: Horizon,
        solve: SolveStep,
        program: NonlinearProgram | None = None,
        solver_first: bool = False,
        warm: bool = False,
    ) -> None:
        self._system, self._solve, self._solver_first = system, solve, solver_first
        self.program, self._warm = None, warm
        if not system.active.contents.opaque:
            with suppress(Unreadable):
                self.program = program or system.active.program()
        self.steps = schedule(system, self.program)
        self._sizes: dict[int, float] = {}  # the largest value of each trajectory so far
        self._past_bounds = False

    def __iter__(self) -> Iterator[Step]:
        """Take each step, load its values, and yield it."""
        if self._warm and not self._solver_first and self._corrected():
            yield from self.steps
            return
        rows = None if self.program is None else Rows(self.program)
        x = np.zeros(0) if self.program is None else self.program.point()
        for step in self.steps:
            if step.rows:
                with np.errstate(all="ignore"):
                    self._take(step, rows, x)
            yield step

    def _corrected(self) -> bool:
        """Take Newton's steps for all elements together, which spares writing their rows apart."""
        if (program := self.program) is None:
            return False
        x, steps = program.point(), [step for step in self.steps if step.rows]
        owners = numbered(id(self._system.places.get(id(v), (v,))[0]) for v in program.variables)
        unknowns = [program.columns(step.unknowns) for step in steps]
        sizes = _sizes_so_far(x, owners, unknowns)
        with np.errstate(all="ignore"):
            for _ in range(_CORRECTIONS):
                rows = Rows(program, x.copy())
                for step, columns in zip(steps, unknowns, strict=True):
                    if not Equations(rows, step.rows, columns).solve(x, sizes[columns], False):
                        return False
                sizes = _sizes_so_far(x, owners, unknowns)  # The start's may have been noise.
                if is_solution(program, [row for step in steps for row in step.rows], x, sizes):
                    for step, columns in zip(steps, unknowns, strict=True):
                        set_free_values(step.unknowns, x[columns])
                    return True
        return False

    def _take(self, step: Step, rows: Rows | None, x: Floats) -> None:
        places = [self._system.places.get(id(v), (v, 0)) for v in step.unknowns]
        before = [
            t.members[step.reached].value if node > step.reached else None for t, node in places
        ]
        given = values_or_zero(step.unknowns)
        guess = np.array([g if b is None else b for b, g in zip(before, given, strict=True)])
        keys = [id(owner) for owner, _ in places]
        sizes = np.array([self._sizes.get(key, 0.0) for key in keys])
        attempt = _Attempts(step, rows, x, sizes)
        by_solver = partial(attempt.by_solver, self._solve, guess)
        # A coarse element may overshoot a bound a little. Further past it there is no solution,
        # but the caller can say where, or start an optimisation from there.
        inside, beyond = (partial(attempt.by_newton, guess, bounded) for bounded in (True, False))
        nearly = beyond if self._past_bounds else partial(attempt.nearly_inside, guess, keys)
        ways = [by_solver, inside] if self._solver_first else [inside, nearly, by_solver]
        ways = [partial(attempt.by_newton, given, True)] * (
            self._warm and not self._solver_first
        ) + ways
        way = next((way for way in [*ways, beyond] if way()), None)
        if way is None:
            time = self._system.discretization.labels[step.reached]
            raise SolveError(
                f"{reached(self._system, time)}, but found no solution of "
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

    def __init__(self, step: Step, rows: Rows | None, x: Floats, sizes: Floats) -> None:
        self._step, self._x, self._sizes, self._equations = step, x, sizes, None
        self.refusal = ""
        if rows is not None:
            self._columns = rows.program.columns(step.unknowns)
            self._equations = Equations(rows, step.rows, self._columns)

    def by_newton(self, start: Floats, bounded: bool) -> bool:
        if self._equations is None:
            return False
        self._x[self._columns] = start
        solved = self._equations.solve(self._x, self._sizes, bounded)
        if solved:
            set_free_values(self._step.unknowns, self._x[self._columns])
        return solved

    def nearly_inside(self, start: Floats, trajectories: list[int]) -> bool:
        if self._equations is None or not self.by_newton(start, False):
            return False
        owners = numbered(trajectories)
        sizes = largest_by_label(owners, np.maximum(self._sizes, np.abs(self._x[self._columns])))
        return bool((self._equations.overshoot(self._x) <= 0.1 * sizes).all())

    def by_solver(self, solve: SolveStep, start: Floats) -> bool:
        step, unknown = self._step, set(map(id, self._step.unknowns))
        set_free_values(step.unknowns, start)
        known = [
            v for row in step.rows for v in free_variables_in(row.expr) if id(v) not in unknown
        ]
        block = ConcreteModel("one element")
        block.rows = Reference(step.rows, ctype=Constraint)
        try:
            with TemporarySubsystemManager(to_fix=known):
                solve(block)
        except SolveError as failure:
            if self._equations is None or isinstance(failure, OutOfTime):
                self.refusal = f" The solver's message was: {failure}"
            return False
        found = values_or_zero(step.unknowns)
        if self._equations is not None and not self.by_newton(found, True):
            self._x[self._columns] = found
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
        # An operator's equalities can always be met.
        written = np.array([not isinstance(row.parent_block(), GeneratedBlock) for row in rows])
        return rows[int(np.argmax(np.where(written, misses, -1.0)))]


def final_values_freed(system: Horizon) -> TemporarySubsystemManager:
    """Let the states go where they will, for a while, although they are fixed later on."""
    return TemporarySubsystemManager(to_unfix=system.final_values(), to_reset=system.final_values())


def held_for_a_start(point: Linearisation, system: Horizon) -> list[VarData]:
    """Return whatever the equations leave to choose."""
    chosen: list[VarData] = [t.members[0] for t in system.lacking]
    if point.program.equality.sum() < point.x.size:
        free = [t for t in point.roles(system).inputs() if t not in system.rates]
        chosen += [member for trajectory in free for member in trajectory.members]
    if system.objective is not None or system.final_values() or system.conditions()[1]:
        chosen += filter(point.dynamic.is_parameter, point.program.variables)
    return chosen


def reached(system: System, time: float) -> str:
    """Begin a message with how far a simulation got."""
    axis, first = system.axis, system.time.first()
    real = axis.start + axis.length.value() * (time - first) / (system.time.last() - first)
    also = "" if axis.labels_are_times and not axis.elapsed else f" (the real time {real:g})"
    return f"The simulation reached {system.time.name} = {time:g}{also}"


def _sizes_so_far(x: Floats, owners: Indices, steps: list[Indices]) -> Floats:
    """Return the size of each column's trajectory up to its step, since a solution may grow."""
    sizes, so_far = np.abs(x), np.zeros(x.size)
    for columns in steps:
        np.maximum.at(so_far, owners[columns], sizes[columns])
        sizes[columns] = so_far[owners[columns]]
    return sizes
