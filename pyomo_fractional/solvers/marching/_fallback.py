"""Solve a step as the Pyomo constraints that it is: the start, or what the arrays cannot take."""

from collections.abc import Callable

import numpy as np
from pyomo.core.base import BlockData, ConstraintData
from pyomo.environ import ConcreteModel, Constraint, Reference
from pyomo.util.subsystems import TemporarySubsystemManager

from ...model._horizon import Horizon
from ...model._system import System
from ...numerics._arrays import Floats, finite, numbered, sums_at
from ...numerics._equalities import Residuals
from ...numerics._sparse import Sparse
from ...pyomo_support._evaluation import excess
from ...pyomo_support._hierarchy import GeneratedBlock
from ...pyomo_support._messages import ON_OVERFLOW
from ...pyomo_support._program import NonlinearProgram
from ...pyomo_support._values import present_value, set_free_values, values_or_zero
from ...pyomo_support._walker import free_variables_in
from ..interfaces._discovery import OutOfTime, SolveError
from ._bounds import BoundedRows
from ._schedule import START, Step, program_of

SolveStep = Callable[[BlockData], object]


class Fallback:
    """Takes steps by Newton's method, and by ``solve(block)`` where that fails.

    With `solver_first`, Newton's method only finishes what the solver gives. If `warm`, the model's
    values are the first guess.

    Attributes
    ----------
    past_bounds
        Whether some step had no solution near the bounds.
    """

    def __init__(self, system: Horizon, solve: SolveStep, solver_first: bool, warm: bool) -> None:
        self._system, self._solve = system, solve
        self._solver_first, self._warm = solver_first, warm
        self._sizes: dict[int, float] = {}  # the largest value of each trajectory so far, by its id
        self.past_bounds = False

    def take(self, step: Step) -> None:
        """Load a solution of the step, or raise an error that gives the time and the equation."""
        system = self._system
        last_node = 0 if step.element == START else int(system.mesh.firsts[step.element]) - 1
        places = [system.places.get(id(v), (v, 0)) for v in step.unknowns]
        given = values_or_zero(step.unknowns)
        before = [t.members[last_node].value if node > last_node else None for t, node in places]
        guess = np.array([g if b is None else b for b, g in zip(before, given, strict=True)])
        owners = [id(owner) for owner, _ in places]
        program = program_of(system, step.rows)
        rows = None if program is None else self._on_arrays(program, step, owners)

        solution = None
        if rows is not None and not self._solver_first:
            solution = rows.solution([given, guess] if self._warm else [guess], self.past_bounds)
        if solution is None:
            solution = self._by_solver(step, rows, guess, last_node)
        set_free_values(step.unknowns, solution)
        for owner, size in zip(owners, np.abs(solution).tolist(), strict=True):
            self._sizes[owner] = max(self._sizes.get(owner, 0.0), size)

    def _on_arrays(self, program: NonlinearProgram, step: Step, owners: list[int]) -> BoundedRows:
        x, (rows, columns), height = program.point(), program.jacobian_at, len(step.rows)
        # An unknown has no column where each of its coefficients is 0.
        used = np.array([id(variable) in program.column_of for variable in step.unknowns])
        used_columns = program.columns(step.unknowns)
        places = np.full(x.size, -1)
        places[used_columns] = np.flatnonzero(used)
        is_known = places[columns] < 0
        pattern = rows[~is_known], places[columns[~is_known]]

        def evaluate(unknowns: Floats) -> Residuals:
            x[used_columns] = unknowns[used]
            entries = finite(program.jacobian(x))
            jacobian = Sparse(*pattern, entries[~is_known], (height, used.size))
            known_terms = sums_at(rows, np.abs(entries * x[columns]) * is_known, height)
            return Residuals(program.offsets(x), jacobian, known_terms)

        lower, upper = np.full(used.size, -np.inf), np.full(used.size, np.inf)
        lower[used], upper[used] = program.lower[used_columns], program.upper[used_columns]
        sizes = np.array([self._sizes.get(owner, 0.0) for owner in owners])
        return BoundedRows(evaluate, sizes, (lower, upper), numbered(owners))

    def _by_solver(
        self, step: Step, rows: BoundedRows | None, guess: Floats, last_node: int
    ) -> Floats:
        try:
            answer = self._solvers_answer(step, guess)
        except SolveError as failure:
            is_telling = (
                rows is None or isinstance(failure, OutOfTime) or ON_OVERFLOW in str(failure)
            )
            refusal = f" The solver's message was: {failure}" if is_telling else ""
        else:
            polished = None if rows is None else rows.inside(answer)
            return polished.unknowns if polished is not None and polished.solved else answer
        if rows is None:
            misses = np.array([excess(row, present_value).max() for row in step.rows])
        else:
            outcome = rows.inside(guess) if self._solver_first else None
            if outcome is not None and outcome.solved:
                return outcome.unknowns
            # Far past a bound there is no solution. But the caller can then say where that is, or
            # start an optimisation from there.
            outcome = rows.anywhere(guess)
            if outcome.solved:
                self.past_bounds = True
                return outcome.unknowns
            misses = outcome.misses
        time = self._system.discretization.labels[last_node]
        raise SolveError(
            f"{reached(self._system, time)}, but found no solution of "
            f"{_worst(step.rows, misses).name} {'there' if step.element == START else 'beyond'}. "
            "Check that equation and the initial values. If the solution grows without limit, "
            f"shorten the horizon; if it changes quickly, use more elements.{refusal}"
        )

    def _solvers_answer(self, step: Step, guess: Floats) -> Floats:
        set_free_values(step.unknowns, guess)
        unknown = set(map(id, step.unknowns))
        used = (variable for row in step.rows for variable in free_variables_in(row.expr))
        block = ConcreteModel("one element")
        block.rows = Reference(step.rows, ctype=Constraint)
        with TemporarySubsystemManager(to_fix=[v for v in used if id(v) not in unknown]):
            self._solve(block)
        return values_or_zero(step.unknowns)


def _worst(rows: list[ConstraintData], misses: Floats) -> ConstraintData:
    """Return the user's row that is furthest from holding. An operator's can always be met."""
    is_users = np.array([not isinstance(row.parent_block(), GeneratedBlock) for row in rows])
    misses = np.where(np.isnan(misses), np.inf, misses)
    return rows[int(np.argmax(np.where(is_users, misses, -1.0)))]


def reached(system: System, time: float) -> str:
    """Begin a message with how far a simulation got."""
    axis, first = system.axis, system.time.first()
    real = axis.start + axis.length.value() * (time - first) / (system.time.last() - first)
    also = "" if axis.labels_are_times and not axis.elapsed else f" (the real time {real:g})"
    return f"The simulation reached {system.time.name} = {time:g}{also}"
