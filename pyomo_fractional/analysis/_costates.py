"""Adjoint trajectories from the multipliers of the derivatives' equalities."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from ..formulations._messages import listing, subject
from ..spectral import FourierSeries
from ..spectral._checks import Floats
from ._feasibility import relative_residuals
from ._linearisation import Linearisation
from ._projection import Undecided
from ._selection import select
from ._stationarity import stationarity
from ._view import ModelView

_STALE = 1e-2  # the optimality error above which the values are no solution


class Costates(dict[str, FourierSeries]):
    """The adjoints by name. A state, a derivative or a slice of either also serves as a key."""

    def __init__(self) -> None:
        super().__init__()
        self._aliases: dict[Any, str] = {}

    def __getitem__(self, key: Any) -> FourierSeries:
        alias = key if isinstance(key, str) else id(select(key)[2][0])
        if alias not in self._aliases:
            raise KeyError(f"{key} has no single costate. Choose one of: {listing(self)}.")
        return super().__getitem__(self._aliases[alias])


def costates(model: BlockData) -> Costates:
    """Return the adjoint of each state, as a dict of `FourierSeries` by the state's name.

    For the objective ``mean(g)`` and dynamics ``D x = f``, the adjoint p is the one in the
    Hamiltonian ``H = g + p f``, whether the objective is minimised or maximised. It does not
    depend on the number of nodes. A state with several derivatives has one adjoint for each,
    under the derivative's name. The result also takes the components themselves as keys.

    They follow from the values in the model, so any solver serves, with or without duals.
    """
    systems = ModelView(model).required_systems()
    if systems[0].objective is None:
        raise ValueError(f"{subject(model)} has no active objective, so no costates. Add one.")
    point = Linearisation.of(systems[0].view)
    duals = _multipliers(point)
    result = Costates()
    for system in systems:
        rows = {
            derivative: [
                derivative.weight * duals[[point.problem.row_of[id(c)] for c in trajectory]]
                for trajectory in derivative.members(derivative.equalities)
            ]
            for derivative in system.derivatives
        }
        uses = Counter(
            trajectory
            for derivative in rows
            for trajectory in system.trajectories_of(derivative, derivative.state)
        )
        for derivative, multipliers in rows.items():
            axis = derivative.axis if derivative.declared else system.axis
            for (state, own), row in zip(system.pairs(derivative), multipliers, strict=True):
                known_as = [own] if uses[state] > 1 else [state, own]
                name = known_as[0].name
                result[name] = axis.series(-system.nodes * row / derivative.replaced_factor())
                for trajectory in known_as:
                    # A derivative that is itself a state keeps its name for its own adjoint.
                    if trajectory is known_as[0] or trajectory not in uses:
                        result._aliases[trajectory.name] = result._aliases[
                            id(trajectory.members[0])
                        ] = name
    return result


def _multipliers(point: Linearisation) -> Floats:
    """Return each row's y, such that the objective less the sum of y times row is stationary."""
    view, problem = point.view, point.problem
    for derivative in view.derivatives:
        if not all(id(c) in problem.row_of for c in derivative.equalities.values()):
            raise ValueError(f"{derivative.name}: some equalities are inactive. Activate them.")
    if not point.scales.objective:
        return np.zeros(problem.shape[0])
    try:
        conditions = stationarity(point)
    except Undecided as reason:
        raise ValueError(
            f"the costates of {subject(view.block)} need a solver's duals, since {reason}. Declare "
            "model.dual = Suffix(direction=Suffix.IMPORT), and solve with Ipopt or POUNCE."
        ) from None
    misses = relative_residuals(point, point.x)
    if not max(conditions.error, misses.max(initial=0.0)) <= _STALE:
        raise ValueError(
            f"the values in {subject(view.block)} are not an optimum, so they have no costates. "
            "Solve the model first."
        )
    sign = -int(view.objective.sense)
    return sign * conditions.multipliers * point.scales.objective / point.row_units
