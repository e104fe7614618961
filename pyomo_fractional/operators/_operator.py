"""What every operator knows.

An operator is linear and time-invariant, so its transfer function G(s) defines it: it multiplies
``exp(s t)`` by G(s). Its symbol is G(i omega).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar

from pyomo.core.base import BlockData
from pyomo.core.expr import NumericValue
from pyomo.environ import Component

from ..numerics._arrays import Complexes, Floats
from ..numerics.floquet._variational import TransferFunction
from ..numerics.fourier._series import frequencies
from ..pyomo_support._computed import computed
from ..pyomo_support._messages import named
from ._quantity import Quantity


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    """An operator along a set of that `length`, which is a period or a duration in real time.

    Attributes
    ----------
    owner
        The component that errors name.
    order
        The power of time that it divides units by.
    dc_gain
        G(0): the share of a trajectory's level, and of its drift, that it passes on.
    differentiates
        Whether the trajectory that it applies to is a state.
    periodic
        Whether the past repeats the period. Otherwise it is given, or at rest.
    """

    dc_gain: ClassVar[float]
    differentiates: ClassVar[bool]

    owner: Component
    length: Quantity
    order: Quantity
    periodic: bool = field(default=True, kw_only=True)

    @property
    @abstractmethod
    def arguments(self) -> tuple[Quantity, ...]:
        """Everything that it depends on, the length included."""

    @property
    @abstractmethod
    def cheaper(self) -> str:
        """What would need fewer coefficients on Fourier nodes, in words."""

    @property
    @abstractmethod
    def mesh_limit(self) -> str:
        """Why a mesh cannot have it, in words that follow "A mesh". Empty if it can."""

    @abstractmethod
    def symbol(self, omega: Floats) -> Complexes:
        """Return the present symbol at angular frequencies."""

    @abstractmethod
    def transfer_function(self) -> TransferFunction:
        """Return the present G, in the time that makes the length 2 pi."""

    @abstractmethod
    def symbol_algebra(self, block: BlockData, top: int) -> list[tuple[Any, Any]]:
        """Return the real and imaginary part of harmonics 1 to `top`, as algebra in Vars."""

    @abstractmethod
    def ramp(self) -> float:
        """Return G'(0) / length, which it adds to `dc_gain` times a ramp of 1 in a period."""

    @abstractmethod
    def ramp_algebra(self, block: BlockData) -> Any:
        """Return that in arguments that are Vars."""

    @property
    def constant(self) -> bool:
        return all(argument.constant for argument in self.arguments)

    @property
    def variable(self) -> bool:
        return any(argument.variable for argument in self.arguments)

    def value(self, argument: Quantity) -> float:
        with named(self.owner):
            return argument.value()

    def values(self) -> tuple[float, ...]:
        """Return the present value of each argument, or refuse one that is out of range."""
        with named(self.owner):
            return tuple(map(Quantity.value, self.arguments))

    def frozen(self) -> Operator:
        """Return it with the present value of each argument."""
        known = ((f.name, getattr(self, f.name)) for f in fields(self))
        changes: Any = {name: q.frozen() for name, q in known if isinstance(q, Quantity)}
        return replace(self, **changes)

    @property
    def lag(self) -> float:
        """The delay that it has, or at which its memory ends; else 0."""
        return 0.0

    def order_range(self) -> tuple[float, float]:
        """Return the orders that it serves: above the first, and up to the second."""
        return 0.0, math.inf

    def algebra(self, argument: Quantity, block: BlockData) -> NumericValue:
        """Return an argument for use in an expression in `block`, checked each time it is read."""
        if argument.constant:
            return argument.value()
        if argument.variable:
            return argument.algebra()
        return computed(block, argument.name, partial(self.value, argument))

    def grid_symbol(self, nodes: int) -> Complexes:
        """Return the present symbol of each harmonic that so many Fourier nodes hold."""
        return self.symbol(frequencies(nodes, self.value(self.length)))

    def present_order(self) -> float:
        """Return the order that it applies itself, apart from any `inner` operator."""
        return self.value(self.order)

    def inner(self) -> Operator | None:
        """Return the operator to whose result this one applies, if there is one."""
        return None

    def factored(self) -> Operator:
        """Return it as a mesh has it: a delay, or derivatives of orders up to 1."""
        raise ValueError(
            f"{self.owner.name}: a mesh {self.mesh_limit}. Apply 'fractional.fourier' instead."
        )

    def cutoff(self, nodes: int) -> tuple[Complexes, float] | None:
        """Return the grid symbol without its kernel's cut-off, and how many periods back it is."""
        return None

    def check_unknowns(self) -> None:  # noqa: B027
        """Refuse arguments that are Vars, if `symbol_algebra` cannot follow them."""

    def quadrature_problem(self, nodes: int) -> str | None:
        """Describe a finite rule that misses the symbol of a harmonic by more than 1e-6."""
        return None
