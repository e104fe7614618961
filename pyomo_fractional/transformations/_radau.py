"""The transformation 'fractional.radau'."""

import itertools
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Constraint, Objective, Transformation, TransformationFactory, Var

from ..components._definition import Definition, definitions
from ..components.sets._trajectories import find_trajectories
from ..discretization._schemes import RADAU, TRANSFORMATIONS
from ..numerics._arguments import MAX_NODES, count, positive, real_array
from ..numerics._arrays import Floats
from ..numerics.radau._element import MAX_POINTS
from ..numerics.radau._grading import equal_edges, graded_cycle, graded_edges, narrowest
from ..numerics.radau._mesh import HISTORY_TOL, RadauMesh
from ..pyomo_support._hierarchy import EVERYWHERE, VARIABLES
from ..pyomo_support._messages import listing, named
from ._derivative_vars import derivative_vars
from ._reduction import reduce_points
from ._steps import choose_set, discretise, shared_config, users

NAME = TRANSFORMATIONS[RADAU]
_LAYERS, _MOST_LAYERS = 10, 40


@TransformationFactory.register(NAME, doc="Discretise time by graded Radau elements.")
class RadauTransformation(Transformation):
    """Put Radau elements on a ``ContinuousSet``, graded towards its singular points.

    Get it as ``TransformationFactory("fractional.radau")``. It expands the model, and discretises
    every derivative, mean and ``Integral`` along the set. If it fails, the model is as it was. The
    parameters are the keywords of ``apply_to`` and ``create_using``.

    Parameters
    ----------
    nfe, ncp
        The number of equal elements before grading, by default 8, and of points on each, by default
        12. The points that the set has already become edges.
    wrt
        The ``ContinuousSet`` that is time, where there are several.
    breaks
        The times at which an input jumps. Each becomes an edge, with layers on both sides.
    layers
        How many ever smaller elements lead to a singular point. The default is 10, or 0 where
        every order is whole and there is no break.
    tol
        The relative accuracy of a compressed history, by default 1e-10.
    periodic
        Whether the set is one period. A periodic derivative or a `PeriodicMean` implies it.
    drifting
        On a period, the Vars or slices whose end may differ from their start.
    """

    CONFIG = shared_config(NAME)
    CONFIG.declare("nfe", ConfigValue(8, description="The number of elements before grading."))
    CONFIG.declare("ncp", ConfigValue(12, description="The number of points on each element."))
    CONFIG.declare("breaks", ConfigValue(description="The times at which an input jumps."))
    CONFIG.declare(
        "layers",
        ConfigValue(description="How many ever smaller elements lead to a singular point."),
    )
    CONFIG.declare(
        "tol", ConfigValue(HISTORY_TOL, description="The accuracy of a compressed history.")
    )

    CONFIG.declare(
        "periodic",
        ConfigValue(description="Whether the set is one period. A periodic derivative implies it."),
    )

    def _apply_to(self, model: BlockData, **kwds: Any) -> None:
        config = self.CONFIG(kwds)
        if config.periodic is not None and not isinstance(config.periodic, (bool, np.bool_)):
            raise TypeError(f"{NAME}: periodic is {config.periodic!r}. Pass True or False.")
        time = choose_set(model, config.wrt, RADAU, bool(config.periodic))
        with named(time):
            periodic = _is_periodic(model, time, config)
            coarse, breaks, singular, mesh = _mesh(model, time, periodic, config)
        points = [point for point in mesh.times().tolist() if point not in time]
        edges = sorted({*time, *mesh.edges.tolist()})
        info = {"scheme": RADAU, "ncp": mesh.points, "tol": mesh.tol, "periodic": periodic}
        info |= {"ungraded": coarse.tolist(), "breaks": breaks, "singular": singular}
        with PauseGC():  # Its passes would take nearly half of the time on a long mesh.
            discretise(model, time, info, points, edges, config.drifting)

    def reduce_collocation_points(
        self, instance: BlockData, var: Var = None, ncp: Any = None, contset: SetData = None
    ) -> BlockData:
        """Leave `var` only `ncp` free values on each element, as ``dae.collocation`` does."""
        reduce_points(var, ncp, contset)
        return instance


