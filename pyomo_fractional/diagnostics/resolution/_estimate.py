"""The error of a whole answer, as ``rtol`` bounds it.

It is the larger of what each interpolant leaves out, and of one Newton step towards the solution on
a richer grid. From a known start that step is carried on, so it shows errors that grow.
docs/method/meshes.md has the reasons.
"""

from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from ...components.data._tabulated import tables_on
from ...components.sets._axis import ends_of
from ...components.sets._trajectories import Trajectory, values
from ...discretization._schemes import is_chosen
from ...model._horizon import Horizon
from ...model._linearisation import FEASIBLE, Linearisation
from ...model._pointwise import Pointwise
from ...model._projection import Projection, Undecided
from ...model._system import System
from ...model._tolerance import tolerance_of
from ...model.equations._between import sample_between
from ...model.equations._course import Course
from ...numerics._arrays import Flags, Floats, finite, largest_by_label, numbered
from ...numerics._grid import Truncation
from ...numerics.fourier._grid import FourierGrid
from ...numerics.radau._junctions import Kind
from ...numerics.radau._stepping import Corrections
from ...numerics.radau._truncation import FAINT
from ...pyomo_support._values import rescalings
from .._finding import Finding
from .._stationarity import Stationarity
from ._controls import Controls
from ._drift import drift_errors
from ._growth import damped
from ._harmonics import HarmonicErrors
from ._interpolants import interpolation_errors, tails
from ._missed import (
    instants_after_switches,
    missed_barriers,
    missed_expressions,
    missed_integrals,
    missed_residuals,
)
from ._missed_pulses import briefly_effective, briefly_lifted
from ._parts import LEAST_VARIATION, SAFETY, Cause, Part, ScaledUnknowns, in_the_mean
from ._trapezoids import trapezoids

_FEW_POINTS = 5
_MOSTLY_HIDDEN = 10  # An error disturbs later elements by well under a tenth of itself.
_SLIGHT = 1e-2  # of the largest error on an element
# What an error counts for on an element that floats keep from being graded. It is the instant after
# a singular point, drawn out, and what it does to later times counts in full.
_AT_THE_LIMIT_OF_FLOATS = 1e-2


