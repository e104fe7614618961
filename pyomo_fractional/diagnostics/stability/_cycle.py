"""The solution in a periodic model, and the checks that its cycle can be studied."""

import numpy as np
from pyomo.core.base import VarData
from pyomo.util.subsystems import TemporarySubsystemManager

from ...discretization.fourier._nodes import FourierNodes
from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation
from ...model._system import System
from ...model.equations._course import Course
from ...model.equations._equations import Equations
from ...numerics._arrays import Floats, finite
from ...pyomo_support._folding import Unreadable
from ...pyomo_support._messages import listing, subject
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
    """The solution in a model, with its `equations`. A `parameter` is a fixed Var that may move."""

    def __init__(
        self, system: System, point: Linearisation, parameter: VarData | None = None
    ) -> None:
        self.system, self.point = system, point
        _require_a_solution(point)
        with TemporarySubsystemManager(to_unfix=[] if parameter is None else [parameter]):
            self._require_derivatives()
        if id(parameter) in system.places:
            self.equations = Equations(system, [[parameter]])
        else:
            self.equations = point.dynamic.equations(system)

    def at_nodes(self) -> Floats:
        """Return the equations' columns at each node, with 0 where the model has no value."""
        return finite(Course(self.equations).at_nodes())

    def scale(self, variable: VarData) -> float:
        """Return the size of a change that matters in a variable, at `point`."""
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
