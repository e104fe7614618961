"""The columns of the equations, and the folding of an expression at one node into them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core.base import ParamData, VarData
from pyomo.core.expr import (
    ExternalFunctionExpression,
    UnaryFunctionExpression,
    native_numeric_types,
    native_types,
)
from pyomo.environ import Param

from ...components.sets._trajectories import Trajectory
from ...numerics._arrays import Floats
from ...pyomo_support._evaluation import ARITHMETIC
from ...pyomo_support._folding import Folder, Folding, leaf
from ...pyomo_support._hierarchy import index_sets, join_index, position_of, split_index
from ...pyomo_support._values import present_value, rescaling
from .._system import System


class Symbols:
    """What the equations are functions of. Each has a column, in the units that the user declared.

    The system's variables come first, whether they are fixed or free. The others get their columns
    as they are met: the Vars that time does not index, each sum over time, and the mutable Params
    that time indexes. Any other Param is a number, unless it is among the `parameters`. Each of
    those is a list of members: one alone, or one for each node. A fixed member of a trajectory may
    be one too, and is then no number in the rows of the other nodes. The `constants` are Vars that
    time does not index, and that are to be numbers instead.

    Attributes
    ----------
    subjects
        A Trajectory, a single variable, a single Param or a sum, for each column.
    """

    def __init__(
        self,
        system: System,
        parameters: Iterable[Sequence[ParamData]] = (),
        constants: Iterable[VarData] = (),
    ) -> None:
        self.system, self.constants = system, set(map(id, constants))
        self.subjects: list[Any] = list(system.variables)
        self._columns = {id(subject): column for column, subject in enumerate(self.subjects)}
        self.sums = {id(member) for member in system.sums}
        self._positions: dict[int, int | None] = {}  # of the time, in the index of each Param
        # By the id of a Param's member, its column and its node. A single Param has no node.
        self._param_places: dict[int, tuple[int, int | None]] = {}
        for members in parameters:
            self._add_param(members[-1].parent_component().name, (), list(members))

    def column(self, subject: Any) -> int:
        """Return the column of a trajectory, or of a single variable, Param or sum."""
        if id(subject) in self._param_places:
            return self._param_places[id(subject)][0]
        if id(subject) not in self._columns:
            self._columns[id(subject)] = len(self.subjects)
            self.subjects.append(subject)
        return self._columns[id(subject)]

    def member(self, column: int) -> Any:
        """Return a column's single subject, or the last member of its trajectory."""
        subject = self.subjects[column]
        return subject.members[-1] if isinstance(subject, Trajectory) else subject

    def bounds(self, columns: Sequence[int]) -> tuple[Floats, Floats]:
        """Return the lower and the upper bound of each column, at the last node."""
        limits = np.tile([-np.inf, np.inf], (len(columns), 1))
        for pair, member in zip(limits, map(self.member, columns), strict=True):
            if isinstance(member, VarData) and member.bounds != (None, None):
                given = np.array(member.bounds, dtype=float)
                pair[:] = np.sort(np.where(np.isnan(given), pair, given) / rescaling(member))
        return limits[:, 0], limits[:, 1]

    def is_parameter(self, variable: VarData) -> bool:
        return id(variable) in self._param_places

    def param_place(self, member: ParamData) -> tuple[int, int | None] | None:
        """Return the column of a Param's member and its node, or None if it is just a number."""
        if id(member) not in self._param_places:
            param, time = member.parent_component(), self.system.time
            if id(param) not in self._positions:
                self._positions[id(param)] = position_of(index_sets(param), time)
            position = self._positions[id(param)]
            if position is None:
                return None
            rest = split_index(member.index(), position)[1]
            indices = (join_index(label, rest, position) for label in time)
            # To index a Param where it has no member, as one of measurements, would make one.
            if param.default() is not Param.NoValue or all(index in param for index in indices):
                members = [param[join_index(label, rest, position)] for label in time]
                self._add_param(param.name, rest, members)
        return self._param_places.get(id(member))

    def _add_param(self, name: str, rest: tuple[Any, ...], members: list[ParamData]) -> None:
        nodes = self.system.nodes
        if len(members) == 1:
            self._param_places[id(members[0])] = self.column(members[0]), None
            return
        column = self.column(Trajectory(((name, rest),), members[:nodes]))
        for node, member in enumerate(members):
            self._param_places[id(member)] = column, node % nodes


