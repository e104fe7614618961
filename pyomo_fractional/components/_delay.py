"""The Block for a delay in a periodic model."""

from dataclasses import dataclass
from typing import Any

from pyomo.core.base import BlockData, ModelComponentFactory, SetData
from pyomo.environ import Var

from ..numerics._arguments import non_negative
from ..operators._delay import Delay
from ..operators._quantity import Quantity
from ._declared import DeclaredBlock
from ._definition import Definition
from ._periodic import PeriodicArguments


@ModelComponentFactory.register("A periodic trajectory at an earlier time, with its equalities.")
class PeriodicDelayVar(DeclaredBlock):
    """A trajectory at an earlier time, as a Block: ``D[t]`` is the state at ``t - delay``.

    It needs Fourier nodes, and is exact for every harmonic that they hold, whether or not the delay
    is a whole number of steps. It allows for a state's drift.

    Parameters
    ----------
    state
        A Var indexed by time, with any other indices in any position. It may be an input, and
        needs no derivative.
    delay
        A time of 0 or more, which may be longer than the period: a number, a Param or a Var.
    wrt, period
        As for `PeriodicFractionalDerivativeVar`.

    Attributes
    ----------
    var
        The Var that holds the delayed values, indexed like the state.
    disc_eq
        The equalities that define it, one at each node.
    """

    def __init__(
        self,
        state: Var,
        delay: Any,
        *,
        wrt: SetData | None = None,
        period: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        arguments = _Arguments(
            state=state, delay=delay, wrt=wrt, period=period, formulation="dense"
        )
        super().__init__(arguments, None, None, name=name, doc=doc)


@dataclass(eq=False, kw_only=True)
class _Arguments(PeriodicArguments):
    delay: Any

    def resolve(self, block: BlockData) -> Definition:
        delay = Quantity.of("delay", self.delay, non_negative)
        time, period, units = self._cycle(block, delay)
        operator = Delay(block, period, Quantity("order", 0.0), delay.in_units(units))
        return self._define(time, operator, units)
