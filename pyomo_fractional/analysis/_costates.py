"""Adjoint trajectories from the solver's duals."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData

from ..formulations._messages import listing, subject
from ..spectral import FourierSeries
from ..spectral._checks import Floats
from ._linearisation import Linearisation
from ._selection import select
from ._stationarity import from_duals, stored_duals
from ._view import ModelView

_STALE = 1e-2  # the optimality error above which duals belong to another point
_HOW = (
    "Solve with pyomo_fractional.solve, or declare model.dual = Suffix(direction=Suffix.IMPORT) "
    "before solving."
)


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
    """
    systems = ModelView(model).required_systems()
    if systems[0].objective is None:
        raise ValueError(f"{subject(model)} has no active objective, so no costates. Add one.")
    duals = stored_duals(model)
    if not duals:
        raise ValueError(f"{subject(model)} holds no duals. {_HOW}")
    sign = _sign(systems[0].view, duals)
    result = Costates()
    for system in systems:
        rows = {
            derivative: [
                derivative.weight * _row(duals, derivative.name, trajectory)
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
                result[name] = axis.series(
                    -sign * system.nodes * row / derivative.replaced_factor()
                )
                for trajectory in known_as:
                    # A derivative that is itself a state keeps its name for its own adjoint.
                    if trajectory is known_as[0] or trajectory not in uses:
                        result._aliases[trajectory.name] = result._aliases[
                            id(trajectory.members[0])
                        ] = name
    return result


def _row(
    duals: Mapping[ConstraintData, float], name: str, equalities: list[ConstraintData]
) -> Floats:
    if not all(equality in duals for equality in equalities):
        raise ValueError(f"the solver returned no duals for '{name}'. {_HOW}")
    return np.array([duals[equality] for equality in equalities], dtype=float)


def _sign(view: ModelView, duals: Mapping[ConstraintData, float]) -> int:
    """Return s such that the objective's gradient is s times the sum of dual times gradient."""
    point = Linearisation.of(view)
    if not point.scales.objective:
        return 1
    conditions, sign = from_duals(point, duals)
    if not conditions.error <= _STALE:
        raise ValueError(
            f"the duals of {subject(view.block)} do not belong to its present values. {_HOW}"
        )
    return -sign * int(view.objective.sense)
