"""The Block for a derivative from a known start."""

from dataclasses import dataclass
from typing import Any

from pyomo.core.base import BlockData, ModelComponentFactory, SetData
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import Var

from ..discretization._schemes import is_closed
from ..operators._derivative import FactoredDerivative
from ..operators._quantity import Quantity
from ._declared import Arguments, DeclaredBlock
from ._definition import Definition
from ._remembering import CausalDefinition
from .data._history import read_history
from .data._memories import memories
from .sets._axis import span_of
from .sets._choice import check_horizon
from .sets._units import time_units


@ModelComponentFactory.register("A Caputo derivative from the start of a set, with its equalities.")
class CaputoDerivativeVar(DeclaredBlock):
    """The Caputo derivative of a state from the start of a ``ContinuousSet``, as a Block.

    With ``m = ceil(order)`` and ``b = m - order``::

        D f(t) = 1 / Gamma(b) * integral over s in [start, t] of (t - s)^(b - 1) f^(m)(s) ds

    **The system was at rest before the start, unless it is given a `history`.** Its last state is
    not enough to continue a run, so use that or `advance`.

    ``D[index]`` is the derivative at the state's index. Fix the state at the start, then apply
    ``"fractional.radau"``, Radau collocation or backward differences.

    Parameters
    ----------
    state
        A Var indexed by a ``ContinuousSet``, with any other indices in any position.
    order
        Above 0, and at most 2. One that can change must stay on one side of 1.
    wrt
        The set to differentiate along, where the state's indices leave a doubt.
    duration
        The real length of the horizon, where the set is scaled time. The derivative is then in
        real time. It defaults to the span of the set.
    replaces
        A first-order ``DerivativeVar`` of the same state, which then stands for
        ``time_scale**(order - 1)`` times this derivative.
    time_scale
        The time constant that keeps the units of `replaces` as they were.
    history
        The state before the start: a function of real time, a table, or what `interpolate` returned
        for a cycle or an earlier run. A dict may give one for each of the state's other indices.
        A table's rows are joined by lines, and it is at rest before the first. Only the changes
        count, so the initial values are still needed.
    formulation
        ``"dense"``, ``"compressed"``, or ``"auto"`` for the faster of the two.
    bounds, initialize
        As for a Var. With no `initialize`, the derivative starts at the value that the state's
        starting values imply.

    Attributes
    ----------
    var
        The Var that holds the derivative, indexed like the state.
    rate
        Above order 1, the Var that holds the first derivative. Fix it at the start too.
    disc_eq
        The equalities that define `var`, one at each point after the start.

    Notes
    -----
    `order` and `duration` may each be a number, a Param or a Var. A Block is limited to 20 million
    coefficients.
    """

    def __init__(
        self,
        state: Var,
        order: Any,
        *,
        wrt: SetData | None = None,
        duration: Any = None,
        replaces: DerivativeVar | None = None,
        time_scale: Any = 1,
        history: Any = None,
        formulation: str = "auto",
        bounds: Any = None,
        initialize: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        arguments = _Arguments(
            state=state, order=order, wrt=wrt, duration=duration, replaces=replaces,
            time_scale=time_scale, history=history, formulation=formulation,
        )  # fmt: skip
        super().__init__(arguments, bounds, initialize, name=name, doc=doc)


@dataclass(eq=False, kw_only=True)
class HorizonArguments(Arguments):
    """What a derivative and an integral share: a set that starts from a known state."""

    wanted_set = "ContinuousSet"
    transformation = "fractional.radau"
    duration: Any

    def _horizon(self, block: BlockData, *lengths: Quantity) -> tuple[SetData, Quantity, Any]:
        """Return the time set, its duration, and the unit of time, which the `lengths` may show."""
        given = None if self.duration is None else Quantity.of("duration", self.duration)
        time = self._time_set(block, None)
        check_horizon(time)
        units = time_units(block.model(), time, self.replaces, given, *lengths)
        length = Quantity("duration", span_of(time)) if given is None else given.in_units(units)
        return time, length, units

    def _candidates(self, sets: list[SetData]) -> list[SetData]:
        return [s for s in sets if isinstance(s, ContinuousSet) and not is_closed(s)] or sets


@dataclass(eq=False, kw_only=True)
class _Arguments(HorizonArguments):
    history: Any

    def resolve(self, block: BlockData) -> Definition:
        order, scale = self._order_and_scale()
        time, length, units = self._horizon(block, scale)
        operator = FactoredDerivative.of(block, length, order, periodic=False)
        history, self.history = read_history(self.history, self.state, time), None
        fields = {"given": memories(history, time, operator), "has_history": history is not None}
        return self._define(time, operator, units, scale, CausalDefinition, **fields)
