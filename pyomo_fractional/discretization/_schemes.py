"""What a ContinuousSet says of the scheme that discretised it."""

from pyomo.core.base import SetData
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import Component, Constraint

FOURIER, RADAU = "FOURIER", "RADAU-GALERKIN"
TRANSFORMATIONS = {FOURIER: "fractional.fourier", RADAU: "fractional.radau"}
# The schemes whose points are a Radau mesh. Backward differences have one point an element.
MESHES = (RADAU, "LAGRANGE-RADAU", "BACKWARD Difference")


def scheme_of(time: SetData) -> str | None:
    """Return the name of the scheme that discretised a ContinuousSet."""
    return time.get_discretization_info().get("scheme")


def scheme_name(time: SetData) -> str:
    """Return that name for a message."""
    scheme = scheme_of(time) or ""
    return f"'{TRANSFORMATIONS[scheme]}'" if scheme in TRANSFORMATIONS else scheme


def is_mesh(time: SetData) -> bool:
    return isinstance(time, ContinuousSet) and scheme_of(time) in MESHES


def is_waiting(index_set: SetData) -> bool:
    """Whether this is a ContinuousSet that nothing has discretised yet."""
    return isinstance(index_set, ContinuousSet) and scheme_of(index_set) is None


def is_chosen(time: SetData) -> bool:
    """Whether `solve` chose its points. It then has those that the user has ``given``."""
    return isinstance(time, ContinuousSet) and "given" in time.get_discretization_info()


def is_closed(time: SetData) -> bool:
    """Whether the last member and the first are one moment of a cycle."""
    return isinstance(time, ContinuousSet) and time.get_discretization_info().get("periodic", False)


def is_fractional_scheme(time: SetData) -> bool:
    """Whether one of this package's transformations has discretised it."""
    return isinstance(time, ContinuousSet) and scheme_of(time) in TRANSFORMATIONS


def scheme_equalities(rate: DerivativeVar) -> Constraint:
    """Return the equalities that pyomo.dae wrote for a DerivativeVar, or None."""
    return rate.parent_block().component(f"{rate.local_name}_disc_eq")


def is_scheme_equality(component: Component) -> bool:
    """Whether pyomo.dae wrote this component for a DerivativeVar. Its numbers are the mesh's."""
    rate = component.parent_block().component(component.local_name.removesuffix("_disc_eq"))
    return isinstance(rate, DerivativeVar) and rate is not component
