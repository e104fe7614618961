"""Each kind of rule that a model can have, with the members that it builds.

Pyomo runs a rule once, and keeps only the result. These classes can run it again, and can tell the
members that hold what it gives from those that the user has since changed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

from pyomo.core.base import BlockData, SetData
from pyomo.core.base.block import IndexedBlock, ScalarBlock
from pyomo.core.base.initializer import Initializer, ScalarCallInitializer
from pyomo.core.expr.compare import compare_expressions
from pyomo.environ import (
    Component,
    Constraint,
    ConstraintList,
    Expression,
    Objective,
    Param,
    value,
)

from ...discretization._schemes import is_scheme_equality
from ...pyomo_support._hierarchy import (
    EVERYWHERE,
    VARIABLES,
    GeneratedBlock,
    as_tuple,
    follows,
    join_index,
    split_index,
    temporary,
    time_position,
)
from ...pyomo_support._private import called_function, set_stored_rule, stored_rule
from .._integrals import set_integrand, summed
from .._mean import integrand_of, quadratures, summed_set
from ..sets._calendar import DatedParam
from ._real_time import MovedRule


@dataclass(frozen=True, eq=False)
class Rule:
    """One rule of a `component`, in a model that has the set `time`."""

    component: Component
    time: SetData
    role: ClassVar[str] = "rule"

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and other.component is self.component

    def __hash__(self) -> int:
        return id(self.component)

    @property
    def function(self) -> Any:
        """The rule as Pyomo calls it, with a Block and an index, or None."""
        return stored_rule(self.component, self.role)

    def replace(self, function: Any) -> None:
        set_stored_rule(self.component, self.role, function)

    @cached_property
    def position(self) -> int | None:
        """Where the time stands in an index, if it does. A set such as ``t - {0}`` counts."""
        return time_position(self.component, self.time)

    def index_at(self, time: Any, rest: tuple[Any, ...]) -> Any:
        """Return the index for a time and the component's other indices."""
        return join_index(time, rest, self.position or 0)

    def indices(self) -> list[Any]:
        """Return the indices at which Pyomo has called the rule."""
        return list(self.component.index_set())

    def run(self, index: Any) -> Any:
        """Return what the rule gives now. Where a member keeps only a number, it is evaluated."""
        return self.function(self.component.parent_block(), index)

    def functions_of_time(self) -> list[Callable[[Any], Any]]:
        """Return `run` as a function of the time, for each of the other indices."""
        return [partial(self._run_at, rest) for rest in self.courses()]

    def courses(self) -> dict[tuple[Any, ...], list[Any]]:
        """Return the indices along time for each of the other indices, if time indexes the rule."""
        position = self.position
        if position is None:
            return {}
        courses: dict[tuple[Any, ...], list[Any]] = {}
        for index in self._sampled():
            courses.setdefault(split_index(index, position)[1], []).append(index)
        return courses

    def is_overwritten(self, index: Any) -> bool:
        """Whether the member at that index holds something other than what the rule gives now."""
        return False

    def _sampled(self) -> list[Any]:
        """Return indices of the trajectories whose data the rule may give."""
        return self.indices()

    def _run_at(self, rest: tuple[Any, ...], point: Any) -> Any:
        return self.run(self.index_at(point, rest))

    def intact(self) -> list[Any]:
        """Return the indices of the members that hold what the rule gives now."""
        raise NotImplementedError

    def rebuild(self, indices: list[Any]) -> None:
        """Give those members what the rule gives now."""
        raise NotImplementedError

    def is_in_force(self) -> bool:
        """Whether the rule says anything about the model as it is now."""
        return True

    def obstacle(self) -> str | None:
        """Say why the members cannot be built again, and what to do, if they cannot."""
        return None


