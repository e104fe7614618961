"""Find numbers that vary along a horizon, but that no rule of time can give for later times.

They come from a Param that was filled by hand, from members that a loop wrote one by one, or from
a rule that looks them up in a dict or a list.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core.base import SetData
from pyomo.dae import Integral
from pyomo.environ import Component, Constraint, Expression, Objective, Param, value

from ...components._mean import summands, summed_set
from ...components.data._tabulated import table_of
from ...components.rules._kinds import ParamRule, Rule
from ...components.rules._patterns import Pattern, pattern_of
from ...discretization._schemes import is_scheme_equality
from ...model._horizon import Horizon
from ...pyomo_support._hierarchy import GeneratedBlock, is_in_time, locate
from ...pyomo_support._walker import terms_of


def with_fixed_numbers(system: Horizon, following: list[Rule]) -> list[str]:
    """Name the components that have such numbers, other than from the `following` rules."""
    return [*_params(system, following), *_written_as_numbers(system, following)]


def _params(system: Horizon, following: list[Rule]) -> Iterator[str]:
    """Yield each Param whose values differ between the inner points, other than by its rule."""
    time = system.time
    first_values: dict[Any, Any] = {}
    for param in system.active.components(Param):
        if table_of(param) is not None or param.is_reference() or not is_in_time(param, time):
            continue
        its_rules = [r for r in following if r.component is param and isinstance(r, ParamRule)]
        ruled = {index for rule in its_rules for index in rule.intact()}
        if its_rules and not param.mutable:
            continue  # It calls its default whenever it is read.
        for index in param:
            trajectory, point = locate(param, time, index)
            if index in ruled or not _is_inner(point, time):
                continue
            number = value(param[index], exception=False)
            if first_values.setdefault(trajectory, number) != number:
                yield param.name
                break


def _written_as_numbers(system: Horizon, following: list[Rule]) -> list[str]:
    """Return the components with parts that have one form, but other numbers at other times."""
    time = system.time
    # Reading a whole flowsheet at each step would be slow, so each component is passed only once.
    passed = time.model().private_data(__name__).setdefault("passed", ComponentSet())
    ruled = ComponentSet(rule.component for rule in following)
    components = [
        component
        for ctype in (Constraint, Expression, Integral, Objective)
        for component in system.active.components(ctype)
        if component not in passed and component not in ruled and _is_the_users(component)
    ]
    numbers_at: dict[Any, dict[float, set[Any]]] = defaultdict(lambda: defaultdict(set))
    names = {}
    for component in components:
        for point, pattern in _parts_at_one_time(component, time):
            key = component.local_name, pattern.form
            numbers_at[key][point].add(pattern.numbers)
            names[key] = component.name
    varying = [key for key, at in numbers_at.items() if len(set(map(frozenset, at.values()))) > 1]
    if not varying:
        passed.update(components)
    return [names[key] for key in varying]


def _is_the_users(component: Component) -> bool:
    ours = isinstance(component.parent_block(), GeneratedBlock)
    return not (ours or component.is_reference() or is_scheme_equality(component))


def _parts_at_one_time(component: Component, time: SetData) -> Iterator[tuple[float, Pattern]]:
    """Yield the Pattern of each constraint, or term of a sum, that is at one inner point."""
    for member in component.values():
        own_point = locate(member, time).time
        if component.ctype is Constraint or own_point is not None:
            parts = [member.expr]
        elif isinstance(component, Integral) and summed_set(component) is time:
            parts = summands(member)  # Its own terms have the mesh's weights.
        else:
            parts = [term for _, term in terms_of(member.expr, lambda node: None, _is_named)]
        for part in parts:
            pattern = pattern_of(part, time)
            points = pattern.times if own_point is None else pattern.times | {own_point}
            if len(points) == 1 and _is_inner(min(points), time):
                yield min(points), pattern


def _is_named(node: Any) -> bool:
    return node.is_named_expression_type()


def _is_inner(point: float | None, time: SetData) -> bool:
    """Whether a point lies between the ends, which initial and final conditions may single out."""
    return point is not None and time.first() < point < time.last()
