"""What could the other checks not see?"""

from collections.abc import Iterator

from ...components._definition import definitions
from ...model._linearisation import Linearisation
from ...pyomo_support._messages import listing
from .._finding import Finding, finding
from .._verification import Verification


def check_coverage(verification: Verification) -> Iterator[Finding]:
    point, dynamic = verification.point, verification.dynamic
    what = "optimality" if dynamic.objective is not None else "uniqueness"
    if names := [component.name for component in dynamic.not_algebra]:
        text = (
            f"not algebra, so neither they nor the solution's {what} were checked. Transform the "
            "model first."
        )
        yield finding("unchecked", "not algebra", names, text)
    if names := switched_off(point):
        text = (
            "in use, but its equalities are deactivated or outside this Block, so nothing holds it "
            "to the derivative of its state. Activate it, or fix its values."
        )
        yield finding("unchecked", "inactive", names, text)
    if names := [found.owner.parent_component().name for found, _ in point.nonsmooth]:
        held = [v.parent_component().name for _, variables in point.nonsmooth for v in variables]
        text = (
            "an external function or a kink has no derivative to use here, so the solution's "
            f"{what} was not checked for changes in {listing(held)}."
        )
        yield finding("unchecked", "not smooth", names, text, variables=list(dict.fromkeys(held)))
    for what, reason in verification.undecided.items():
        message = f"The solution's {what} was not checked: {reason}."
        yield Finding("unchecked", message, {"cause": what, "components": [], "reason": reason})


def switched_off(point: Linearisation) -> list[str]:
    """Name the operators whose values are unknowns of the problem, but lack an equality."""
    program = point.program
    return [
        definition.name
        for definition in definitions(point.dynamic.block.model(), None)
        if any(
            id(equality) not in program.row_of and id(variable) in program.column_of
            for data in definition.trajectories
            for members, _ in data.targets()
            for equality, variable in zip(
                data.equalities, members[data.form.grid.weighted], strict=True
            )
        )
    ]
