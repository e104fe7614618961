"""Solve a large finite-memory model as a few infinite-memory ones.

A finite memory joins each time to the one a memory length earlier. That turns the ring of nodes
into a torus, which no sparse factorisation handles in linear time. But the cut-off's term
``C x`` is usually small. So each round holds it at a value p, and adds ``c x`` to the objective in
place of its share of the Lagrangian. Once ``p = C x`` and ``c = C' y`` for that round's
solution x and duals y, the optimality conditions are exactly those of the whole model.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base import BlockData, ConstraintData, ObjectiveData, VarData
from pyomo.core.expr import is_potentially_variable
from pyomo.environ import Objective, Suffix, minimize
from pyomo.opt import SolverResults
from pyomo.util.subsystems import TemporarySubsystemManager

from ..discretization.fourier._compressed import Cutoff
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import Linearisation
from ..numerics._arrays import Floats
from ..numerics.fourier._matrices import apply_symbol
from ..pyomo_support._hierarchy import temporary
from ..pyomo_support._threads import Logger
from ..pyomo_support._values import Snapshot, rescalings, set_free_values, values_or_zero
from ..pyomo_support._walker import linear
from .interfaces._discovery import OutOfTime, SolveError

logger = Logger(__name__)

_TOLERANCE = 1e-10
_MOST_ROUNDS = 20


@dataclass(eq=False)
class _Term:
    """The cut-off of one trajectory."""

    cutoff: Cutoff
    trajectory: int
    factors: Floats  # of the equalities
    states: list[VarData]
    equalities: list[ConstraintData]

    @property
    def held(self) -> list[VarData]:
        return self.cutoff.auxiliaries[self.trajectory]

    def levels(self) -> Floats:
        return values_or_zero(self.states)

    def sizes(self, point: Linearisation) -> list[float]:
        """Return the scales of the two halves of `implied`."""
        held, state = (point.scale_of(v) for v in (self.held, self.states))
        return [held, (point.scales.objective or 1.0) / state]

    def complete(self, duals: Any) -> None:
        """Give the cut-off's variables and equalities their values and duals."""
        inner = self.cutoff.inner
        for part in inner.implied(self.trajectory, self.levels()):
            set_free_values(*part)
        if duals:
            y = self._duals(duals)
            duals.update(zip(self.cutoff.equalities[self.trajectory], y.tolist(), strict=True))
            inner_duals = inner.program.run_back(y)[y.size :].tolist()
            duals.update(zip(inner.equalities[self.trajectory], inner_duals, strict=True))

    def _duals(self, duals: Any) -> Floats:
        return self.factors * np.array([duals.get(c, 0.0) for c in self.equalities], dtype=float)

    def has_duals(self, duals: Any) -> bool:
        return all(duals.get(equality) is not None for equality in self.equalities)

    def implied(self, duals: Any, sign: int) -> Floats:
        """Return p, and c times the number of nodes, which makes its size independent of it."""
        y = sign * self._duals(duals)
        symbol = self.cutoff.symbol
        return np.r_[apply_symbol(symbol, self.levels()), y.size * apply_symbol(symbol.conj(), y)]


