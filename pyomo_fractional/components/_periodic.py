"""The Block that a modeller declares, and the checks on its arguments."""

from __future__ import annotations

import inspect
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.set import SetData
from pyomo.dae import DerivativeVar
from pyomo.environ import Block, Constraint, Var

from ..formulations._compat import set_units
from ..formulations._harmonic import check_unknowns
from ..formulations._messages import declaring, describe
from ..formulations._operator import Operator
from ..formulations._quantity import Quantity
from ..formulations._ramp import ramp_derivative
from ..spectral import GegenbauerRule
from ..spectral._symbol import check_quadrature
from ._axis import index_sets, is_closed, node_labels, time_position
from ._derivative import Derivative, DerivativeBlock, derivatives
from ._drift import check_agreement, checked_drift
from ._equalities import advance
from ._followers import update_followers
from ._lodging import lodge
from ._time_sets import check_time_set, choose_period, choose_time_set
from ._units import derivative_units, time_units

_FORMULATIONS = ("auto", "dense", "compressed")


@ModelComponentFactory.register("A periodic fractional derivative, with its equalities.")
class PeriodicFractionalDerivativeVar(DerivativeBlock):
    """The periodic fractional derivative of a state, as a Block of variables and equalities.

    With ``m = ceil(order)`` and ``b = m - order``, it is the derivative with sliding memory::

        D f(t) = 1 / Gamma(b) * integral over s in [0, memory] of s^(b - 1) f^(m)(t - s) ds

    ``D[index]`` is the derivative at the state's own index.

    Parameters
    ----------
    state
        A Var indexed by time, with any other indices in any position.
    order
        Any value above 0. A whole number gives the ordinary derivative.
    memory
        The length of the sliding memory, in units of time. ``math.inf`` gives the Weyl derivative.
    wrt
        The time set, where the state's indices leave a doubt.
    period
        The length of one cycle. It defaults to that of the `PeriodicSet` or the span of the
        ``ContinuousSet``. A plain ordered Set requires it; its members are then equispaced
        labels that cover one period without repeating the first.
    quadrature
        ``None`` for the converged matrix, or a `GegenbauerRule` for the paper's finite rule.
    replaces
        A first-order ``DerivativeVar`` of the same state, which then stands for
        ``time_scale**(order - 1)`` times this derivative.
    time_scale
        The time constant that keeps the units of `replaces` as they were.
    drift
        What the state gains in one period, such as ``2 * math.pi`` for an angle: a number, Param
        or Var, alone or indexed like the state without time, or a dict of those. The state's
        values include that ramp, and its other derivatives allow for it too. Below order 1 it
        needs a finite `memory`.
    formulation
        ``"dense"``, ``"compressed"``, or ``"auto"`` for the faster of the two.
    bounds, initialize
        As for a Var. With no `initialize`, the derivative starts at the value that the state's
        starting values imply.

    Attributes
    ----------
    var
        The Var that holds the derivative, indexed like the state.
    disc_eq
        The equalities that define it, one at each node.

    Notes
    -----
    `order`, `memory` and `period` may each be a number, a Param or a Var. A Block is limited to
    20 million coefficients.
    """

    def __init__(
        self,
        state: Var,
        order: Any,
        memory: Any = math.inf,
        *,
        wrt: SetData | None = None,
        period: Any = None,
        quadrature: GegenbauerRule | None = None,
        replaces: DerivativeVar | None = None,
        time_scale: Any = 1,
        drift: Any = 0,
        formulation: str = "auto",
        bounds: Any = None,
        initialize: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(name=name, doc=doc)
        var = None
        if isinstance(state, Var) and state.is_indexed():
            # Made now, so that an AbstractModel can refer to it. Errors wait for `construct`,
            # where the Block has a name to report.
            var = self.var = Var(
                state.index_set(), bounds=_on_parent(bounds), initialize=_on_parent(initialize)
            )
            self.disc_eq = Constraint(state.index_set())
        self._arguments = _Arguments(
            state, var, order, memory, wrt, period, quadrature, replaces, time_scale, formulation,
            follows_state=initialize is None, drift=drift,
        )  # fmt: skip

    def __getitem__(self, index: Any) -> Any:
        # Pyomo reaches a scalar Block's data through the index None.
        return super().__getitem__(None) if index is None else self._arguments.var[index]

    def construct(self, data: Any = None) -> None:
        """Check the arguments and build the equalities. Pyomo calls this."""
        if self.is_constructed():
            return
        with declaring(self):
            derivative = self._derivative = self._arguments.resolve(self)
            super().construct(data)
            advance(derivative)
        lodge(derivative)
        for quantity in derivative.operator.quantities:
            if quantity.free and quantity.source.value is None:
                quantity.source.set_value(sum(quantity.source.bounds) / 2)
        if is_closed(derivative.time):
            update_followers(self.model())


@dataclass(eq=False)
class _Arguments:
    """What the user passed. On the Block itself, Pyomo would try to adopt the components."""

    state: Var
    var: Var
    order: Any
    memory: Any
    wrt: SetData | None
    period: Any
    quadrature: Any
    replaces: DerivativeVar | None
    time_scale: Any
    formulation: Any
    follows_state: bool
    drift: Any

    def resolve(self, block: BlockData) -> Derivative:
        self._check_state()
        order, memory = Quantity.of("order", self.order), Quantity.of("memory", self.memory)
        period = None if self.period is None else Quantity.of("period", self.period)
        scale = Quantity.of("time_scale", self.time_scale)
        if order.units is not None:
            raise ValueError(f"order is in {order.units}. Pass a number without units.")
        time = self._time_set(block, period)

        units = time_units(block.model(), time, self.replaces, period, memory, scale)
        period = choose_period(time, period and period.in_units(units))
        operator = Operator(block, order, memory.in_units(units), period, self.quadrature)
        self._check_operator(operator, scale)
        _check_neighbours(block.parent_block(), time, period)
        scale = scale.in_units(units)
        derivative = Derivative(
            block, self.state, self.var, time, operator, self.formulation, units, self.replaces,
            time_scale=None if scale.constant and scale.value() == 1 else scale,
            follows_state=self.follows_state, drift=checked_drift(self.drift),
        )  # fmt: skip
        check_agreement(derivative)
        if derivative.drift is not None:
            ramp_derivative(operator)
        derivative.choose_form(len(node_labels(time)))
        set_units(self.var, derivative_units(self.state, units, order.value()))
        return derivative

    def _check_state(self) -> None:
        state = self.state
        if isinstance(state, DerivativeBlock):
            raise TypeError(f"the state '{state.name}' is a Block. Pass {state.name}.var.")
        if not isinstance(state, Var):
            raise TypeError(
                f"the state is {describe(state)}, which is not a Var. Pass a whole Var indexed "
                "by time; for a part of one, pass Reference(slice)."
            )
        if not state.is_indexed():
            raise ValueError(
                f"the state '{state.name}' has no time index. Index it by a PeriodicSet; for a "
                "Var in time-indexed Blocks, pass Reference(block[:].x)."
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
        time = choose_time_set(sets, wrt, f"the state '{self.state.name}'", period)
        check_time_set(time)
        time_position(sets, time)
        return time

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
                "before applying the transformation, and use 'fractional.fourier' for time."
            )
        for other in derivatives(block.model()):
            if other.replaced is replaces:
                raise ValueError(
                    f"'{replaces.name}' is already replaced by '{other.name}'. Remove one."
                )

    def _check_operator(self, operator: Operator, scale: Quantity) -> None:
        check_quadrature(self.quadrature, operator.order.value(), operator.memory.value())
        if not isinstance(self.formulation, str) or self.formulation not in _FORMULATIONS:
            raise ValueError(f"formulation is {self.formulation!r}. Pass one of {_FORMULATIONS}.")
        if self.formulation == "compressed" and not operator.constant:
            changing = next(q for q in operator.quantities if not q.constant)
            raise ValueError(
                f"formulation='compressed' needs constants, but {changing} can change. "
                "Pass a number, or formulation='auto'."
            )
        if self.replaces is None and not (scale.constant and scale.value() == 1):
            raise ValueError(f"{scale} has no effect without replaces=. Leave it out.")
        if operator.variable:
            check_unknowns(operator)


def _check_neighbours(parent: BlockData, time: SetData, period: Quantity) -> None:
    for other in [] if parent is None else parent.component_map(Block).values():
        known = vars(other).get("_derivative")
        if known is not None and known.time is time and not known.operator.period.same_as(period):
            raise ValueError(
                f"its {period} differs from the {known.operator.period} that '{known.name}' has "
                f"on the same set '{time.name}'. Give both the same period."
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
