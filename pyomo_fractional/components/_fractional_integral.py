"""The Block for an integral from the start.

``y = I^a x`` is the solution of ``D^a y = x`` that starts at rest, so it has the derivative's
equalities, with the roles exchanged.
"""

from dataclasses import dataclass
from typing import Any

from pyomo.core.base import BlockData, ModelComponentFactory, SetData
from pyomo.environ import Component, Expression, Param, Var

from ..numerics._arguments import real
from ..operators._derivative import FactoredDerivative
from ..pyomo_support._private import set_units
from ._caputo import HorizonArguments
from ._copy import Copy
from ._declared import DeclaredBlock
from ._definition import Definition
from ._remembering import CausalDefinition
from .sets._units import derivative_units


@ModelComponentFactory.register(
    "A fractional integral from the start of a set, with its equalities."
)
class FractionalIntegralVar(DeclaredBlock):
    """The Riemann-Liouville integral from the start of a ``ContinuousSet``, as a Block::

        I f(t) = 1 / Gamma(order) * integral over s in [start, t] of (t - s)^(order - 1) f(s) ds

    ``I[index]`` is the integral at the state's index. It is 0 at the start, and needs no initial
    condition.

    Parameters
    ----------
    state
        A Var, an Expression or a `TabulatedParam` indexed by a ``ContinuousSet``, with any other
        indices in any position. It needs no derivative.
    order
        Above 0, and at most 2: a number, a Param or a Var. It may cross 1.
    wrt, duration, formulation, bounds, initialize
        As for `CaputoDerivativeVar`.

    Attributes
    ----------
    var
        The Var that holds the integral, indexed like the state.
    disc_eq
        The equalities that define it, one at each point after the start.
    """

    def __init__(
        self,
        state: Component,
        order: Any,
        *,
        wrt: SetData | None = None,
        duration: Any = None,
        formulation: str = "auto",
        bounds: Any = None,
        initialize: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        arguments = _Arguments(
            state=state, order=order, wrt=wrt, duration=duration, formulation=formulation
        )
        super().__init__(arguments, bounds, initialize, name=name, doc=doc)


@dataclass(eq=False, kw_only=True)
class _Arguments(HorizonArguments):
    kinds = (Var, Expression, Param)

    def resolve(self, block: BlockData) -> Definition:
        order, _ = self._order_and_scale(_checked_order)
        time, length, units = self._horizon(block)
        block.source = source = Copy(self.state)
        set_units(self.var, derivative_units(source.var, units, -order.value()))
        operator = FactoredDerivative.of(block, length, order, False, either_side=True)
        fields = {"state": self.var, "var": source.var, "at_rest": True}
        return self._define(time, operator, units, kind=CausalDefinition, **fields)


def _checked_order(title: str, given: Any) -> float:
    if not 0 < (order := real(title, given)) <= 2:
        remedy = "For a derivative, use CaputoDerivativeVar" if order <= 0 else "Integrate twice"
        raise ValueError(f"{title} is {order:g}, but must be above 0 and at most 2. {remedy}.")
    return order
