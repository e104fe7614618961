"""Evaluate between the nodes what exists only at them.

A time-indexed expression has its data already folded into numbers. To evaluate it at another time,
each node's expression is given the trajectories' values at that time, and the results are
interpolated across the nodes. That interpolates the data alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData

from ..components._drift import drift_value
from ..components._evaluation import evaluate, present_value
from ..components._trajectories import Trajectory
from ..formulations._quantity import rescaling, rescalings
from ..formulations._ramp import ramp_derivative
from ..spectral._checks import Floats, Indices
from ..spectral._fourier import FourierSeries, filtered, resample
from ._system import System, solved_values

SAMPLES = 4  # for each interval between two nodes
_REACH = 64  # nodes; longer grids interpolate their data locally, to keep the work linear

# One node's expression: ``function(leaf, known)`` takes the arguments of `evaluate`.
NodeFunction = Callable[[Callable[[VarData], Any], dict[int, Any] | None], Any]


class SpansNodes(Exception):
    """An expression joins different nodes, so it has no meaning between them."""


class Sampler:
    """The trajectories on a finer grid, with each derivative recomputed from its state.

    `fine` holds only the periodic part of one that drifts. Its ramp counts among a node's data.

    In a copy from 'core.scale_model' they are in the original units, as its Expressions still are.
    Its constraints and objective take `rescaled` values.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.points = SAMPLES * system.nodes
        self.factors = {t: rescalings(t.members) for t in system.used}
        self.drifts = {t: drift_value(system.drifts.get(t)) for t in system.used}
        series = {
            t: FourierSeries(
                solved_values(t.name, t.members) / self.factors[t] - self.ramp(t, system.nodes), 1.0
            )
            for t in system.used
            if t not in system.rates
        }
        for derivative in system.derivatives:
            symbol = derivative.operator.symbol(system.nodes)
            for state, rate, factor in system.images(derivative):
                drift = self.drifts[state]
                plus = drift and factor * drift * ramp_derivative(derivative.operator)
                series[rate] = filtered(series[state], factor * symbol, plus)
        self.fine = {t: resample(own, self.points) for t, own in series.items()}
        self._offsets, self._weights = _stencil(system.nodes)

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
        """Return the functions at their own nodes and on the finer grid, and what they use."""
        touched: set[Trajectory] = set()
        centre = int(np.argmin(np.abs(self._offsets)))
        nodal, fine = [], None
        for node, function in enumerate(functions):
            window = (SAMPLES * node + self._offsets) % self.points
            picks = _Picks(self, node, window, rescaled, touched)
            result = self._call(function, picks) + np.zeros(window.size)
            if fine is None:
                fine = np.zeros((*result.shape[:-1], self.points))
            with np.errstate(invalid="ignore"):
                fine[..., window] += self._weights * result
            nodal.append(result[..., centre])
        assert fine is not None
        return np.array(nodal), fine, touched

    def data(
        self, functions: Sequence[NodeFunction], rescaled: bool, used: set[Trajectory]
    ) -> Floats:
        """Return the functions by node with the trajectories held, at each one's extremes."""
        extremes = [pick(self.fine[t]) for t in used for pick in (np.argmin, np.argmax)]
        window = np.unique(extremes)
        picks = (_Picks(self, node, window, rescaled, set()) for node in range(len(functions)))
        return np.array(
            [
                self._call(f, p) + np.zeros(window.size)
                for f, p in zip(functions, picks, strict=True)
            ]
        )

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
        if node != self.node or trajectory not in sampler.fine:
            raise SpansNodes
        self.touched.add(trajectory)
        picked = sampler.fine[trajectory][self.window]
        if drift := sampler.drifts[trajectory]:
            picked = picked + drift * (variable is trajectory.end or node / sampler.system.nodes)
        return picked * sampler.factors[trajectory][node] if self.rescaled else picked


def _stencil(nodes: int) -> tuple[Indices, Floats]:
    """Return the samples that one node's data reach, and its cardinal function at them."""
    if nodes <= 2 * _REACH + 1:
        cardinal = FourierSeries(np.eye(nodes)[0], 1.0)
        return np.arange(SAMPLES * nodes), resample(cardinal, SAMPLES * nodes)
    offsets = np.arange(-SAMPLES * _REACH, SAMPLES * _REACH + 1)
    distance = offsets / SAMPLES
    return offsets, np.sinc(distance) * np.exp(-0.5 * (8 * distance / _REACH) ** 2)