class ErrorEstimate:
    """For the present values, along one set. `conditions` are those of an optimum.

    Attributes
    ----------
    is_chosen
        Whether the points were chosen for a tolerance.
    for_rtol
        Whether they were, or the last solve had an `rtol`. Otherwise a trajectory's error is
        relative to its variation, the Expressions count too, and on Fourier nodes or in a
        schedule a control that reaches a limit counts by what its corners do to the cost.
    """

    def __init__(
        self, point: Linearisation, system: System, conditions: Stationarity | None
    ) -> None:
        self._point, self._system, self._conditions = point, system, conditions
        self._controls = None if conditions is None else Controls(point, system, conditions)
        self.is_chosen = is_chosen(system.time)
        self.for_rtol = self.is_chosen or tolerance_of(system.block) is not None

    @cached_property
    def worst(self) -> Part:
        """The part with the largest error, which is at most 1: no digit is right.

        A step that is larger than the answer shows that the exact solution is as large as the step.
        """
        worst = max(self._parts, key=lambda part: part.error, default=Part("", 0.0))
        return worst._replace(error=min(worst.error, 1.0))

    def above(self, limit: float) -> list[Part]:
        """Return the parts whose errors are above a limit, the largest first."""
        parts = sorted((p for p in self._parts if p.error > limit), key=lambda part: -part.error)
        return [part._replace(error=min(part.error, 1.0)) for part in parts]

    @property
    def error_in_cost(self) -> float:
        """The error if that of each trajectory's shape counts by its square, as at an optimum."""
        return max((p.error**2 if p.is_shape else p.error for p in self.above(0.0)), default=0.0)

    def is_small_on_each_element(self, limit: float) -> bool:
        """Say whether the states' errors from a known start exceed a limit only by adding up."""
        if self.pointwise is None or self.carried is None or self.worst.cause is not Cause.TAIL:
            return False
        is_state = np.array([t in self._system.states for t in self.pointwise.unknowns])
        steps = self._corrections[0].counted / self.pointwise.sizes
        return bool((steps[:, is_state] <= limit).all())

    @cached_property
    def drifting(self) -> list[Part]:
        """What does not repeat after a drift. It is no part of `error`, as no grid cures it."""
        return drift_errors(self._point, self._system)

    @property
    def error(self) -> float:
        return self.worst.error

    @property
    def unbounded_error(self) -> float:
        """The error without its limit of 1, which tells the better of two useless answers."""
        return max((part.error for part in self._parts), default=0.0)

    @property
    def floor(self) -> float:
        """The part that the solver leaves, on any grid."""
        return max((part.error for part in self._parts if part.local is None), default=0.0)

    @cached_property
    def local(self) -> Truncation:
        """What arises on each element, in the component that is worst there."""
        nothing = np.zeros((3, self._system.grid.widths.size))
        return Truncation.worst([nothing, *filter(None, (part.local for part in self._parts))])

    @property
    def element(self) -> int:
        """The one on which most of it arises."""
        local = self.worst.local
        return int((local if local and local.errors.any() else self.local).errors.argmax())

    @property
    def growth(self) -> float:
        """How many times as large as on any element it is, where it comes from those."""
        local = self.worst.local
        if not (local and local.errors.any()):
            return 0.0
        return self.unbounded_error / self.local.errors.max()

    @property
    def junctions(self) -> list[tuple[float, Kind]]:
        """The shares of the horizon at which a kink is passed, or a control reaches a limit."""
        controls = self._controls.junctions if self._parts and self._controls else []
        matters = self.local.errors > _SLIGHT * self.local.errors.max()
        edges = (edge for part in self._parts for edge in part.edges if matters[edge.element])
        return [(edge.fraction, edge.kind) for edge in edges] + controls

    @property
    def sensitivity(self) -> float:
        """The error per share of the horizon by which every switch is off."""
        return self._controls.sensitivity if self._controls and self._parts else 0.0

    @cached_property
    def is_limited(self) -> bool:
        """Whether some trajectory is at a limit for part of the time."""
        return bool(self._at_limits.any())

    @cached_property
    def _at_limits(self) -> Flags:
        """Which columns of trajectories, or of their inequalities' slacks, are at a limit."""
        below, above = self._point.gaps
        reached = (np.minimum(below, above) < FEASIBLE) & (below + above > 0)
        return reached & (self._point.counts > 1)

    @cached_property
    def pointwise(self) -> Pointwise | None:
        return Pointwise.of(self._point, self._system)

    @cached_property
    def damped(self) -> Finding | None:
        if self.pointwise is None or not self._starts:
            return None
        with np.errstate(all="ignore"):
            return damped(self._system, self.pointwise)

    @cached_property
    def carried(self) -> Corrections | None:
        """The steps from a known start. A control would answer an error, so it must have none."""
        return self._corrections[1] if self._can_carry else None

    @property
    def _can_carry(self) -> bool:
        return self.pointwise is not None and not self.pointwise.inputs and self._starts

    @cached_property
    def _corrections(self) -> list[Corrections]:
        assert self.pointwise is not None
        return self.pointwise.corrections(also_carried=self._can_carry)

    def _tables(self) -> list[Part]:
        """Return what the nodes miss of each table."""
        time, grid = self._system.time, self._system.grid
        return [
            in_the_mean(param.name, grid, table.missed(grid, *ends_of(time)))
            for param, table in tables_on(time, self._system.periodic)
        ]

    @property
    def _starts(self) -> bool:
        return isinstance(self._system, Horizon) and not self._system.lacking

    @cached_property
    def _parts(self) -> list[Part]:
        system, point = self._system, self._point
        with np.errstate(all="ignore"):
            parts = [*self._trajectories(), *self._between_nodes()]
        if not self.for_rtol:
            parts = [part._replace(error=part.error / part.variation) for part in parts]
        if self._is_schedule:
            parts = [part._replace(error=part.error**2, is_shape=False) for part in parts]
        parts += [part._replace(cause=Cause.TABLE) for part in self._tables()]
        parts += trapezoids(system)
        # Any larger residual is a broken condition, and is reported as that.
        if (residuals := np.where(point.residuals <= FEASIBLE, point.residuals, 0.0)).any():
            name = point.grouping.row_group_name(point.grouping.row_group[residuals.argmax()])
            parts.append(Part(name, float(residuals.max()), cause=Cause.RESIDUAL))
        if (found := self.damped) is not None:
            first, span = system.time.first(), system.time.last() - system.time.first()
            widths = span * system.grid.widths
            before = first + np.cumsum(widths) - widths / 2 < found.data["times"][0]
            wide = 1.0 * (before & (widths > found.data["width"]))
            parts.append(Part(found.data["components"][0], 1.0, Truncation(wide, wide, 0 * wide)))
        return parts

    def _trajectories(self) -> Iterator[Part]:
        point, system = self._point, self._system
        chosen = [t for t in system.used if point.program.columns(t.members[system.weighted]).size]
        if not chosen:
            return
        unknowns = self._unknowns(chosen)
        for trajectory, barrier in zip(chosen, unknowns.barriers.tolist(), strict=True):
            yield Part(trajectory.name, barrier, is_shape=True)
        if isinstance(system.grid, FourierGrid):
            harmonics = HarmonicErrors(point, system, system.grid, unknowns)
            yield from harmonics.parts(self._rippling, self.for_rtol)
        else:
            yield from self._on_a_mesh(unknowns)

    def _unknowns(self, chosen: list[Trajectory]) -> ScaledUnknowns:
        point, system, grid = self._point, self._system, self._system.grid
        table = finite(np.array([values(t) for t in chosen]))
        barriers = [self._barrier(t, row) for t, row in zip(chosen, table, strict=True)]
        factors = np.array([rescalings(t.members) for t in chosen])
        table, states = table / factors, np.array([t in system.states for t in chosen])
        # One that is all but zero is compared with its scale.
        scales = np.array([point.scale_of(t.members[::-1]) for t in chosen]) / abs(factors[:, -1])
        sizes = np.abs(table[:, system.weighted]).max(axis=1)
        sizes = np.max([sizes, np.abs(table[:, 0]) * states, scales / 2], axis=0)
        last = [point.program.columns(t.members[::-1])[0] for t in chosen]
        profiles = numbered(point.grouping.profiles[point.grouping.group[last]].tolist())
        sizes = np.maximum(sizes, FAINT * largest_by_label(profiles, sizes))
        table -= np.outer([system.gain(t) for t in chosen], grid.fractions)
        table /= sizes[:, None]
        ranges = np.maximum(np.ptp(table[:, system.weighted], axis=1), scales / sizes / 2)
        variations = ranges.clip(LEAST_VARIATION, 1.0).tolist()
        return ScaledUnknowns(chosen, table, sizes, variations, barriers * scales / sizes, states)

    @cached_property
    def _rippling(self) -> set[Trajectory]:
        """The controls that turn corners or jump, unless an `rtol` bounds their errors."""
        system = self._system
        if self.for_rtol:
            return set()
        discrete = {t for t in system.unknowns if not t.members[-1].is_continuous()}
        if not (discrete or self.is_limited):
            return set()
        return self._point.roles(system).controls | discrete

    @cached_property
    def _is_schedule(self) -> bool:
        """Whether limited controls are meant to step: as integers, or on a cycle of single points.

        No mesh of a useful size follows the states after each of so many steps. What matters is the
        cost, in which their errors count by the square.
        """
        grid = self._system.grid
        if grid.uniform or not self._rippling:
            return False
        has_integers = any(not t.members[-1].is_continuous() for t in self._rippling)
        return has_integers or (grid.periodic and bool(grid.element_ends[grid.weighted].all()))

    def _on_a_mesh(self, unknowns: ScaledUnknowns) -> Iterator[Part]:
        chosen, table, sizes, variations, _, states = unknowns
        point, system, grid = self._point, self._system, self._system.grid
        found = grid.truncation(table, states)
        whole = self._with_steps(chosen, table, found.errors, sizes)
        if not self.for_rtol:
            whole[:, grid.at_precision_limit] *= _AT_THE_LIMIT_OF_FLOATS
        if self.pointwise is not None:
            whole[np.ix_(states, instants_after_switches(self.pointwise.between))] = 0.0
        controls = point.roles(system).controls if self._controls else set()
        for place, trajectory in enumerate(chosen):
            name, local = trajectory.name, found.row(place)
            if self._is_schedule and not states[place]:
                continue
            if states[place] and trajectory in system.rates and not self.for_rtol:
                # It counts as any other derivative does.
                errors = np.minimum(whole[place], tails(grid, table[place]).errors)
                part = in_the_mean(name, grid, local, errors)
            elif states[place]:
                part = Part(name, SAFETY * float(whole[place].max()), local)
            elif trajectory not in controls or trajectory in system.delayed:
                part = in_the_mean(name, grid, local, whole[place])
            elif trajectory not in system.rates and self._controls:
                # A limit on anything else gives it corners that are not located. Their error is
                # spread over the elements around them, and exceeds the first omitted modes.
                errors = local.errors if self._is_limited_besides(controls) else whole[place]
                # The states' errors follow from a control's, and can be the larger.
                part = in_the_mean(name, grid, local._replace(errors=2 * local.errors), 2 * errors)
                if np.isfinite(point.noise_of(trajectory.members[::-1])):
                    yield from self._controls.parts(
                        trajectory, table[place], table[states], self.is_limited
                    )
            else:
                continue
            yield part._replace(variation=variations[place], is_shape=True)

    def _is_limited_besides(self, controls: Collection[Trajectory]) -> bool:
        """Say whether a limit is reached that is no bound on one of the `controls`."""
        reached = self._at_limits.copy()
        for control in controls:
            reached[self._point.program.columns(control.members)] = False
        return bool(reached.any())

    def _with_steps(
        self, chosen: list[Trajectory], table: Floats, errors: Floats, sizes: Floats
    ) -> Floats:
        """Return the whole error on each element, with what has arisen on the others.

        The `errors` are what the interpolants leave out, and are raised to each element's own step.
        """
        system, pointwise = self._system, self.pointwise
        stepped = set() if pointwise is None else set(pointwise.unknowns)
        whole = interpolation_errors(system, chosen, table, sizes, errors, stepped)
        if pointwise is None:
            return whole
        places = {t: place for place, t in enumerate(chosen)}
        rows = [places[t] for t in pointwise.unknowns]
        alone = self._corrections[0]
        errors[rows] = np.fmax(errors[rows], alone.errors.T / sizes[rows, None])
        if self.carried is None:
            grown = alone.counted.T + self._spread(pointwise, alone)
        else:
            grown = self.carried.counted.T
        grown = grown / sizes[rows, None]
        whole[rows] = np.maximum(whole[rows], np.where(np.isnan(grown), np.inf, grown))
        # As at index 2, an unknown may be the derivative of a constant's rounding.
        for numbers in (errors, whole):
            is_noise = numbers[rows] < alone.noise.T / sizes[rows, None]
            numbers[rows] = np.where(is_noise, 0.0, numbers[rows])
        return whole

    def _spread(self, pointwise: Pointwise, alone: Corrections) -> Floats | float:
        """Return the least change that makes up for what the steps leave over, as in two grids.

        With more than a few points on each element, that is far less than the steps are. So it is
        then needed only if the largest steps are those within an instant, which do not count.
        """
        point = self._point
        hidden = alone.errors.max(axis=0) > _MOSTLY_HIDDEN * alone.counted.max(axis=0)
        if pointwise.mesh.points.max() > _FEW_POINTS and not hidden.any():
            return 0.0
        free = 1.0 * (np.minimum(*point.gaps) > FEASIBLE)
        try:
            step = Projection(point, free).step(finite(pointwise.defects(alone.steps)))
        except Undecided:
            return (alone.errors - alone.counted).T
        changes = pointwise.by_element(np.abs(free * step)[: point.x.size] * point.units)
        # Where a state's step does not count, neither does this.
        return changes * ((alone.counted > 0) | (alone.errors == 0)).T

    def _barrier(self, trajectory: Trajectory, row: Floats) -> float:
        """Return what an interior-point solver leaves where a bound's gap and force are both small.

        It is relative to the scale. In `row`, a value whose bound is active is put on that bound.
        """
        point, grid = self._point, self._system.grid
        columns = np.array([point.program.column_of.get(id(m), -1) for m in trajectory.members])
        nodes = np.flatnonzero((columns >= 0) & (grid.weights > 0))
        below, above = (gaps[columns[nodes]] for gaps in point.gaps)
        if self._conditions is None or (gaps := np.minimum(below, above)).min() == 1:
            return 0.0
        forces = np.abs(self._conditions.reduced[columns[nodes]]) / nodes.size**0.5
        forces /= grid.weights[nodes]
        if trajectory in self._system.states:  # Its slope then has the larger error.
            return 10 * float(grid.weights[nodes] @ np.minimum(gaps, forces))
        moves = np.where(below < above, -below, above) * point.scales.variables[columns[nodes]]
        row[nodes] += moves * (gaps < np.minimum(forces, 1e-2))
        return float(grid.weights[nodes] @ np.minimum(gaps, forces))

    def _between_nodes(self) -> Iterator[Part]:
        point, equations = self._point, self._point.dynamic.equations(self._system)
        yield from missed_integrals(point, equations, exact=self.for_rtol, net=self._is_schedule)
        if self._conditions is not None:
            yield from briefly_lifted(point, equations)
            yield from briefly_effective(point, equations)
        if not self.for_rtol:
            yield from missed_expressions(point, equations, self._rippling)
        if isinstance(self._system.grid, FourierGrid):
            return  # The trajectories' steps hold the residuals.
        if self.pointwise is not None:
            yield from missed_residuals(point, self.pointwise.between, everywhere=False)
            yield from missed_barriers(self.pointwise)
            return
        rows = [row for row in equations.equalities if row.can_be_sampled]
        between = sample_between(equations.functions(rows), Course(equations))
        yield from missed_residuals(point, between, everywhere=True)
