"""Does the model still use something that was deleted?"""

from collections.abc import Iterator

from pyomo.core.base import BlockData
from pyomo.core.base.PyomoModel import Model
from pyomo.dae import DerivativeVar
from pyomo.environ import Component, Var

from ...components._definition import definitions
from ...discretization._schemes import is_fractional_scheme
from ...model._dynamic_model import DynamicModel
from .._finding import Finding


def check_deleted(dynamic: DynamicModel) -> Iterator[Finding]:
    for user, what in _uses(dynamic):
        data = {"cause": "deleted", "components": [user]}
        yield Finding("underdetermined", f"'{user}' still uses {what}", data)


def _uses(dynamic: DynamicModel) -> Iterator[tuple[str, str]]:
    model = dynamic.block.model()
    for definition in dynamic.definitions:
        for var in (definition.state, *definition.targets):
            if not var.is_reference() and _is_deleted(var, model):
                what = f"'{var.name}', which was deleted from the model. Delete that Block too."
                yield definition.block.name, what
    used = {
        id(variable.parent_component()): (variable.parent_component(), user)
        for variable, user in reversed(dynamic.contents.variables.values())
        if not variable.fixed
    }
    remedy = "To change a derivative's order, give it a mutable Param."
    for var, user in used.values():
        # Once a deleted Block is collected, nothing says whether it was a derivative.
        if _is_deleted(var, model):
            name = user.parent_component().name
            what = "a derivative or a variable that was deleted from the model"
            yield name, f"{what}. Declare '{name}' again after its replacement. {remedy}"
        elif isinstance(var, DerivativeVar) and _is_undefined(var):
            what = f"'{var.name}', whose derivative was deleted from the model"
            yield user.parent_component().name, f"{what}, so nothing defines it. {remedy}"


def _is_deleted(component: Component | None, model: BlockData) -> bool:
    top = None if component is None else component.model()
    return top is not model and not isinstance(top, Model)


def _is_undefined(rate: DerivativeVar) -> bool:
    """Whether a DerivativeVar that we took over from pyomo.dae has no Block left to define it."""
    time, *others = rate.get_continuousset_list()
    if rate.ctype is not Var or any(other is not time for other in others):
        return False
    claimed = any(rate is other for other in time.get_discretization_info().get("replaced", ()))
    if not (is_fractional_scheme(time) or claimed):
        return False
    return not any(rate is d.var or rate is d.replaced for d in definitions(rate.model(), None))
