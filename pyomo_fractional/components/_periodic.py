"""The Block for a periodic derivative."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo.core.base import BlockData, ModelComponentFactory, SetData
from pyomo.dae import DerivativeVar
from pyomo.environ import Var

from ..numerics._arguments import positive
from ..numerics.fourier._gegenbauer import GegenbauerRule
from ..numerics.fourier._symbol import require_valid_rule
from ..operators._derivative import Derivative
from ..operators._quantity import Quantity
from ._declared import Arguments, DeclaredBlock
from ._definition import Definition
from ._drift import check_agreement, checked_drift
from .sets._choice import check_time_set, choose_period
from .sets._units import time_units


@ModelComponentFactory.register("A periodic fractional derivative, with its equalities.")
class PeriodicFractionalDerivativeVar(DeclaredBlock):
    """The periodic fractional derivative of a state, as a Block of variables and equalities.

    With ``m = ceil(order)`` and ``b = m - order``, it is the derivative with sliding memory::

        D f(t) = 1 / Gamma(b) * integral over s in [0, memory] of s^(b - 1) f^(m)(t - s) ds

    ``D[index]`` is the derivative at the state's index. A ``ContinuousSet`` takes
    ``"fractional.fourier"``, or for inputs that jump ``"fractional.radau"``, which serves infinite
    memory and orders up to 2.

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
    rate
        On a mesh and above order 1, the Var that holds the first derivative.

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
        arguments = _Arguments(
            state=state, order=order, memory=memory, wrt=wrt, period=period, quadrature=quadrature,
            replaces=replaces, time_scale=time_scale, drift=drift, formulation=formulation,
        )  # fmt: skip
        super().__init__(arguments, bounds, initialize, name=name, doc=doc)


@dataclass(eq=False, kw_only=True)
class PeriodicArguments(Arguments):
    """What a periodic derivative and a delay share: a set that is one period."""

    wanted_set = "PeriodicSet"
    transformation = "fractional.fourier"
    period: Any

    def _cycle(self, block: BlockData, *lengths: Quantity) -> tuple[SetData, Quantity, Any]:
        """Return the time set, its period, and the unit of time, which the `lengths` may show."""
        period = None if self.period is None else Quantity.of("period", self.period)
        time = self._time_set(block, period)
        check_time_set(time)
        units = time_units(block.model(), time, self.replaces, period, *lengths)
        return time, choose_period(time, period and period.in_units(units)), units


@dataclass(eq=False, kw_only=True)
class _Arguments(PeriodicArguments):
    memory: Any
    quadrature: Any
    drift: Any

    def resolve(self, block: BlockData) -> Definition:
        order, scale = self._order_and_scale()
        memory = Quantity.of("memory", self.memory, partial(positive, infinite=True))
        time, period, units = self._cycle(block, memory, scale)
        require_valid_rule(self.quadrature, order.value(), memory.value())
        if self.quadrature is not None and self.formulation == "auto":
            self.formulation = "dense"  # A finite rule's matrix need not have low rank.
        operator = Derivative(block, period, order, memory.in_units(units), self.quadrature)
        definition = self._define(time, operator, units, scale)
        definition.drift = checked_drift(self.drift)
        check_agreement(definition)
        if definition.drift is not None:
            definition.operator.ramp()
        return definition
