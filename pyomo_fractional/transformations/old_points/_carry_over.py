"""Give the new points what was set at every old point, and refuse what cannot be given to them.

pyomo.dae leaves new points free, unbounded and unscaled, which is a stray freedom.
"""

from typing import Any

from pyomo.core.base import BlockData, VarData
from pyomo.environ import Expression, Suffix

from ...components.sets._trajectories import Trajectory, find_trajectories
from ...discretization._schemes import is_chosen, is_closed, is_fractional_scheme
from ...pyomo_support._hierarchy import EVERYWHERE
from ...pyomo_support._messages import listing
from ...pyomo_support._private import declared_settings, has_initial_value, initial_value
from ...pyomo_support._threads import Logger
from ..expansion._settings import same_setting
from ._copies import Constant
from ._extensions import Extension, extensions
from ._points import Points
from ._roles import VariableRoles

logger = Logger(__name__)

_SETTINGS = {"lower": "lower bound", "upper": "upper bound", "domain": "domain", "value": "value"}


def extend_settings(
    trajectories: list[Trajectory], points: Points, roles: VariableRoles
) -> list[Constant]:
    """Extend the bounds and domains of Vars, and the values of Params in time-indexed Blocks.

    Return those that were extended.
    """
    constants = []
    for trajectory in trajectories:
        old, new = points.members(trajectory)
        if not (old and new):
            continue
        # Equal bounds on a state are an initial, a final or an intermediate condition.
        settings = {
            label: declared_settings(member)
            for label, member in old.items()
            if not (roles.is_state(member) and _is_pinned(member))
        }
        for name in declared_settings(next(iter(new.values()))):
            by_hand = {
                label: setting[name][0]
                for label, setting in settings.items()
                if not same_setting(*setting[name])
            }
            # A Block's rule may have set the members between them too.
            between = [new[label] for label in points.gaps_in(old, by_hand) if label in new]
            # A bound at one end is a condition on a state. On an input, a loop skipped the other.
            if points.had_only_ends and len(by_hand) == 1 and name in ("lower", "upper"):
                member = old[next(iter(by_hand))]
                if not (member.fixed or roles.takes_conditions(member)):
                    between = list(new.values())
            if not any(same_setting(*declared_settings(member)[name]) for member in between):
                continue
            values = list(by_hand.values())
            if len(values) < len(old) or not all(same_setting(v, values[0]) for v in values):
                raise ValueError(_describe_uneven(trajectory, name, by_hand, points))
            for member in new.values():
                setattr(member, name, values[0])
            constants.append(Constant(trajectory.name, values))
            if points.had_only_ends and name != "value":
                _note_extension(trajectory, points, list(new.values()), name)
    return constants


def extend_fixing(
    variables: list[Trajectory], points: Points, roles: VariableRoles
) -> list[Constant]:
    """Fix an input at the new points, to its one value or by its `initialize` rule.

    Return those that were fixed to one value.
    """
    constants, conditions = [], []
    to_fix: list[tuple[VarData, float | None]] = []  # The roles depend on what is fixed, so wait.
    for trajectory in variables:
        old, new = points.members(trajectory)
        fixed = {label: member for label, member in old.items() if member.fixed}
        if all(new[label].fixed for label in points.gaps_in(old, fixed) if label in new):
            continue
        first = next(iter(fixed.values()))
        values = [member.value for member in fixed.values()]
        everywhere = len(fixed) == len(old)
        is_constant = everywhere and len(set(values)) == 1
        follows_rule = everywhere and all(map(has_initial_value, fixed.values()))

        if not (is_constant or follows_rule):
            if not roles.takes_conditions(first):
                raise ValueError(_describe_fixed(trajectory, fixed, points))
        elif roles.is_state(first) and is_constant and not points.had_only_ends:
            raise ValueError(_describe_fixed(trajectory, fixed, points))
        elif roles.is_state(first) or (points.had_only_ends and roles.cannot_be_held(first)):
            is_usual = roles.is_state(first) and is_chosen(points.time)
            if is_constant and (is_closed(points.time) or not is_usual):
                conditions.append(trajectory.name)
        else:
            if follows_rule and is_constant:
                follows_rule = _rule_is_meant(trajectory, values, list(new.values()), points)
            _note_extension(trajectory, points, list(new.values()), None)
            if follows_rule:
                to_fix.extend((member, member.value) for member in new.values())
            else:
                to_fix.extend((member, first.value) for member in new.values())
                constants.append(Constant(trajectory.name, values, first.get_units() is not None))
    for member, number in to_fix:
        if not member.fixed:
            member.fix(number)
    if conditions:
        logger.warning(
            "%s: fixed at the points that '%s' had, but free at the new nodes. If it is meant to "
            "be fixed throughout, use a Constraint that time indexes.",
            listing(conditions),
            points.time.name,
        )
    return constants


