"""Coefficients that are computed when a solver reads them, so that they are never stale.

To Pyomo a `ComputedParam` is a parameter. Errors raised while it is read are RuntimeErrors, because
Pyomo's writers catch a ValueError and carry on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core.expr.numvalue import NumericValue


class ComputedParam(NumericValue):
    """A parameter whose value is ``source(*arguments)`` at the moment it is read."""

    __slots__ = ("arguments", "label", "source")

    def __init__(self, label: str, source: Callable[..., float], *arguments: Any) -> None:
        self.label = label
        self.source = source
        self.arguments = arguments

    def __call__(self, exception: Any = True) -> float | None:
        try:
            return self.source(*self.arguments)
        except (TypeError, ValueError) as error:
            if exception is False:
                return None
            raise RuntimeError(str(error)) from None

    @property
    def value(self) -> float | None:
        return self()

    def getname(self, *args: Any, **kwds: Any) -> str:
        return self.label + (str(list(self.arguments)) if self.arguments else "")

    def __str__(self) -> str:
        return self.getname()

    def get_units(self) -> None:
        return None

    def is_fixed(self) -> bool:
        return True

    def is_parameter_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, result: Any) -> int:
        return 0


class Table:
    """A source for `ComputedParam`: the entries of ``compute()``, kept until ``key()`` changes."""

    def __init__(self, key: Callable[[], Any], compute: Callable[[], Any]) -> None:
        self._key = key
        self._compute = compute
        self._known: Any = None
        self._entries: Any = None

    def __call__(self, *index: int) -> float:
        key = self._key()
        if key != self._known:
            self._entries = self._compute()
            self._known = key
        return self._entries.item(index)
