"""A model seen along one time set: its trajectories, its equations and its derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet
from pyomo.environ import Constraint, Expression, Objective, Set

from ..components._axis import TimeAxis, is_periodic, is_waiting, node_labels, own_period, time_axis
from ..components._derivative import Derivative, derivatives
from ..components._evaluation import evaluate, present_value
from ..components._trajectories import VARIABLES, Line, find_lines, is_enforced, user_constraints
from ..components._units import time_units
from ..formulations._messages import describe, listing, subject
from ..spectral import FourierSeries
from ..spectral._checks import Floats
from ..spectral._fourier import filtered


class Cycle:
    """The structure is read once, when first needed. Values are read afresh each time."""

    def __init__(self, block: Any, time: Any, slopes: list[Derivative]) -> None:
        self.block = block
        self.time = time
        self.derivatives = [slope for slope in slopes if slope.time is time]
        self.nodes = len(node_labels(time))

    @cached_property
    def axis(self) -> TimeAxis:
        return find_axis(self.time, self.block)

    @cached_property
    def variables(self) -> list[Line]:
        """Every variable with a member at each node, derivatives included."""
        lines = find_lines(self.block, self.time, VARIABLES)
        inside = {id(line.members[0]) for line in lines}
        firsts = (s.state[indices[0]] for s in self.derivatives for indices in s.indices)
        if not all(id(first) in inside for first in firsts):
            lines = find_lines(self.block.model(), self.time, VARIABLES)
        return [line for line in lines if line.complete]

    @cached_property
    def places(self) -> dict[int, tuple[Line, int]]:
        """The line and the node of each variable, by id. An end point counts as node 0."""
        return {
            id(member): (line, node % self.nodes)
            for line in self.variables
            for node, member in enumerate(line.present)
        }

    @cached_property
    def equations(self) -> list[Line]:
        """The user's active time-indexed constraints. The end point's stands in for the first."""
        lines = []
        for line in find_lines(self.block, self.time, Constraint):
            members = [member if is_enforced(member) else None for member in line.members]
            if is_enforced(line.end) and not self._alike(members[0], members[1]):
                members[0] = line.end
            if any(member is not None for member in members):
                lines.append(Line(line.path, members))
        return lines

    @cached_property
    def loose(self) -> list[Any]:
        """The user's other active constraints."""
        in_lines = {id(member) for line in self.equations for member in line.present}
        return [c for c in user_constraints(self.block) if id(c) not in in_lines]

    @cached_property
    def objective(self) -> Any:
        return next(self.block.component_data_objects(Objective, active=True), None)

    @cached_property
    def states(self) -> set[Line]:
        return {line for slope in self.derivatives for line in self.lines_of(slope, slope.state)}

    @cached_property
    def slopes(self) -> set[Line]:
        """The variables that derivatives define."""
        return {line for slope in self.derivatives for _, line, _ in self.images(slope)}

    @cached_property
    def used(self) -> list[Line]:
        """The variables that the model's equations or objective depend on."""
        sample = [member for line in self.equations for member in line.present[:2]]
        sample += self.loose if self.objective is None else [*self.loose, self.objective]
        found = self.states | self.slopes
        for component in sample:
            found.update(line for line, _ in self.touched(component))
        return [line for line in self.variables if line in found]

    @property
    def unknowns(self) -> list[Line]:
        """The states, controls and algebraic variables that the solver chooses."""
        return [
            line
            for line in self.used
            if line not in self.slopes and not all(member.fixed for member in line.members)
        ]

    @property
    def free_period(self) -> bool:
        return any(slope.operator.period.free for slope in self.derivatives)

    def named_lines(self) -> list[Line]:
        """Return the variables and the Expressions: what a table or a plot can show."""
        expressions = find_lines(self.block, self.time, Expression)
        return self.variables + [line for line in expressions if line.complete]

    def lines_of(self, slope: Derivative, component: Any) -> list[Line]:
        """Return the lines of a derivative's state, or of a component indexed like it."""
        return [self.places[id(component[indices[0]])][0] for indices in slope.indices]

    def images(self, slope: Derivative) -> list[tuple[Line, Line, float]]:
        """Return each state's line, a line that the derivative defines from it, and its factor."""
        states = self.lines_of(slope, slope.state)
        return [
            (state, line, factor)
            for component, factor in slope.targets()
            for state, line in zip(states, self.lines_of(slope, component), strict=True)
        ]

    def pairs(self, slope: Derivative) -> list[tuple[Line, Line]]:
        """Return the line of the state and of the derivative's own Var, for each trajectory."""
        return [(state, line) for state, line, _ in self.images(slope)[: len(slope.indices)]]

    def touched(self, component: Any) -> list[tuple[Line, int]]:
        """Return the line and node of each time-indexed variable in a constraint or objective."""
        found = (self.places.get(id(v)) for v in identify_variables(component.expr))
        return [place for place in found if place is not None]

    def _alike(self, first: Any, second: Any) -> bool:
        """Whether a rule gave node 0 the same kind of equation as node 1."""
        if first is None or second is None:
            return first is not None
        return {line for line, _ in self.touched(first)} == {
            line for line, _ in self.touched(second)
        }

    def implied_series(self) -> dict[Line, FourierSeries]:
        """Return each trajectory over a period of 1, with derivatives taken from the states."""
        series = {}
        for line in self.used:
            if line not in self.slopes:
                series[line] = FourierSeries(solved_values(line.name, line.members), 1.0)
        for slope in self.derivatives:
            symbol = slope.operator.symbol(self.nodes)
            for state, line, factor in self.images(slope):
                series[line] = filtered(series[state], factor * symbol)
        return series