def _rule_is_meant(
    trajectory: Trajectory, values: list[Any], new: list[VarData], points: Points
) -> bool:
    """Tell ``u.fix()`` from ``u.fix(0)``, where the `initialize` rule gives 0 at the old points.

    The second stores one object at every point, which is seldom the object that the rule returns.
    """
    constant = values[0]
    if all(member.value == constant for member in new):
        return True  # It makes no difference.
    if any(number is not constant for number in values):
        return True
    if initial_value(trajectory.present[0]) is not constant:
        return False
    if is_chosen(points.time):
        return True  # Nobody can fix those nodes afterwards, so the rule is the way to do so.
    raise ValueError(
        f"{trajectory.name}: it is fixed at {constant} at the points that '{points.time.name}' "
        "had. Its initialize rule gives that too, but other values between them, so either could "
        "be meant. Fix it after the transformation."
    )


def extend_deactivation(constraints: list[Trajectory], points: Points) -> None:
    """Switch off a constraint, or its time-indexed Block, that was off at every old point."""
    in_doubt = []
    for trajectory in constraints:
        old, new = points.members(trajectory)
        # Go up through the Blocks, as far as they differ from one time to the next.
        while old and new and next(iter(old.values())) is not next(iter(new.values())):
            inactive = [label for label, member in old.items() if not member.active]
            between = [new[label] for label in points.gaps_within(set(inactive)) if label in new]
            is_whole = not next(iter(old.values())).parent_component().active
            if any(member.active for member in between):
                if len(inactive) < len(old):
                    raise ValueError(_describe_inactive(trajectory, inactive, points))
                may_be_ends = points.had_only_ends and not is_whole
                if may_be_ends and not is_fractional_scheme(points.time):
                    break  # With pyomo.dae, that is the usual way to make room for conditions.
                if may_be_ends:
                    in_doubt.append(trajectory.name)
                for member in new.values():
                    member.deactivate()
            old = {label: member.parent_block() for label, member in old.items()}
            new = {label: member.parent_block() for label, member in new.items()}
    if in_doubt:
        logger.warning(
            "%s: deactivated at both ends of '%s', so now at every node. If that is meant, "
            "deactivate the whole component. For the ends alone, let its rule skip them.",
            listing(in_doubt),
            points.time.name,
        )


def extend_scaling(block: BlockData, trajectories: list[Trajectory], points: Points) -> None:
    """Extend a scaling factor that is the same at every old point. Expressions are added here."""
    suffixes = block.model().component_objects(Suffix)
    factors = [suffix for suffix in suffixes if suffix.local_name == "scaling_factor"]
    if not factors:
        return
    for trajectory in trajectories + find_trajectories(block, points.time, Expression, EVERYWHERE):
        old, new = points.members(trajectory)
        for suffix in factors:
            given = {suffix.get(member) for member in old.values()}
            if len(given) == 1 and None not in given:
                factor = given.pop()
                suffix.update((member, factor) for member in new.values() if member not in suffix)


def _is_pinned(member: VarData) -> bool:
    return member.lower is not None and same_setting(member.lower, member.upper)


def _note_extension(
    trajectory: Trajectory, points: Points, members: list[VarData], setting: str | None
) -> None:
    extension = Extension(trajectory.name, points.time, members, setting)
    extensions(points.time.parent_block()).append(extension)


def _describe_uneven(
    trajectory: Trajectory, name: str, by_hand: dict[float, Any], points: Points
) -> str:
    given = listing((f"{setting} at {label:g}" for label, setting in by_hand.items()), 4)
    return (
        f"{trajectory.name}: its {_SETTINGS[name]} was set point by point before "
        f"'{points.time.name}' had a mesh ({given}), which does not say what holds between those "
        "times. Declare it with a rule of time. If those times alone are meant, let that rule say "
        "so, or give each its own scalar Constraint."
    )


def _describe_fixed(trajectory: Trajectory, fixed: dict[float, VarData], points: Points) -> str:
    given = listing((f"{member.value} at {label:g}" for label, member in fixed.items()), 4)
    return (
        f"{trajectory.name}: it was fixed point by point before '{points.time.name}' had a mesh "
        f"({given}), so it would be free between those times. Leave it unfixed, and equate it with "
        "a TabulatedParam or a function of time in a Constraint that time indexes. If those times "
        "alone are meant, give each its own scalar Constraint."
    )


def _describe_inactive(trajectory: Trajectory, inactive: list[float], points: Points) -> str:
    return (
        f"{trajectory.name}: it was deactivated at {listing(inactive, 4)} before "
        f"'{points.time.name}' had a mesh, so it would still hold between those times. Let its "
        "rule return Constraint.Skip where it does not apply."
    )
