"""A derivative in a model: the variables that it joins, and the equalities that hold it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base import BlockData, ConstraintData, SetData, VarData
from pyomo.dae import DerivativeVar
from pyomo.environ import Component, Constraint, Var

from ..discretization._choice import choose_formulation
from ..discretization._formulation import Formulation
from ..operators._operator import Galerkin, Operator
from ..operators._quantity import Quantity
from ..pyomo_support._hierarchy import (
    EVERYWHERE,
    GeneratedBlock,
    index_sets,
    join_index,
    position_of,
    split_index,
)
from ..pyomo_support._threads import import_scipy_in_turn
from .sets._axis import FOURIER, RADAU, TimeAxis, is_waiting, spare_end, time_axis
from .sets._units import derivative_units
from .sets._waiting import waiting_reason


class OperatorBlock(GeneratedBlock):
    """The Block that holds one derivative's equalities."""

    _derivative: Definition


@dataclass(eq=False)
class Definition:
    """``var = D state`` along `time`. `replaced` is a DerivativeVar that stands for it too.

    Where a mesh takes two steps, `state` is the first one's result, and the user's is `origin`.
    """

    block: BlockData
    state: Var
    var: Var
    time: SetData
    operator: Operator
    formulation: str = "auto"
    time_units: Any = None
    replaced: DerivativeVar = None
    time_scale: Quantity | None = None
    follows_state: bool = True
    drift: Any = None  # as the user gave it
    origin: Var = None
    # Known once every ContinuousSet of the state is discretised:
    indices: list[list[Any]] = field(default_factory=list)
    form: Formulation | None = None
    equalities: Constraint = None
    weight: float = 1.0  # what both sides of each equality are multiplied by
    links: list[ConstraintData] = field(default_factory=list)
    drifts: list[Any] = field(default_factory=list)  # of each trajectory; None for none
    slacks: dict[int, list[VarData]] = field(default_factory=dict)  # of totals, by trajectory

    def __post_init__(self) -> None:
        import_scipy_in_turn()

    @property
    def name(self) -> str:
        return self.operator.owner.name

    @property
    def declared(self) -> bool:
        """Whether the user declared it, rather than the transformation for a DerivativeVar."""
        return self.operator.owner is self.block

    @property
    def axis(self) -> TimeAxis:
        return time_axis(self.time, self.operator.period, self.time_units)

    @property
    def subject(self) -> Var:
        """The state that the user named."""
        return self.state if self.origin is None else self.origin

    @property
    def rows(self) -> slice:
        """The nodes that have an equality. The start of a mesh has none."""
        return slice(int(self.operator.on_mesh), None)

    def defined(self, component: Component) -> list[list[Any]]:
        """Return a component's members at those nodes, by trajectory."""
        return [[component[index] for index in own[self.rows]] for own in self.indices]

    def members(self, component: Component) -> list[list[Any]]:
        """Return the members of the state, or of a component indexed like it, by trajectory."""
        return [[component[index] for index in trajectory] for trajectory in self.indices]

    def spare_index(self, place: int) -> Any:
        """Return a trajectory's index at the end of a closed set that has no equality."""
        position = position_of(index_sets(self.state), self.time) or 0
        rest = split_index(self.indices[place][0], position)[1]
        return join_index(spare_end(self.time), rest, position)

    def waiting_for(self) -> SetData | None:
        """Return a ContinuousSet of the state that is not yet discretised, time first."""
        return next(filter(is_waiting, [self.time, *index_sets(self.state)]), None)

    def scheme_for(self, waiting: SetData) -> str | None:
        """Return the scheme to advise for one of those sets."""
        return None if waiting is not self.time else FOURIER if self.operator.periodic else RADAU

    def require_built(self) -> None:
        waiting = self.waiting_for()
        if self.form is None and waiting is not None:
            raise ValueError(f"{self.name}: {waiting_reason(waiting, self.scheme_for(waiting))}")

    def choose_form(self, nodes: int) -> type[Formulation]:
        """Return the formulation for this many nodes, or refuse a model too large to build."""
        trajectories = len(self.state.index_set()) // len(self.time)
        return choose_formulation(self.operator, self.formulation, nodes, trajectories)

    def put_on_mesh(self, operator: Galerkin, rate: Var = None) -> None:
        """Take this operator. If it needs an inner one, that defines `rate`, or else a new Var."""
        self.operator, block, state = operator, self.block, self.state
        if (inner := operator.inner()) is None:
            return
        if rate is None:
            units = derivative_units(state, self.time_units, inner.remainder())
            rate = Var(state.index_set(), units=units)
            block.add_component("half" if operator.halved else "rate", rate)
            first = block.first = OperatorBlock()
            first.disc_eq = Constraint(state.index_set())
            first._derivative = Definition(
                first, state, rate, self.time, inner, self.formulation, self.time_units
            )
        self.origin, self.state = state, rate

    def replaced_factor(self) -> float:
        """Return ``time_scale^(order - 1)`` now."""
        if self.time_scale is None:
            return 1.0
        return self.time_scale.value() ** (self.operator.order.value() - 1)

    def targets(self) -> list[tuple[Any, float]]:
        """Return each Var that this defines, with the multiple of the derivative that it holds."""
        replaced = [] if self.replaced is None else [(self.replaced, self.replaced_factor())]
        return [(self.var, 1.0), *replaced]


def definitions(block: BlockData, active: bool | None = True) -> list[Definition]:
    """Return the derivatives in `block` and below it, in Disjuncts too."""
    blocks = block.block_data_objects(active=active, descend_into=EVERYWHERE)
    # A deleted one can still be reached through its ReferenceBlock.
    return [d for d in held_definitions(blocks) if d.block.model() is block.model()]


def held_definitions(blocks: Iterable[BlockData]) -> list[Definition]:
    """Return the derivatives of `blocks`, each after any whose ``var`` is its state."""
    found = [
        block._derivative
        for block in blocks
        if isinstance(block, OperatorBlock) and "_derivative" in vars(block)
    ]
    makers = {id(c): d for d in found for c in (d.var, d.replaced) if c is not None}

    def depth(derivative: Definition) -> int:
        maker = makers.get(id(derivative.state))
        return 0 if maker is None else 1 + depth(maker)

    return sorted(found, key=depth)