def values(line: Line) -> Floats:
    """Return a variable's nodal values, with NaN where it has none."""
    return np.array([member.value for member in line.members], dtype=float)


def evaluated(members: list[Any]) -> Floats:
    """Return the values of variables, parameters or expressions, with NaN where they have none."""
    return np.array([evaluate(member, present_value) for member in members], dtype=float)


def solved_values(name: str, members: list[Any]) -> Floats:
    """Return nodal values, which must all exist."""
    numbers = evaluated(members)
    if not np.isfinite(numbers).all():
        raise ValueError(f"'{name}' has no value at some nodes. Solve the model first.")
    return numbers


def find_cycles(model: Any) -> list[Cycle]:
    """Return a Cycle for each periodic time set that `model` uses."""
    if not isinstance(model, BlockData):
        raise TypeError(f"the model is {describe(model)}. Pass a Pyomo model or Block.")
    if not model.is_constructed():
        raise ValueError(f"{subject(model)} is abstract. Call create_instance() first.")
    slopes = derivatives(model)
    for slope in slopes:
        slope.require_built()
    declared = model.model().component_objects((Set, ContinuousSet))
    times = [slope.time for slope in slopes] + list(filter(is_periodic, declared))
    cycles = [Cycle(model, time, slopes) for time in {id(t): t for t in times}.values()]
    return [cycle for cycle in cycles if cycle.derivatives or cycle.variables]


def required_cycles(model: Any) -> list[Cycle]:
    cycles = find_cycles(model)
    if not cycles:
        raise ValueError(
            f"{subject(model)} has no periodic time set. Index it by a PeriodicSet, add a "
            "PeriodicFractionalDerivativeVar, or apply 'fractional.fourier'."
        )
    return cycles


def one_cycle(model: Any, wrt: Any = None) -> Cycle:
    """Return the model's only Cycle, or the one along `wrt`."""
    cycles = required_cycles(model)
    chosen = [cycle for cycle in cycles if wrt is None or cycle.time is wrt]
    if len(chosen) != 1:
        raise ValueError(
            f"{subject(model)} has the periodic sets {listing(c.time.name for c in cycles)}, but "
            f"wrt is {describe(wrt)}. Name one of them with wrt=."
        )
    return chosen[0]


def find_axis(time: Any, block: Any) -> TimeAxis:
    """Return the axis of `time`, with the period that the derivatives nearest `block` give it."""
    if is_waiting(time):
        raise ValueError(
            f"the ContinuousSet '{time.name}' was never discretised. Apply 'fractional.fourier'."
        )
    while block is not None:
        near = [d for d in derivatives(block, None) if d.time is time and d.declared]
        if near:
            if not all(d.operator.period.same_as(near[0].operator.period) for d in near):
                raise ValueError(
                    f"{listing(d.name for d in near)} give '{time.name}' different periods. "
                    "Pass a Block, or a component of one, that has a single period."
                )
            return near[0].axis
        block = block.parent_block()
    period = own_period(time) if is_periodic(time) else None
    if period is None:
        raise ValueError(
            f"'{time.name}' has no period. Use a PeriodicSet, apply 'fractional.fourier', or "
            "declare a derivative along it with period=."
        )
    return time_axis(time, period, time_units(time.model(), time))
