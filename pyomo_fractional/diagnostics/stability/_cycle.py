"""A cycle's constraints on arrays, apart from those that define its derivatives.

Stability and continuation need each derivative at arguments for which the model has no algebra, so
they take its symbol instead.
"""

import numpy as np
from pyomo.core.base import VarData
from pyomo.util.subsystems import TemporarySubsystemManager

from ...discretization.fourier._nodes import FourierNodes
from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation
from ...model._system import System
from ...numerics._arrays import Floats
from ...pyomo_support._folding import Unreadable
from ...pyomo_support._messages import listing, subject
from ...pyomo_support._program import NonlinearProgram
from ...pyomo_support._values import values_or_zero
from ...pyomo_support._walker import free_variables_in
from ..checks._coverage import switched_off
from ..checks._deleted import check_deleted

_SOLVED = 1e-4


class Refused(ValueError):
    """The model is not of a kind whose cycle can be studied. The message says why."""


def fourier_system(dynamic: DynamicModel) -> System:
    """Return the model's one System, which must be on Fourier nodes."""
    for found in check_deleted(dynamic):
        raise Refused(found.message)
    system, *others = dynamic.required_systems()
    if not system.periodic:
        raise Refused(
            f"'{system.time.name}' is a horizon from an initial state, which has no cycle. Use "
            "simulate, or make the model periodic."
        )
    if others:
        raise Refused(
            f"{subject(dynamic.block)} has this package's nodes on "
            f"{listing(s.time.name for s in dynamic.systems)}, so time is not the only such set. "
            "Discretise space with pyomo.dae."
        )
    if not isinstance(system.discretization, FourierNodes):
        raise Refused(
            f"'{system.time.name}' is a mesh, and this needs Fourier nodes. Apply "
            "'fractional.fourier' to it instead."
        )
    if names := listing(component.name for component in dynamic.not_algebra):
        raise Refused(f"{names}: not algebra. Transform the model first.")
    return system


def linearised(dynamic: DynamicModel) -> Linearisation:
    try:
        return Linearisation.of(dynamic)
    except Unreadable as error:
        raise Refused(f"{subject(dynamic.block)} cannot be read as algebra: {error}") from None


class Cycle:
    """The solution in a model. A `parameter`, and values fixed at single nodes, have columns too.

    Attributes
    ----------
    program
        The active constraints that no formulation wrote.
    variables, column_of
        Its variables, and then the others that the derivatives involve.
    scales
        The size of a change that matters in each, at `point`.
    """

    def __init__(
        self, system: System, point: Linearisation, parameter: VarData | None = None
    ) -> None:
        self.system, self.point = system, point
        _require_a_solution(point)
        rows = [point.program.constraints[row] for row in point.grouping.written]
        freed = system.conditions()[0] + ([] if parameter is None else [parameter])
        with TemporarySubsystemManager(to_unfix=freed):
            self._require_derivatives()
            try:
                self.program = NonlinearProgram(rows, opaque=point.dynamic.contents.opaque)
            except Unreadable as error:
                raise Refused(f"the equations cannot be differentiated: {error}") from None
            others = (
                v for d in system.defined for v in d.state + d.image + d.arguments() + d.slacks
            )
            found = {id(variable): variable for variable in (*self.program.variables, *others)}
            self.variables = [variable for variable in found.values() if not variable.fixed]
        self.column_of = {id(variable): column for column, variable in enumerate(self.variables)}
        self.scales = np.array([self._scale(variable) for variable in self.variables])

    def parameters(self) -> list[VarData]:
        return list(filter(self.point.dynamic.is_parameter, self.variables))

    def values(self) -> Floats:
        return values_or_zero(self.variables)

    def load(self, x: Floats) -> None:
        for variable, number in zip(self.variables, x.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)

    def _scale(self, variable: VarData) -> float:
        place = self.system.places.get(id(variable))
        members = [variable] if place is None else [variable, *place[0].members]
        return self.point.scale_of(members, abs(variable.value or 1))

    def _require_derivatives(self) -> None:
        for found in self.system.active.contents.opaque:
            if getattr(found.owner, "equality", False) and free_variables_in(found.node):
                raise Refused(
                    f"'{found.owner.name}' has an external function, or a floor, ceil, min or max, "
                    "whose derivative is not to be had. Write it as smooth algebra."
                )


def _require_a_solution(point: Linearisation) -> None:
    if names := switched_off(point):
        raise Refused(f"{listing(names)}: in use, but its equalities are inactive. Activate them.")
    misses = point.residuals * point.program.equality
    if not misses.max(initial=0.0) <= _SOLVED:
        name = point.grouping.row_group_name(point.grouping.row_group[np.argmax(misses)])
        raise Refused(f"the model's values break {name}, so they are no cycle. Solve it first.")
