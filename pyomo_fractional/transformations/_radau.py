"""The transformation 'fractional.radau'."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Transformation, TransformationFactory, Var

from ..components._definition import definitions
from ..discretization._schemes import RADAU, TRANSFORMATIONS
from ..discretization.radau._table import read_mesh_table
from ..numerics._arguments import MAX_NODES, count, positive, real_array
from ..numerics._arrays import Floats
from ..numerics.radau._element import MAX_POINTS, MAX_STRETCH
from ..numerics.radau._grading import equal_edges, graded_cycle, graded_edges, narrowest, with_edges
from ..numerics.radau._layout import HISTORY_TOL
from ..numerics.radau._mesh import RadauMesh
from ..numerics.radau._pieces import stretch_for
from ..pyomo_support._messages import listing, named
from ._breaks import Break, delayed_breaks, has_input, may_be_optimised, with_tables
from ._reduction import reduce_points
from ._size import names_of, point_limit, refuse_long_tables, refuse_many_breaks
from ._steps import choose_set, discretise, shared_config, users
from .expansion._settings import Settings

NAME = TRANSFORMATIONS[RADAU]
_LAYERS, _MOST_LAYERS = 10, 40
# The orders below which a break that was found gets an edge, and layers too. Where there are many,
# each gets a stretch instead.
_WEAKEST, _STRONG, _MOST_LAYERED, _STRETCHED_TOL = 7.0, 3.0, 12, 1e-8
_FEWER_POINTS = "A lower ncp, or fewer layers, needs fewer points."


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
        The times at which an input jumps. Each becomes an edge, with layers on both sides. Those of
        a `TabulatedParam`, and those that a delay brings back, are found without it.
    layers
        How many ever smaller elements lead to a singular point. The default is 10, or 0 where
        every order is whole and there is no break.
    stretch
        A whole number q, up to 8. The element after the start and after each break has polynomials
        in the q-th root of the time since then, and `layers` defaults to 0.
    mesh
        A table of elements, as `Diagnosis.mesh` has it, in place of `nfe`, `ncp`, `layers` and
        `stretch`.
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
        "stretch", ConfigValue(description="The power by which points crowd after a singular one.")
    )
    CONFIG.declare("mesh", ConfigValue(description="A table with a row for each element."))
    CONFIG.declare(
        "tol", ConfigValue(HISTORY_TOL, description="The accuracy of a compressed history.")
    )

    CONFIG.declare(
        "periodic",
        ConfigValue(description="Whether the set is one period. A periodic derivative implies it."),
    )

    def _apply_to(self, model: BlockData, **kwds: Any) -> None:
        table = kwds.pop("mesh", None)  # Pyomo would compare a table with its default.
        config = self.CONFIG(kwds)
        if config.periodic is not None and not isinstance(config.periodic, (bool, np.bool_)):
            raise TypeError(f"{NAME}: periodic is {config.periodic!r}. Pass True or False.")
        time = choose_set(model, config.wrt, RADAU, bool(config.periodic))
        with named(time):
            periodic = _is_periodic(model, time, config)
            if not 1e-14 <= (tol := positive("tol", config.tol)) <= 1e-2:
                raise ValueError(f"tol is {tol:g}. Pass a relative accuracy from 1e-14 to 1e-2.")
            breaks = _breaks(time, config.breaks, periodic)
            if table is None:
                mesh, info = _graded(model, time, periodic, config, breaks)
            else:
                mesh, info = _tabulated(table, time, periodic, config, breaks)
            if (crowded := np.diff(times := mesh.times()) <= 0).any():
                raise ValueError(
                    f"floats cannot tell the points at {listing(times[1:][crowded], 3)} apart. Use "
                    "fewer points or less stretch there, or count time from 0."
                )
        put_mesh(model, time, mesh, info, config.drifting)

    def reduce_collocation_points(
        self, instance: BlockData, var: Var = None, ncp: Any = None, contset: SetData = None
    ) -> BlockData:
        """Leave `var` only `ncp` free values on each element, as ``dae.collocation`` does."""
        reduce_points(var, ncp, contset)
        return instance


def put_mesh(
    model: BlockData,
    time: SetData,
    mesh: RadauMesh,
    info: dict[str, Any],
    drifting: Any = None,
    settings: Settings | None = None,
) -> None:
    """Discretise a set by a mesh whose edges include its points. `info` has its ``breaks``."""
    points, edges = [p for p in mesh.times().tolist() if p not in time], mesh.edges.tolist()
    info = {"ungraded": edges, **info, "scheme": RADAU, "periodic": mesh.periodic, "tol": mesh.tol}
    info |= {"ncp": int(mesh.points.max()), "points": mesh.points.tolist()}
    info["stretch"] = mesh.stretch.tolist()
    with PauseGC():  # Its passes would take nearly half of the time on a long mesh.
        discretise(model, time, info, points, sorted({*time, *edges}), drifting, settings)


def _is_periodic(model: BlockData, time: SetData, config: ConfigDict) -> bool:
    """Return what the option and the components on the set say, which must agree."""
    claims = {user.periodic: f"'{user.owner.name}'" for user in users(model) if user.time is time}
    claims.pop(None, None)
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


def _tabulated(
    table: Any, time: SetData, periodic: bool, config: ConfigDict, breaks: list[float]
) -> tuple[RadauMesh, dict[str, Any]]:
    given = {option.name() for option in config.user_values()}
    if clashing := [n for n in ("nfe", "ncp", "layers", "stretch") if n in given]:
        raise ValueError(f"mesh= gives every element, so leave out {listing(clashing)}.")
    edges, points, stretch = read_mesh_table(table, time)
    _check_size(len(points), sum(points))
    mesh = RadauMesh(edges, points, config.tol, periodic, stretch=stretch)
    # The table does not say at which edges the data jump, so they may at any.
    breaks = breaks or edges[int(not periodic) : -1].tolist()
    return mesh, {"breaks": breaks, "singular": edges[:-1][mesh.stretch > 1].tolist()}


def _graded(
    model: BlockData, time: SetData, periodic: bool, config: ConfigDict, breaks: list[float]
) -> tuple[RadauMesh, dict[str, Any]]:
    """Return the mesh, with its edges before grading and the points that have layers."""
    elements, points = count("nfe", config.nfe, 1), count("ncp", config.ncp, 1, MAX_POINTS)
    power = 1 if config.stretch is None else count("stretch", config.stretch, 1, MAX_STRETCH)
    ours = [d for d in definitions(model, None) if d.time is time]
    orders = [d.operator.order for d in ours]
    whole = all(order.constant and order.value().is_integer() for order in orders)
    if config.layers is not None:
        layers = count("layers", config.layers, 0, _MOST_LAYERS)
    else:
        layers = 0 if (whole and not breaks) or config.stretch is not None else _LAYERS
    limit = point_limit(model, time, periodic)
    refuse_long_tables(model, time, periodic, points, limit, _FEWER_POINTS)
    controlled = cache(lambda: has_input(model, time))
    given, (coarse, found) = (
        breaks,
        _with_found(model, time, periodic, breaks, elements, controlled),
    )
    strong = [at for at in found.keys() - given if found[at].order < _STRONG and not whole]
    many = config.layers is None and layers and len(strong) > _MOST_LAYERED
    breaks, stretched = (given, strong) if many else (sorted({*given, *strong}), [])
    names = names_of(found)
    needed = points * (len(names) + layers * (len(breaks) - len(given)))
    refuse_many_breaks(model, time, names, needed, limit, _FEWER_POINTS)
    edges = with_edges(coarse, sorted(found))
    crowded = [a for a, b in itertools.pairwise(coarse) if b - a <= narrowest(b)]
    if crowded:
        raise ValueError(
            f"the elements at {listing(crowded, 3)} would be too narrow for floats to tell their "
            "points apart. Remove points that differ only by rounding, or count time from 0."
        )
    least = edges.size - 1 + layers * 2 * len(breaks)
    _check_size(least, least * points)
    if periodic:
        edges, singular = graded_cycle(edges, breaks, layers), breaks
    else:
        ends = [time.last()] if layers and may_be_optimised(model, time) else []
        before = [*(breaks if strong and controlled() else given), *ends]
        edges = graded_edges(edges, [time.first(), *breaks], before, layers)
        singular = [time.first(), *breaks, *ends]
    _check_size(edges.size - 1, (edges.size - 1) * points)
    after = np.isin(edges[:-1], breaks)
    after[0] |= not periodic or edges[-1] in breaks
    stretch = np.where(after, power, 1)
    lowest = [d.operator.present_order() % 1 or 1.0 for d in ours] if stretched else []
    stretch[np.isin(edges[:-1], stretched)] = stretch_for(lowest, _STRETCHED_TOL)
    mesh = RadauMesh(edges, points, config.tol, periodic, stretch=stretch)
    singular = [*singular, *stretched] if layers or power > 1 else []
    return mesh, {"ungraded": coarse.tolist(), "breaks": sorted(found), "singular": singular}


def _with_found(
    model: BlockData, time: SetData, periodic: bool, breaks: list[float], elements: int,
    controlled: Callable[[], bool],
) -> tuple[Floats, dict[float, Break]]:  # fmt: skip
    """Return the edges before grading, and the breaks with those that tables and delays add."""
    data = with_tables(time, dict.fromkeys(breaks, Break(0.0, "")), periodic)
    coarse = equal_edges(sorted({*time, *data}), elements)
    # A control may step at each of those edges, so its delayed steps need edges too.
    delayed = any(not d.operator.differentiates for d in definitions(model) if d.time is time)
    step = Break(0.999 * _WEAKEST, "")
    steps = dict.fromkeys(coarse[1:-1].tolist() if delayed and controlled() else (), step)
    found = delayed_breaks(model, time, steps | data, periodic, controlled, _WEAKEST)
    return coarse, {at: its for at, its in found.items() if its is not step}


def _check_size(elements: int, points: int) -> None:
    if points > MAX_NODES:
        raise ValueError(
            f"{elements:,} elements of {points / elements:.3g} points are past the limit of "
            f"{MAX_NODES:,} points. Lower nfe, ncp or layers."
        )


def _breaks(time: SetData, given: Any, periodic: bool) -> list[float]:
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
    return numbers[periodic | ~np.isin(numbers, known[[0, -1]])].tolist()
