"""The steady state of a model's equations at one instant."""

from contextlib import suppress

import numpy as np
from pyomo.core.base import ConstraintData, VarData
from pyomo.environ import ConcreteModel, Constraint, Reference
from pyomo.util.subsystems import TemporarySubsystemManager

from ...model._dynamic_model import DynamicModel
from ...numerics._arrays import Flags, Floats, Indices, largest_by_label
from ...numerics._sparse import Sparse
from ...pyomo_support._messages import listing
from ...pyomo_support._program import NonlinearProgram
from ...pyomo_support._values import set_free_values
from ...solvers._call import Call
from ...solvers._run import run
from ...solvers.interfaces._discovery import SolveError, as_solver
from ...solvers.marching._equations import Equations, Rows

_SINGULAR, _MOVED = 1e-11, 1e-6


class SteadyState:
    """Some `rows` of a program, in all but the `held` variables. The `curved` are nonlinear."""

    def __init__(
        self,
        program: NonlinearProgram,
        rows: list[ConstraintData],
        held: list[VarData],
        curved: Indices,
    ) -> None:
        self._program, self._rows, self._held, self._curved = program, rows, held, curved
        self._places = program.rows(rows)
        used = program.jacobian_at[1][np.isin(program.jacobian_at[0], self._places)]
        self._columns = np.setdiff1d(used, program.columns(held))
        self._equations = Equations(Rows(program), rows, self._columns) if rows else None
        self._is_first = True

    def solve(self, x: Floats, states: Indices) -> None:
        """Move `x` to the one that Newton's method finds from there, or else a solver."""
        if self._equations is None:
            return
        start = x.copy()
        with np.errstate(all="ignore"):
            if self._is_first and self._curved.size:  # The states may be steady as they are.
                others, trial = np.setdiff1d(self._columns, states), x.copy()
                if Equations(Rows(self._program), self._rows, others).solve(
                    trial, np.abs(x[others]), True
                ):
                    x[:] = start = trial
            if not (self._by_newton(x) or self._by_solver(x, start)):
                raise ValueError(
                    "the model is nonlinear, and no steady state was found for its inputs' present "
                    "values. If it has one, give its variables values near that. If the output "
                    "grows for ever, take its rate instead."
                )
        if self._is_first and self._curved.size:
            self._check_isolated(x, start)
        self._is_first = False

    def _by_newton(self, x: Floats) -> bool:
        assert self._equations is not None
        return self._equations.solve(x, np.abs(x[self._columns]), True)

    def _by_solver(self, x: Floats, start: Floats) -> bool:
        program, block = self._program, ConcreteModel()
        block.rows = Reference(self._rows, ctype=Constraint)
        set_free_values(program.variables, start)
        with suppress(SolveError), TemporarySubsystemManager(to_fix=self._held):
            run(Call(DynamicModel(block), as_solver(None), None))
            x[:] = program.point()
            return self._by_newton(x)
        return False

    def _check_isolated(self, x: Floats, start: Floats) -> None:
        """Among many, as where a total is conserved, the present values must say which is meant."""
        program, columns = self._program, self._columns
        whole = Sparse(*program.jacobian_at, np.nan_to_num(program.jacobian(x)), program.shape)
        jacobian = whole.csc().tocsr()[self._places][:, columns].tocoo()
        is_loose = _in_null_space(Sparse(jacobian.row, jacobian.col, jacobian.data, jacobian.shape))
        loose = columns[is_loose & np.isin(columns, self._curved)]
        if (np.abs(x - start)[loose] > _MOVED * np.abs(x[loose])).any():
            names = (program.variables[column].parent_component().name for column in loose)
            raise ValueError(
                f"the steady state of {listing(names)} is not unique, and the response depends on "
                "it. Give the variables the values of the one that you mean."
            )


def _in_null_space(matrix: Sparse) -> Flags:
    """Say which unknowns can change without changing any row, whatever their units."""
    entries, (height, width) = matrix.entries, matrix.shape
    for labels in (matrix.columns, matrix.rows) * 5:
        largest = largest_by_label(labels, np.abs(entries))
        entries = entries / np.sqrt(np.where(largest > 0, largest, 1.0))
    factors = matrix._replace(entries=entries).augmented(_SINGULAR).factorised()
    if factors is None:
        return np.ones(width, dtype=bool)
    # Each solve keeps the part of a vector along singular values below the threshold, and damps the
    # rest by the square of their ratio to it.
    vector = np.random.default_rng(0).normal(size=width)
    for _ in range(2):
        vector = factors.solve(np.append(_SINGULAR * vector, np.zeros(height)))[:width]
    return np.abs(vector) > _MOVED
