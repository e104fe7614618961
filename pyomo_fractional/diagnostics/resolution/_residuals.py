"""The absolute residuals that `diagnose` prints and `plot` draws. No verdict depends on them."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from pyomo.core.base import ConstraintData, VarData

from ...components._drift import drift_value
from ...components.sets._trajectories import Trajectory, require_values, values
from ...model.equations._course import Course
from ...model.equations._equations import Equations
from ...numerics._arrays import Floats
from ...numerics._grid import SAMPLES
from ...pyomo_support._evaluation import excess
from ...pyomo_support._values import present_value, rescaling, rescalings
from ._limits import Limit, bounds, inequalities


class ResidualReport:
    """The residuals along one set, with each derivative recomputed from its state."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._system = equations, equations.system
        self._factors = {t: rescalings(t.members) for t in self._system.used}
        self._samples, self._bounds = self._sampled_trajectories(), list(bounds(self._system))

    @cached_property
    def limits(self) -> list[Limit]:
        return [*inequalities(self._equations), *self._bounds]

    @cached_property
    def at_nodes(self) -> list[Floats]:
        """The violation of each constraint, definition and bound, by node or else alone."""
        system = self._system
        listed = [self._excesses(constraint.members) for constraint in system.constraints]
        listed += [self._excesses([constraint]) for constraint in system.unindexed]
        listed += [limit.at_nodes for limit in self._bounds]
        return listed + list(self._definitions_and_ends())

    @property
    def feasibility_error(self) -> float:
        if any(np.isnan(errors).any() for errors in self.at_nodes):
            return math.inf
        return max((float(errors.max(initial=0.0)) for errors in self.at_nodes), default=0.0)

    @cached_property
    def equalities_at_samples(self) -> Floats:
        """The largest residual of an equality at each sample, times its error weight."""
        equations, grid = self._equations, self._system.grid
        rows = [row for row in equations.equalities if row.can_be_sampled]
        if not rows:
            return np.zeros(grid.samples.size)
        functions, course, places = (
            equations.functions(rows),
            Course(equations),
            grid.sample_places(),
        )
        algebra = functions.at(places)
        point = course.at(places, functions.columns)
        for trajectory, samples in self._samples.items():
            column = equations.symbols.column(trajectory)
            if not course.is_data(column):
                point[:, column] = samples
        sizes = np.abs(algebra.values(point) * [rescaling(row.members[-1]) for row in rows])
        sizes[~np.isfinite(sizes)] = 0.0
        sizes[: grid.weighted.start] = 0.0  # The start of a mesh may have other equations.
        return sizes.max(axis=1) * grid.sample_error_weights()

    def _sampled_trajectories(self) -> dict[Trajectory, Floats]:
        """Return each trajectory at the grid's samples, in the units that the user declared."""
        system, grid = self._system, self._system.grid
        drifts = {
            t: 0.0 if grid.holds_ramps else drift_value(system.drifts.get(t)) for t in system.used
        }
        # The operators take the periodic parts.
        nodal, samples = {}, {}
        for t in system.used:
            if t not in system.rates:
                nodal[t] = require_values(t.name, self._declared(t)) - drifts[t] * grid.fractions
                samples[t] = grid.sampled(nodal[t], t in system.states)
        for image in system.images:
            source, target, factor = image.source, image.target, image.factor
            at_nodes, at_samples = image.data.form.sampled(
                nodal[source],
                samples[source],
                image.data.history or drifts[source],
                self._declared(target) / factor,
                target in system.states,
            )
            nodal[target], samples[target] = factor * at_nodes, factor * at_samples
        return {t: periodic + drifts[t] * grid.samples for t, periodic in samples.items()}

    def _declared(self, trajectory: Trajectory) -> Floats:
        return self._system.grid.filled(values(trajectory) / self._factors[trajectory])

    def _implied_value(self, variable: VarData) -> float:
        """Return a variable's value, or for a derivative the one that its state implies."""
        trajectory, node = self._system.places.get(id(variable), (None, 0))
        if trajectory is not None and trajectory in self._system.rates:
            return self._samples[trajectory][SAMPLES * node] * self._factors[trajectory][node]
        return present_value(variable)

    def _excesses(self, members: Sequence[ConstraintData | None]) -> Floats:
        leaf = self._implied_value
        return np.array([-math.inf if c is None else excess(c, leaf).max() for c in members])

    def _definitions_and_ends(self) -> Iterator[Floats]:
        system = self._system
        for trajectory in system.used:
            nodal, end = system.grid.filled(values(trajectory)), trajectory.last
            if trajectory in system.rates:
                implied = self._samples[trajectory][::SAMPLES] * self._factors[trajectory]
                yield np.abs(nodal - implied)
            if end is None or end.value is None:
                continue
            if end.fixed if end is trajectory.end else trajectory in system.states:
                yield np.abs(nodal[:1] + system.gain(trajectory) - end.value)