def at_other_node(column: int) -> int:
    """Return the negative leaf that stands for a column at another node, or the reverse."""
    return -1 - column


class NodeFolder(Folder):
    """Folds expressions that belong to one node. Each leaf is the number of a column.

    A free variable at another node has the leaf ``at_other_node(column)``. If the expressions
    are `rescaled` by 'core.scale_model', their variables are taken back to the declared units.
    """

    reads_flat_sums = False

    def __init__(self, symbols: Symbols, node: int, rescaled: bool = False) -> None:
        super().__init__()
        self._symbols, self._rescaled = symbols, rescaled
        self._places, self._moment = symbols.system.places, symbols.system.moment
        self._now = self._moment(node)

    def variable(self, variable: VarData) -> Folding:
        factor = rescaling(variable) if self._rescaled else 1.0
        place = self._places.get(id(variable))
        if id(variable) in self._symbols.constants:
            return present_value(variable) * factor / rescaling(variable)
        if place is None:
            return leaf(self._symbols.column(variable), factor)
        column = self._symbols.column(place[0])
        if self._moment(place[1]) == self._now:
            return leaf(column, factor)
        if self._symbols.is_parameter(variable):
            return leaf(self._symbols.column(variable), factor)
        return present_value(variable) if variable.fixed else leaf(at_other_node(column), factor)

    def signature(self, sides: Sequence[Any]) -> tuple[Hashable, list[float]] | None:
        """Return the form of some expressions and their literal numbers, or None if unknown.

        Those with one form fold alike at any nodes. The numbers come in the order of folding.
        """
        if self._rescaled or self._symbols.constants:
            return None
        form, literals, named = list[Any](), list[float](), dict[int, int]()
        waiting = list(sides[::-1])
        while waiting:
            node = waiting.pop()
            kind = type(node)
            if kind in native_numeric_types:
                literals.append(float(node))
                form.append(literals[-1] == 0)  # A factor of 0 drops its term.
            elif kind in ARITHMETIC:
                arguments = node.args
                form += kind, len(arguments)
                waiting += arguments[::-1]
            elif kind in native_types:
                form.append(repr(node))
            elif not node.is_expression_type() or id(node) in self._symbols.sums:
                form.append(self._leaf_token(node))
            elif isinstance(node, ExternalFunctionExpression):
                return None
            elif not node.is_named_expression_type():
                name = node.getname() if isinstance(node, UnaryFunctionExpression) else None
                form += kind, node.nargs(), name, getattr(node, "strict", None)
                waiting += node.args[::-1]
            elif id(node) in named:
                form.append(("as before", named[id(node)]))
            else:
                named[id(node)] = len(form)
                waiting.append(self.contents(node))
        return tuple(form), literals

    def contents(self, named: Any) -> Any:
        """Return the expression for which a named Expression stands."""
        return named.arg(0)  # Its `expr` wraps a number in a new object, whose id says nothing.

    def _leaf_token(self, node: Any) -> Hashable:
        place: Any = self._places.get(id(node))
        if place is None and isinstance(node, ParamData) and not node.is_constant():
            place = self._symbols.param_place(node)
        if place is not None and place[1] is not None and self._moment(place[1]) == self._now:
            return "now", place[0]
        return "itself", id(node)

    def datum(self, node: Any) -> Folding | None:
        if node.is_expression_type():
            return None
        if isinstance(node, ParamData) and not node.is_constant():
            place = self._symbols.param_place(node)
            if place is not None and (place[1] is None or self._moment(place[1]) == self._now):
                return leaf(place[0])
        return super().datum(node)

    def named(self, expression: Any) -> Folding | None:
        if id(expression) in self._symbols.sums and not self._rescaled:
            return leaf(self._symbols.column(expression))
        return None
