"""An operator in a model: the variables that it joins, and the equalities that hold it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base import BlockData, ConstraintData, SetData, VarData
from pyomo.dae import DerivativeVar
from pyomo.environ import Constraint, Var

from ..discretization._discretization import Discretization
from ..discretization._formulation import Formulation
from ..discretization._schemes import FOURIER, RADAU, is_mesh, is_waiting
from ..numerics._arrays import Floats
from ..operators._operator import Operator
from ..operators._quantity import Quantity
from ..pyomo_support._hierarchy import EVERYWHERE, GeneratedBlock, index_sets, lineage
from ..pyomo_support._messages import listing
from ..pyomo_support._threads import import_scipy_in_turn
from ..pyomo_support._values import rescalings, values_or_zero
from ..pyomo_support._walker import variables_in
from ._sensitivity import refuse_hidden_parameters
from .sets._axis import TimeAxis, implied_length, is_periodic, time_axis
from .sets._units import derivative_units, time_units
from .sets._waiting import waiting_reason


class OperatorBlock(GeneratedBlock):
    """The Block that holds one operator's equalities."""

    _definition: Definition

    @property
    def active(self) -> bool:
        """Solver interfaces and the sensitivity toolbox ask this before they read the equalities.

        So it is where stale ones are written again, and where a hidden parameter is refused.
        """
        definition = vars(self).get("_definition")
        if definition is not None:
            definition.update()
            if super().active:
                refuse_hidden_parameters(self, definition.arguments, definition.problem)
        return super().active


@dataclass(eq=False)
class DefinitionData:
    """A definition along one trajectory. Its variables have a member at each node.

    Attributes
    ----------
    place
        Its number among the definition's trajectories.
    equalities, links
        Those that define `image` and `replaced`, at each node that has a weight.
    initial
        The one that defines `image` at the start of a horizon, if there is one.
    drift
        What the state gains in a period, or None.
    history
        The state before the start of a horizon, if that counts: a History or a Memory.
    slacks
        What makes room for a condition on a conserved total.
    """

    definition: Definition
    place: int
    indices: list[Any]
    state: list[VarData]
    image: list[VarData]
    replaced: list[VarData]
    drift: Any = None
    history: Any = None
    initial: ConstraintData = None
    equalities: list[ConstraintData] = field(default_factory=list)
    links: list[ConstraintData] = field(default_factory=list)
    slacks: list[VarData] = field(default_factory=list)

    @property
    def operator(self) -> Operator:
        return self.definition.operator

    @property
    def form(self) -> Formulation:
        assert self.definition.form is not None
        return self.definition.form

    def targets(self) -> list[tuple[list[VarData], float]]:
        """Return each trajectory that this defines, with the multiple of the image that it is."""
        replaced = [(self.replaced, self.definition.replaced_factor())] if self.replaced else []
        return [(self.image, 1.0), *replaced]

    def arguments(self) -> list[VarData]:
        """Return the Vars among the operator's arguments, and in the drift."""
        return [q.source for q in self.operator.arguments if q.variable] + variables_in(self.drift)

    def state_values(self) -> Floats:
        """Return the state's values, in the units from before any 'core.scale_model'."""
        return values_or_zero(self.state) / rescalings(self.state)


