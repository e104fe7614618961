"""The point about which a response is linearised, and the refusal of a model that has none."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ...components.sets._trajectories import Trajectory
from ...model.equations._course import Course
from ...model.equations._rows import EquationRow
from ...model.equations._variation import rows_with_varying_coefficients, varying_rows
from ...numerics._algebra import Structure
from ...numerics._arrays import Floats
from ...pyomo_support._messages import listing
from ...pyomo_support._values import rescaling
from ...solvers._call import Call
from ...solvers.interfaces._discovery import SolveError, as_solver
from ..steady_state._small_model import SmallModel
from ..steady_state._steady import SteadyEquations
from ._instant import Instant

# A free variable may have its values from a solver, so a change by less than this share is none.
_SOLVER_NOISE = 1e-6


class OperatingPoint:
    """The steady state for the inputs' values. Linear equations need only their parameters.

    Parameters
    ----------
    signals
        The columns that the input moves.
    structure
        That of the equations and the output.

    Attributes
    ----------
    curved
        In which of the signals' columns those are nonlinear.
    """

    def __init__(self, instant: Instant, signals: list[int], structure: Structure) -> None:
        self._instant, self._symbols = instant, instant.equations.symbols
        self._structure, self._rows = structure, [*instant.rows, instant.output]
        unknowns = list(map(self._symbols.column, instant.solved))
        self._fitted = {self._symbols.column(member): member for member in instant.unknowns}
        self._is_signal = np.isin(np.arange(len(self._symbols.subjects)), signals)
        self.curved = structure.curved_columns(self._is_signal)
        self._is_linear, rows = not self.curved.any(), instant.parameter_rows
        if not self._is_linear:
            rows = instant.rows + instant.input_rows + rows
            unknowns += map(self._symbols.column, instant.bases)
            unknowns += [instant.input] if instant.input_rows else []
        self._steady = SteadyEquations(instant.equations, instant.roles, rows, unknowns)
        self._point, self._is_first = self._read_values(unknowns), True
        self._check_numbers()
        self._check_invariance()

    def point(self) -> Floats:
        """Return the columns' values, for the present values of a fit's unknowns."""
        start = self._point.copy()
        for column, member in self._fitted.items():
            start[column] = member.value / rescaling(member)
        if self._is_linear or not self._is_first:
            self._point = self._solved(start)
            return self._point
        # The states may be steady as they are.
        states = list(map(self._symbols.column, self._instant.system.states))
        as_given = self._steady.by_newton(start, held=states)
        self._point = self._solved(start) if as_given is None else as_given
        if as_given is None:
            self._check_isolated(start)
        self._check_invariance()  # A branch of the equations may vary only here.
        self._is_first = False
        return self._point

    def check_inputs(self) -> None:
        """Refuse an input that has no value, if the linearisation depends on its value."""
        used = np.unique(self._structure.columns)
        if self._is_linear:  # It may still be a coefficient.
            first, second = self._structure.hessian_at
            used = first[self._is_signal[second]]
        unset = np.intersect1d(self._unset, self._steady.bases[used]).astype(int)
        if unset.size:
            names = sorted(self._symbols.subjects[column].name for column in unset)
            raise ValueError(
                f"the input {listing(names)} has no value, and the response of this nonlinear "
                "model depends on it. Give it its value at the operating point, with initialize= "
                "or fix()."
            )

    def _read_values(self, unknowns: list[int]) -> Floats:
        """Return the last values, or else the first. Find the data that each input stands for."""
        instant, symbols = self._instant, self._symbols
        nodal = Course(instant.equations).at_nodes()
        point = nodal[-1].copy()
        free = [t for t in instant.system.variables if not _is_fixed(t, instant)]
        for trajectory in instant.signals:
            first, column = trajectory.members[0], symbols.column(trajectory)
            if np.isnan(point[column]) and first.value is not None:
                point[column] = first.value / rescaling(first)
        inputs = [symbols.column(t) for t in free if t in instant.roles.held]
        self._unset = [
            c for c in (*inputs, instant.input) if np.isnan(nodal[-1, c]) and c not in unknowns
        ]
        chosen = [*map(symbols.column, free), *unknowns, instant.input]
        zeros = np.clip(0.0, *symbols.bounds(chosen))
        point[chosen] = np.where(np.isnan(point[chosen]), zeros, point[chosen])

        # The nodes that were just added may have no value.
        changes = np.nan_to_num(nodal - point)
        for column in map(symbols.column, free):
            if np.abs(changes[:, column]).max() <= _SOLVER_NOISE * abs(point[column]):
                changes[:, column] = 0.0
        point = self._steady.completed(point)
        # An image of an input varies if the input does.
        padded = np.concatenate([changes[: instant.system.weighted.start], changes])
        given = {*map(symbols.column, free), *np.flatnonzero(np.isnan(nodal).any(axis=0)).tolist()}
        self._data = {c: point[c] + padded[:, self._steady.bases[c]] for c in given}
        return point

    def _check_numbers(self) -> None:
        for row in self._rows + self._steady.rows:
            if not (
                np.isfinite(row.nodal[-1]).all() and np.isfinite(self._point[row.columns]).all()
            ):
                raise ValueError(
                    f"a number in {component_name(row)} is missing or not finite. Give it a value."
                )

    def _check_invariance(self) -> None:
        """Refuse equations that are not the same at every time. Linear ones may be forced."""
        instant, symbols, equations = self._instant, self._symbols, self._instant.equations
        moving: list[Any] = [t for t in instant.system.variables if instant.roles.moves(t)]
        moving += [symbols.subjects[column] for column in np.flatnonzero(self._is_signal)]
        levels = [*moving, *instant.solved]
        given = self._data | {c: self._point[c] for c in map(symbols.column, levels)}
        if self._is_linear:
            for row in rows_with_varying_coefficients(equations, self._rows, moving, given):
                raise ValueError(
                    f"{component_name(row)} has a coefficient that varies in time, so the model "
                    "has no frequency response. Hold it at one value."
                )
            return
        varying = varying_rows(equations, self._rows + instant.input_rows, moving, given)
        for row in varying or self._rows_with_a_varying_input():
            raise ValueError(
                f"{component_name(row)} varies in time, by a coefficient or an input, so this "
                "nonlinear model has no steady state. Hold those at the values of the operating "
                "point."
            )

    def _rows_with_a_varying_input(self) -> list[EquationRow]:
        instant, subject = self._instant, self._symbols.subjects[self._instant.input]
        if instant.input_rows or not isinstance(subject, Trajectory):
            return []
        given = instant.equations.output(subject.name, subject.members[instant.system.weighted])
        if not varying_rows(instant.equations, [given], [], self._data):
            return []
        return [row for row in self._rows if instant.input in self._steady.bases[row.columns]]

    def _solved(self, start: Floats) -> Floats:
        """Return the steady state that Newton's method finds, or else a solver."""
        point = self._steady.by_newton(start)
        if point is None:
            small = SmallModel(self._steady, start)
            with suppress(SolveError):
                small.solve(Call(self._instant.dynamic, as_solver(None), None))
                point = self._steady.by_newton(small.point())
        if point is None:
            raise ValueError(
                "the model is nonlinear, and no steady state was found for its inputs' present "
                "values. If it has one, give its variables values near that. If the output "
                "grows for ever, take its rate instead."
            )
        return point

    def _check_isolated(self, start: Floats) -> None:
        """Among many, as where a total is conserved, the present values must say which is meant."""
        steady, point = self._steady, self._point
        matters = np.isin(steady.unknowns, steady.bases[self.curved & (steady.gains != 0)])
        loose = steady.unknowns[steady.loose(point) & matters]
        if (np.abs(point - start)[loose] > _SOLVER_NOISE * np.abs(point[loose])).any():
            names = (self._symbols.member(column).parent_component().name for column in loose)
            raise ValueError(
                f"the steady state of {listing(names)} is not unique, and the response depends on "
                "it. Give the variables the values of the one that you mean."
            )


def component_name(row: EquationRow) -> str:
    """Return the name of a constraint without its indices, or that of the output."""
    return str(row.members[-1].parent_component().name) if row.is_constraint else row.name


def _is_fixed(trajectory: Trajectory, instant: Instant) -> bool:
    return all(member.fixed for member in trajectory.members[instant.system.weighted])
