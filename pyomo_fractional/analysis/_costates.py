"""Adjoint trajectories from the solver's duals."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import Suffix

from ..components._evaluation import evaluate, present_value
from ..formulations._messages import listing, subject
from ..spectral import FourierSeries
from ..spectral._checks import Floats
from ..spectral._matrices import apply_symbol
from ._selection import select
from ._system import System, solved_values
from ._view import ModelView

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
    duals = _duals(model)
    result = Costates()
    for system in systems:
        rows = {
            derivative: [
                derivative.weight * _row(duals, derivative.name, trajectory)
                for trajectory in derivative.members(derivative.equalities)
            ]
            for derivative in system.derivatives
        }
        sign = _sign(system, duals, rows)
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


def kept_duals(model: BlockData) -> dict[str, Any]:
    """Return the place where `solve` keeps the duals of a model that has no dual Suffix."""
    return model.private_data("pyomo_fractional")


def _duals(model: BlockData) -> Any:
    suffix = model.component("dual")
    duals = suffix if isinstance(suffix, Suffix) and suffix else kept_duals(model).get("duals")
    if not duals:
        raise ValueError(f"{subject(model)} holds no duals. {_HOW}")
    return duals


def _row(duals: Any, name: str, equalities: list[ConstraintData]) -> Floats:
    if not all(equality in duals for equality in equalities):
        raise ValueError(f"the solver returned no duals for '{name}'. {_HOW}")
    return np.array([duals[equality] for equality in equalities], dtype=float)


def _sign(system: System, duals: Any, rows: dict[Any, list[Floats]]) -> int:
    """Return s such that the objective's gradient is s times the sum of dual times gradient.

    Solvers disagree on this sign, so it is read from the solution, by central differences along
    a few directions that leave the bounds inactive. Duals that fit neither sign are stale.
    """
    step, random = 1e-6, np.random.default_rng(0)
    moves = {}
    for trajectory in system.used:
        level = solved_values(trajectory.name, trajectory.members)
        size = np.abs(level).max() or 1.0
        inside = [_is_inside(member, 1e-3 * size) for member in trajectory.members]
        if trajectory.end is not None:
            inside[0] &= _is_inside(trajectory.end, 1e-3 * size)
        moves[trajectory] = (
            size * np.array(inside)[:, None] * random.standard_normal((system.nodes, 4))
        )

    def leaf(variable: VarData) -> Any:
        trajectory, node = system.places.get(id(variable), (None, 0))
        move = moves[trajectory][node] if trajectory in moves else np.zeros(4)
        return present_value(variable) + step * np.r_[move, -move]

    def change(expression: NumericValue) -> Floats:
        both = np.broadcast_to(evaluate(expression, leaf), 8)
        return (both[:4] - both[4:]) / (2 * step)

    constraints = list(system.view.constraints)
    for derivative in system.derivatives:
        constraints += derivative.links
    terms = [duals[c] * change(c.body) for c in constraints if duals.get(c)]
    for derivative, multipliers in rows.items():
        symbol = derivative.operator.symbol(system.nodes)
        for (state, own), row in zip(system.pairs(derivative), multipliers, strict=True):
            terms += [row @ moves[own], -apply_symbol(symbol.conj(), row) @ moves[state]]
    wanted, total = change(system.objective.expr), np.sum(terms, axis=0)
    misses = {sign: np.linalg.norm(wanted - sign * total) for sign in (1, -1)}
    sign = min(misses, key=misses.__getitem__)
    noise = 1e-5 * np.linalg.norm(terms) + 1e-8 * (
        1 + abs(evaluate(system.objective.expr, present_value))
    )
    if not misses[sign] <= 0.01 * np.linalg.norm(wanted) + noise:
        raise ValueError(
            f"the duals of {subject(system.block)} do not belong to its present values. {_HOW}"
        )
    return sign


def _is_inside(variable: VarData, margin: float) -> bool:
    lower, upper = variable.bounds
    level = present_value(variable)
    return not (
        variable.fixed
        or (lower is not None and level < lower + margin)
        or (upper is not None and level > upper - margin)
    )
