"""A cycle's equations as a function of its unknowns and one parameter.

Each derivative is applied by its symbol, since the model has no algebra for it at other arguments.
"""

from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np
from pyomo.core.base import VarData
from pyomo.util.subsystems import TemporarySubsystemManager

from ...components._definition import DefinitionData
from ...components._drift import drift_value
from ...diagnostics.stability._cycle import Cycle, Refused
from ...discretization.fourier._circulant import Circulant
from ...numerics._arrays import Floats, Indices
from ...numerics._sparse import Sparse
from ...pyomo_support._program import NonlinearProgram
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

    Attributes
    ----------
    program
        The constraints that no formulation wrote. `program_columns` places its variables.
    """

    def __init__(self, cycle: Cycle, parameter: VarData) -> None:
        point, system, nodes = cycle.point, cycle.system, cycle.system.nodes
        written = [point.program.constraints[row] for row in point.grouping.written]
        with TemporarySubsystemManager(to_unfix=[parameter]):
            self.program = program = NonlinearProgram(written, opaque=point.dynamic.contents.opaque)
        used = {id(variable): variable for variable in program.variables}
        for data in system.defined:
            used.update(
                (id(v), v) for v in data.state + data.image + data.arguments() + data.slacks
            )
        if id(parameter) not in used:
            raise Refused(f"no active equation has '{parameter.name}'. Pass a Var that one has.")
        self.variables = [v for v in used.values() if not v.fixed] + [parameter]
        self.scales = np.array([cycle.scale(variable) for variable in self.variables])
        self._column_of = {id(variable): column for column, variable in enumerate(self.variables)}
        self._nodes, self.program_columns = nodes, self.columns(program.variables)
        rows, columns = program.jacobian_at
        self._entries = np.flatnonzero(program.equality[rows])
        self._rows, rows = np.unique(rows[self._entries], return_inverse=True)
        self._at = rows, self.program_columns[columns[self._entries]]
        definitions = map(self._definition, system.defined)
        self._definitions = [
            d for d in definitions if d.arguments or max(*d.state.columns, *d.rate.columns) >= 0
        ]
        self.shape = self._rows.size + nodes * len(self._definitions), len(self.variables)
        if (size := len(self._definitions) * nodes**2) > _MOST_ENTRIES:
            raise Refused(
                f"the derivatives on {nodes:,} nodes have {size:,} coefficients, past the limit of "
                f"{_MOST_ENTRIES:,}. Use fewer nodes, or sweep."
            )

    def columns(self, variables: list[VarData]) -> Indices:
        """Return the place of each variable among the unknowns, or -1."""
        return np.array([self._column_of.get(id(v), -1) for v in variables], dtype=np.intp)

    def __call__(self, y: Floats) -> tuple[Floats, Sparse]:
        """Return the residuals and the Jacobian. A derivative may refuse its arguments."""
        program, x, nodes = self.program, y[self.program_columns], self._nodes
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
        return _Members(self.columns(variables), values_or_zero(variables), rescalings(variables))

    def _image(self, defined: _Definition, state: Floats) -> Floats:
        return defined.data.form.apply(state, drift_value(defined.data.drift))

    def _slope(
        self, defined: _Definition, state: Floats, image: Floats, argument: VarData
    ) -> Floats:
        """Difference on one side, since a finite memory's symbol jumps above a whole order."""
        operator, level = defined.data.operator, argument.value
        size = abs(level)
        if not any(argument is q.source for q in operator.arguments) or not level:
            size = max(size, self.scales[self._column_of[id(argument)]])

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
