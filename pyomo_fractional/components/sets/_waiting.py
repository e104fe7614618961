"""What stops a solver while equalities are missing, as before a ContinuousSet is discretised."""

from dataclasses import dataclass

from pyomo.core.base import ParamData, SetData
from pyomo.environ import Component

from ...discretization._schemes import FOURIER, RADAU
from ...pyomo_support._computed import computed


@dataclass
class _Refusal:
    owner: Component
    reason: str

    def __call__(self) -> float:
        raise ValueError(f"{self.owner.name}: {self.reason}")


def waiting_reason(waiting_for: SetData, scheme: str | None) -> str:
    """Say that a ContinuousSet is not discretised, and how. None is any of pyomo.dae's schemes."""
    name = waiting_for.name
    remedy = {
        FOURIER: "TransformationFactory('fractional.fourier').apply_to(model, nodes=...), or "
        "'fractional.radau',",
        RADAU: "TransformationFactory('fractional.radau').apply_to(model)",
        None: f"'dae.finite_difference' or 'dae.collocation' with wrt={name}",
    }[scheme]
    also = " Or use this package's solve, which chooses the points." * (scheme is not None)
    return f"the ContinuousSet '{name}' was never discretised. Apply {remedy} before solving.{also}"


def undiscretised(owner: Component, waiting_for: SetData, scheme: str | None) -> ParamData:
    """Return a stand-in that stops any solver, saying which ContinuousSet `owner` waits for."""
    return refusal("not_discretised", owner, waiting_reason(waiting_for, scheme))


def refusal(label: str, owner: Component, reason: str) -> ParamData:
    return computed(None, label, _Refusal(owner, reason.removeprefix(f"{owner.name}: ")))
