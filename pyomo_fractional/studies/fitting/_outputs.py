"""Make the mesh resolve the Expressions that are measured.

A mesh is chosen for the variables. A nonlinear Expression of them can need a far finer one, so
while a fit runs, each measured one is also a variable.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import BlockData, SetData
from pyomo.core.expr import polynomial_degree
from pyomo.environ import Block, Constraint, Var

from ...model._system import System
from ...pyomo_support._hierarchy import index_sets, join_index, position_of, split_index


class Output:
    """Finds the member of an Expression's trajectory at any time, on whatever mesh there is."""

    def __init__(self, member: Any, time: SetData) -> None:
        # Time may index a Block above the Expression, so the way down from there is kept by name.
        self._way_down: list[tuple[str, Any]] = []
        while position_of(index_sets(member.parent_component()), time) is None:
            self._way_down.insert(0, (member.parent_component().local_name, member.index()))
            member = member.parent_block()
        self.time, self._indexed = time, member.parent_component()
        position = position_of(index_sets(self._indexed), time)
        assert position is not None
        self._position = position
        _, self._other_indices = split_index(member.index(), self._position)

    def at(self, label: float) -> Any:
        member = self._indexed[join_index(label, self._other_indices, self._position)]
        for name, index in self._way_down:
            member = member.component(name)[index]
        return member


def nonlinear_outputs(system: System, names: list[str]) -> list[Output]:
    """Return those of the named trajectories that are nonlinear Expressions."""
    members = [t.members[-1] for t in system.expressions if t.name in names]
    return [Output(m, system.time) for m in members if polynomial_degree(m) not in (0, 1)]


def add_variables(model: BlockData, outputs: list[Output]) -> Block:
    """Add a Block with a variable that equals each output, and return it."""
    block, time, places = Block(concrete=True), outputs[0].time, range(len(outputs))
    model.add_component(unique_component_name(model, "measured"), block)

    def equality(block: BlockData, place: int, label: float) -> Any:
        if label == time.first():  # An output such as a logarithm may be undefined there.
            return Constraint.Skip
        return block.output[place, label] == outputs[place].at(label)

    block.output = Var(places, time)
    block.equality = Constraint(places, time, rule=equality)
    return block


@contextmanager
def with_variables(model: BlockData, outputs: list[Output]) -> Iterator[None]:
    """Give the model a variable for each output, and take them away unless the body fails."""
    block = add_variables(model, outputs) if outputs else None
    yield
    if block is not None:
        model.del_component(block)
