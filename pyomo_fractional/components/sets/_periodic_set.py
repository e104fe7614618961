"""The set of Fourier nodes."""

from typing import Any

from pyomo.core.base import ModelComponentFactory
from pyomo.core.base.set import OrderedScalarSet
from pyomo.core.expr import NumericValue
from pyomo.environ import value

from ...numerics._arguments import count
from ...numerics.fourier._series import fourier_nodes
from ...operators._quantity import Quantity
from ...pyomo_support._messages import declaring, describe


@ModelComponentFactory.register("Equispaced times that cover one period.")
class PeriodicSet(OrderedScalarSet):
    """An ordered Set of the times ``period * j / nodes``, for ``j = 0 .. nodes - 1``.

    Parameters
    ----------
    period
        The length of one cycle: a number, a Param or a Var, with or without units. Where it can
        change (a Var or a mutable Param), the members are the fractions ``j / nodes``.
    nodes
        The number of members, from 2 to 100,000. Prefer an odd number: an even one has a
        sawtooth mode that an optimiser can exploit.
    """

    def __init__(
        self, period: Any, nodes: Any, *, name: str | None = None, doc: str | None = None
    ) -> None:
        super().__init__(dimen=1, name=name, doc=doc)
        self._given = (period, nodes)

    def construct(self, data: Any = None) -> None:
        """Build the members. Pyomo calls this."""
        if self.is_constructed():
            return
        with declaring(self):
            if data is not None:
                raise ValueError("its members follow from period and nodes. Load those instead.")
            self._period = Quantity.of("period", self._given[0])
            self._nodes = node_count(self._given[1])
            span = self._period.value() if self._period.constant else 1.0
            super().construct({None: fourier_nodes(span, self._nodes).tolist()})


def node_count(given: Any) -> int:
    """Return a number of nodes from a number or an immutable Param."""
    if isinstance(given, NumericValue):
        if not given.is_constant():
            raise TypeError(
                f"nodes is {describe(given)}, which can change after the model is built. "
                "Pass a number or an immutable Param."
            )
        given = value(given)
    return count("nodes", given, 2)
