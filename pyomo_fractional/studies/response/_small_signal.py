"""The equations at one instant, linearised at their steady state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.base import ParamData, VarData
from pyomo.core.expr import replace_expressions
from pyomo.environ import ConcreteModel, ConstraintList, VarList
from pyomo.util.subsystems import TemporarySubsystemManager

from ...numerics._arrays import Complexes, Floats, Indices, largest_by_label
from ...numerics._sparse import Sparse
from ...numerics.identification._transfer import transfer
from ...operators._operator import Operator
from ...pyomo_support._contents import Contents
from ...pyomo_support._messages import listing
from ...pyomo_support._program import NonlinearProgram
from ...pyomo_support._values import give_values, rescaling
from ...pyomo_support._walker import free_variables_in, nodes_in
from ._instant import Instant
from ._invariance import check_invariance, residual
from ._steady import SteadyState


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
    """The equations are read once. `linear` follows any later values of the `unknowns`."""

    def __init__(self, instant: Instant, unknowns: Sequence[VarData | ParamData] = ()) -> None:
        self._instant, system = instant, instant.system
        for first, *_, last in (t.members for t in instant.signals):
            last.set_value(first.value if last.value is None else last.value, True)
        give_values([t.members[-1] for t in instant.signals])
        model, stand_ins = self._write(unknowns)
        if broken := (contents := Contents(model.rows.values())).not_finite:
            raise ValueError(
                f"a number in {self._name(broken[0].index() - 1)} is missing or not finite. Give "
                "it a value."
            )
        self._program = program = NonlinearProgram(model.rows.values())
        self._rows, self._x = list(model.rows.values()), program.point()
        given = stand_ins.get(id(instant.inputs[-1]), instant.inputs[-1])
        members = [t.members[-1] for t in instant.signals] + [given] * (instant.source is None)
        self._members, count = [*members, self._output], len(instant.equations) + 1
        columns = np.array([program.column_of.get(id(member), -1) for member in self._members])
        self._curved = _nonlinear_among(columns, program, contents)
        self.is_linear, self._is_first = not self._curved.size, True
        check_invariance(instant, self.is_linear)
        self._unknowns = [
            (unknown, program.column_of[key])
            for unknown in unknowns
            if (key := id(stand_ins.get(id(unknown), unknown))) in program.column_of
        ]
        self._steady = self._steady_state(given)
        self._at = _entries_among(program, program.rows(self._rows[:count]), columns)
        self._states = program.columns(t.members[-1] for t in system.states - system.rates)
        self._read_chains(count)

    def _steady_state(self, given: VarData) -> SteadyState:
        """Linear equations need none, so only the parameters are then solved for."""
        instant, program = self._instant, self._program
        held = [program.variables[column] for _, column in self._unknowns]
        held += [given] * (not instant.input_constraints)
        first = len(self._rows) - len(instant.parameter_constraints) if self.is_linear else 0
        return SteadyState(program, self._rows[first:], held, self._curved)

    def _write(self, unknowns: Sequence[Any]) -> tuple[ConcreteModel, dict[int, VarData]]:
        """Return the rows of the equations, the output, and then the steady state alone."""
        instant, model = self._instant, ConcreteModel()
        model.leaves, model.rows, stand_ins = VarList(), ConstraintList(), {}
        for parameter in instant.parameters:
            parameter.fixed = True
        for leaf in (instant.inputs[-1], *unknowns):
            if not isinstance(leaf, VarData):
                stand_ins[id(leaf)] = model.leaves.add()
                stand_ins[id(leaf)].set_value(leaf.value)
            elif id(leaf) not in instant.system.places or leaf is instant.inputs[-1]:
                give_values([leaf])
                leaf.unfix()
        for constraint in instant.parameter_constraints:
            if any(node is instant.inputs[-1] for node in nodes_in(constraint.expr)):
                raise ValueError(
                    f"the input sets a parameter through {constraint.name}. Pass that parameter, "
                    "or index both by time."
                )
        self._output, system = model.leaves.add(), instant.system
        rows = [residual(members[-1]) for members in instant.equations]
        rows.append(self._output - instant.outputs[-1])
        rows += [residual(members[-1]) for members in instant.input_constraints]
        needed = {*instant.bases, *instant.roles.held}
        for image in (*system.images, *system.dae_images):
            target = image.target.members[-1]
            if instant.roles.sources[image.target].base in needed and not target.fixed:
                source = image.source.members[-1]
                gain = image.operator.dc_gain * rescaling(target) / rescaling(source)
                rows.append(target - gain * source)
                target.set_value(gain * (source.value or 0.0), True)
        for row in rows + list(map(residual, instant.parameter_constraints)):
            model.rows.add(replace_expressions(row, stand_ins) == 0)
        give_values([v for row in model.rows.values() for v in free_variables_in(row.expr)])
        return model, stand_ins

    def _name(self, row: int) -> str:
        names = [members[-1].parent_component().name for members in self._instant.equations]
        return [*names, self._instant.names[1], "the model"][min(row, len(names) + 1)]

    def _read_chains(self, count: int) -> None:
        instant, sources = self._instant, self._instant.roles.sources
        numbers = {base: number for number, base in enumerate(instant.bases)}
        bases = [numbers.get(sources[t].base, count) for t in instant.signals]
        self._bases = np.array([*bases, *[count] * (instant.source is None), count - 1])
        self._steps = [sources[t].steps for t in instant.signals]
        self._steps += [()] * (self._bases.size - len(bases))
        distinct = {id(step.operator): step.operator for steps in self._steps for step in steps}
        places = {key: place for place, key in enumerate(distinct)}
        self._chains = [[places[id(step.operator)] for step in steps] for steps in self._steps]
        self._operators = [
            replace(operator, order=instant.orders.get(key, operator.order))
            for key, operator in distinct.items()
        ]
        starts = (steps[0].source.members[-1] if steps else None for steps in self._steps)
        self._rescaled = np.array([
            1.0 if start is None else rescaling(member) / rescaling(start)
            for member, start in zip(self._members, starts, strict=True)
        ])  # fmt: skip

    def linear(self) -> Linear:
        """Return the linearisation, for the present values of the unknowns."""
        x, (rows, columns) = self._x.copy(), self._at
        for unknown, column in self._unknowns:
            x[column] = unknown.value
        self._steady.solve(x, self._states)
        if self._is_first:
            self._check_smooth(x)
            self._check_operating_point()
        self._is_first = False
        kept, length = (rows >= 0) & (columns >= 0), self._instant.system.axis.length.value()
        entries = self._program.jacobian(x)[kept]
        self._x = x
        # A DerivativeVar along scaled time is that much larger than the rate in real time.
        factors = self._rescaled * [
            math.prod(
                step.factor
                * (1 if step.data and step.data.definition.declared else _pace(step, length))
                for step in steps
            )
            for steps in self._steps
        ]
        shape = len(self._instant.equations) + 1, self._bases.size
        jacobian = Sparse(rows[kept], columns[kept], entries * factors[columns[kept]], shape)
        return Linear(jacobian, self._bases, self._operators, self._chains)

    def _check_operating_point(self) -> None:
        """Refuse an input that has no value, if the linearisation depends on its value."""
        unset = list(self._instant.unset)
        if self.is_linear and unset:
            # The equations are linear while other inputs are held, but one may be a coefficient.
            others = [t for t in unset if t is not self._instant.source]
            with TemporarySubsystemManager(to_unfix=[t.members[-1] for t in others]):
                program = NonlinearProgram(self._rows)
            pairs = np.array(program.hessian_at)
            with_a_signal = pairs[:, np.isin(pairs, program.columns(self._members)).any(axis=0)]
            unset = [t for t in others if np.isin(program.columns(t.members), with_a_signal).any()]
        if unset:
            raise ValueError(
                f"the input {listing(sorted(t.name for t in unset))} has no value, and the "
                "response of this nonlinear model depends on it. Give it its value at the "
                "operating point, with initialize= or fix()."
            )

    def _check_smooth(self, x: Floats) -> None:
        """The program gives a finite slope even at a corner, or for the root of 0."""
        program, (rows, columns) = self._program, self._at
        kept, step = (rows >= 0) & (columns >= 0), np.zeros(x.size)
        step[self._curved] = np.maximum(1e-9 * np.abs(x[self._curved]), 1e-30)
        step *= 1 + np.sqrt(np.arange(x.size) + 2) % 1
        entries, *beside = (program.jacobian(x + sign * step)[kept] for sign in (0, 1, -1))
        sizes = largest_by_label(rows[kept], np.abs(entries))
        rough = ~np.isfinite(entries) | (np.abs(beside - entries) > 1e-3 * sizes).any(axis=0)
        if rough.any():
            raise ValueError(
                f"{listing(map(self._name, rows[kept][rough]))} has no derivative at the steady "
                "state. Give the inputs other values."
            )


def _nonlinear_among(columns: Indices, program: NonlinearProgram, contents: Contents) -> Indices:
    """Return those that have a second derivative with another of them, or lie at a corner."""
    pairs = np.array(program.hessian_at)
    kinked = program.columns(v for kink in contents.kinks for v in free_variables_in(kink.node))
    return np.intersect1d(columns, [*pairs[0, np.isin(pairs[1], columns)], *kinked]).astype(np.intp)


def _entries_among(program: NonlinearProgram, rows: Indices, columns: Indices) -> list[Indices]:
    """Return the place of each entry of the Jacobian among those rows and columns, or -1."""
    places = np.full(program.shape[0], -1), np.full(program.shape[1] + 1, -1)
    places[0][rows], places[1][columns] = range(rows.size), range(columns.size)
    return [found[at] for found, at in zip(places, program.jacobian_at, strict=True)]


def _pace(step: Any, length: float) -> float:
    return float((length / step.operator.length.value()) ** step.operator.present_order())
