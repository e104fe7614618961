"""The equations at one instant, linearised at their steady state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from pyomo.core.base import VarData

from ...model._system import Image
from ...numerics._arrays import Complexes, Floats, Indices, largest_by_label
from ...numerics._sparse import Sparse
from ...numerics.identification._transfer import transfer
from ...operators._operator import Operator
from ...pyomo_support._messages import listing
from ...pyomo_support._values import rescaling
from ._instant import Instant
from ._operating_point import OperatingPoint, component_name

# A slope has a corner if it changes by this share of its row's largest, over a step of that share
# of the variables. The least step serves those that are 0.
_CORNER, _STEP, _LEAST_STEP = 1e-3, 1e-9, 1e-30


@dataclass(frozen=True, eq=False)
class Linear:
    """Each column of the `jacobian` is one of the `bases`, under a chain of the `operators`."""

    jacobian: Sparse
    bases: Indices
    operators: list[Operator]
    chains: list[list[int]]

    def __call__(self, omega: Floats, delayed: bool = True) -> Complexes:
        """Return the response, perhaps without any delay or limit on a memory."""
        known = [
            operator.symbol(omega) if delayed else (1j * omega) ** operator.present_order()
            for operator in self.operators
        ]
        symbols = np.ones((len(self.chains), omega.size), complex)
        for row, chain in zip(symbols, self.chains, strict=True):
            for place in chain:
                row *= known[place]
        return transfer(self.jacobian, self.bases, symbols.T)

    def delays(self) -> tuple[float, ...]:
        """Return each delay or finite memory, once for every column that it acts on."""
        lags = (self.operators[place].lag for chain in self.chains for place in chain)
        return tuple(lag for lag in lags if lag)


class SmallSignal:
    """The equations are read once. `linear` follows any later values of a fit's unknowns."""

    def __init__(self, instant: Instant) -> None:
        self._instant, symbols = instant, instant.equations.symbols
        self._rows = [*instant.rows, instant.output]
        self._algebra = instant.equations.functions(self._rows).at_last_node()
        columns = list(map(symbols.column, instant.signals))
        if instant.source is None:
            columns.append(instant.input)
        self._operating = OperatingPoint(instant, columns, self._algebra.structure)
        self._is_checked = False

        places = np.full(len(symbols.subjects), -1)
        places[columns] = np.arange(len(columns))
        rows, used = self._algebra.structure.jacobian_at
        self._kept = np.flatnonzero(places[used] >= 0)
        self._entry_rows, self._entry_signals = rows[self._kept], places[used[self._kept]]
        self._read_chains()

    def _read_chains(self) -> None:
        """Number the bases, then the output, then the input. The output's column is the last."""
        instant, output = self._instant, len(self._instant.bases)
        sources = [instant.roles.sources[t] for t in instant.signals]
        numbers = {base: number for number, base in enumerate(instant.bases)}
        bases = [numbers.get(source.base, output + 1) for source in sources]
        self._steps = [source.steps for source in sources]
        if instant.source is None:
            bases.append(output + 1)
            self._steps.append(())
        self._bases = np.array([*bases, output])
        distinct = {id(step.operator): step.operator for steps in self._steps for step in steps}
        places = {key: place for place, key in enumerate(distinct)}
        self._chains = [[places[id(step.operator)] for step in steps] for steps in self._steps]
        self._chains.append([])
        self._operators = [
            replace(operator, order=instant.orders.get(key, operator.order))
            for key, operator in distinct.items()
        ]
        # A copy from 'core.scale_model' has the response of its own variables.
        given, measured = (
            instant.equations.symbols.member(instant.input),
            instant.output.members[-1],
        )
        self._unit = rescaling(given) / (
            rescaling(measured) if isinstance(measured, VarData) else 1
        )

    def linear(self) -> Linear:
        """Return the linearisation, for the present values of the unknowns."""
        point = self._operating.point()
        if not self._is_checked:
            self._check_smooth(point)
            self._operating.check_inputs()
            self._is_checked = True
        length = self._instant.system.axis.length.value()
        factors = np.array([math.prod(_factor(s, length) for s in steps) for steps in self._steps])
        entries = (
            self._algebra.jacobian(point, mended=True)[self._kept] * factors[self._entry_signals]
        )
        height, width = len(self._rows), self._bases.size
        entries[self._entry_rows == height - 1] *= -1  # The last row is y less the output.
        jacobian = Sparse(
            np.append(self._entry_rows, height - 1),
            np.append(self._entry_signals, width - 1),
            np.append(entries, self._unit),
            (height, width),
        )
        return Linear(jacobian, self._bases, self._operators, self._chains)

    def _check_smooth(self, point: Floats) -> None:
        """The equations give a finite slope even at a corner, or where they have no value."""
        curved, rows = self._operating.curved, self._entry_rows
        step = np.where(curved, np.maximum(_STEP * np.abs(point), _LEAST_STEP), 0.0)
        step *= 1 + np.sqrt(np.arange(point.size) + 2) % 1  # No two steps cancel.
        points = point + np.outer([0, 1, -1], step)
        entries, *beside = self._algebra.jacobian(points, mended=True)[:, self._kept]
        sizes = largest_by_label(np.unique(rows, return_inverse=True)[1], np.abs(entries))
        with np.errstate(invalid="ignore"):
            rough = ~np.isfinite(entries) | (np.abs(beside - entries) > _CORNER * sizes).any(axis=0)
        if curved.any():
            rough |= np.isnan(self._algebra.values(point))[rows]
        if rough.any():
            names = (component_name(self._rows[row]) for row in rows[rough])
            raise ValueError(
                f"{listing(names)} has no derivative at the steady state. Give the inputs other "
                "values."
            )


def _factor(step: Image, length: float) -> float:
    """Return an operator's factor. Along scaled time a DerivativeVar exceeds the real rate."""
    if step.data is not None and step.data.definition.declared:
        return step.factor
    pace = (length / step.operator.length.value()) ** step.operator.present_order()
    return step.factor * float(pace)
