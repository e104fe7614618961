"""What every discretisation of a time set knows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from pyomo.core.base import SetData
from pyomo.core.expr import NumericValue

from ..numerics._grid import Grid
from ..operators._operator import Operator
from ._formulation import Formulation
from ._schemes import is_closed

MAX_COEFFICIENTS = 20_000_000
Choice = tuple[type[Formulation], int, str]


class Discretization(ABC):
    """The nodes of a set. Their numbers are in `grid`.

    Attributes
    ----------
    labels
        The members that are nodes.
    weighted
        Those that have a weight, and an equality for each operator.
    closed
        Whether the set's first and last member are one moment of a cycle. One of them is then
        redundant.
    periodic
        Whether the set is one period.
    breaks
        The times at which the user has said that an input may jump.
    weighs_integrals
        Whether an Integral takes the grid's weights in place of pyomo.dae's trapezoids.
    by_pyomo_dae
        Whether pyomo.dae has written the equalities of the DerivativeVars along it.
    continuous_inputs
        Whether every interpolant is continuous. If not, only a state's is.
    unit, coefficient
        What `count` counts, and the coefficient that shows a trajectory's resolution, in words.
    """

    weighted: ClassVar[slice]
    weighs_integrals: ClassVar[bool] = False
    by_pyomo_dae: ClassVar[bool] = False
    continuous_inputs: ClassVar[bool]
    unit: ClassVar[str]
    coefficient: ClassVar[str]
    labels: tuple[Any, ...]
    periodic: bool
    breaks: Sequence[float] = ()

    def __init__(self, time: SetData) -> None:
        self.time, self.closed = time, is_closed(time)

    @property
    def nodes(self) -> int:
        return len(self.labels)

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """The nodes on [0, 1], with their weights and interpolation."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number that a user raises for more accuracy."""

    @classmethod
    @abstractmethod
    def accept(cls, operator: Operator) -> Operator:
        """Return the operator in the form that it has here, or refuse it."""

    @classmethod
    def formulation(
        cls, operator: Operator, wanted: str, nodes: int, trajectories: int
    ) -> type[Formulation]:
        """Return the class for the user's ``formulation=wanted``, or refuse a size too large."""
        form, per_node, remedy = cls._formulation(operator, wanted, nodes)
        if (size := trajectories * nodes * per_node) > MAX_COEFFICIENTS:
            raise ValueError(
                f"{trajectories:,} x {nodes:,} nodes would need about {size:,} coefficients, past "
                f"the limit of {MAX_COEFFICIENTS:,}. {remedy}."
            )
        return form

    @classmethod
    @abstractmethod
    def _formulation(cls, operator: Operator, wanted: str, nodes: int) -> Choice:
        """Return the class, its coefficients for each node, and a way to need fewer."""

    @abstractmethod
    def ends(self, first: Any, last: Any) -> tuple[Any, Any]:
        """Order two things at the ends of a closed set: the kept one, then the redundant one."""

    @abstractmethod
    def moment(self, node: int) -> int:
        """Return the node with a weight that is the same moment, if there is one."""

    @abstractmethod
    def mean(self, terms: list[Any]) -> NumericValue:
        """Return the mean of expressions at the weighted nodes."""

    def table(self) -> Callable[[], Any]:
        """Return a function that gives the table of the present elements, if there are any."""
        return type(None)

    def place(self, worst: int | None) -> str:
        """Say where the `worst` element lies, if there are elements."""
        edges = () if worst is None else self.grid.element_edges(worst)
        return "The worst is from {:.12g} to {:.12g}.".format(*edges) if edges else ""

    @abstractmethod
    def finer(self, worst: int | None, jumps: str) -> str:
        """Say how to resolve a solution, given its `worst` element and any advice on `jumps`."""

    @abstractmethod
    def advice_on_jumps(self, option: str, limit: str) -> str:
        """Say where the `option` with the breaks goes. `limit` is an operator's ``mesh_limit``."""
