"""Put nodes on a ContinuousSet, and expand the model over them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.dae import Integral
from pyomo.dae.misc import expand_components
from pyomo.environ import Component, Constraint, Expression, Var
from pyomo.gdp import Disjunct

from ...components._mean import summed_set
from ...components.data._tabulated import tell_tables
from ...components.sets._labels import rounding
from ...discretization._schemes import MESHES
from ...numerics._arguments import MAX_NODES
from ...pyomo_support._hierarchy import EVERYWHERE, follows, index_sets, position_of
from ...pyomo_support._messages import listing, named
from ...pyomo_support._threads import PYOMO_LOCK
from ._params import require_defaults
from ._rules import Rules

_ON_GRID = 1e-9  # as a fraction of the period


def _strays(fractions: dict[float, float], nodes: int) -> list[float]:
    return [p for p, f in fractions.items() if abs(f - round(f * nodes) / nodes) > _ON_GRID]


def _is_rounded(time: SetData) -> bool:
    """Whether the points are equal steps that were rounded, by more than floats are."""
    return rounding(np.array(list(time), dtype=float)) > _ON_GRID * (time.last() - time.first())


def uneven_integrals(sums: list[Component], time: SetData) -> str | None:
    """Describe the Integrals whose trapezoids would have the widths of rounded times."""
    names = [c.name for c in sums if isinstance(c, Integral) and summed_set(c) is time]
    if not names or np.ptp(steps := np.diff(list(time))) <= 1e-4 * steps.mean():
        return None
    return (
        f"{listing(names)}: the times in '{time.name}' were rounded, so an Integral would weigh "
        "the nodes unequally. Use the period times a PeriodicMean."
    )


def new_points(time: SetData, nodes: int) -> list[float]:
    """Return the nodes that the set lacks, or refuse a set with points off the grid."""
    first, span = time.first(), time.last() - time.first()
    fractions = {point: (point - first) / span for point in time}
    if _strays(fractions, nodes) and _is_rounded(time):
        fractions = dict(zip(time, np.linspace(0, 1, len(time)).tolist(), strict=True))
    stray = _strays(fractions, nodes)
    taken = {round(fraction * nodes) for fraction in fractions.values()}
    if stray:
        raise ValueError(
            f"its points {listing(stray)} are not on a grid of {nodes} equispaced nodes. "
            + _advice(list(fractions.values()), nodes)
        )
    if len(taken) < len(fractions):
        raise ValueError("two of its points differ only by rounding. Remove one of them.")
    return [first + span * j / nodes for j in range(nodes) if j not in taken]


def expand(
    block: BlockData,
    time: SetData,
    points: list[float],
    scheme: dict[str, Any],
    edges: list[float],
    rules: Rules | None,
) -> None:
    """Expand `block` over the new points. If that fails, the caller must restore the model.

    `scheme` and `edges` are what the set then reports of its discretisation. The `rules` are
    those from before, if there are new points.
    """
    components = [c for c in block.component_objects(descend_into=EVERYWHERE) if follows(c, time)]
    time.update(points)
    time.set_changed(True)
    time.get_finite_elements()[:] = edges
    tell_tables(time, scheme["periodic"], scheme["scheme"] in MESHES)
    try:
        _expand(block)
    except TypeError:
        if rules is not None:
            rules.check_data()
        raise
    for disjunct in block.component_data_objects(Disjunct, descend_into=EVERYWHERE):
        _expand(disjunct)
    for component in components:  # pyomo.dae misses those on a set such as `time - {0}`.
        derived = position_of(index_sets(component), time) is None
        if derived and component.ctype in (Var, Constraint, Expression):
            component.to_dense_data()
    time.get_discretization_info().update(scheme, nfe=len(edges) - 1)
    if rules is not None:
        rules.check()
        rules.rebuild()


def _expand(block: BlockData) -> None:
    with PYOMO_LOCK:
        expand_components(block)


@contextmanager
def at_one_more_point(block: BlockData, time: SetData) -> Iterator[float]:
    """Expand a model at an arbitrary time, and yield that. The caller must restore the model."""
    first, second = max(itertools.pairwise(time), key=lambda ends: ends[1] - ends[0])
    point = float(first + (second - first) * 0.6180339887)
    with named(time):
        require_defaults(block, time, [point])
    time.add(point)
    time.set_changed(True)
    with PYOMO_LOCK:  # The user's rules need not be safe in threads.
        with suppress(Exception):
            _expand(block)  # The real expansion will say what is wrong.
        yield point


def node_multiple(points: Sequence[float]) -> int | None:
    """Return the least count of equispaced nodes that has these points, if there is one."""
    fractions = [(point - points[0]) / (points[-1] - points[0]) for point in points]
    nearest = [Fraction(fraction).limit_denominator(10_000) for fraction in fractions]
    step = math.lcm(*(fraction.denominator for fraction in nearest))
    exact = all(abs(a - b) <= _ON_GRID for a, b in zip(nearest, fractions, strict=True))
    return step if exact and step <= MAX_NODES else None


def _advice(fractions: list[float], nodes: int) -> str:
    if (step := node_multiple(fractions)) is None:
        return "No node count fits them. Remove them, and interpolate the solution there instead."
    least = max(1, nodes // step)
    counts = ", ".join(str(step * multiple) for multiple in range(least, least + 3))
    return f"Any multiple of {step} nodes fits them, such as {counts}. Or remove them."
