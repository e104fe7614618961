"""A cycle's equations as a function of its unknowns and one parameter."""

from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np
from pyomo.core.base import VarData

from ...components._definition import DefinitionData
from ...components._drift import drift_value
from ...diagnostics.stability._cycle import Cycle, Refused
from ...discretization.fourier._circulant import Circulant
from ...numerics._arrays import Floats, Indices
from ...numerics._sparse import Sparse
from ...pyomo_support._values import rescalings, values_or_zero

_MOST_ENTRIES = 4_000_000


class _Members(NamedTuple):
    """Variables by their columns, which are -1 for those that keep their `values`."""

    columns: Indices
    values: Floats
    factors: Floats

    def at(self, y: Floats) -> Floats:
        return np.where(self.columns < 0, self.values, y[self.columns]) / self.factors


class _Definition(NamedTuple):
    data: DefinitionData
    state: _Members
    rate: _Members
    slacks: _Members
    arguments: list[VarData]  # the unknowns in its order, memory, period and drift


class Nodal:
    """The unknowns are `variables`, and the last of them is the parameter.

    Evaluating sets some of their values in the model.
    """

    def __init__(self, cycle: Cycle, parameter: VarData) -> None:
        self._cycle, program, nodes = cycle, cycle.program, cycle.system.nodes
        self.variables = [v for v in cycle.variables if not v.fixed] + [parameter]
        self._column_of = {id(variable): column for column, variable in enumerate(self.variables)}
        self._x = cycle.values()
        if id(parameter) not in cycle.column_of:
            raise Refused(f"no active equation has '{parameter.name}'. Pass a Var that one has.")
        self.places = np.array([cycle.column_of[id(v)] for v in self.variables])
        rows, columns = program.jacobian_at
        columns = self._members(cycle.variables).columns[columns]
        self._entries = np.flatnonzero((columns >= 0) & program.equality[rows])
        self._rows, rows = np.unique(rows[self._entries], return_inverse=True)
        self._at = rows, columns[self._entries]
        definitions = map(self._definition, cycle.system.defined)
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
        program, x, nodes = self._cycle.program, self.completed(y), self._cycle.system.nodes
        residuals = [program.offsets(x)[self._rows]]
        parts: list[tuple[Any, Any, Any]] = [(*self._at, program.jacobian(x)[self._entries])]
        offsets = np.subtract.outer(np.arange(nodes), np.arange(nodes))
        signs = (-1.0) ** np.outer(np.arange(nodes), np.arange(2))  # a mean and a sawtooth
        for number, defined in enumerate(self._definitions):
            rows = self._rows.size + number * nodes + np.arange(nodes)[:, None]
            for argument in defined.arguments:
                argument.set_value(float(y[self._column_of[id(argument)]]), skip_validation=True)
            state, shares = defined.state.at(y), signs[:, : defined.slacks.columns.size]
            image = self._image(defined, state)
            residuals.append(defined.rate.at(y) - image - shares @ defined.slacks.at(y))
            matrix = cast(Circulant, defined.data.form).column()[offsets]
            parts += [
                (rows, defined.rate.columns[:, None], 1 / defined.rate.factors[:, None]),
                (rows, defined.state.columns, -matrix / defined.state.factors),
                (rows, defined.slacks.columns, -shares / defined.slacks.factors),
            ]
            for argument in defined.arguments:
                slope = self._slope(defined, state, image, argument)
                parts.append((rows, self._column_of[id(argument)], -slope[:, None]))
        return np.concatenate(residuals), Sparse.of(self.shape, *parts)

    def _definition(self, data: DefinitionData) -> _Definition:
        state, rate, slacks = map(self._members, (data.state, data.image, data.slacks))
        arguments = {id(v): v for v in data.arguments() if id(v) in self._column_of}
        return _Definition(data, state, rate, slacks, list(arguments.values()))

    def _members(self, variables: list[VarData]) -> _Members:
        columns = np.array([self._column_of.get(id(v), -1) for v in variables], dtype=np.intp)
        return _Members(columns, values_or_zero(variables), rescalings(variables))

    def _image(self, defined: _Definition, state: Floats) -> Floats:
        return defined.data.form.apply(state, drift_value(defined.data.drift))

    def _slope(
        self, defined: _Definition, state: Floats, image: Floats, argument: VarData
    ) -> Floats:
        """Difference on one side, since a finite memory's symbol jumps above a whole order."""
        operator, level = defined.data.operator, argument.value
        size = abs(level)
        if not any(argument is q.source for q in operator.arguments) or not level:
            size = max(size, self._cycle.scales[self._cycle.column_of[id(argument)]])

        def towards(step: float) -> Floats:
            images = []
            for count in (1, 2):
                argument.set_value(level + count * step, skip_validation=True)
                images.append(self._image(defined, state))
            return (4 * images[0] - images[1] - 3 * image) / (2 * step)

        try:
            if not (argument is operator.order.source and 0 < level % 1 < 3e-6 * size):
                with suppress(ValueError):
                    return towards(-1e-6 * size)
            return towards(1e-6 * size)
        finally:
            argument.set_value(level, skip_validation=True)
