"""What the Blocks that a modeller declares have in common, and the checks on their arguments."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.initializer import Initializer
from pyomo.dae import DerivativeVar
from pyomo.environ import Block, Constraint, Var

from ..discretization._registry import discretization_of
from ..discretization._schemes import is_closed, is_waiting
from ..numerics._arguments import positive, real
from ..operators._operator import Operator
from ..operators._quantity import Quantity
from ..pyomo_support._hierarchy import index_sets, position_of
from ..pyomo_support._messages import declaring, describe
from ..pyomo_support._private import set_units
from ._definition import Definition, OperatorBlock, definitions
from ._equalities import build_equalities
from ._followers import update_followers
from ._references import add_reference_block
from .sets._choice import choose_time_set
from .sets._units import derivative_units

_FORMULATIONS = ("auto", "dense", "compressed")


class DeclaredBlock(OperatorBlock):
    """An operator's image, which the modeller indexes like its state."""

    def __init__(self, arguments: Arguments, bounds: Any, initialize: Any, **kwds: Any) -> None:
        super().__init__(**kwds)
        state = arguments.state
        if isinstance(state, arguments.kinds) and state.is_indexed():
            # Made now, so that an AbstractModel can refer to it. Errors wait for `construct`,
            # where the Block has a name to report.
            arguments.var = self.var = Var(
                state.index_set(), bounds=_on_parent(bounds), initialize=_on_parent(initialize)
            )
            self.disc_eq = Constraint(state.index_set())
        arguments.follows_state = initialize is None
        self._arguments = arguments

    def __getitem__(self, index: Any) -> Any:
        # Pyomo reaches a scalar Block's data through the index None.
        return super().__getitem__(None) if index is None else self._arguments.var[index]

    def construct(self, data: Any = None) -> None:
        """Check the arguments and build the equalities. Pyomo calls this."""
        if self.is_constructed():
            return
        with declaring(self):
            self._arguments.check_state()
            definition = self._definition = self._arguments.resolve(self)
            super().construct(data)
            for part in definitions(self):
                build_equalities(part)
        add_reference_block(definition)
        for quantity in definition.operator.arguments:
            if quantity.free and quantity.source.value is None:
                quantity.source.set_value(sum(quantity.source.bounds) / 2)
        if is_closed(definition.time):
            update_followers(self.model())


