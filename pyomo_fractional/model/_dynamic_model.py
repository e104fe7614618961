"""One reading of a model, which a public function makes and passes down."""

from contextlib import suppress
from functools import cached_property

from pyomo.common.collections import ComponentSet
from pyomo.core.base import SetData, VarData
from pyomo.dae import ContinuousSet
from pyomo.environ import Set

from ..components.sets._axis import is_periodic
from ..discretization._registry import discretization_of
from ..discretization._schemes import is_fractional_scheme, is_waiting
from ..pyomo_support._hierarchy import GeneratedBlock
from ..pyomo_support._messages import describe, listing, subject
from ._active import ActiveComponents
from ._horizon import Horizon
from ._system import System
from .equations._equations import Equations


class DynamicModel(ActiveComponents):
    """A model's active components, and what they are along each time set."""

    @cached_property
    def systems(self) -> list[System]:
        """A System for each time set in use, the periodic ones first."""
        for problem in filter(None, (definition.unbuilt() for definition in self.definitions)):
            raise ValueError(problem)
        declared = self.block.model().component_objects((Set, ContinuousSet))
        times = [d.time for d in self.definitions]
        times += [time for time in declared if is_periodic(time) or is_fractional_scheme(time)]
        systems = list(map(self.along, ComponentSet(times)))
        systems.sort(key=lambda system: not system.periodic)
        return [system for system in systems if system.definitions or system.variables]

    @cached_property
    def trajectory_systems(self) -> list[System]:
        """Those, or else pyomo.dae's sets. The members of a trajectory share a scale."""
        sets = [] if self.systems else self.block.model().component_objects(ContinuousSet)
        return self.systems or [self.along(time) for time in sets if not is_waiting(time)]

    @property
    def cycles(self) -> list[System]:
        return [system for system in self.systems if system.periodic]

    @property
    def horizons(self) -> list[Horizon]:
        return [system for system in self.systems if isinstance(system, Horizon)]

    def meshed_horizons(self) -> list[Horizon]:
        """Return the horizons, or else those of pyomo.dae's sets whose points are a Radau mesh."""
        if self.systems:
            return self.horizons
        horizons = []
        for system in self.trajectory_systems:
            if isinstance(system, Horizon) and system.variables:
                with suppress(ValueError):  # pyomo.dae's rounding has spoilt the points.
                    if system.mesh.size > 1:
                        horizons.append(system)
        return horizons

    def horizon(self) -> Horizon | None:
        """Return the horizon along which the model can be simulated. Any other may be space."""
        if len(self.horizons) == 1:  # To find what it lacks would read every constraint.
            return self.horizons[0]
        return min(self.horizons, key=lambda horizon: bool(horizon.lacking), default=None)

    def along(self, time: SetData) -> System:
        discretization = discretization_of(time)
        return (System if discretization.periodic else Horizon)(self, discretization)

    def equations(self, system: System) -> Equations:
        """Return the equations along a set as functions of time. They are read only once."""
        if system not in self._equations:
            self._equations[system] = Equations(system)
        return self._equations[system]

    @cached_property
    def _equations(self) -> dict[System, Equations]:
        return {}

    def is_parameter(self, variable: VarData) -> bool:
        """Whether it is one of the user's unknowns that time does not index."""
        if variable.fixed or any(id(variable) in system.places for system in self.systems):
            return False
        generated = isinstance(variable.parent_block(), GeneratedBlock)
        return variable.model() is self.block.model() and not generated

    def too_late(self) -> list[VarData]:
        """Return the members of delayed variables that a solver may never see, as at the end."""
        used = self.contents.variables
        return [
            member
            for system in self.horizons
            for image in system.images
            if image.target in system.delayed and image.source not in system.states | system.rates
            for member in image.source.members[1:]
            if id(member) not in used
        ]

    def required_systems(self) -> list[System]:
        """Return the Systems. Where a caller needs one, a mesh from pyomo.dae alone serves too."""
        if not self.systems:
            self.systems = [s for s in self.trajectory_systems if not s.periodic and s.variables]
        if not self.systems:
            raise ValueError(
                f"{subject(self.block)} has no periodic time set. Index it by a PeriodicSet, add a "
                "PeriodicFractionalDerivativeVar, or apply 'fractional.fourier'. For a model that "
                "starts from a known state, add a CaputoDerivativeVar or apply 'fractional.radau'."
            )
        return self.systems

    def periodic_systems(self, caller: str) -> list[System]:
        """Return the Systems, or refuse a model with a horizon."""
        if not (system := self.required_systems()[-1]).periodic:
            raise ValueError(
                f"{caller} is for periodic models, but '{system.time.name}' is a horizon from an "
                "initial state. Use solve and diagnose, from several starts if need be."
            )
        return self.systems

    def one_system(self, wrt: SetData | None = None) -> System:
        """Return the only System, or the one along `wrt`."""
        chosen = [s for s in self.required_systems() if wrt is None or s.time is wrt]
        if len(chosen) != 1:
            raise ValueError(
                f"{subject(self.block)} has the time sets "
                f"{listing(s.time.name for s in self.systems)}, but wrt is {describe(wrt)}. "
                "Name one of them with wrt=."
            )
        return chosen[0]
