"""Do the nodes resolve the Expressions, and the integrands of the sums over time?"""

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

from ..components._axis import is_radau, span_of
from ..components._evaluation import evaluate
from ..components._integrals import integrand_terms, lacks_weights
from ..components._mean import summands
from ..components._trajectories import Trajectory
from ..spectral._radau import RadauMesh
from ._arrays import finite
from ._evidence import NOISE
from ._linearisation import Linearisation
from ._sampling import Sampler, SpansNodes
from ._system import System, evaluated

_LINEAR = (VarData, nodes.LinearExpression, nodes.MonomialTermExpression)


@dataclass(frozen=True, eq=False)
class Aliasing:
    """What the nodes miss of an Expression or of a mean, relative to its variation."""

    name: str
    error: float
    trajectories: set[Trajectory]


def aliasing(point: Linearisation, sampler: Sampler, tol: float) -> Iterator[Aliasing]:
    """Yield each Expression and sum whose error is above `tol`."""
    system, grid = sampler.system, sampler.grid
    subjects = [
        (t.name, [[(1.0, member)] for member in t.members[system.weighted]], False, False)
        for t in system.expressions
    ]
    members = [(member, False) for member in system.sums]
    named = {id(member) for member, _ in members}
    for member, rescaled in members + [(objective, True) for objective in system.view.objectives]:
        by_node: list[list[tuple[float, NumericValue]]] = [[] for _ in range(system.nodes)]
        for factor, term in _nonlinear_terms(system, member.expr, 1.0, named):
            if (node := _node_of(system, term)) is not None and grid.weights[node]:
                by_node[node].append((factor / grid.weights[node], term))
        if all(by_node[system.weighted]):
            subjects.append(
                (f"the integrand of {member.name}", by_node[system.weighted], rescaled, True)
            )

    for name, parts, rescaled, only_mean in subjects:
        functions = [partial(_total, own) for own in parts]
        try:
            nodal, fine, used = sampler.across(functions, rescaled)
        except SpansNodes:
            continue
        if not used or not np.isfinite(nodal).all():
            continue
        # An overshoot out of a function's domain is for the check of the bounds to report.
        through_nodes = grid.sampled(nodal)
        fine = np.where(np.isfinite(fine), fine, through_nodes)
        if only_mean:
            mean = partial(np.dot, grid.sample_weights)
            error, size = abs(mean(fine - through_nodes)), mean(np.abs(fine - mean(fine)))
        else:
            error, size = (
                (np.abs(fine - through_nodes) * grid.sample_importance()).max(),
                np.ptp(fine),
            )
        if error <= tol * size + 1e-12 * np.abs(nodal).max():
            continue
        leaf = point.shaken(NOISE)
        noise = max(
            np.ptp(function(leaf, None)) for function in functions[:: 1 + len(functions) // 8]
        )
        # Samples have the finest detail of their data on any grid.
        rough = grid.roughness(finite(sampler.data(functions, rescaled, used)))
        if error > tol * size + noise + 3 * rough:
            yield Aliasing(name, error / max(size, error), used)


def trapezoids(system: System, tol: float) -> dict[str, float]:
    """Return the Integrals that pyomo.dae's trapezoids get wrong on a mesh, with their errors."""
    found, weights = {}, system.grid.weights[1:]
    for member in system.sums if system.on_mesh else []:
        if is_radau(system.time) and not lacks_weights(member.parent_component()):
            continue
        terms = evaluated(integrand_terms(member))
        error = abs(evaluated([member])[0] / (span_of(system.time) or 1.0) - weights @ terms)
        if error > tol * (size := weights @ np.abs(terms)) and size:
            found[member.name] = error / size
    return found


def spikes(system: System, tol: float) -> dict[str, float]:
    """Return the sums that have much in a spike on the smallest elements, with their errors."""
    found, mesh = {}, system.grid
    if not (isinstance(mesh, RadauMesh) and mesh.layers.any()):
        return {}
    for member in system.sums:
        terms = np.append(0.0, finite(evaluated(summands(member))))
        tails = mesh.tails(terms, False) / mesh.element_importance
        peaks = np.abs(terms[1:]).reshape(-1, mesh.points).max(axis=1)
        # Like a cost's, a Gaussian rule's error goes as the square of the tail.
        error = mesh.widths @ (mesh.layers * tails**2 / np.where(peaks > 0, peaks, np.inf))
        if error > tol * (size := mesh.weights @ np.abs(terms)):
            found[member.name] = error / size
    return found


def _total(
    parts: list[tuple[float, NumericValue]], leaf: Callable[[VarData], Any], known: Any
) -> Any:
    return sum(factor * evaluate(term, leaf, known) for factor, term in parts)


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
