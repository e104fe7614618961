"""Which grid to try first, and which next. It needs the model's data and orders, but no solver."""

import bisect
import math
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Constraint, Objective

from ...components._definition import Definition, definitions
from ...components._delayed import DelayDefinition
from ...components.data._tabulated import table_of
from ...components.sets._calendar import dated_params
from ...components.sets._trajectories import find_trajectories
from ...diagnostics.resolution._estimate import ErrorEstimate
from ...model.data._data import Data
from ...numerics._grid import Grid, Truncation
from ...numerics._tabulation import times_between
from ...numerics.fourier._grid import FourierGrid
from ...numerics.radau._grading import narrowest
from ...numerics.radau._mesh import RadauMesh
from ...numerics.radau._pieces import pieces_of, points_for, stretch_for
from ...numerics.radau._refinement import Refiner
from ...pyomo_support._hierarchy import VARIABLES
from ...transformations._breaks import has_input
from ...transformations._contraction import is_used_alone
from ...transformations._derivative_vars import derivative_vars
from ...transformations._fourier import put_nodes
from ...transformations._radau import put_mesh
from ...transformations._size import (
    TooManyPoints,
    point_limit,
    refuse_long_tables,
    refuse_many_breaks,
)
from ...transformations._steps import users
from ...transformations.expansion._expansion import at_one_more_point, node_multiple
from ...transformations.expansion._settings import Settings

MOST_POINTS, _MOST_NODES, _MOST_VARYING = 20_000, 1025, 257
_MOST_COEFFICIENTS, _MOST_VALUES = 6_000_000, 1_000_000
_FIRST_NODES, _SMOOTH_NODES = 17, 300  # beyond which a cycle is better off on a mesh
_PER_EDGE = 30  # points
_ROUNDING = 1e-14  # the least tolerance on one element
_FEW, _MOST_PASSES = 40, 20  # elements, and refinements for the data alone
# The points that an element needs for each digit, as measured under logs of random values: with a
# stretch, as after each change at a fractional order, and without.
_PER_DIGIT_STRETCHED, _PER_DIGIT_PLAIN = 1.9, 0.8
_UNUSABLE = 1e-3  # a table's mean error from which `diagnose` calls any answer unresolved
# An edge serves a narrow feature if it is within this share of the distance from the feature.
_NEAR = 0.2
_LEAST_WIDTH = 8  # of an element in a narrow feature, in the narrowest that floats allow
_LOOSEN = "A larger rtol needs fewer points."


