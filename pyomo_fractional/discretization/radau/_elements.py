"""Radau elements on a horizon or a period."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from pyomo.core.base import SetData
from pyomo.core.expr import NumericValue
from pyomo.environ import quicksum

from ...numerics.radau._element import MAX_POINTS
from ...numerics.radau._layout import HISTORY_TOL
from ...numerics.radau._mesh import RadauMesh
from ...operators._operator import Operator
from .._discretization import Choice, Discretization
from ._causal import STAGE, Causal, Staged
from ._projected import Projected
from ._table import mesh_table

# The node count from which the compressed form solves faster: docs/reference/performance.md.
_CROSSOVER = 150


class RadauElements(Discretization):
    """The mesh of 'fractional.radau'. Its start has no weight."""

    weighted = RadauMesh.weighted
    weighs_integrals: ClassVar[bool] = True
    continuous_inputs = False
    unit, coefficient = "elements", "last Legendre coefficient"

    def __init__(self, time: SetData) -> None:
        super().__init__(time)
        self.labels, self.periodic = tuple(time), self.closed
        self.breaks = time.get_discretization_info().get("breaks", ())

    @cached_property
    def grid(self) -> RadauMesh:
        time, info = self.time, self.time.get_discretization_info()
        edges = time.get_finite_elements() if "ncp" in info else self.labels
        points, tol = info.get("points", info.get("ncp", 1)), info.get("tol", HISTORY_TOL)
        singular, stretch = info.get("singular", ()), info.get("stretch", 1)
        mesh = RadauMesh(edges, points, tol, self.closed, singular, stretch)
        slack = 1e-2 * mesh.by_node(np.diff(mesh.edges))  # pyomo.dae rounds to six decimals.
        if mesh.size != self.nodes or (np.abs(mesh.times() - self.labels) > slack).any():
            raise ValueError(
                f"the points of '{time.name}' are not those of its scheme, since they were rounded "
                "or changed afterwards. Use 'fractional.radau', and put your points in before that."
            )
        return mesh

    @property
    def count(self) -> int:
        return self.grid.widths.size

    @classmethod
    def accept(cls, operator: Operator) -> Operator:
        return operator.factored()

    @classmethod
    def _formulation(cls, operator: Operator, wanted: str, nodes: int) -> Choice:
        remedy, varies = "Use fewer elements, or fewer points on each", not operator.order.constant
        if not operator.differentiates:
            return Projected, min(nodes, 2 * MAX_POINTS), remedy
        if not varies and operator.present_order() == 1:
            return Causal, min(nodes, MAX_POINTS + 1), remedy
        if wanted == "dense" or (wanted == "auto" and nodes < (STAGE if varies else _CROSSOVER)):
            per_node = nodes * (10 if varies else 1) // (1 if operator.periodic else 2)
            return Causal, per_node, f"{remedy}, or formulation='compressed'"
        per_node = min(nodes, 80) * (10 if varies else 1)
        return Staged, per_node, remedy + ", or a constant order" * varies

    def ends(self, first: Any, last: Any) -> tuple[Any, Any]:
        return last, first

    def moment(self, node: int) -> int:
        return node or (self.nodes - 1) * self.closed

    def mean(self, terms: list[Any], length: float = 1.0) -> NumericValue:
        weights = (self.grid.weights[1:] * length).tolist()
        return quicksum(weight * term for weight, term in zip(weights, terms, strict=True))

    def table(self) -> Callable[[], Any]:
        return partial(mesh_table, self.grid)

    def finer(self, worst: int | None, jumps: str) -> str:
        more = "Use more elements; refine finds how many."
        if worst is None:
            return jumps or more
        place = self.place(worst)
        return f"{place} {jumps}" if jumps else f"{more} {place} {self._usual_cause(worst)}"

    def advice_on_jumps(self, option: str, limit: str) -> str:
        return f"it jumps where the mesh has no break. Pass {option}."

    def _usual_cause(self, worst: int) -> str:
        mesh = self.grid
        if mesh.at_precision_limit[worst]:
            return "Floats allow no narrower element there, so count time from 0."
        if worst == self.count - 1 and mesh.layers[worst] and not self.periodic:
            return "A control grows without limit towards the end, so bound it."
        if worst == 0 and not self.periodic:
            return "More layers= would resolve the start."
        return "If an input jumps there, or just before, pass that time in breaks=."


class DaeCollocation(RadauElements):
    """pyomo.dae's Radau collocation, or its backward differences, with one point an element."""

    weighs_integrals = False
    by_pyomo_dae = True

    def advice_on_jumps(self, option: str, limit: str) -> str:
        remedy = f"Apply 'fractional.radau' instead, with {option}."
        return f"it jumps where the mesh has no break. {remedy}"

    def _usual_cause(self, worst: int) -> str:
        return "'fractional.radau' grades the mesh at the start, and where inputs jump."