@dataclass(eq=False, kw_only=True)
class Arguments:
    """What the user passed. On the Block itself, Pyomo would try to adopt the components."""

    wanted_set: ClassVar[str]
    transformation: ClassVar[str]
    kinds: ClassVar[Any] = (Var,)  # that the state may be
    state: Var
    wrt: SetData | None
    order: Any = None
    replaces: DerivativeVar | None = None
    time_scale: Any = 1
    formulation: Any = "auto"
    var: Var = None
    follows_state: bool = True

    def resolve(self, block: BlockData) -> Definition:
        """Check the other arguments, and return what they define."""
        raise NotImplementedError

    def _order_and_scale(self, checked: Any = None) -> tuple[Quantity, Quantity]:
        order = Quantity.of("order", self.order, checked or _checked_order)
        scale = Quantity.of("time_scale", self.time_scale)
        if order.units is not None:
            raise ValueError(f"order is in {order.units}. Pass a number without units.")
        if not isinstance(self.formulation, str) or self.formulation not in _FORMULATIONS:
            raise ValueError(f"formulation is {self.formulation!r}. Pass one of {_FORMULATIONS}.")
        if self.replaces is None and not (scale.constant and scale.value() == 1):
            raise ValueError(f"{scale} has no effect without replaces=. Leave it out.")
        return order, scale

    def _define(
        self,
        time: SetData,
        operator: Operator,
        units: Any,
        scale: Quantity | None = None,
        kind: type[Definition] = Definition,
        **fields: Any,
    ) -> Definition:
        """The `fields` of the definition may give it another ``state`` or ``var``."""
        discretization, scale = discretization_of(time), scale and scale.in_units(units)
        operator = discretization.accept(operator)
        definition = kind(
            block=operator.owner, time=time, operator=operator, formulation=self.formulation,
            time_units=units, replaced=self.replaces, follows_state=self.follows_state,
            time_scale=None if scale and scale.constant and scale.value() == 1 else scale,
            **{"state": self.state, "var": self.var, **fields},
        )  # fmt: skip
        _check_neighbours(definition)
        if not is_waiting(time):
            definition.choose_form(type(discretization), discretization.nodes)
        if definition.var is self.var:
            set_units(self.var, derivative_units(definition.state, units, operator.order.value()))
        definition.take(operator)
        return definition

    def check_state(self) -> None:
        state = self.state
        if isinstance(state, OperatorBlock):
            raise TypeError(f"the state '{state.name}' is a Block. Pass {state.name}.var.")
        if not isinstance(state, self.kinds):
            others = ", Expression or TabulatedParam" * (len(self.kinds) > 1)
            raise TypeError(
                f"the state is {describe(state)}, which is not a Var. Pass a whole Var{others} "
                "indexed by time; for a part of one, pass Reference(slice)."
            )
        if not state.is_indexed():
            raise ValueError(
                f"the state '{state.name}' has no time index. Index it by a {self.wanted_set}; "
                "for a Var in time-indexed Blocks, pass Reference(block[:].x)."
            )
        if not state.is_constructed():
            raise ValueError(
                f"the state '{state.name}' is not constructed. Add it to the model first."
            )

    def _time_set(self, block: BlockData, period: Quantity | None) -> SetData:
        wrt, replaces = self.wrt, self.replaces
        if replaces is not None:
            self._check_replaces(block)
            if wrt is not None and wrt is not replaces.get_continuousset_list()[0]:
                raise ValueError(
                    f"replaces='{replaces.name}' is not a derivative along wrt={describe(wrt)}. "
                    "Pass the DerivativeVar along time."
                )
            wrt = replaces.get_continuousset_list()[0]
        sets = index_sets(self.state)
        time = choose_time_set(
            self._candidates(sets) if wrt is None else sets,
            wrt,
            f"the state '{self.state.name}'",
            period,
        )
        position_of(sets, time)
        return time

    def _candidates(self, sets: list[SetData]) -> list[SetData]:
        """Return the sets that may be time, where the user names none."""
        return sets

    def _check_replaces(self, block: BlockData) -> None:
        replaces: DerivativeVar = self.replaces
        if not (
            isinstance(replaces, DerivativeVar)
            and replaces.get_state_var() is self.state
            and len(replaces.get_continuousset_list()) == 1
        ):
            raise ValueError(
                f"replaces is {describe(replaces)}. Pass a first-order DerivativeVar of the "
                f"state '{self.state.name}'."
            )
        if replaces.ctype is Var:
            raise ValueError(
                f"replaces='{replaces.name}' is already discretised. Declare this derivative "
                f"before applying the transformation, and use '{self.transformation}' for time."
            )
        for other in definitions(block.model()):
            if other.replaced is replaces:
                raise ValueError(
                    f"'{replaces.name}' is already replaced by '{other.name}'. Remove one."
                )


def _check_neighbours(definition: Definition) -> None:
    parent, time, operator = definition.block.parent_block(), definition.time, definition.operator
    period = operator.length
    for other in [] if parent is None else parent.component_map(Block).values():
        known = vars(other).get("_definition")
        if known is None or known.time is not time or (known.periodic is None and not known.form):
            continue
        if known.operator.periodic != operator.periodic:
            raise ValueError(
                f"of it and '{known.name}', one is periodic along '{time.name}' and the other "
                "starts from a known state. Use one kind of derivative on a set."
            )
        if not known.operator.length.same_as(period):
            raise ValueError(
                f"its {period} differs from the {known.operator.length} that '{known.name}' has "
                f"on the same set '{time.name}'. Give both the same {period.name}"
                + (", by declaring this one first." if known.periodic is None else ".")
            )


def _on_parent(rule: Any) -> Any:
    """Make a rule receive the Block that the user declared the derivative on."""
    return (
        _ParentRule(Initializer(rule))
        if inspect.isroutine(rule) or isinstance(rule, partial)
        else rule
    )


@dataclass
class _ParentRule:
    rule: Any

    def __call__(self, block: BlockData, *index: Any) -> Any:
        return self.rule(block.parent_block(), index if len(index) > 1 else index[0])


def _checked_order(title: str, given: Any) -> float:
    if (order := real(title, given)) < 0:
        raise ValueError(
            f"{title} is {order:g}, but must be above 0. For a fractional integral from a known "
            f"start, use FractionalIntegralVar, with the order {-order:g}. For y, one of x on a "
            f"period, declare y as a Var, and constrain its derivative of order {-order:g} to "
            "equal x. Then x must have zero mean, and y needs a condition on its level."
        )
    return positive(title, given)