def solve_with_lagged_cutoffs(
    dynamic: DynamicModel,
    point: Linearisation | None,
    once: Callable[[bool], SolverResults],
    solver: str,
) -> SolverResults | None:
    """Return the last round's results, or None if the model needs solving whole.

    ``once(again)`` runs the solver and loads its solution.
    """
    terms = [
        _Term(data.form.cutoff, data.place, data.form.factor_values(), data.state, data.equalities)
        for data in dynamic.defined
        if data.form.cutoff is not None
    ]
    if not terms or any((rescalings(term.states + term.held) != 1).any() for term in terms):
        return None
    point = point or Linearisation.of(dynamic)
    sizes = np.concatenate([term.sizes(point) for term in terms])
    model = dynamic.block
    objective = next(model.component_data_objects(Objective, active=True))
    duals = ComponentMap()
    if priced := is_potentially_variable(objective.expr):
        duals = model.component("dual")
        if not (isinstance(duals, Suffix) and duals.import_enabled()):
            return None

    def round_(again: bool) -> SolverResults:
        duals.clear()  # A solver that returns none would leave the last ones in place.
        results = once(again)
        if priced and not all(term.has_duals(duals) for term in terms):
            raise SolveError(f"{solver} returned no duals.")
        return results

    # A dual is the objective's sensitivity to a right-hand side, except in cyipopt's minimisations.
    sign = -1 if solver == "cyipopt" and objective.sense == minimize else 1
    snapshot = Snapshot(model)
    try:
        with _without_cutoffs(model, terms, objective) as impose:
            results = _iterate(terms, sizes, impose, round_, lambda term: term.implied(duals, sign))
    except OutOfTime:
        raise
    except SolveError as error:
        logger.info("A round without the memory's cut-off failed: %s", error)
        results = None
    if results is None:
        snapshot.restore()
        logger.warning(
            "Iterating on the finite memory did not settle, so the model is now solved whole. "
            "That can take minutes from 1,000 nodes on; fewer nodes or infinite memory avoid it."
        )
        return None
    for term in terms:
        term.complete(duals)
    return results


def _iterate(
    terms: list[_Term],
    sizes: Floats,
    impose: Callable[[list[Floats]], None],
    once: Callable[[bool], Any],
    implied: Callable[[_Term], Floats],
) -> Any:
    """Find the fixed point by Anderson's acceleration."""
    parts = [implied(term) for term in terms]
    cuts = np.cumsum([part.size for part in parts])[:-1]
    lengths = np.repeat([part.size // 2 for part in parts], 2)
    guess = np.concatenate(parts)
    images: list[Floats] = []
    misses: list[Floats] = []
    errors: list[float] = []
    for round_ in range(_MOST_ROUNDS):
        impose(np.split(guess, cuts))
        results = once(round_ > 0)
        images.append(np.concatenate([implied(term) for term in terms]))
        misses.append(images[-1] - guess)
        halves = np.split(guess, np.cumsum(lengths)[:-1])
        units = np.repeat(np.maximum(sizes, [np.abs(half).max() for half in halves]), lengths)
        errors.append(float(np.abs(misses[-1] / units).max()))
        logger.info("Round %d on the memory's cut-off: mismatch %.1e", round_ + 1, errors[-1])
        if errors[-1] <= _TOLERANCE:
            return results
        if round_ >= 5 and min(errors[-3:]) > 0.5 * min(errors[:-3]):
            # No longer falling: either the solver's noise, or a cut-off too strong to lag.
            return results if errors[-1] <= 100 * _TOLERANCE else None
        weights = np.linalg.lstsq(
            (np.diff(misses, axis=0) / units).T, misses[-1] / units, rcond=1e-12
        )[0]
        guess = images[-1] - weights @ np.diff(images, axis=0)
    return None


@contextmanager
def _without_cutoffs(
    model: BlockData, terms: list[_Term], objective: ObjectiveData
) -> Iterator[Callable[[list[Floats]], None]]:
    """Switch the cut-offs off, and yield a function that imposes each one's p and c."""
    lent = Objective(expr=objective.expr, sense=objective.sense)

    def impose(parts: list[Floats]) -> None:
        total = objective.expr
        for term, part in zip(terms, parts, strict=True):
            held, prices = np.split(part, 2)
            for variable, number in zip(term.held, held.tolist(), strict=True):
                variable.fix(number)
            if prices.any():
                prices = prices / prices.size
                total = total + linear(prices.tolist(), term.states) - float(prices @ term.levels())
        lent.set_value(total)

    fixed, blocks = [v for term in terms for v in term.held], [term.cutoff.block for term in terms]
    switched = TemporarySubsystemManager(to_fix=fixed, to_deactivate=[objective, *blocks])
    with switched, temporary(model, "lagged_objective", lent):
        yield impose
