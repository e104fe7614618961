"""Finish whatever was waiting for a set to be discretised. Safe to repeat."""

from __future__ import annotations

from typing import Any

from pyomo.dae import ContinuousSet, Integral
from pyomo.environ import Constraint, Expression

from ._axis import is_waiting
from ._closure import closures
from ._compat import rerun_rule
from ._declaring import named
from ._derivative import derivatives
from ._live import undiscretised
from ._mean import PeriodicMean


def complete(model: Any) -> None:
    """Build each derivative whose sets are ready, then close the periods."""
    for derivative in derivatives(model, active=None):
        with named(derivative.operator.owner):
            derivative.advance()
    close_periods(model)


def close_periods(model: Any) -> None:
    """Close each Fourier set, unless its Block is still to be expanded along another set."""
    for closure in closures(model):
        scope = closure.scope
        closure.del_component("pending")
        waiting = next(filter(is_waiting, scope.component_objects(ContinuousSet)), None)
        if waiting is not None:
            stop = undiscretised(closure, waiting, periodic=False)
            closure.pending = Constraint(expr=stop == 0)
            continue
        operands = [
            line[0]
            for derivative in derivatives(scope, active=None)
            if derivative.time is closure.time
            for component in (derivative.state, derivative.var, derivative.replaced)
            if component is not None
            for line in derivative.lines(component)
        ]
        closure.close(operands)


def quadratures(block: Any) -> list[Any]:
    """Return every Integral and PeriodicMean, whichever ctype pyomo.dae has left it with."""
    components = block.component_objects((Integral, Expression))
    return [c for c in components if isinstance(c, (Integral, PeriodicMean))]


def summed_set(component: Any) -> Any:
    """Return the set that an Integral or a PeriodicMean sums over."""
    is_mean = isinstance(component, PeriodicMean)
    return component._average.time if is_mean else component.get_continuousset()


def refresh(components: list[Any]) -> None:
    """Sum over the present points. The members stay, so what refers to them stays right."""
    updates = [(c, index, rerun_rule(c, index)) for c in components for index in c.index_set()]
    for component, index, expression in updates:
        component[index].set_value(expression)