class ExpressionRule(Rule):
    """The rule of a Constraint, an Expression or an Objective."""

    def expression(self, index: Any) -> Any:
        """Return the expression that a member would hold now, or None if the rule skips it."""
        expression = self.run(index)
        if self.component.ctype is Constraint:
            return as_relation(expression)
        return None if expression is Expression.Skip else expression

    def is_stored(self, index: Any, expression: Any) -> bool:
        """Whether the component has this `expression` at that index."""
        if index not in self.component or expression is None:
            return index not in self.component and expression is None
        stored = self.component[index].expr
        # Pyomo's comparison tells apart two calls of one ExternalFunction, and two NaNs.
        return compare_expressions(stored, expression, False) or str(stored) == str(expression)

    def is_overwritten(self, index: Any) -> bool:
        return not self.is_stored(index, self.expression(index))

    def intact(self) -> list[Any]:
        return [index for index in self.indices() if self.is_stored(index, self.expression(index))]

    def store(self, index: Any, expression: Any) -> None:
        if expression is not None:
            self.component[index] = expression
        elif index in self.component:
            del self.component[index]

    def rebuild(self, indices: list[Any]) -> None:
        for index in indices:
            self.store(index, self.expression(index))


class IntegrandRule(Rule):
    """The integrand of an Integral or a PeriodicMean along time. Its index includes the time."""

    @property
    def function(self) -> Any:
        return integrand_of(self.component)[0]

    def replace(self, function: Any) -> None:
        # An Integral passes an index in parts, and the user's own function is what takes those.
        moved = isinstance(function, MovedRule)
        set_integrand(self.component, function if moved else called_function(function))

    @cached_property
    def position(self) -> int:
        return integrand_of(self.component)[1]

    def indices(self) -> list[Any]:
        rests, position = map(as_tuple, self.component.index_set()), self.position
        return [join_index(point, rest, position) for rest in rests for point in self.time]

    def intact(self) -> list[Any]:
        return list(self.component.index_set())

    def rebuild(self, indices: list[Any]) -> None:
        for index in indices:
            self.component[index].set_value(summed(self.component, index))


class ParamRule(Rule):
    """The ``initialize`` rule of a Param."""

    def run(self, index: Any) -> Any:
        return value(super().run(index))

    def is_overwritten(self, index: Any) -> bool:
        if not self.component.mutable or index not in self.component.sparse_keys():
            return False
        return bool(self.run(index) != value(self.component[index], exception=False))

    def intact(self) -> list[Any]:
        stored = self.component.sparse_keys()
        return [i for i in list(stored) if self.run(i) == value(self.component[i], exception=False)]

    def rebuild(self, indices: list[Any]) -> None:
        for index in indices:
            self.component[index] = self.run(index)

    def is_in_force(self) -> bool:
        return not self.component.mutable or bool(self.intact())

    def obstacle(self) -> str | None:
        if self.component.mutable:
            return None
        return "It is not mutable, so its values cannot change. Declare it with mutable=True."


class DefaultRule(ParamRule):
    """The ``default`` rule of a Param. An immutable one calls it whenever it is read."""

    role = "default"

    @property
    def function(self) -> Any:
        default = self.component.default()
        return None if default is Param.NoValue or not callable(default) else Initializer(default)

    def replace(self, function: Any) -> None:
        self.component.set_default(function)

    def intact(self) -> list[Any]:
        return super().intact() if self.component.mutable else []

    def obstacle(self) -> None:
        return None


class BoundsRule(Rule):
    """The ``bounds`` rule of a Var."""

    role = "bounds"

    def intact(self) -> list[Any]:
        return [index for index in self.component if self._holds_bounds(index)]

    def is_overwritten(self, index: Any) -> bool:
        return not self._holds_bounds(index)

    def _holds_bounds(self, index: Any) -> bool:
        member = self.component[index]
        pairs = zip(self.run(index), (member.lower, member.upper), strict=True)
        return all(value(given) == value(stored) for given, stored in pairs)

    def rebuild(self, indices: list[Any]) -> None:
        for index in indices:
            self.component[index].bounds = self.run(index)


