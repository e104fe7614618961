"""Which of a model's constraints and sums are functions of time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

from pyomo.core.base import ConstraintData, ExpressionData
from pyomo.core.expr import SumExpression, native_types
from pyomo.environ import value

from ...components._mean import PeriodicMean, summands
from ...components.sets._axis import span_of
from ...pyomo_support._walker import DESCEND, SKIP, terms_of, walk
from .._system import System

Named = tuple[str, list[Any]]  # a name, and a member for each node that has a weight


def equalities_by_node(system: System) -> tuple[list[Named], list[ConstraintData]]:
    """Return the equalities that hold at each instant, and the other equalities.

    Those that define the operators along this set are in neither list.
    """
    defining = {id(c) for image in system.dae_images for c in image.equalities}
    named, taken = [], set(defining)
    for constraint in filter(system.holds_throughout, system.constraints):
        members = constraint.members[system.weighted]
        if all(c.equality and id(c) not in defining for c in members):
            named.append((constraint.name, members))
            taken.update(map(id, members))
    others = (d for d in system.active.definitions if d.time is not system.time)
    across = [c for d in others for data in d.trajectories for c in data.equalities + data.links]
    rest = [c for c in system.active.constraints + across if c.equality and id(c) not in taken]
    for members in _arranged(system, rest):
        named.append((members[0].name, members))
        taken.update(map(id, members))
    return named, [c for c in rest if id(c) not in taken]


def _arranged(system: System, constraints: list[ConstraintData]) -> list[list[ConstraintData]]:
    """Arrange constraints that no one rule wrote, as in a ConstraintList, with one for each node.

    The trajectories in them tell them apart. Where a node has more than the others, the rarest are
    left out.
    """
    nodes = range(system.nodes)[system.weighted]
    if len(constraints) < len(nodes):
        return []
    numbers = {trajectory: number for number, trajectory in enumerate(system.variables)}
    at_node: dict[int, list[tuple[tuple[int, ...], ConstraintData]]] = {node: [] for node in nodes}
    for constraint in constraints:
        free = [(t, node) for t, node in system.touched(constraint) if not t.members[node].fixed]
        moments = {system.moment(node) for _, node in free}
        if len(moments) == 1 and moments <= at_node.keys():
            pattern = tuple(sorted({numbers[trajectory] for trajectory, _ in free}))
            at_node[moments.pop()].append((pattern, constraint))
    frequency = Counter(pattern for listed in at_node.values() for pattern, _ in listed)
    count, kept = min(map(len, at_node.values())), []
    for listed in at_node.values():
        usual = sorted(listed, key=lambda pair: -frequency[pair[0]])[:count]
        kept.append([constraint for _, constraint in sorted(usual, key=lambda pair: pair[0])])
    return [list(members) for members in zip(*kept, strict=True)]


def limits_by_node(system: System) -> Iterator[tuple[str, list[ConstraintData], int]]:
    """Yield the inequalities that hold at each instant. A ranged one comes once for each side."""
    for constraint in filter(system.holds_throughout, system.constraints):
        members = constraint.members[system.weighted]
        if not any(member.equality for member in members):
            for side in range(min(member.expr.nargs() for member in members) - 1):
                yield constraint.name, members, side


def integrand_by_node(system: System, total: ExpressionData) -> list[Any] | None:
    """Return the integrand of a mean or an Integral at each weighted node."""
    try:
        return summands(total)
    except AttributeError:  # 'core.scale_model' has renamed the components that its rule uses.
        length = 1.0 if isinstance(total.parent_component(), PeriodicMean) else span_of(system.time)
        return summed_by_hand(system, total.expr / (length or 1.0))


def summed_by_hand(system: System, expression: Any) -> list[Any] | None:
    """Return the integrand at each weighted node, if an expression adds up terms at all of them.

    Each term is divided by its node's weight. A mean or an Integral in the expression is left out.
    """
    sums = {id(member) for member in system.sums}

    def as_factor(node: Any) -> float | None:
        is_constant = type(node) in native_types or _node_of(system, node) is None
        return (value(node, exception=False) or None) if is_constant else None

    terms: list[list[Any]] = [[] for _ in range(system.nodes)]
    weights = system.grid.weights.tolist()
    for factor, term in terms_of(expression, as_factor, lambda node: id(node) in sums):
        node = _node_of(system, term, sums)
        if node is not None and weights[node]:
            terms[node].append(factor / weights[node] * term)
    return list(map(SumExpression, terms[system.weighted])) if all(terms[system.weighted]) else None


def _node_of(system: System, term: Any, skipped: set[int] | None = None) -> int | None:
    """Return the node of the first time-indexed variable in a term, if it has any."""
    nodes: list[int] = []

    def before(parent: Any, node: Any, place: int) -> tuple[bool, Any]:
        if id(node) in system.places:
            nodes.append(system.places[id(node)][1])
        is_done = nodes or type(node) in native_types or id(node) in (skipped or ())
        return SKIP if is_done else DESCEND

    walk(term, before)
    return nodes[0] if nodes else None
