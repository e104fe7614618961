"""Which discretisation a set has."""

from pyomo.core.base import SetData
from pyomo.dae import ContinuousSet

from ._discretization import Discretization
from ._schemes import FOURIER, MESHES, RADAU, scheme_of
from .fourier._nodes import FourierNodes
from .radau._elements import DaeCollocation, RadauElements

DISCRETIZATIONS: dict[str | None, type[Discretization]] = {
    **dict.fromkeys(MESHES, DaeCollocation),
    FOURIER: FourierNodes,
    RADAU: RadauElements,
}


def discretization_of(time: SetData) -> Discretization:
    """The members of any set that is no mesh count as Fourier nodes."""
    scheme = scheme_of(time) if isinstance(time, ContinuousSet) else None
    return DISCRETIZATIONS.get(scheme, FourierNodes)(time)
