"""Equispaced nodes on one period."""

import functools
import math
from typing import Any

from pyomo.core.base import SetData
from pyomo.core.expr import NumericValue
from pyomo.environ import quicksum

from ...numerics.fourier._grid import FourierGrid
from ...operators._operator import Operator
from .._discretization import Choice, Discretization
from ._circulant import Circulant, Shift
from ._compressed import Compressed
from ._harmonic import Harmonic

# The node counts from which the compressed form solves faster: docs/reference/performance.md.
_CROSSOVER, _CROSSOVER_WITH_CUTOFF = 300, 700
_grid = functools.lru_cache(maxsize=8)(FourierGrid)  # A model asks for the same one many times.


class FourierNodes(Discretization):
    """The end point of a ContinuousSet is no node: it repeats the first."""

    weighted = FourierGrid.weighted
    periodic = True
    continuous_inputs = True
    unit, coefficient = "nodes", "highest harmonic"

    def __init__(self, time: SetData) -> None:
        super().__init__(time)
        self.labels = tuple(time)[: len(time) - self.closed]

    @property
    def grid(self) -> FourierGrid:
        return _grid(len(self.labels))

    @property
    def count(self) -> int:
        return self.nodes

    @classmethod
    def accept(cls, operator: Operator) -> Operator:
        if operator.variable:
            operator.check_unknowns()
        return operator

    @classmethod
    def _formulation(cls, operator: Operator, wanted: str, nodes: int) -> Choice:
        remedy = f"Use fewer nodes, or {operator.cheaper}"
        if not operator.constant:
            if wanted == "compressed":
                changing = next(q for q in operator.arguments if not q.constant)
                raise ValueError(
                    f"formulation='compressed' needs constants, but {changing} can change. "
                    "Pass a number, or formulation='auto'."
                )
            if operator.variable:
                return Harmonic, (2 + bool(operator.dc_gain)) * nodes, remedy
            return Circulant, nodes, remedy
        function = operator.transfer_function()
        steps = nodes * function.delay / math.tau
        if not function.order and math.isclose(steps, round(steps), rel_tol=1e-14):
            return Shift, 1, remedy
        large = nodes >= (_CROSSOVER_WITH_CUTOFF if function.windows else _CROSSOVER)
        if wanted == "compressed" or (wanted == "auto" and large):
            return Compressed, min(nodes, 400 if function.windows else 250), "Use fewer nodes"
        return Circulant, nodes, remedy

    def ends(self, first: Any, last: Any) -> tuple[Any, Any]:
        return first, last

    def moment(self, node: int) -> int:
        return node

    def mean(self, terms: list[Any]) -> NumericValue:
        return quicksum(terms) / len(terms)

    def finer(self, worst: int | None, jumps: str) -> str:
        return f"Use more than {self.nodes} nodes; refine finds how many. {jumps}".rstrip()

    def advice_on_jumps(self, option: str, limit: str) -> str:
        return (
            "it jumps, and Fourier nodes ripple beside a jump at any count. A mesh does "
            f"not{f', but {limit}' * bool(limit)}: on a ContinuousSet, apply 'fractional.radau' "
            f"with {option}."
        )
