"""Evaluate between the nodes what exists only at them.

A time-indexed expression has its data already folded into numbers. To evaluate it at another time,
each node's expression is given the trajectories' values at that time, and the results are
interpolated across the nodes. That interpolates the data alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import VarData

from ..components._drift import drift_value
from ..components.sets._trajectories import Trajectory, require_values, values
from ..numerics._arrays import Floats, Indices
from ..numerics._grid import SAMPLES
from ..pyomo_support._evaluation import evaluate
from ..pyomo_support._values import present_value, rescaling, rescalings
from ._system import System

# One node's expression: ``function(leaf, known)`` takes the arguments of `evaluate`.
NodeFunction = Callable[[Callable[[VarData], Any], dict[int, Any] | None], Any]


class SpansNodes(Exception):
    """An expression joins different nodes, so it has no meaning between them."""


class Sampler:
    """The trajectories on a finer grid, with each derivative recomputed from its state.

    Unless the grid holds ramps, `fine` has only the periodic part of one that drifts. Its ramp
    counts among a node's data.

    In a copy from 'core.scale_model' they are in the original units, as its Expressions still are.
    Its constraints and objective take `rescaled` values.
    """

    def __init__(self, system: System) -> None:
        self.system, grid = system, system.grid
        self.grid, self.points = grid, grid.samples.size
        self.factors = {t: rescalings(t.members) for t in system.used}
        self.drifts = {
            t: 0.0 if grid.holds_ramps else drift_value(system.drifts.get(t)) for t in system.used
        }
        nodal, self.fine = {}, dict[Trajectory, Floats]()
        for t in (t for t in system.used if t not in system.rates):
            nodal[t] = require_values(t.name, self.values(t)) - self.ramp(t, system.nodes)
            self.fine[t] = grid.sampled(nodal[t], t in system.states)
        for image in system.images:
            source, target, factor = image.source, image.target, image.factor
            given = self.values(target) / factor
            both = image.data.form.sampled(
                nodal[source],
                self.fine[source],
                image.data.history or self.drifts[source],
                given,
                target in system.states,
            )
            nodal[target], self.fine[target] = (factor * numbers for numbers in both)

    def values(self, trajectory: Trajectory) -> Floats:
        """Return the nodal values in the model, in the original units."""
        return self.grid.filled(values(trajectory) / self.factors[trajectory])

    def ramp(self, trajectory: Trajectory, points: int) -> Floats:
        return self.drifts[trajectory] * np.arange(points) / points

    def nodal(self, variable: VarData) -> float:
        """Return a variable's value, or for a derivative the one that its state implies."""
        trajectory, node = self.system.places.get(id(variable), (None, 0))
        if trajectory is not None and trajectory in self.system.rates:
            return self.fine[trajectory][SAMPLES * node] * self.factors[trajectory][node]
        return present_value(variable)

    def across(
        self, functions: Sequence[NodeFunction], rescaled: bool
    ) -> tuple[Floats, Floats, set[Trajectory]]:
        """Return the functions at their nodes and on the finer grid, and what they use.

        The start of a mesh may lack its function, and then has the next node's value.
        """
        touched: set[Trajectory] = set()
        skipped = self.system.nodes - len(functions)
        nodal, fine = [], None
        for node, function in enumerate(functions, skipped):
            window, weights, centre = self.grid.cardinal(node)
            picks = _Picks(self, node, window, rescaled, touched)
            result = self._call(function, picks) + np.zeros(window.size)
            if fine is None:
                fine = np.zeros((*result.shape[:-1], self.points))
            with np.errstate(invalid="ignore"):
                fine[..., window] += weights * result
            nodal.append(result[..., centre])
        assert fine is not None
        if skipped:
            fine[..., 0] = nodal[0]
        return np.array(nodal[:skipped] + nodal), fine, touched

    def data(
        self, functions: Sequence[NodeFunction], rescaled: bool, used: set[Trajectory]
    ) -> Floats:
        """Return the functions by node with the trajectories held, at each one's extremes."""
        extremes = [pick(self.fine[t]) for t in used for pick in (np.argmin, np.argmax)]
        window = np.unique(extremes)
        skipped = self.system.nodes - len(functions)
        rows = [
            self._call(function, _Picks(self, node, window, rescaled, set()))
            + np.zeros(window.size)
            for node, function in enumerate(functions, skipped)
        ]
        return np.array(rows[:skipped] + rows)

    def _call(self, function: NodeFunction, leaf: Callable[[VarData], Any]) -> Any:
        try:
            return function(leaf, vars(self).get("_means"))
        except SpansNodes:
            return function(leaf, self._means)

    @cached_property
    def _means(self) -> dict[int, Any]:
        """The sums over the period, which are the same at every time."""
        return {id(member): evaluate(member, self.nodal) for member in self.system.sums}


@dataclass(frozen=True, eq=False)
class _Picks:
    """Gives the variables of one node their values at some samples of the finer grid."""

    sampler: Sampler
    node: int
    window: Indices
    rescaled: bool
    touched: set[Trajectory]

    def __call__(self, variable: VarData) -> Any:
        sampler = self.sampler
        trajectory, node = sampler.system.places.get(id(variable), (None, 0))
        if trajectory is None:
            return present_value(variable) / (1.0 if self.rescaled else rescaling(variable))
        moment = sampler.system.moment
        if moment(node) != moment(self.node) or trajectory not in sampler.fine:
            raise SpansNodes
        self.touched.add(trajectory)
        picked = sampler.fine[trajectory][self.window]
        if drift := sampler.drifts[trajectory]:
            picked = picked + drift * (variable is trajectory.end or node / sampler.system.nodes)
        return picked * sampler.factors[trajectory][node] if self.rescaled else picked
