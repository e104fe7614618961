"""Do the nodes resolve the Expressions, and the integrands of the sums over the period?"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import value

from ..components._evaluation import evaluate
from ..components._trajectories import Trajectory
from ..spectral._checks import Floats
from ..spectral._fourier import FourierSeries, resample
from ._arrays import finite
from ._evidence import NOISE
from ._linearisation import Linearisation
from ._sampling import Sampler, SpansNodes
from ._spectrum import highest
from ._system import System

_LINEAR = (VarData, nodes.LinearExpression, nodes.MonomialTermExpression)


@dataclass(frozen=True, eq=False)
class Aliasing:
    """What the nodes miss of an Expression or of a mean, relative to its variation."""

    name: str
    error: float
    trajectories: set[Trajectory]


def aliasing(point: Linearisation, sampler: Sampler, tol: float) -> Iterator[Aliasing]:
    """Yield each Expression and sum whose error is above `tol`."""
    system = sampler.system
    subjects = [
        (t.name, [[(1.0, member)] for member in t.members], False, False)
        for t in system.expressions
    ]
    members = [(member, False) for member in system.sums]
    named = {id(member) for member, _ in members}
    for member, rescaled in members + [(objective, True) for objective in system.view.objectives]:
        by_node: list[list[tuple[float, NumericValue]]] = [[] for _ in range(system.nodes)]
        for factor, term in _nonlinear_terms(system, member.expr, 1.0, named):
            if (node := _node_of(system, term)) is not None:
                by_node[node].append((factor, term))
        if all(by_node):
            subjects.append((f"the integrand of {member.name}", by_node, rescaled, True))

    for name, parts, rescaled, only_mean in subjects:
        functions = [partial(_total, own) for own in parts]
        try:
            nodal, fine, used = sampler.across(functions, rescaled)
        except SpansNodes:
            continue
        if not used or not np.isfinite(nodal).all():
            continue
        # An overshoot out of a function's domain is for the check of the bounds to report.
        through_nodes = resample(FourierSeries(nodal, 1.0), sampler.points)
        fine = np.where(np.isfinite(fine), fine, through_nodes)
        if only_mean:
            error, size = abs(fine.mean() - nodal.mean()), np.abs(fine - fine.mean()).mean()
        else:
            error, size = np.abs(fine - through_nodes).max(), np.ptp(fine)
        if error <= tol * size + 1e-12 * np.abs(nodal).max():
            continue
        leaf = point.shaken(NOISE)
        noise = max(
            np.ptp(function(leaf, None)) for function in functions[:: 1 + len(functions) // 8]
        )
        if error > tol * size + noise + 3 * _roughness(sampler.data(functions, rescaled, used)):
            yield Aliasing(name, error / max(size, error), used)


def _total(
    parts: list[tuple[float, NumericValue]], leaf: Callable[[VarData], Any], known: Any
) -> Any:
    return sum(factor * evaluate(term, leaf, known) for factor, term in parts)


def _roughness(data: Floats) -> float:
    """Return the size of the highest harmonics of data, which samples have on any grid."""
    harmonics = np.fft.rfft(finite(data), axis=0)
    harmonics[: highest(len(data)).start] = 0
    return float(np.abs(np.fft.irfft(harmonics, len(data), axis=0)).max())


def _nonlinear_terms(
    system: System, expression: NumericValue, factor: float, skipped: set[int]
) -> Iterator[tuple[float, NumericValue]]:
    """Yield the terms of a sum with their factors. The nodes sum a linear term, or its square."""
    if not nodes.is_potentially_variable(expression) or id(expression) in skipped:
        return
    if isinstance(expression, _LINEAR):
        return
    arguments = expression.args
    if (
        type(expression) is nodes.PowExpression
        and type(arguments[1]) is int
        and arguments[1] == 2
        and isinstance(arguments[0], _LINEAR)
    ):
        return
    if isinstance(expression, nodes.SumExpression) or expression.is_named_expression_type():
        for argument in arguments:
            yield from _nonlinear_terms(system, argument, factor, skipped)
    elif isinstance(expression, nodes.NegationExpression):
        yield from _nonlinear_terms(system, arguments[0], -factor, skipped)
    elif isinstance(expression, nodes.DivisionExpression) and _is_factor(system, arguments[1]):
        yield from _nonlinear_terms(system, arguments[0], factor / value(arguments[1]), skipped)
    elif isinstance(expression, nodes.ProductExpression) and any(
        _is_factor(system, a) for a in arguments
    ):
        constant, rest = arguments if _is_factor(system, arguments[0]) else arguments[::-1]
        yield from _nonlinear_terms(system, rest, factor * value(constant), skipped)
    else:
        yield factor, expression


def _is_factor(system: System, expression: NumericValue) -> bool:
    """Whether it is the same at every node, and not zero."""
    if type(expression) in (int, float):
        return expression != 0
    return _node_of(system, expression) is None and bool(value(expression, exception=False))


def _node_of(system: System, term: NumericValue) -> int | None:
    """Return the node of the first time-indexed variable in a term."""
    stack = [term]
    while stack:
        node = stack.pop()
        if id(node) in system.places:
            return system.places[id(node)][1]
        stack += getattr(node, "args", ())
    return None
