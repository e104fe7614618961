"""Build members again when the data that their rules have read change, or the horizon moves on."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from graphlib import TopologicalSorter
from typing import Any

from pyomo.core.base import SetData
from pyomo.environ import Component

from ...pyomo_support._checkpoint import undone_on_failure
from ...pyomo_support._hierarchy import lineage
from ...pyomo_support._messages import listing
from ...pyomo_support._walker import variables_in
from ..sets._calendar import dated_params
from ..sets._elapsed import add_record, elapsed, progress
from ._kinds import ExpressionRule, InputRule, Rule, rules_of
from ._real_time import MovedRule, Shift
from ._tracing import noting_reads, time_use, values_read_by

MOVE, STAY = "move", "stay"


@contextmanager
def rules_following(
    time: SetData, changing: Sequence[Component], moving: Sequence[Rule] = ()
) -> Iterator[None]:
    """Keep the rules' members right while the body changes data, or moves the horizon on.

    Afterwards the rules that read the `changing` components run again, and so do the `moving`
    ones, at the time that `advance` has stored. A member that the user has replaced stays.
    If a rule cannot follow, the model is as it was.
    """
    rules = affected_rules(time, changing, moving)
    if not rules:
        yield
        return
    intact = [_members_to_rebuild(rule) for rule in rules]
    with undone_on_failure(time.model()):
        yield
        shift = _shift_of(time)
        for rule in moving:
            _move(rule, shift)
        for rule, indices in zip(rules, intact, strict=True):
            try:
                with noting_reads(rule):  # With other data it may take another branch.
                    rule.rebuild(indices)
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                raise ValueError(
                    f"{rule.component.name}: its rule fails with the new data or at the new time "
                    f"({type(error).__name__}: {error}). Make it hold for those too."
                ) from error


def rules_to_move(time: SetData, choice: str | None) -> list[Rule]:
    """Return the rules that an advance affects under that choice of ``rules=``, or refuse it."""
    timed = [rule for rule in rules_of(time.model(), time) if _depends_on_time(rule)]
    if choice == STAY:
        # An input's values shift with all others, so its rule has to put them back.
        return [rule for rule in timed if _shift_in(rule) or isinstance(rule, InputRule)]

    active = [rule for rule in timed if all(part.active for part in lineage(rule.component))]
    if choice is None:
        if active:
            names = listing(rule.component.name for rule in active)
            raise ValueError(
                f"{names}: its rule depends on the time. Give each advance rules='move' to "
                "evaluate it at the real time, as a forcing needs, or rules='stay' to count from "
                "the start of each horizon, as a weight in a cost may."
            )
        return []

    for rule in active:
        problem = rule.obstacle() or time_use(rule).doubt
        if problem is not None:
            raise ValueError(f"{rule.component.name}: it cannot move with the horizon. {problem}")
    return [rule for rule in timed if rule.obstacle() is None]


def catch_up(time: SetData) -> None:
    """Make the rules follow what was set from elsewhere, or declared since the last advance."""
    follow_edits(time)
    # A saved past that records no choice is from a run whose rules all stayed.
    rules = rules_to_move(time, progress(time).get("rules", STAY))
    shift = _shift_of(time)
    behind = [rule for rule in rules if _shift_in(rule) != (shift.by if shift else 0.0)]
    with rules_following(time, [], behind):
        pass


def make_advanceable(time: SetData) -> None:
    """Give a horizon the Record of its advances. Loading a saved one moves the rules as well."""
    add_record(time).after_loading = partial(catch_up, time)


def follow_edits(time: SetData) -> None:
    """Run again the rules that have read a table's members, if those were since set one by one."""
    tables, edits = [], []
    for table in dated_params(time):
        members = ((m, table._values_seen.get(at, m.value)) for at, m in table.sparse_items())
        its_edits = [(member, old, member.value) for member, old in members if member.value != old]
        if its_edits:
            tables.append(table)
            edits += its_edits
    # Only the old values can show which members of a rule still hold what it gave.
    for member, old, _ in edits:
        member.set_value(old)
    try:
        with rules_following(time, tables):
            for member, _, new in edits:
                member.set_value(new)
    finally:
        for member, _, new in edits:
            member.set_value(new)
    for table in tables:
        table._values_seen = {at: member.value for at, member in table.sparse_items()}


def _depends_on_time(rule: Rule) -> bool:
    return bool(_shift_in(rule)) or (time_use(rule).matters and rule.is_in_force())


def _shift_in(rule: Rule) -> float:
    """Return how far a rule has been moved."""
    function = rule.function
    return function.shift.by if isinstance(function, MovedRule) else 0.0


def _shift_of(time: SetData) -> Shift | None:
    """Return how far the rules are to be moved, or None if they are to stay."""
    if progress(time).get("rules") != MOVE:
        return None
    points = time.get_discretization_info().get("given", time.get_finite_elements())
    return Shift(elapsed(time).coordinate, tuple(points))


def _move(rule: Rule, shift: Shift | None) -> None:
    function = rule.function
    original = function.original if isinstance(function, MovedRule) else function
    if shift is None:
        rule.replace(original)
    else:
        rule.replace(MovedRule(rule.component, original, rule.position or 0, shift))


def affected_rules(
    time: SetData, changing: Sequence[Component], moving: Sequence[Rule]
) -> list[Rule]:
    """Return the `moving` rules, and those that read a value which is to change.

    Each comes after the rules that build what it reads.
    """
    if not (changing or moving):
        return []
    # A rule in a clone may close over the original model, so components are known by their names.
    readers = defaultdict(list)
    for rule in rules_of(time.model(), time):
        for component in values_read_by(rule):
            readers[component.name].append(rule)

    affected = list(moving)
    order: TopologicalSorter[str] = TopologicalSorter()
    changed = [component.name for component in [*changing, *(r.component for r in moving)]]
    for name in changed:  # It grows as readers are found.
        order.add(name)
        for rule in readers[name]:
            if rule.component.name == name or not rule.is_in_force():
                continue
            order.add(rule.component.name, name)
            if rule not in affected:
                affected.append(rule)
                changed.append(rule.component.name)
    places = {name: place for place, name in enumerate(order.static_order())}
    return sorted(affected, key=lambda rule: places[rule.component.name])


def _members_to_rebuild(rule: Rule) -> list[Any]:
    """Return the indices of the members that are to follow, or refuse a rule that cannot."""
    name, problem = rule.component.name, rule.obstacle()
    if problem is None and _uses_another_model(rule):
        problem = "It uses another model, as a clone's can. Have it use its own first argument."
    if problem is None:
        indices = rule.intact()
        stored = any(index in rule.component for index in indices)
        if stored or not (isinstance(rule, ExpressionRule) and len(rule.component)):
            return indices
        problem = "Its members are not what the rule gives now. Declare it again."
    raise ValueError(f"{name}: its rule would have to run again, but it cannot. {problem}")


def _uses_another_model(rule: Rule) -> bool:
    used = list(values_read_by(rule))
    for index in rule.indices()[-2:]:  # The very last may be skipped.
        with suppress(Exception):
            used += variables_in(rule.run(index))
    return any(component.model() is not rule.time.model() for component in used)