def _is_periodic(model: BlockData, time: SetData, config: ConfigDict) -> bool:
    """Return what the option and the components on the set say, which must agree."""
    claims = {user.periodic: f"'{user.owner.name}'" for user in users(model) if user.time is time}
    if config.periodic is not None:
        claims.setdefault(bool(config.periodic), f"periodic={config.periodic}")
    if len(claims) > 1:
        raise ValueError(
            f"{claims[True]} makes it one period, but {claims[False]} makes it a horizon from a "
            "known start. Remove one. Over a horizon, a mean is an Integral over its length."
        )
    if config.drifting is not None and True not in claims:
        raise ValueError("drifting= is for a period. Pass periodic=True too, or leave it out.")
    return True in claims


def _mesh(
    model: BlockData, time: SetData, periodic: bool, config: ConfigDict
) -> tuple[Floats, list[float], list[float], RadauMesh]:
    """Return the edges before grading, the breaks, the points that have layers, and the mesh."""
    elements, points = count("nfe", config.nfe, 1), count("ncp", config.ncp, 1, MAX_POINTS)
    if not 1e-14 <= (tol := positive("tol", config.tol)) <= 1e-2:
        raise ValueError(f"tol is {tol:g}. Pass a relative accuracy from 1e-14 to 1e-2.")
    breaks = _breaks(time, config.breaks)
    if not periodic:
        breaks = [point for point in breaks if time.first() < point < time.last()]
    ours = [d for d in definitions(model, None) if d.time is time]
    if config.layers is not None:
        layers = count("layers", config.layers, 0, _MOST_LAYERS)
    else:
        orders = [d.operator.order for d in ours]
        whole = all(order.constant and order.value().is_integer() for order in orders)
        layers = 0 if whole and not breaks else _LAYERS
    coarse = equal_edges(sorted({*time, *breaks}), elements)
    crowded = [a for a, b in itertools.pairwise(coarse) if b - a <= narrowest(b)]
    if crowded:
        raise ValueError(
            f"the elements at {listing(crowded, 3)} would be too narrow for floats to tell their "
            "points apart. Remove points that differ only by rounding, or count time from 0."
        )
    _check_size(coarse.size - 1 + layers * 2 * len(breaks), points)
    if periodic:
        edges, singular = graded_cycle(coarse, breaks, layers), breaks
    else:
        ends = [time.last()] if layers and _may_be_optimised(model, time, ours) else []
        edges = graded_edges(coarse, [time.first(), *breaks], [*breaks, *ends], layers)
        singular = [time.first(), *breaks, *ends]
    _check_size(edges.size - 1, points)
    return coarse, breaks, singular if layers else [], RadauMesh(edges, points, tol, periodic)


def _check_size(elements: int, points: int) -> None:
    if elements * points > MAX_NODES:
        raise ValueError(
            f"{elements:,} elements of {points} points are past the limit of {MAX_NODES:,} points. "
            "Lower nfe, ncp or layers."
        )


def _breaks(time: SetData, given: Any) -> list[float]:
    """Return the breaks in order. One that a point matches but for rounding is that point."""
    listed = list(given) if hasattr(given, "__iter__") else [] if given is None else [given]
    numbers, known = np.unique(real_array("breaks", listed)), np.array(list(time), dtype=float)
    if numbers.size:
        place = np.searchsorted((known[1:] + known[:-1]) / 2, numbers)
        near = np.abs(known[place] - numbers) <= narrowest(np.abs(known).max())
        numbers = np.unique(np.where(near, known[place], numbers))
    if (outside := numbers[(numbers < known[0]) | (numbers > known[-1])]).size:
        raise ValueError(
            f"breaks has {listing(outside)}, outside the set. Pass times from {known[0]:g} to "
            f"{known[-1]:g}, in the set's coordinate."
        )
    return numbers.tolist()


def _may_be_optimised(model: BlockData, time: SetData, ours: list[Definition]) -> bool:
    """Whether it has an objective or an input. Only a costate is singular at the end."""
    if next(model.component_objects(Objective, descend_into=EVERYWHERE), None) is not None:
        return True
    variables, equations = (
        find_trajectories(model, time, kind, EVERYWHERE) for kind in (VARIABLES, Constraint)
    )
    ordinary = derivative_vars(model, time)
    states = ComponentSet([d.subject for d in ours] + [rate.get_state_var() for rate in ordinary])
    rates, needed = (
        sum(len(var) // len(time) for var in group)
        for group in ([d.var for d in ours] + ordinary, states)
    )
    lasting = [t for t in equations if t.members[0] is not None and t.members[-1] is not None]
    return len(variables) > rates + max(needed, sum(t.present[0].equality for t in lasting))
