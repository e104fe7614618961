"""Adjoint trajectories from the solver's duals."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from pyomo.environ import Suffix

from ..components._evaluation import evaluate, present_value
from ..components._trajectories import user_constraints
from ..formulations._messages import listing, subject
from ..spectral import FourierSeries
from ..spectral._checks import Floats
from ..spectral._matrices import apply_symbol
from ._selection import select
from ._system import Cycle, required_cycles, solved_values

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


def costates(model: Any) -> Costates:
    """Return the adjoint of each state, as a dict of `FourierSeries` by the state's name.

    For the objective ``mean(g)`` and dynamics ``D x = f``, the adjoint p is the one in the
    Hamiltonian ``H = g + p f``, whether the objective is minimised or maximised. It does not
    depend on the number of nodes. A state with several derivatives has one adjoint for each,
    under the derivative's name. The result also takes the components themselves as keys.
    """
    cycles = required_cycles(model)
    if cycles[0].objective is None:
        raise ValueError(f"{subject(model)} has no active objective, so no costates. Add one.")
    duals = _duals(model)
    result = Costates()
    for cycle in cycles:
        rows = {
            slope: [
                slope.weight * _row(duals, slope.name, line)
                for line in slope.lines(slope.equalities)
            ]
            for slope in cycle.derivatives
        }
        sign = _sign(cycle, duals, rows)
        uses = Counter(line for slope in rows for line in cycle.lines_of(slope, slope.state))
        for slope, multipliers in rows.items():
            axis = slope.axis if slope.declared else cycle.axis
            for (state, own), row in zip(cycle.pairs(slope), multipliers, strict=True):
                known_as = [own] if uses[state] > 1 else [state, own]
                name = known_as[0].name
                result[name] = axis.series(-sign * cycle.nodes * row / slope.replaced_factor())
                for line in known_as:
                    # A derivative that is itself a state keeps its name for its own adjoint.
                    if line is known_as[0] or line not in uses:
                        result._aliases[line.name] = result._aliases[id(line.members[0])] = name
    return result


def kept_duals(model: Any) -> dict[str, Any]:
    """Return the place where `solve` keeps the duals of a model that has no dual Suffix."""
    return model.private_data("pyomo_fractional")


def _duals(model: Any) -> Any:
    suffix = model.component("dual")
    duals = suffix if isinstance(suffix, Suffix) and suffix else kept_duals(model).get("duals")
    if not duals:
        raise ValueError(f"{subject(model)} holds no duals. {_HOW}")
    return duals


def _row(duals: Any, name: str, equalities: list[Any]) -> Floats:
    if not all(equality in duals for equality in equalities):
        raise ValueError(f"the solver returned no duals for '{name}'. {_HOW}")
    return np.array([duals[equality] for equality in equalities], dtype=float)


def _sign(cycle: Cycle, duals: Any, rows: dict[Any, list[Floats]]) -> int:
    """Return s such that the objective's gradient is s times the sum of dual times gradient.

    Solvers disagree on this sign, so it is read from the solution, by central differences along
    a few directions that leave the bounds inactive. Duals that fit neither sign are stale.
    """
    step, random = 1e-6, np.random.default_rng(0)
    moves = {}
    for line in cycle.used:
        level = solved_values(line.name, line.members)
        size = np.abs(level).max() or 1.0
        inside = [_is_inside(member, 1e-3 * size) for member in line.members]
        if line.end is not None:
            inside[0] &= _is_inside(line.end, 1e-3 * size)
        moves[line] = size * np.array(inside)[:, None] * random.standard_normal((cycle.nodes, 4))

    def leaf(variable: Any) -> Any:
        line, node = cycle.places.get(id(variable), (None, 0))
        move = moves[line][node] if line in moves else np.zeros(4)
        return present_value(variable) + step * np.r_[move, -move]

    def change(expression: Any) -> Floats:
        both = np.broadcast_to(evaluate(expression, leaf), 8)
        return (both[:4] - both[4:]) / (2 * step)

    constraints = list(user_constraints(cycle.block))
    for slope in cycle.derivatives:
        constraints += slope.links
    terms = [duals[c] * change(c.body) for c in constraints if duals.get(c)]
    for slope, multipliers in rows.items():
        symbol = slope.operator.symbol(cycle.nodes)
        for (state, own), row in zip(cycle.pairs(slope), multipliers, strict=True):
            terms += [row @ moves[own], -apply_symbol(symbol.conj(), row) @ moves[state]]
    wanted, total = change(cycle.objective.expr), np.sum(terms, axis=0)
    misses = {sign: np.linalg.norm(wanted - sign * total) for sign in (1, -1)}
    sign = min(misses, key=misses.__getitem__)
    noise = 1e-5 * np.linalg.norm(terms) + 1e-8 * (
        1 + abs(evaluate(cycle.objective.expr, present_value))
    )
    if not misses[sign] <= 0.01 * np.linalg.norm(wanted) + noise:
        raise ValueError(
            f"the duals of {subject(cycle.block)} do not belong to its present values. {_HOW}"
        )
    return sign


def _is_inside(variable: Any, margin: float) -> bool:
    lower, upper = variable.bounds
    level = present_value(variable)
    return not (
        variable.fixed
        or (lower is not None and level < lower + margin)
        or (upper is not None and level > upper - margin)
    )
