"""A cycle's equations as a function of its unknowns and one parameter."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import VarData

from ...components._definition import Definition
from ...components._drift import drift_value
from ...diagnostics.stability._cycle import Cycle, Refused
from ...discretization.fourier._ramp import ramp_image
from ...numerics._arrays import Floats, Indices
from ...numerics._sparse import Sparse
from ...numerics.fourier._matrices import apply_symbol
from ...pyomo_support._values import rescalings, values_or_zero
from ...pyomo_support._walker import variables_in

_MOST_ENTRIES = 4_000_000


class _Members(NamedTuple):
    """Variables by their columns, which are -1 for those that keep their `values`."""

    columns: Indices
    values: Floats
    factors: Floats

    def at(self, y: Floats) -> Floats:
        return np.where(self.columns < 0, self.values, y[self.columns]) / self.factors


class _Definition(NamedTuple):
    derivative: Definition
    place: int
    state: _Members
    rate: _Members
    slacks: _Members
    arguments: list[VarData]  # the unknowns in its order, memory, period and drift


class Nodal:
    """The unknowns are `variables`, and the last of them is the parameter.

    Evaluating sets some of their values in the model.
    """

    def __init__(self, cycle: Cycle, parameter: VarData) -> None:
        self._cycle, problem, nodes = cycle, cycle.problem, cycle.system.nodes
        self.variables = [v for v in cycle.variables if not v.fixed] + [parameter]
        self._column_of = {id(variable): column for column, variable in enumerate(self.variables)}
        self._x = cycle.values()
        if id(parameter) not in cycle.column_of:
            raise Refused(f"no active equation has '{parameter.name}'. Pass a Var that one has.")
        self.places = np.array([cycle.column_of[id(v)] for v in self.variables])
        rows, columns = problem.jacobian_at
        columns = self._members(cycle.variables).columns[columns]
        self._entries = np.flatnonzero((columns >= 0) & problem.equality[rows])
        self._rows, rows = np.unique(rows[self._entries], return_inverse=True)
        self._at = rows, columns[self._entries]
        definitions = (
            self._definition(derivative, place)
            for derivative in cycle.system.definitions
            for place in range(len(derivative.indices))
        )
        self._definitions = [
            d for d in definitions if d.arguments or max(*d.state.columns, *d.rate.columns) >= 0
        ]
        self.shape = self._rows.size + nodes * len(self._definitions), len(self.variables)
        if (size := len(self._definitions) * nodes**2) > _MOST_ENTRIES:
            raise Refused(
                f"the derivatives on {nodes:,} nodes have {size:,} coefficients, past the limit of "
                f"{_MOST_ENTRIES:,}. Use fewer nodes, or sweep."
            )

    def completed(self, y: Floats) -> Floats:
        """Return the values of all the Cycle's variables."""
        x = self._x.copy()
        x[self.places] = y
        return x

    def __call__(self, y: Floats) -> tuple[Floats, Sparse]:
        """Return the residuals and the Jacobian. A derivative may refuse its arguments."""
        problem, x, nodes = self._cycle.problem, self.completed(y), self._cycle.system.nodes
        residuals = [(problem.bodies(x) - problem.row_upper)[self._rows]]
        parts: list[tuple[Any, ...]] = [(*self._at, problem.jacobian(x)[self._entries])]
        offsets = np.subtract.outer(np.arange(nodes), np.arange(nodes))
        signs = (-1.0) ** np.outer(np.arange(nodes), np.arange(2))  # a mean and a sawtooth
        for number, own in enumerate(self._definitions):
            rows = self._rows.size + number * nodes + np.arange(nodes)[:, None]
            for argument in own.arguments:
                argument.set_value(float(y[self._column_of[id(argument)]]), skip_validation=True)
            state, shares = own.state.at(y), signs[:, : own.slacks.columns.size]
            image = self._image(own, state)
            residuals.append(own.rate.at(y) - image - shares @ own.slacks.at(y))
            blocks = [
                (own.rate.columns[:, None], 1 / own.rate.factors[:, None]),
                (
                    own.state.columns,
                    -own.derivative.operator.column(nodes)[offsets] / own.state.factors,
                ),
                (own.slacks.columns, -shares / own.slacks.factors),
            ]
            for argument in own.arguments:
                slope = self._slope(own, state, image, argument)
                blocks.append((np.array([self._column_of[id(argument)]]), -slope[:, None]))
            for block in blocks:
                spread = np.broadcast_arrays(rows, *block)
                parts.append(tuple(array[spread[1] >= 0] for array in spread))
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        return np.concatenate(residuals), Sparse(rows, columns, entries, self.shape)

    def _definition(self, derivative: Definition, place: int) -> _Definition:
        arguments = [q.source for q in derivative.operator.quantities if q.variable]
        arguments += variables_in(derivative.drifts[place])
        return _Definition(
            derivative,
            place,
            self._members(derivative.members(derivative.state)[place]),
            self._members(derivative.members(derivative.var)[place]),
            self._members(derivative.slacks.get(place, [])),
            list({id(v): v for v in arguments if id(v) in self._column_of}.values()),
        )

    def _members(self, variables: list[VarData]) -> _Members:
        columns = np.array([self._column_of.get(id(v), -1) for v in variables], dtype=np.intp)
        return _Members(columns, values_or_zero(variables), rescalings(variables))

    def _image(self, own: _Definition, state: Floats) -> Floats:
        operator, fractions = own.derivative.operator, self._cycle.system.grid.fractions
        drift = drift_value(own.derivative.drifts[own.place])
        image = apply_symbol(operator.symbol(state.size), state - drift * fractions)
        return image + drift * ramp_image(operator, fractions) if drift else image

    def _slope(self, own: _Definition, state: Floats, image: Floats, argument: VarData) -> Floats:
        """Difference on one side, since a finite memory's symbol jumps above a whole order."""
        operator, level = own.derivative.operator, argument.value
        size = abs(level)
        if not any(argument is q.source for q in operator.quantities) or not level:
            size = max(size, self._cycle.scales[self._cycle.column_of[id(argument)]])

        def towards(step: float) -> Floats:
            images = []
            for count in (1, 2):
                argument.set_value(level + count * step, skip_validation=True)
                images.append(self._image(own, state))
            return (4 * images[0] - images[1] - 3 * image) / (2 * step)

        try:
            if not (argument is operator.order.source and 0 < level % 1 < 3e-6 * size):
                with suppress(ValueError):
                    return towards(-1e-6 * size)
            return towards(1e-6 * size)
        finally:
            argument.set_value(level, skip_validation=True)
