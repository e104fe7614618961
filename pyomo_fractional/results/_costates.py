"""Adjoint trajectories from the multipliers of the derivatives' equalities."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import BlockData, ConstraintData
from pyomo.dae import DerivativeVar

from ..components.sets._axis import TimeAxis
from ..components.sets._trajectories import Trajectory
from ..diagnostics._stationarity import stationarity
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import Linearisation
from ..model._projection import Undecided
from ..model._selection import select
from ..model._system import System
from ..numerics._arrays import Floats
from ..numerics._grid import Shape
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
    dynamic = DynamicModel(model)
    systems = dynamic.required_systems()
    if dynamic.objective is None:
        raise ValueError(f"{subject(model)} has no active objective, so no costates. Add one.")
    point = Linearisation.of(dynamic)
    duals = _multipliers(point)
    result = Costates()
    for system in systems:
        adjoints = list(_adjoints(system))
        uses = Counter(adjoint.state for adjoint in adjoints)
        for state, rate, equalities, factors, axis in adjoints:
            known_as = [rate] if uses[state] > 1 else [state, rate]
            name = known_as[0].name
            row = factors * duals[point.program.rows(equalities)]
            numbers = np.full(system.nodes, np.nan)
            numbers[system.weighted] = -row / system.grid.weights[system.weighted]
            result[name] = axis.series(system.grid.filled(numbers), Shape())
            for trajectory in known_as:
                # A derivative that is itself a state keeps its name for its adjoint.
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
    for data in system.defined:
        definition = data.definition
        inner = not (definition.declared or isinstance(definition.var, DerivativeVar))
        if inner or not data.operator.differentiates:
            continue
        factors = data.form.factor_values() / definition.replaced_factor()
        if not system.periodic:  # The cost is an integral over this derivative's time.
            factors /= data.operator.length.value()
        state = system.trajectory([definition.subject[data.indices[0]]])
        axis = definition.axis if definition.declared else system.axis
        yield _Adjoint(state, system.trajectory(data.image), data.equalities, factors, axis)
    for image in system.dae_images:
        if len(image.equalities) == system.nodes - 1:
            factor = 1 / image.operator.length.value()
            yield _Adjoint(image.source, image.target, image.equalities, factor, system.axis)


def _multipliers(point: Linearisation) -> Floats:
    """Return each row's y, such that the objective less the sum of y times row is stationary."""
    dynamic, program = point.dynamic, point.program
    for data in dynamic.defined:
        if program.rows(data.equalities).size < len(data.equalities):
            raise ValueError(
                f"{data.definition.name}: some equalities are inactive. Activate them."
            )
    if not point.scales.objective:
        return np.zeros(program.shape[0])
    try:
        conditions = stationarity(point)
    except Undecided as reason:
        raise ValueError(
            f"the costates of {subject(dynamic.block)} need a solver's duals, since {reason}. "
            "Declare model.dual = Suffix(direction=Suffix.IMPORT), and solve with Ipopt or POUNCE."
        ) from None
    misses = point.residuals
    if not max(conditions.error, misses.max(initial=0.0)) <= _STALE:
        raise ValueError(
            f"the values in {subject(dynamic.block)} are not an optimum, so they have no costates. "
            "Solve the model first."
        )
    sign = -int(dynamic.objective.sense)
    return sign * conditions.multipliers * point.scales.objective / point.row_units