@dataclass(eq=False)
class Definition:
    """``var = operator(state)`` along `time`. `replaced` is a DerivativeVar that stands for it too.

    Where the operator has an inner one, `state` is that one's image, and the user's is `origin`.
    One that is `at_rest` has a state that starts from 0.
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
    at_rest: bool = False
    # Known once every ContinuousSet of the state is discretised:
    form: Formulation | None = None
    trajectories: list[DefinitionData] = field(default_factory=list)
    names: tuple[str, ...] = ()  # of what its Block held before that
    written_for: Any = None  # the values that its equalities rest on, if they follow no change
    initial_values: list[Any] | None = None  # They show a shift without `advance`.
    problem: str | None = None  # why its present arguments give no equalities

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
    def periodic(self) -> bool | None:
        """Whether it makes its set one period. None leaves that to others."""
        return self.operator.periodic

    @property
    def remembers(self) -> bool:
        """Whether more than its initial values joins a horizon to the time before."""
        return False

    @property
    def axis(self) -> TimeAxis:
        return time_axis(self.time, self.operator.length, self.time_units)

    @property
    def subject(self) -> Var:
        """The state that the user named."""
        return self.state if self.origin is None else self.origin

    @property
    def arguments(self) -> tuple[Quantity, ...]:
        """The operator's arguments, and the time scale if there is one."""
        if self.time_scale is None:
            return self.operator.arguments
        return *self.operator.arguments, self.time_scale

    @property
    def targets(self) -> list[Var]:
        """The Vars that it defines."""
        return [self.var] if self.replaced is None else [self.var, self.replaced]

    def operator_on(self, periodic: bool) -> Operator:
        """Return the operator for a set that is to be one period, or a horizon."""
        return self.operator

    def settle(self) -> None:
        """Take in what the set and its other operators say."""

    def history(self, index: Any) -> Any:
        """Return that of the trajectory which has this index at the start of a horizon."""
        return None

    def update(self) -> None:
        """Write again any equalities that a changed argument has made stale."""

    def waiting_for(self) -> SetData | None:
        """Return a ContinuousSet of the state that is not yet discretised, time first."""
        return next(filter(is_waiting, [self.time, *index_sets(self.state)]), None)

    def scheme_for(self, waiting: SetData) -> str | None:
        """Return the scheme to advise for one of those sets."""
        return None if waiting is not self.time else FOURIER if self.operator.periodic else RADAU

    def unbuilt(self) -> str | None:
        """Say why it has no equalities yet, if it has none."""
        if self.form is None and (waiting := self.waiting_for()) is not None:
            return f"{self.name}: {waiting_reason(waiting, self.scheme_for(waiting))}"
        self.update()
        return self.problem

    def choose_form(self, kind: type[Discretization], nodes: int) -> type[Formulation]:
        """Return the formulation for this many nodes, or refuse a model too large to build."""
        self.operator.present_order()
        trajectories = len(self.state.index_set()) // len(self.time)
        return kind.formulation(kind.accept(self.operator), self.formulation, nodes, trajectories)

    def take(self, operator: Operator, rate: Var = None) -> None:
        """Take this operator. If it has an inner one, that defines `rate`, or else a new Var."""
        self.operator, block, state = operator, self.block, self.state
        if (inner := operator.inner()) is None:
            return
        if rate is None:
            if (rate := block.component(name := "half" if inner is operator else "rate")) is None:
                units = derivative_units(state, self.time_units, inner.present_order())
                block.add_component(name, rate := Var(state.index_set(), units=units))
            first = block.first = OperatorBlock()
            first.disc_eq = Constraint(state.index_set())
            first._definition = type(self)(
                first, state, rate, self.time, inner, self.formulation, self.time_units,
                at_rest=self.at_rest,
            )  # fmt: skip
        self.origin, self.state = state, rate

    def replaced_factor(self) -> float:
        """Return ``time_scale^(order - 1)`` now."""
        if self.time_scale is None:
            return 1.0
        return self.time_scale.value() ** (self.operator.order.value() - 1)


def definitions(block: BlockData, active: bool | None = True) -> list[Definition]:
    """Return the derivatives in `block` and below it, in Disjuncts too."""
    blocks = block.block_data_objects(active=active, descend_into=EVERYWHERE)
    # A deleted one can still be reached through its ReferenceBlock.
    return [d for d in held_definitions(blocks) if d.block.model() is block.model()]


def held_definitions(blocks: Iterable[BlockData]) -> list[Definition]:
    """Return the derivatives of `blocks`, each after any whose ``var`` is its state."""
    found = [
        block._definition
        for block in blocks
        if isinstance(block, OperatorBlock) and "_definition" in vars(block)
    ]
    makers = {id(c): d for d in found for c in d.targets}

    def depth(definition: Definition) -> int:
        maker = makers.get(id(definition.state))
        return 0 if maker is None else 1 + depth(maker)

    return sorted(found, key=depth)


def find_axis(time: SetData, block: BlockData) -> TimeAxis:
    """Return the axis of `time`, with the period that the derivatives nearest `block` give it."""
    if is_waiting(time):
        raise ValueError(
            f"the ContinuousSet '{time.name}' was never discretised. Apply 'fractional.fourier' "
            "or 'fractional.radau'."
        )
    if (near := nearest_definition(time, block)) is not None:
        return near.axis
    period = implied_length(time) if is_periodic(time) or is_mesh(time) else None
    if period is None:
        raise ValueError(
            f"'{time.name}' has no period. Use a PeriodicSet, apply 'fractional.fourier' or "
            "'fractional.radau', or declare a derivative along it with period=."
        )
    return time_axis(time, period, time_units(time.model(), time))


def nearest_definition(time: SetData, block: BlockData) -> Definition | None:
    """Return one that gives `time` its real length, from `block` or else from the Blocks above."""
    for above in lineage(block):
        along = (d for d in definitions(above, None) if d.time is time and d.declared)
        if near := [d for d in along if d.periodic is not None]:
            if not all(d.operator.length.same_as(near[0].operator.length) for d in near):
                raise ValueError(
                    f"{listing(d.name for d in near)} give '{time.name}' different "
                    f"{near[0].operator.length.name}s. Pass a Block, or a component of one, that "
                    "has only one."
                )
            return near[0]
    return None
