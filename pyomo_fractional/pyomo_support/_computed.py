"""Coefficients that are computed when a solver reads them, so that they are never stale.

They are Pyomo's Params, since solver interfaces know an expression's nodes by their exact type.
Errors raised while one is read are RuntimeErrors, because Pyomo's writers catch a ValueError and
carry on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo.core.base import BlockData, ParamData
from pyomo.environ import Any as AnySet
from pyomo.environ import Expression, Param, Set

from ._patches import adopt_param, param_read_from


def computed(
    block: BlockData | None, label: str, source: Callable[..., float], *arguments: Any
) -> ParamData:
    """Return a Param whose value is ``source(*arguments)`` at the moment it is read.

    It is listed in the block's ``coefficients``, where persistent solvers look for what may change.
    """
    name = label + (str(list(arguments)) if arguments else "")
    param = param_read_from(name, _Reading(source, arguments))
    if block is not None:
        if block.component("coefficients") is None:
            block.coefficients = Param(Set(dimen=1), mutable=True, within=AnySet)
        adopt_param(block.coefficients, len(block.coefficients), param)
    return param


@dataclass(eq=False)
class _Reading:
    source: Callable[..., float]
    arguments: tuple[Any, ...]

    def __call__(self) -> float:
        try:
            return self.source(*self.arguments)
        except (TypeError, ValueError) as error:
            raise RuntimeError(str(error)) from None


class Table:
    """A source for `computed`: the entries of ``compute()``, kept until ``key()`` changes."""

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


def chebyshev_basis(block: BlockData, name: str, argument: Any, terms: int) -> list[Any]:
    """Return T_0 to T_(terms - 1), by doubling, which keeps each expression tree shallow."""
    if terms == 1:
        return [1]
    basis = Expression(range(1, terms))
    block.add_component(f"{name}_basis", basis)
    basis[1] = argument
    for degree in range(2, terms):
        half = degree // 2
        if degree % 2:
            basis[degree] = 2 * basis[half] * basis[half + 1] - basis[1]
        else:
            basis[degree] = 2 * basis[half] ** 2 - 1
    return [1, *basis.values()]
