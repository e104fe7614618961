"""Find constraints that a loop over the set wrote, and that no rule gives to the new points."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyomo.core.base import ConstraintData
from pyomo.environ import ConstraintList

from ...components.sets._trajectories import Trajectory
from ...pyomo_support._hierarchy import as_tuple, follows, lineage
from ...pyomo_support._messages import listing
from ...pyomo_support._private import has_rule
from ...pyomo_support._walker import variables_in
from ._points import Points
from ._roles import VariableRoles
from ._shapes import Shapes

Family = list[ConstraintData]


def families(
    untimed: list[ConstraintData], timed: list[Trajectory], points: Points
) -> Iterator[Family]:
    """Yield the groups of constraints that one loop may have written.

    A group is a component that time does not index, taken over all the members of any indexed
    Block above it, or else a trajectory that no rule has extended.
    """
    by_name = defaultdict(list)
    for constraint in untimed:
        names = tuple(data.parent_component().local_name for data in lineage(constraint))
        by_name[names].append(constraint)
    yield from by_name.values()
    for trajectory in timed:
        component = trajectory.present[0].parent_component()
        if follows(component, points.time) and has_rule(component):
            continue  # Its rule has been asked at each new point.
        old, new = points.members(trajectory)
        if not new:
            yield list(old.values())


def looped(family: Family, points: Points, roles: VariableRoles) -> dict[ConstraintData, float]:
    """Return the members of a family that stand for a constraint at all times, with their times."""
    shapes = Shapes(points)
    by_form: dict[Any, dict[ConstraintData, float]] = defaultdict(dict)
    positions: list[set[int]] = []  # where each member's index has one of its own times
    for constraint in family:
        terms = shapes.terms(constraint.expr)
        if not terms:
            continue
        times = [time for term in terms for time in term.shape.span]
        positions.append({k for k, part in enumerate(_index(constraint, points)) if part in times})
        if not _is_meant_for_one_time(constraint, max(times), points, roles):
            signed = {(t.shape.form, t.weight < 0) for t in terms if t.shape.form is not None}
            by_form[constraint.equality, frozenset(signed)][constraint] = max(times)
    is_indexed_by_times = bool(positions and set.intersection(*positions))
    suspects: dict[ConstraintData, float] = {}
    for members in by_form.values():
        limits_an_input = any(_is_listed_input_limit(member, points, roles) for member in members)
        if is_indexed_by_times or limits_an_input or points.gaps_within(set(members.values())):
            suspects.update(members)
    return suspects


def _is_listed_input_limit(
    constraint: ConstraintData, points: Points, roles: VariableRoles
) -> bool:
    """Whether a ConstraintList limits an input at an end, as a loop that skips the other does.

    On a state that would be an initial or a final condition. On an input it has no effect.
    """
    in_a_list = isinstance(constraint.parent_component(), ConstraintList)
    if constraint.equality or not (in_a_list and points.had_only_ends):
        return False
    timed = (v for v in variables_in(constraint.expr) if points.locate(v) is not None)
    return not all(variable.fixed or roles.takes_conditions(variable) for variable in timed)


def describe_looped(members: dict[ConstraintData, float], points: Points) -> str:
    """Return the refusal for constraints that would hold at their old points alone."""
    name, time = next(iter(members)).parent_component().name, points.time.name
    return (
        f"{name}: it was written for points that '{time}' had before there was a mesh "
        f"({listing(sorted(members.values()), 4)}), so it would not hold between them. Declare it "
        f"as Constraint(m.{time}, rule=...), with Constraint.Skip where it does not apply. If "
        "those times alone are meant, let that rule skip all others, or give each its own scalar "
        "Constraint."
    )


def _index(constraint: ConstraintData, points: Points) -> list[Any]:
    """Return the parts of its index and of its Blocks' that the user chose."""
    parts: list[Any] = []
    for data in lineage(constraint):
        component = data.parent_component()
        is_rule_of_time = follows(component, points.time) and data is not constraint
        if not (is_rule_of_time or isinstance(component, ConstraintList)):
            parts.extend(as_tuple(data.index()))
    return parts


def _is_meant_for_one_time(
    constraint: ConstraintData, time: float, points: Points, roles: VariableRoles
) -> bool:
    """Whether it is a condition on the states, or defines a Var that belongs to one reading."""
    variables = variables_in(constraint.expr)
    timed = [variable for variable in variables if points.locate(variable) is not None]
    if constraint.equality and all(map(roles.takes_conditions, timed)):
        return True
    # A residual or a sample, as in error[t] >= x[t] - reading. On a set with only its ends there
    # are no reading times, so such a Var is the slack of a soft limit.
    has_own_variable = any(
        points.locate(variable) is None and time in as_tuple(variable.index())
        for variable in variables
    )
    return has_own_variable and not points.had_only_ends