class InputRule(Rule):
    """The ``initialize`` rule of a Var, where the Var is fixed at its values as an input."""

    role = "initialize"

    def indices(self) -> list[Any]:
        """Return those of the trajectories that are fixed at every point after the start."""
        position = self.position
        if position is None:
            return []
        free = set()
        for index, member in self.component.items():
            point, rest = split_index(index, position)
            if not member.fixed and point != self.time.first():
                free.add(rest)
        members = self.component.items()
        return [i for i, m in members if m.fixed and split_index(i, position)[1] not in free]

    def _sampled(self) -> list[Any]:
        # While a first mesh is chosen, the set has a trial point at which nothing is fixed yet.
        position, first = self.position or 0, self.time.first()
        members = self.component.items()
        return [i for i, member in members if member.fixed and split_index(i, position)[0] != first]

    def run(self, index: Any) -> Any:
        return value(super().run(index))

    def is_overwritten(self, index: Any) -> bool:
        return bool(self.component[index].value != self.run(index))

    def intact(self) -> list[Any]:
        """Return none unless most follow the rule. A constant may equal it here and there."""
        indices = self.indices()
        intact = [index for index in indices if self.component[index].value == self.run(index)]
        return intact if 2 * len(intact) > len(indices) else []

    def is_in_force(self) -> bool:
        return bool(self.intact())

    def rebuild(self, indices: list[Any]) -> None:
        for index in indices:
            self.component[index].set_value(self.run(index), skip_validation=True)


class _TrialBlock(ScalarBlock):
    """Stands for one member of an indexed Block, whose rule may ask it for its `index`."""

    def __init__(self, index: Any) -> None:
        super().__init__()
        self._stands_for = index

    def index(self) -> Any:
        return self._stands_for


class BlockRule(Rule):
    """The rule of a Block that time indexes."""

    @contextmanager
    def trial(self, index: Any) -> Iterator[BlockData]:
        """Yield a Block that the rule has filled for that index. It is in the model for a while."""
        with temporary(self.component.parent_block(), "trial", _TrialBlock(index)) as trial:
            self.function(trial, index)
            yield trial

    def run(self, index: Any) -> tuple[Any, ...]:
        """Return what the rule declares: its expressions, Params, bounds and fixed values."""
        with self.trial(index) as trial:
            contents = [member.expr for member in trial.component_data_objects(Constraint)]
            # For a stand-in time, an Expression's `expr` may give the point that it names.
            contents += [member.arg(0) for member in trial.component_data_objects(Expression)]
            contents += [value(member) for member in trial.component_data_objects(Param)]
            for variable in trial.component_data_objects(VARIABLES):
                contents += [*variable.bounds, variable.value if variable.fixed else None]
            return tuple(contents)

    def obstacle(self) -> str:
        return (
            "The rule of a Block cannot be run again. Index the constraint itself by time, or put "
            "those data in a TabulatedParam and use its members as they are."
        )


def as_relation(result: Any) -> Any:
    """Return what a constraint's rule gave, such as a tuple, as Pyomo reads it. Skip gives None."""
    trial = Constraint(expr=result)
    trial.construct()
    return trial.expr if len(trial) else None


def rules_of(model: BlockData, time: SetData) -> Iterator[Rule]:
    """Yield each of the user's rules that is code, whether or not time indexes it."""
    sums = {id(total) for total in quadratures(model) if summed_set(total) is time}
    # A Block's rule is tried on a Block that is added for a while, so the list is made first.
    for component in list(model.component_objects(descend_into=EVERYWHERE)):
        if not hasattr(component, "is_reference") or component.is_reference():
            continue
        kinds = [IntegrandRule] if id(component) in sums else _kinds_of_rule(component, time)
        for kind in kinds:
            rule = kind(component, time)
            if _is_code(rule.function):
                yield rule


def _is_code(function: Any) -> bool:
    """Whether one of Pyomo's initializers calls the user's code, and is no constant or dict."""
    if function is None or function.contains_indices():
        return False
    return isinstance(function, ScalarCallInitializer) or not function.constant()


def _kinds_of_rule(component: Component, time: SetData) -> list[type[Rule]]:
    if component.ctype in VARIABLES:
        return [BoundsRule, InputRule]
    if isinstance(component.parent_block(), GeneratedBlock) or isinstance(component, DatedParam):
        return []
    if component.ctype is Param:
        return [DefaultRule, ParamRule]
    if isinstance(component, ConstraintList) or is_scheme_equality(component):
        return []
    if isinstance(component, (Constraint, Expression, Objective)):
        return [ExpressionRule]
    # A subclass of Block, such as one of IDAES's, is built by its own library.
    return [BlockRule] if type(component) is IndexedBlock and follows(component, time) else []
