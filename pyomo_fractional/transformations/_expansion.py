"""Put Fourier nodes on a ContinuousSet, and expand the model over them or not at all."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction

from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.dae.misc import expand_components
from pyomo.environ import Block, Component, Constraint, Expression, Param

from ..components._axis import SCHEME, index_sets, split_index, time_position
from ..formulations._compat import forget_expansion, has_rule, rerun_rule, stored_keys
from ..formulations._messages import listing
from ..spectral._checks import MAX_NODES

_ON_GRID = 1e-9  # as a fraction of the period


def new_points(time: SetData, nodes: int) -> list[float]:
    """Return the nodes that the set lacks, or refuse a set with points off the grid."""
    first, span = time.first(), time.last() - time.first()
    fractions = {point: (point - first) / span for point in time}
    stray = [p for p, f in fractions.items() if abs(f - round(f * nodes) / nodes) > _ON_GRID]
    taken = {round(fraction * nodes) for fraction in fractions.values()}
    if stray:
        raise ValueError(
            f"its points {listing(stray)} are not on a grid of {nodes} equispaced nodes. "
            + _advice(list(fractions.values()), nodes)
        )
    if len(taken) < len(fractions):
        raise ValueError("two of its points differ only by rounding. Remove one of them.")
    return [first + span * j / nodes for j in range(nodes) if j not in taken]


def check_params(block: BlockData, time: SetData, points: list[float]) -> None:
    """Refuse a time-indexed Param that would have no value at the new `points`."""
    for param in block.component_objects(Param) if points else ():
        indexed = time_position(index_sets(param), time) is not None
        if indexed and not param.is_reference() and param.default() is Param.NoValue:
            raise ValueError(
                f"the Param '{param.name}' has no value at the new nodes {listing(points, 3)}. "
                "Give it default= (a number or a rule of time), make it an Expression, or "
                "declare the set with all its nodes."
            )


@contextmanager
def expansion(block: BlockData, time: SetData, points: list[float]) -> Iterator[None]:
    """Expand `block` over the new points. If that or the body fails, take them away again."""
    info, changed, elements = time.get_discretization_info(), time.get_changed(), list(time)
    components = [
        (component, set(stored_keys(component)))
        for component in block.component_objects()
        if any(factor is time for factor in _factors(component))
    ]
    try:
        time.update(points)
        time.set_changed(True)
        time.get_finite_elements()[:] = list(time)
        expand_components(block)
        _check_rules([component for component, _ in components], time, points)
        info.update(scheme=SCHEME, nfe=len(time) - 1)
        yield
    except BaseException:
        for component, keys in components:
            for key in stored_keys(component):
                if key not in keys:
                    del component[key]
        for component in block.component_objects(Block):
            forget_expansion(component)
        for point in points:
            time.discard(point)
        time.get_finite_elements()[:] = elements
        time.set_changed(changed)
        info.clear()
        raise


def _check_rules(components: list[Component], time: SetData, points: list[float]) -> None:
    """Refuse a rule that raised a KeyError at a new point, which pyomo.dae takes for a Skip."""
    fresh = set(points)
    for component in components:
        if component.ctype not in (Constraint, Expression) or not has_rule(component):
            continue
        position = time_position(index_sets(component), time) or 0
        for index in component.index_set():
            if index not in component and split_index(index, position)[0] in fresh:
                try:
                    rerun_rule(component, index)
                except KeyError as error:
                    raise ValueError(
                        f"{component.name}: its rule has no data at the new index {index} "
                        f"(KeyError: {error}). Make the data a function of time."
                    ) from error


def _factors(component: Component) -> list[SetData]:
    indexed = hasattr(component, "index_set") and not component.is_reference()
    return index_sets(component) if indexed else []


def _advice(fractions: list[float], nodes: int) -> str:
    nearest = [Fraction(fraction).limit_denominator(10_000) for fraction in fractions]
    step = math.lcm(*(fraction.denominator for fraction in nearest))
    exact = all(abs(a - b) <= _ON_GRID for a, b in zip(nearest, fractions, strict=True))
    if not exact or step > MAX_NODES:
        return "No node count fits them. Remove them, and interpolate the solution there instead."
    least = max(1, nodes // step)
    counts = ", ".join(str(step * multiple) for multiple in range(least, least + 3))
    return f"Any multiple of {step} nodes fits them, such as {counts}. Or remove them."
