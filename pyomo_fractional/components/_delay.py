"""The Blocks for a delay."""

from dataclasses import dataclass
from typing import Any

from pyomo.core.base import BlockData, ModelComponentFactory, SetData
from pyomo.environ import Component, Expression, Param, Var

from ..numerics._arguments import non_negative
from ..operators._delay import Delay
from ..operators._quantity import Quantity
from ._copy import Copy
from ._declared import Arguments, DeclaredBlock
from ._definition import Definition
from ._delayed import DelayDefinition, delay_along
from ._periodic import PeriodicArguments
from .data._history import read_history
from .sets._choice import check_horizon, check_time_set


@ModelComponentFactory.register("A trajectory at an earlier time, with its equalities.")
class DelayVar(DeclaredBlock):
    """A dead time, as a Block: ``D[t]`` is the state at ``t - delay``.

    The mesh gets an edge wherever the delay brings back a jump or a corner. On a set that is one
    period, this is a `PeriodicDelayVar`.

    Parameters
    ----------
    state
        A Var, an Expression or a `TabulatedParam` indexed by time, with any other indices in any
        position. It may be a control, and needs no derivative.
    delay
        A time of 0 or more, which may be longer than the horizon: a number, a mutable Param or a
        fixed Var. Where a derivative has a ``duration``, it is in that real time.
    wrt
        The time set, where the state's indices leave a doubt.
    history
        The state before the start: a number, a Param, a function of time, or a table, each of whose
        values holds until the next. A dict may give one for each of the state's other indices. The
        default is the state's first value, or a `TabulatedParam`'s earlier rows.

    Attributes
    ----------
    var
        The Var that holds the delayed values, indexed like the state.
    disc_eq
        The equalities that define it, one at each point.
    """

    def __init__(
        self,
        state: Component,
        delay: Any,
        *,
        wrt: SetData | None = None,
        history: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        arguments = _Arguments(
            state=state, delay=delay, wrt=wrt, history=history, formulation="dense"
        )
        super().__init__(arguments, None, None, name=name, doc=doc)


@ModelComponentFactory.register("A periodic trajectory at an earlier time, with its equalities.")
class PeriodicDelayVar(DeclaredBlock):
    """A trajectory at an earlier time, as a Block: ``D[t]`` is the state at ``t - delay``.

    On Fourier nodes it is exact for every harmonic that they hold, whether or not the delay is a
    whole number of steps. On a mesh the delay and the period may not be free. It allows for a
    state's drift.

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
        arguments = _PeriodicArguments(
            state=state, delay=delay, wrt=wrt, period=period, formulation="dense"
        )
        super().__init__(arguments, None, None, name=name, doc=doc)


@dataclass(eq=False, kw_only=True)
class _Arguments(Arguments):
    wanted_set = "ContinuousSet"
    kinds = (Var, Expression, Param)
    delay: Any
    history: Any

    def resolve(self, block: BlockData) -> Definition:
        delay, time = Quantity.of("delay", self.delay, non_negative), self._time_set(block, None)
        operator, units = delay_along(time, block, delay)
        (check_time_set if operator.periodic else check_horizon)(time)
        state, given, self.history = self.state, read_history(self.history, self.state, time), None
        if not isinstance(state, Var):
            block.source = Copy(state)
            state = block.source.var
        return self._define(
            time, operator, units, kind=DelayDefinition, state=state, given=given, follows_set=True
        )


@dataclass(eq=False, kw_only=True)
class _PeriodicArguments(PeriodicArguments):
    delay: Any

    def resolve(self, block: BlockData) -> Definition:
        delay = Quantity.of("delay", self.delay, non_negative)
        time, period, units = self._cycle(block, delay)
        operator = Delay(block, period, Quantity("order", 0.0), delay.in_units(units))
        return self._define(time, operator, units, kind=DelayDefinition)
