"""Find what a model still uses although it was deleted, or switched off."""

from pyomo.core.base import BlockData
from pyomo.core.base.PyomoModel import Model
from pyomo.dae import DerivativeVar
from pyomo.environ import Component, Var

from ...components._definition import definitions
from ...components.sets._axis import is_closed, is_radau
from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation


def use_of_deleted(view: DynamicModel) -> str | None:
    """Describe a use of a derivative that has lost its equalities, or of a deleted variable."""
    model = view.block.model()
    for derivative in view.definitions:
        for component in (derivative.state, derivative.var, derivative.replaced):
            if component is None or component.is_reference():
                continue
            if _is_deleted(component, model):
                return (
                    f"'{derivative.block.name}' still uses '{component.name}', which was "
                    "deleted from the model. Delete that Block too."
                )
    used = {
        id(variable.parent_component()): (variable.parent_component(), user)
        for variable, user in reversed(view.contents.variables.values())
        if not variable.fixed
    }
    for component, user in used.values():
        name = user.parent_component().name
        # Once a deleted Block is collected, nothing says whether it was a derivative.
        if _is_deleted(component, model):
            return (
                f"'{name}' still uses a derivative or a variable that was deleted from the model. "
                f"Declare '{name}' again after its replacement. To change a derivative's order, "
                "give it a mutable Param."
            )
        if isinstance(component, DerivativeVar) and _is_undefined(component):
            return (
                f"'{name}' still uses '{component.name}', whose derivative was deleted from the "
                "model, so nothing defines it. To change a derivative's order, give it a mutable "
                "Param."
            )
    return None


def switched_off(point: Linearisation) -> list[str]:
    """Name the derivatives whose values are unknowns of the problem, but lack an equality."""
    problem = point.problem
    return [
        derivative.name
        for derivative in definitions(point.view.block.model(), None)
        if any(
            id(derivative.equalities[index]) not in problem.row_of
            and any(id(target[index]) in problem.column_of for target, _ in derivative.targets())
            for trajectory in derivative.indices
            for index in trajectory[derivative.rows]
        )
    ]


def _is_deleted(component: Component | None, model: BlockData) -> bool:
    top = None if component is None else component.model()
    return top is not model and not isinstance(top, Model)


def _is_undefined(rate: DerivativeVar) -> bool:
    """Whether a DerivativeVar that we took over from pyomo.dae has no Block left to define it."""
    time, *others = rate.get_continuousset_list()
    if rate.ctype is not Var or any(other is not time for other in others):
        return False
    claimed = any(rate is own for own in time.get_discretization_info().get("replaced", ()))
    if not (is_closed(time) or is_radau(time) or claimed):
        return False
    return not any(rate is d.var or rate is d.replaced for d in definitions(rate.model(), None))
