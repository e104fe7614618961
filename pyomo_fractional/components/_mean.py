"""The mean over one period."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo.core.base import BlockData, ExpressionData, ModelComponentFactory, SetData
from pyomo.core.base.expression import IndexedExpression, ScalarExpression
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr import NumericValue
from pyomo.dae import Integral
from pyomo.environ import Component, Expression

from ..discretization._registry import discretization_of
from ..discretization._schemes import FOURIER, is_waiting
from ..pyomo_support._hierarchy import EVERYWHERE, as_tuple, join_index, position_of
from ..pyomo_support._messages import declaring, describe
from ..pyomo_support._private import mark_scalar
from ._integrals import integral_initializer, integrand_at
from .sets._choice import check_time_set, choose_time_set
from .sets._waiting import undiscretised


class _MeanType(type(Expression)):  # type: ignore[misc]
    def __instancecheck__(cls, instance: Any) -> bool:
        is_mean = cls is PeriodicMean and "_average" in getattr(instance, "__dict__", ())
        return is_mean or super().__instancecheck__(instance)


@ModelComponentFactory.register("The mean of an expression over one period.")
class PeriodicMean(Expression, metaclass=_MeanType):
    """The mean over one period. The arguments follow ``pyomo.dae.Integral``.

    On Fourier nodes it is the plain average, which is exact for every harmonic below their number.
    On a mesh it has the mesh's weights.

    Parameters
    ----------
    *sets
        The sets that index the integrand. The result is indexed by those that are not time.
    wrt
        The time set, where `sets` leaves a doubt.
    rule
        ``rule(model, *index)`` returns the integrand, with the indices in the order of `sets`.
    """

    def __new__(cls, *sets: Any, **kwds: Any) -> Any:
        if cls is PeriodicMean:
            cls = _IndexedMean if len(sets) > 1 else _ScalarMean
        return super().__new__(cls)

    def __init__(
        self,
        *sets: Any,
        wrt: SetData | None = None,
        rule: Any = None,
        expr: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        if not sets or not all(isinstance(given, SetData) for given in sets):
            raise TypeError(
                f"PeriodicMean: its sets are ({', '.join(map(describe, sets))}). "
                "Pass Pyomo sets, one of them time."
            )
        if (rule is None) == (expr is None):
            raise TypeError("PeriodicMean: give the integrand once, as rule=.")
        # The index of the result depends on this choice, so it cannot wait for construction.
        alone = len(sets) == 1 and wrt is None
        time = sets[0] if alone else choose_time_set(sets, wrt, "the PeriodicMean")
        self._average = _Average(self, sets, time, Initializer(expr if rule is None else rule))
        others = [given for given in sets if given is not time]
        Expression.__init__(self, *others, rule=self._average.at, name=name, doc=doc)

    def construct(self, data: Any = None) -> None:
        """Build the expression. Pyomo calls this."""
        if not self.is_constructed():
            with declaring(self):
                check_time_set(self._average.time)
                super().construct(data)
            if not self.is_indexed():
                # Solver interfaces know an expression's nodes by their exact type.
                self.__class__ = ScalarExpression


class _ScalarMean(PeriodicMean, ScalarExpression):
    def __init__(self, *sets: Any, **kwds: Any) -> None:
        ExpressionData.__init__(self, expr=None, component=self)
        PeriodicMean.__init__(self, *sets, **kwds)
        mark_scalar(self)


class _IndexedMean(PeriodicMean, IndexedExpression):
    pass


@dataclass(eq=False)
class _Average:
    """The rule of the Expression. It is an object, because a closure would not clone or pickle."""

    owner: Component
    sets: tuple[Any, ...]
    time: SetData
    integrand: Any

    def at(self, block: BlockData, *rest: Any) -> NumericValue:
        if is_waiting(self.time):
            return undiscretised(self.owner, self.time, FOURIER)
        terms = self.terms(block, rest if len(self.sets) > 1 else ())
        return discretization_of(self.time).mean(terms)

    def integrand_at(self, block: BlockData, rest: tuple[Any, ...], time: Any) -> NumericValue:
        return self.integrand(block, join_index(time, rest, position_of(self.sets, self.time) or 0))

    def terms(self, block: BlockData, rest: tuple[Any, ...]) -> list[NumericValue]:
        discretization = discretization_of(self.time)
        labels = discretization.labels[discretization.weighted]
        terms = [self.integrand_at(block, rest, label) for label in labels]
        for label, term in zip(labels, terms, strict=True):
            if term is None or term is Expression.Skip:
                raise ValueError(f"the rule gives no value at time {label}. Return one, even 0.")
        return terms


def quadratures(block: BlockData) -> list[Expression]:
    """Return every Integral and PeriodicMean, whichever ctype pyomo.dae has left it with."""
    components = block.component_objects((Integral, Expression), descend_into=EVERYWHERE)
    return [c for c in components if isinstance(c, (Integral, PeriodicMean))]


def integrand_rule(total: Component, rest: tuple[Any, ...]) -> Callable[[Any], NumericValue]:
    """Return the integrand of a mean or an Integral as a function of time."""
    if isinstance(total, PeriodicMean):
        return partial(total._average.integrand_at, total.parent_block(), rest)
    return partial(integrand_at, total, rest)


def integrand_of(total: Component) -> tuple[Any, int]:
    """Return the integrand of either as one of Pyomo's initializers, and the time's position."""
    if isinstance(total, PeriodicMean):
        average = total._average
        return average.integrand, position_of(average.sets, average.time) or 0
    return integral_initializer(total), total.loc


def summands(member: ExpressionData) -> list[NumericValue]:
    """Return the integrand of a member of either, at each node that has a weight."""
    total = member.parent_component()
    discretization = discretization_of(summed_set(total))
    labels = discretization.labels[discretization.weighted]
    return list(map(integrand_rule(total, as_tuple(member.index())), labels))


def summed_set(component: Component) -> SetData:
    """Return the set that an Integral or a PeriodicMean sums over."""
    is_mean = isinstance(component, PeriodicMean)
    return component._average.time if is_mean else component.get_continuousset()
