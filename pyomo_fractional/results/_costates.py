"""Adjoint trajectories from the multipliers of the derivatives' equalities."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import BlockData, ConstraintData
from pyomo.dae import DerivativeVar

from ..components.sets._axis import TimeAxis, span_of
from ..components.sets._trajectories import Trajectory
from ..diagnostics._stationarity import stationarity
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import Linearisation
from ..model._projection import Undecided
from ..model._selection import select
from ..model._system import System, scheme_equalities
from ..numerics._arrays import Floats
from ..pyomo_support._messages import listing, subject

_STALE = 1e-2  # the optimality error above which the values are no solution


class Costates(dict[str, Any]):
    """The adjoints by name. A state, a derivative or a slice of either also serves as a key."""

    def __init__(self) -> None:
        super().__init__()
        self._aliases: dict[Any, str] = {}

    def __getitem__(self, key: Any) -> Any:
        alias = key if isinstance(key, str) else id(select(key)[2][0])
        if alias not in self._aliases:
            raise KeyError(f"{key} has no single costate. Choose one of: {listing(self)}.")
        return super().__getitem__(self._aliases[alias])


def costates(model: BlockData) -> Costates:
    """Return the adjoint of each state, as a dict of functions of time by the state's name.

    For dynamics ``D x = f``, and as objective the mean of g over a period or its integral over a
    horizon, the adjoint p is the one in the Hamiltonian ``H = g + p f``, whether the objective is
    minimised or maximised. It is of the kind that `interpolate` returns, and does not depend on
    the number of nodes. A state with several derivatives has one adjoint for each, under the
    derivative's name. The result also takes the components themselves as keys.

    They follow from the values in the model, so any solver serves, with or without duals.
    """
    systems = DynamicModel(model).required_systems()
    if systems[0].objective is None:
        raise ValueError(f"{subject(model)} has no active objective, so no costates. Add one.")
    point = Linearisation.of(systems[0].view)
    duals = _multipliers(point)
    result = Costates()
    for system in systems:
        adjoints = list(_adjoints(system))
        uses = Counter(adjoint.state for adjoint in adjoints)
        for state, own, equalities, factors, axis in adjoints:
            known_as = [own] if uses[state] > 1 else [state, own]
            name = known_as[0].name
            row = factors * duals[[point.problem.row_of[id(c)] for c in equalities]]
            numbers = np.full(system.nodes, np.nan)
            numbers[system.weighted] = -row / system.grid.weights[system.weighted]
            result[name] = axis.series(system.grid.filled(numbers))
            for trajectory in known_as:
                # A derivative that is itself a state keeps its name for its own adjoint.
                if trajectory is known_as[0] or trajectory not in uses:
                    result._aliases[trajectory.name] = name
                    result._aliases[id(trajectory.members[0])] = name
    return result


class _Adjoint(NamedTuple):
    """The equalities that make `rate` the derivative of `state`, and factors for their duals."""

    state: Trajectory
    rate: Trajectory
    equalities: list[ConstraintData]
    factors: Any
    axis: TimeAxis


def _adjoints(system: System) -> Iterator[_Adjoint]:
    for derivative in system.definitions:
        if derivative.form is None or not (
            derivative.declared or isinstance(derivative.var, DerivativeVar)
        ):
            continue  # the first derivative inside one of higher order
        if derivative.operator.is_delay:
            continue
        factors = derivative.form.multiplier_values() * derivative.weight
        factors /= derivative.replaced_factor()
        if not system.periodic:  # The cost is an integral over this derivative's time.
            factors /= derivative.operator.values()[0]
        axis = derivative.axis if derivative.declared else system.axis
        states, rates = (
            system.trajectories_of(derivative, own) for own in (derivative.subject, derivative.var)
        )
        for own in zip(states, rates, derivative.defined(derivative.equalities), strict=True):
            yield _Adjoint(*own, factors, axis)
    for rate in system.plain_rates:
        equalities = scheme_equalities(rate)
        for index, member in rate.items():
            trajectory, node = system.places[id(member)]
            if node == 0 and all(own.index() in equalities for own in trajectory.members[1:]):
                state = system.places[id(rate.get_state_var()[index])][0]
                rows = [equalities[own.index()] for own in trajectory.members[1:]]
                yield _Adjoint(
                    state, trajectory, rows, 1 / (span_of(system.time) or 1.0), system.axis
                )


def _multipliers(point: Linearisation) -> Floats:
    """Return each row's y, such that the objective less the sum of y times row is stationary."""
    view, problem = point.view, point.problem
    for derivative in view.definitions:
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
    misses = point.residuals
    if not max(conditions.error, misses.max(initial=0.0)) <= _STALE:
        raise ValueError(
            f"the values in {subject(view.block)} are not an optimum, so they have no costates. "
            "Solve the model first."
        )
    sign = -int(view.objective.sense)
    return sign * conditions.multipliers * point.scales.objective / point.row_units