class Planner:
    """For a set whose `given` points must stay, and which is expanded at the inner `point`.

    Attributes
    ----------
    refiner
        It has the edges, the breaks and the tolerance on one element.
    most
        The limit on a mesh's points.
    unseen
        The component whose data the last grid to hold them misses most, and by how much.
    """

    def __init__(
        self, model: BlockData, time: SetData, given: list[float], point: float, periodic: bool,
        rtol: float,
    ) -> None:  # fmt: skip
        self._rtol, self._periodic, self._given = rtol, periodic, given
        self._ours = [d for d in definitions(model) if d.time is time]
        for definition in self._ours:
            definition.settle()
        self._optimised = any(True for _ in model.component_data_objects(Objective, active=True))
        controlled = self._optimised and has_input(model, time)
        derivatives = [d for d in self._ours if d.operator.differentiates]
        orders = [d.operator.present_order() % 1 or 1.0 for d in derivatives]
        replaced = {id(d.replaced) for d in self._ours}
        ordinary = [rate for rate in derivative_vars(model, time) if id(rate) not in replaced]
        whole = any(d.operator.order.value() > 1 for d in self._ours) or len(ordinary) > 0
        orders += [1.0] * whole
        order = min(orders, default=1.0)
        unbounded = controlled and order < 1 and not periodic and is_used_alone(model, time)
        self.refiner = Refiner(
            [], [], periodic, rtol / 2, order, stretch_for(orders, rtol), controlled, unbounded,
            _shifts(self._ours, ordinary),
        )  # fmt: skip
        self.unseen = "", 0.0
        self._mesh: Any = None  # for a cycle that turns out not to be smooth
        self._constant = all(d.operator.constant for d in self._ours)
        states = sum(len(d.state.index_set()) // len(time) for d in derivatives if order < 1)
        states *= 1 if all(d.operator.order.constant for d in self._ours) else 10
        trajectories = sum(len(find_trajectories(model, time, k)) for k in (VARIABLES, Constraint))
        by_row = _MOST_COEFFICIENTS / max(states, 1)
        most = by_row / 80 if by_row > 80 * 150 else math.sqrt(2 * by_row)
        most = min(MOST_POINTS, most, _MOST_VALUES / max(trajectories, 1))
        # A long log needs its points, for as long as they fit in memory.
        limit = max(int(most), point_limit(model, time, periodic))
        each = _points_per_change(rtol, stretched=self.refiner.stretch > 1)
        refuse_long_tables(model, time, periodic, each, limit, _LOOSEN)
        self.data = Data(model, time, point, periodic, controlled, 1 - 0.7 * math.log10(rtol))
        names = list(self.data.breaks.values())
        refuse_many_breaks(model, time, names, each * len(names), limit, _LOOSEN)
        self.keep(given, [])
        if self._peak_edges:
            needed = each * len(names) + points_for(rtol / 2) * len(self._peak_edges)
            names += self.data.peaks.values()
            refuse_many_breaks(model, time, names, needed, limit, _LOOSEN)
        self.most = int(max(most, min(_PER_EDGE * len(self.refiner.edges), limit)))
        self._time = time

    def keep(self, points: list[float], breaks: list[float]) -> None:
        """Take these for the points that must stay, and for further breaks."""
        self._given, edges, singular = points, list(points), set(breaks)
        reach = max(abs(points[0]), abs(points[-1]))
        for time in sorted(self.data.breaks, reverse=True):
            place = bisect.bisect_left(edges, time)
            before, after = edges[max(place - 1, 0)], edges[place]
            if time - before <= narrowest(reach) or time == after:
                singular.add(after if time == after else before)
                continue
            if after - time <= narrowest(reach):  # It has jumped by then, so one node bridges that.
                time = min(time, after - 8 * float(np.spacing(reach)))
                singular.add(after if after < edges[-1] or not self._periodic else edges[0])
            edges.insert(place, time)
            singular.add(time)
        singular -= self.data.weak - set(breaks)
        singular = singular - {edges[-1]} | ({edges[-1]} if edges[0] in singular else set())
        self._peak_edges = self._add_peak_edges(edges)
        self.refiner = self.refiner._replace(edges=edges, breaks=sorted(singular))

    def _add_peak_edges(self, edges: list[float]) -> set[float]:
        """Insert the edges that resolve the narrow features, and return those that bound them."""
        first, last = edges[0], edges[-1]
        least = _LEAST_WIDTH * narrowest(max(abs(first), abs(last)))
        bounding = set()
        for peak in sorted(self.data.peaks, key=lambda peak: peak.width):
            for time in peak.edges():
                wrapped = first + (time - first) % (last - first) if self._periodic else time
                if not first < wrapped < last:
                    continue
                place = bisect.bisect(edges, wrapped)
                nearest = min(edges[place - 1 : place + 1], key=lambda edge: abs(edge - wrapped))
                if abs(nearest - wrapped) > max(
                    _NEAR * max(peak.width, abs(time - peak.time)), least
                ):
                    edges.insert(place, wrapped)
                    nearest = wrapped
                bounding.add(nearest)
        return bounding

    def _first_mesh(self, points: int | None = None) -> RadauMesh:
        """Return a coarse mesh, whose elements in a narrow feature have the points of wide ones."""
        mesh = self.refiner.first(points)
        if not self._peak_edges:
            return mesh
        usual, pieces = points_for(self.refiner.tol), pieces_of(mesh)
        for place, piece in enumerate(pieces):
            if not self._peak_edges.isdisjoint((piece.start, piece.end)):
                pieces[place] = piece._replace(points=max(piece.points, usual))
        return self.refiner.mesh(pieces)

    @property
    def _is_too_sharp_for_nodes(self) -> bool:
        """Whether a cycle's data have a break, or a peak that Fourier nodes would not resolve."""
        period = self.refiner.edges[-1] - self.refiner.edges[0]
        is_narrow = any(peak.width < period / _SMOOTH_NODES for peak in self.data.peaks)
        return is_narrow or bool(self.refiner.breaks)

    def first(self) -> Grid:
        """Return one that holds the data. Where it may be marched over, it need do no more."""
        refiner = self.refiner
        if self._periodic:
            nodes = FourierGrid(self._nodes(round(9 - 2 * math.log10(self._rtol))))
            if not self._takes_a_mesh:
                return self.holding_data(nodes)
            self._mesh = self.holding_data(self._first_mesh())
            if self._is_too_sharp_for_nodes or node_multiple(self._given) is None:
                return self._mesh
            unseen, found = self.unseen, self.holding_data(nodes, _SMOOTH_NODES)
            if self.unseen[1] <= self._rtol and found.size <= _SMOOTH_NODES:
                return found
            self.unseen = unseen
            return self._mesh
        few = not (self._optimised or self.data.sampled) and len(refiner.edges) <= _FEW
        coarse = self._first_mesh(3 if few else None)
        mesh, unseen = self.holding_data(coarse), self.unseen
        if mesh.size > coarse.size + 5 and 1 < refiner.stretch <= 2:
            # The data may start with a lower power than the orders make.
            self.refiner = refiner._replace(stretch=2 * refiner.stretch)
            if (other := self.holding_data(self._first_mesh())).size < mesh.size:
                return other
            self.refiner, self.unseen = refiner, unseen
        return mesh

    def holding_data(self, grid: Grid, most: int = _MOST_NODES) -> Grid:
        """Refine a grid until it has the edges, and misses nothing that the data's samples show.

        That runs the rules, so the model must still have its point.
        """
        grid = self.refiner.covering(grid) if isinstance(grid, RadauMesh) else grid
        for _ in range(_MOST_PASSES):
            self.unseen, local = self.data.missed(grid)
            if self.unseen[1] <= self._rtol:
                break
            if isinstance(grid, RadauMesh):
                finer: Grid = self.refiner.refined(grid, local)
            else:
                finer = FourierGrid(self._nodes(min(3 * grid.size // 2, self._most_nodes, most)))
            if finer.size > self.most and isinstance(finer, RadauMesh):
                self._refuse_rough_table()
            if not grid.size < finer.size <= self.most:
                break
            grid = finer
        return grid

    def _refuse_rough_table(self) -> None:
        """Raise if a spline is what the largest mesh still misses, by too much to be of use."""
        name, error = self.unseen
        for param in dated_params(self._time):
            table = table_of(param)
            if param.name == name and table is not None and error > max(self._rtol, _UNUSABLE):
                rows = times_between(table.times, self._given[0], self._given[-1]).size
                raise TooManyPoints(
                    f"{name} changes {rows:,} times on '{self._time.name}', so roughly that a mesh "
                    f"within the limit of {self.most:,} points for this model misses it by "
                    f"{error:.1e}. Resample it to fewer rows, filter out its noise, or solve a "
                    "shorter horizon and move that on with advance."
                )

    def following(self, grid: Grid, estimate: ErrorEstimate, errors: list[float]) -> Grid | str:
        """Return a finer grid, or say why there is none. `errors` are those of the grids so far."""
        if estimate.pointwise and estimate.pointwise.inputs and not self._optimised:
            return "Nothing determines the inputs."
        if estimate.floor > max(estimate.error / 3, self._rtol / 3):
            return "The solver's tolerance allows no better."
        if not isinstance(grid, RadauMesh):
            features = [(edge.fraction, edge.kind) for edge in estimate.worst.edges]
            finer = self._more_nodes(grid, errors, estimate.is_limited or bool(features))
            if isinstance(finer, RadauMesh) and features:
                no_errors = Truncation(*np.zeros((3, finer.widths.size)))
                return self.refiner.refined(finer, no_errors, features)
            return finer
        error, largest, tol = estimate.error, float(estimate.local.errors.max()), self.refiner.tol
        if estimate.growth > 1:  # The elements' errors add up, or grow.
            needed = self._rtol / estimate.growth / 2
            if needed < _ROUNDING / 100 and largest < 0.5:
                return "Floats are too coarse for that, so shorten the horizon."
            tol = min(tol, max(needed, largest / 1e5, _ROUNDING))
        self.refiner = self.refiner._replace(tol=tol)
        stalled = len(errors) > 1 and error > errors[-2] / 5
        finer = self.refiner.refined(
            grid, estimate.local, estimate.junctions, estimate.sensitivity, stalled
        )
        if finer.size > self.most:
            return f"A finer mesh would be past the limit of {self.most:,} points for this model."
        return finer

    def needs_edges(self, grid: Grid) -> bool:
        """Whether a grid lacks the elements of a narrow feature, or is nodes that need a mesh."""
        if isinstance(grid, RadauMesh):
            return not self._peak_edges.issubset(grid.edges.tolist())
        return self._is_too_sharp_for_nodes and self._takes_a_mesh

    def usual(self, grid: Grid) -> Grid:
        """Return a first grid, in place of any that was only to hold the equations."""
        usual = self._first_mesh()
        return usual if isinstance(grid, RadauMesh) and grid.size < usual.size else grid

    def put(self, model: BlockData, time: SetData, grid: Grid, settings: Settings | None) -> None:
        """Discretise the set, which has only the given points."""
        info: dict[str, Any] = {"given": self._given}
        if isinstance(grid, RadauMesh):
            info["breaks"] = info["singular"] = self.refiner.breaks
            put_mesh(model, time, self.refiner.covering(grid), info, None, settings)
        else:
            put_nodes(model, time, grid.size, info, None, settings)

    def halved(self, grid: Grid) -> Grid | None:
        """Return one of about twice the size, after a failure."""
        if isinstance(grid, RadauMesh):
            return self.refiner.halved(grid) if 2 * grid.size <= min(self.most, 1000) else None
        return FourierGrid(self._nodes(2 * grid.size)) if grid.size < _SMOOTH_NODES / 2 else None

    def _more_nodes(self, grid: Grid, errors: list[float], limited: bool) -> Grid | str:
        digits = -math.log10(min(errors[-1], 0.5))
        needed = math.ceil(1.1 * grid.size * -math.log10(self._rtol) / digits)
        # Geometric decay gains digits in proportion to the nodes.
        slow = len(errors) > 1 and errors[-1] < 0.1 and digits < -1.35 * math.log10(errors[-2])
        if self._takes_a_mesh and (slow or limited or grid.size > _SMOOTH_NODES / 2):
            mesh = self._mesh or self._first_mesh()
            while mesh.widths.size < 4:
                mesh = self.refiner.halved(mesh)
            return mesh
        nodes = self._nodes(min(max(needed, 3 * grid.size // 2), 2 * grid.size, self._most_nodes))
        doublings = math.log2(self._most_nodes / grid.size)
        # Beside a break in the data, the error falls slowly however large it still is.
        slow = slow or (len(errors) > 1 and bool(self.refiner.breaks))
        hopeless = slow and errors[-1] * (errors[-1] / errors[-2]) ** (2 * doublings) > self._rtol
        if doublings <= 0 or (hopeless and grid.size > _SMOOTH_NODES / 2):
            limit = max((d.operator.mesh_limit for d in self._ours), default="")
            text = f"The limit of {self._most_nodes:,} nodes would not do"
            return text + f", and a mesh {limit}" * bool(limit) + "."
        return FourierGrid(nodes)

    def _nodes(self, least: int) -> int:
        """Return a count that has the given points, and is odd if it can be."""
        step = node_multiple(self._given) or 1
        return step * (math.ceil(least / step) | step % 2)

    @property
    def _most_nodes(self) -> int:
        return min(_MOST_NODES if self._constant else _MOST_VARYING, max(self.most, _FIRST_NODES))

    @property
    def _takes_a_mesh(self) -> bool:
        with suppress(ValueError):
            for definition in self._ours:
                operator = definition.operator.factored()
                if definition.drift is not None:
                    operator.ramp()
            return True
        return False


def first_plan(model: BlockData, time: SetData, rtol: float) -> tuple[Planner, Grid]:
    """Return the first grid for a set that has none. The caller must restore the model."""
    given, periodic = list(time), any(user.periodic for user in users(model) if user.time is time)
    with at_one_more_point(model, time) as point:
        planner = Planner(model, time, given, point, periodic, rtol)
        return planner, planner.first()


def _points_per_change(rtol: float, stretched: bool) -> float:
    """Return the points that each change of a long table is likely to need."""
    digits = -math.log10(rtol)
    if stretched:  # Neither kind has fewer than on the first mesh.
        return max(_PER_DIGIT_STRETCHED * digits, 6.0)
    return max(_PER_DIGIT_PLAIN * digits, 3.0)


def _shifts(definitions: list[Definition], ordinary: list[Any]) -> list[float]:
    """Return the delays of what may be a control: neither a state nor a table."""
    states = [d.state for d in definitions if d.operator.differentiates]
    known = set(map(id, states + [rate.get_state_var() for rate in ordinary]))
    delays = (d for d in definitions if isinstance(d, DelayDefinition) and id(d.state) not in known)
    return sorted({d.shift for d in delays if table_of(d.original) is None})
