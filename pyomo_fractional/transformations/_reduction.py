"""Controls that are constant, or of low degree, on each element."""

import itertools
from typing import Any

import numpy as np
from pyomo.core.base import SetData
from pyomo.dae import ContinuousSet
from pyomo.environ import ConstraintList, Var

from ..discretization._schemes import RADAU, scheme_of
from ..numerics._arguments import count
from ..numerics.radau._element import element
from ..pyomo_support._hierarchy import index_sets, join_index, position_of, split_index
from ..pyomo_support._messages import describe
from ..pyomo_support._walker import linear

_NAME = "reduce_collocation_points"


def reduce_points(var: Var, ncp: Any, time: SetData) -> None:
    """Make `var` a polynomial with `ncp` coefficients on each element, its layers included."""
    if not (isinstance(time, ContinuousSet) and scheme_of(time) == RADAU):
        raise ValueError(
            f"{_NAME}: contset is {describe(time)}. Pass a ContinuousSet that 'fractional.radau' "
            "has discretised."
        )
    position = position_of(index_sets(var), time) if isinstance(var, Var) else None
    if position is None:
        raise ValueError(f"{_NAME}: var is {describe(var)}. Pass a Var indexed by '{time.name}'.")
    info, name = time.get_discretization_info(), f"{var.local_name}_interpolation_constraints"
    kept = count(f"{_NAME}: ncp", ncp, 1, info["ncp"])
    if var.parent_block().component(name) is not None:
        raise ValueError(f"{_NAME}: '{var.name}' is reduced already. Delete '{name}' first.")
    labels, constraints = list(time), ConstraintList()
    var.parent_block().add_component(name, constraints)
    rests = dict.fromkeys(split_index(index, position)[1] for index in var)
    times = np.array(labels, dtype=float)
    edges = np.searchsorted(times, info["ungraded"]).tolist()
    for first, last in itertools.pairwise(edges):
        local = (times[first + 1 : last + 1] - times[first]) / (times[last] - times[first])
        # The free points are spread out, since a polynomial through neighbours would be ill posed.
        free: list[int] = []
        for wanted in element(min(kept, local.size)).points[::-1]:
            free.append(next(p for p in np.argsort(np.abs(local - wanted)) if p not in free))
        powers = np.polynomial.legendre.legvander(2 * local - 1, len(free) - 1)
        weights = np.linalg.solve(powers[free].T, powers.T).T.tolist()
        for rest in rests:
            members = [var[join_index(t, rest, position)] for t in labels[first + 1 : last + 1]]
            for place, (member, row) in enumerate(zip(members, weights, strict=True)):
                if place not in free:
                    constraints.add(member == linear(row, [members[p] for p in free]))
