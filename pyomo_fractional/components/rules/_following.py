"""Build members again when the data that their rules have read change, or the horizon moves on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from pyomo.common.collections import ComponentSet
from pyomo.core.base import SetData
from pyomo.environ import Param

from ...pyomo_support._checkpoint import undone_on_failure
from ...pyomo_support._hierarchy import lineage
from ...pyomo_support._messages import listing
from ..sets._elapsed import add_record, elapsed, progress
from ._kinds import ExpressionRule, InputRule, Rule, rules_of
from ._real_time import MovedRule, Shift
from ._tracing import data_read_by, time_use

MOVE, STAY = "move", "stay"


@contextmanager
def rules_following(
    time: SetData, changing: Sequence[Param], moving: Sequence[Rule] = ()
) -> Iterator[None]:
    """Keep the rules' members right while the body changes Params, or moves the horizon on.

    Afterwards the rules that read the values of the `changing` Params run again, and so do the
    `moving` ones, at the time that `advance` has stored. A member that the user has replaced stays.
    If a rule cannot follow, the model is as it was.
    """
    rules = affected_rules(time, changing, moving)
    if not rules:
        yield
        return
    intact = [_members_to_rebuild(rule, rule not in moving) for rule in rules]
    with undone_on_failure(time.model()):
        yield
        shift = _shift_of(time)
        for rule in moving:
            _move(rule, shift)
        for rule, indices in zip(rules, intact, strict=True):
            try:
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
    """Move the rules that the last advance did not reach, being new or in a model just loaded."""
    # A saved past that records no choice is from a run whose rules all stayed.
    rules = rules_to_move(time, progress(time).get("rules", STAY))
    shift = _shift_of(time)
    behind = [rule for rule in rules if _shift_in(rule) != (shift.by if shift else 0.0)]
    with rules_following(time, [], behind):
        pass


def make_advanceable(time: SetData) -> None:
    """Give a horizon the Record of its advances. Loading a saved one moves the rules as well."""
    add_record(time).after_loading = partial(catch_up, time)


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


def affected_rules(time: SetData, changing: Sequence[Param], moving: Sequence[Rule]) -> list[Rule]:
    """Return the `moving` rules, and those that read a Param which is to change, Params first."""
    changed = ComponentSet(changing)
    changed.update(rule.component for rule in moving if rule.component.ctype is Param)
    if not changed:
        return list(moving)
    affected = []
    for rule, read in data_read_by(list(rules_of(time.model(), time)), time):
        if rule in moving or (not changed.isdisjoint(read) and rule.is_in_force()):
            affected.append(rule)
            changed.add(rule.component)
    return affected


def _members_to_rebuild(rule: Rule, reads_data: bool) -> list[object]:
    """Return the indices of the members that are to follow, or refuse a rule that cannot."""
    problem = rule.obstacle()
    if problem is None:
        indices = rule.intact()
        if indices or not (reads_data and isinstance(rule, ExpressionRule)):
            return indices
        problem = "It differs from what its rule now gives. Use the Param itself, not its value."
    raise ValueError(
        f"{rule.component.name}: its rule has read the values of data that are to change, and it "
        f"cannot follow them. {problem}"
    )
