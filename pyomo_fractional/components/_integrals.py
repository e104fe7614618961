"""pyomo.dae's Integral, summed with a mesh's weights in place of trapezoids."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import BlockData
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr import NumericValue
from pyomo.dae import Integral
from pyomo.environ import Component, quicksum

from ..discretization._registry import discretization_of
from ..discretization.radau._elements import RadauElements
from ..pyomo_support._hierarchy import as_tuple
from ..pyomo_support._private import integral_rule, replace_rule, rerun_rule
from ..pyomo_support._threads import PYOMO_LOCK
from .sets._axis import span_of


def lacks_weights(component: Component) -> bool:
    """Whether it is an Integral along a set from 'fractional.radau' that still has trapezoids."""
    return (
        isinstance(component, Integral)
        and discretization_of(component.get_continuousset()).weighs_integrals
        and not isinstance(integral_rule(component), _Weighted)
    )


def weigh(component: Component) -> None:
    if lacks_weights(component):
        replace_rule(component, _weighted(component))


def summed(component: Component, index: Any) -> NumericValue:
    """Return what a member of an Integral or a mean should hold now. Nothing is changed."""
    if lacks_weights(component):
        return _weighted(component)(component.parent_block(), *as_tuple(index))
    with PYOMO_LOCK:  # An Integral finds its set by name, with a lexer that threads share.
        return rerun_rule(component, index)


def integrand_at(integral: Integral, rest: tuple[Any, ...], time: Any) -> NumericValue:
    """Return an Integral's integrand at one time, for its other indices."""
    rule, place = integral_integrand(integral), integral.loc
    return rule(integral.parent_block(), *rest[:place], time, *rest[place:])


def integral_integrand(integral: Integral) -> Any:
    """Return the function of a Block and the parts of an index that an Integral sums."""
    return _weighted(integral).integrand


def integral_initializer(integral: Integral) -> Any:
    """Return the `integral_integrand` as one of Pyomo's initializers, which takes a whole index."""
    return _weighted(integral).initializer


def set_integrand(integral: Integral, integrand: Any) -> None:
    """Give an Integral on a discretised set another integrand, for when it is next summed."""
    replace_rule(integral, _Weighted(integral, integrand))


def _weighted(integral: Integral) -> _Weighted:
    rule = integral_rule(integral)
    return rule if isinstance(rule, _Weighted) else _Weighted(integral, rule)


@dataclass(eq=False)
class _Weighted:
    """The rule of the Integral. It stays, since pyomo.dae builds an Integral again."""

    owner: Integral
    integrand: Any

    @cached_property
    def initializer(self) -> Any:
        return Initializer(self.integrand)

    def __call__(self, block: BlockData, *rest: Any) -> NumericValue:
        time = self.owner.get_continuousset()
        rest = rest if self.owner.is_indexed() else ()
        if not discretization_of(time).weighs_integrals:  # pyomo.dae's scheme keeps its trapezoids.
            widths = np.diff(list(time))
            weights = (np.append(widths, 0) + np.append(0, widths)) / 2
            terms = [integrand_at(self.owner, rest, label) for label in time]
            return quicksum(w * term for w, term in zip(weights.tolist(), terms, strict=True))
        terms = [integrand_at(self.owner, rest, label) for label in list(time)[1:]]
        return RadauElements(time).mean(terms, span_of(time) or 0.0)
