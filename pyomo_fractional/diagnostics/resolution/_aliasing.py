"""Do the nodes resolve the Expressions, and the integrands of the sums over time?"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base import VarData
from pyomo.core.expr import NumericValue, native_types
from pyomo.environ import value

from ...components._integrals import lacks_weights
from ...components._mean import summands
from ...components.sets._axis import span_of
from ...components.sets._trajectories import Trajectory
from ...model._linearisation import Linearisation
from ...model._sampling import Sampler, SpansNodes
from ...model._system import System
from ...model.scaling._nominal import NOISE
from ...numerics._arrays import finite
from ...pyomo_support._evaluation import evaluate, evaluated
from ...pyomo_support._values import present_value
from ...pyomo_support._walker import DESCEND, SKIP, terms_of, walk

Terms = list[tuple[float, NumericValue]]  # each with its factor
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
    for member, rescaled in members + [(objective, True) for objective in system.active.objectives]:
        by_node = terms_by_node(system, member.expr, partial(_is_exact, named))
        if all(by_node[system.weighted]):
            subjects.append(
                (f"the integrand of {member.name}", by_node[system.weighted], rescaled, True)
            )

    for name, parts, rescaled, only_mean in subjects:
        functions = [partial(total, terms) for terms in parts]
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
            error = (np.abs(fine - through_nodes) * grid.sample_error_weights()).max()
            size = np.ptp(fine)
        if error <= tol * size + 1e-12 * np.abs(nodal).max():
            continue
        leaf = point.perturbed(NOISE)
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
    for member in [] if system.grid.uniform else system.sums:
        if system.discretization.weighs_integrals and not lacks_weights(member.parent_component()):
            continue
        terms = evaluated(summands(member))
        error = abs(evaluated([member])[0] / (span_of(system.time) or 1.0) - weights @ terms)
        if error > tol * (size := weights @ np.abs(terms)) and size:
            found[member.name] = error / size
    return found


def spikes(system: System, tol: float) -> dict[str, float]:
    """Return the sums that have much in a spike on the smallest elements, with their errors."""
    found, grid = {}, system.grid
    for member in system.sums if grid.error_weights.min() <= 0.1 else ():
        by_node = terms_by_node(system, member.expr)
        terms = finite(np.array([total(parts, present_value, None) for parts in by_node], float))
        if (error := grid.spike_error(terms)) > tol * (size := grid.weights @ np.abs(terms)):
            found[member.name] = float(error / size)
    return found


def total(parts: Terms, leaf: Callable[[VarData], Any], known: Any) -> Any:
    return sum(factor * evaluate(term, leaf, known) for factor, term in parts)


def terms_by_node(
    system: System, expression: NumericValue, is_left_out: Callable[[Any], bool] = lambda _: False
) -> list[Terms]:
    """Return the terms of a sum over time at each node, with their factors over its weight."""

    def as_factor(node: Any) -> float | None:
        constant = type(node) in native_types or _node_of(system, node) is None
        return (value(node, exception=False) or None) if constant else None

    found: list[Terms] = [[] for _ in range(system.nodes)]
    for factor, term in terms_of(expression, as_factor, is_left_out):
        node = None if is_left_out(term) else _node_of(system, term)
        if node is not None and (weight := system.grid.weights[node]):
            found[node].append((factor / weight, term))
    return found


def _is_exact(skipped: set[int], node: Any) -> bool:
    """The nodes sum a linear term exactly, or its square."""
    square = type(node) is nodes.PowExpression and type(node.args[1]) is int and node.args[1] == 2
    return isinstance(node.args[0] if square else node, _LINEAR) or id(node) in skipped


def _node_of(system: System, term: NumericValue) -> int | None:
    """Return the node of a time-indexed variable in a term, if it has any."""
    found: list[int] = []

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if id(node) in system.places:
            found.append(system.places[id(node)][1])
        return SKIP if found or type(node) in native_types else DESCEND

    walk(term, before)
    return found[0] if found else None
