"""An operator's argument: a number, a mutable Param or a Var, with any units."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core.base import ParamData
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr import NumericValue
from pyomo.core.expr.compare import compare_expressions
from pyomo.environ import units as pyomo_units
from pyomo.environ import value

from ..numerics._arguments import positive
from ..pyomo_support._messages import describe
from ..pyomo_support._values import rescaling
from ..pyomo_support._walker import parameters_in


@dataclass(frozen=True, eq=False)
class Quantity:
    """An argument worth ``factor * source`` in the model's unit of time.

    ``checked(title, number)`` returns a number that it can take, or refuses it under that title.
    """

    name: str
    source: Any
    units: Any = None
    factor: float = 1.0
    checked: Callable[[str, Any], float] = positive
    params: tuple[Any, ...] = ()  # the Params in it that belong to a model

    @classmethod
    def of(cls, name: str, given: Any, checked: Callable[[str, Any], float] = positive) -> Quantity:
        """Check a user's argument. Whatever cannot change becomes a float."""
        if not isinstance(given, NumericValue):
            if hasattr(given, "is_indexed"):
                raise TypeError(
                    f"{name} is {describe(given)}. Pass a number, or a single Param or Var."
                )
            return cls(name, checked(name, given))
        if given.is_potentially_variable() and not given.is_variable_type():
            raise TypeError(
                f"{name} is the expression {given}. Declare a Var with bounds, constrain it to "
                "equal that expression, and pass the Var."
            )
        is_data = given.is_variable_type() or isinstance(given, ParamData)
        units = given.get_units() if is_data else pyomo_units.get_units(given)
        if units is not None and str(units) == "dimensionless":
            units = None
        owners = (param.parent_component() for param in parameters_in(given))
        params = tuple(p for p in owners if p.parent_block() is not None)
        quantity = cls(name, given, units, checked=checked, params=params)
        number = quantity.value()
        changes = given.is_variable_type() or parameters_in(given)
        return quantity if changes else replace(quantity, source=number)

    @property
    def constant(self) -> bool:
        return isinstance(self.source, float)

    @property
    def variable(self) -> bool:
        """Whether this is a Var, fixed or not."""
        return not self.constant and self.source.is_variable_type()

    @property
    def free(self) -> bool:
        """Whether the solver chooses it."""
        return self.variable and not self.source.fixed

    def in_units(self, units: Any) -> Quantity:
        """Return this length of time converted to `units`; a bare number is in them already."""
        if self.units is None or units is None:
            return self
        try:
            factor = pyomo_units.convert_value(1.0, self.units, units)
        except UnitsError:
            raise ValueError(
                f"{self.name} is in {self.units}, but time is in {units}. Give it a unit of time."
            ) from None
        return replace(self, factor=factor)

    def seconds_per_unit(self) -> float | None:
        """Return the length of the unit that `value` is in, if it is a known unit of time."""
        with suppress(UnitsError):
            if self.units is not None:
                return pyomo_units.convert_value(1.0, self.units, pyomo_units.s) / self.factor
        return None

    def value(self) -> float:
        """Return the present value. A Var that has none counts as the middle of its bounds."""
        if self.constant:
            return self.factor * self.source
        for param in (param for param in self.params if param.parent_block() is None):
            raise ValueError(
                f"the Param '{param.local_name}' of its {self.name} was deleted or replaced, as "
                "parmest does, which it cannot follow. Declare that as a Var with bounds, or use "
                "fit."
            )
        number = value(self.source, exception=False)
        if number is None and self.free and None not in self.source.bounds:
            number = sum(self.source.bounds) / 2
        if number is None:
            raise ValueError(f"{self} has no value. Initialise it with one above 0.")
        if type(number) is not float or not 0 < number < math.inf:
            number = self.checked(str(self), number)
        return number * self._conversion()

    def frozen(self) -> Quantity:
        """Return its present value as a constant."""
        return Quantity(self.name, self.value(), checked=self.checked)

    def span(self) -> tuple[float, float]:
        """Return the least and the greatest value it can take in the next solve."""
        if not self.free:
            number = self.value()
            return number, number
        low, high = self.source.bounds
        if low is None or high is None or low < 0 or (low == 0 and self.name != "order"):
            raise ValueError(
                f"{self} has bounds {(low, high)}. Under a finite memory the symbol is fitted "
                "between the bounds, so give it two finite bounds above 0."
            )
        conversion = self._conversion()
        return low * conversion, high * conversion

    def algebra(self) -> NumericValue:
        """Return a Var as a Pyomo expression without units."""
        expression = self.source if self.units is None else self.source / self.units
        return expression if self.factor == 1 else self.factor * expression

    def same_as(self, other: Quantity) -> bool:
        if self.constant and other.constant:
            return math.isclose(self.value(), other.value(), rel_tol=1e-12)
        return compare_expressions(self.source, other.source)

    def __str__(self) -> str:
        return f"{self.name} {self.source:g}" if self.constant else f"{self.name} '{self.source}'"

    def _conversion(self) -> float:
        return self.factor / rescaling(self.source) if self.variable else self.factor


INFINITE_MEMORY = Quantity("memory", math.inf)
