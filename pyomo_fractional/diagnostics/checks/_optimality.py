"""Do the first-order conditions for an optimum hold?"""

from collections.abc import Iterator

from ...pyomo_support._messages import listing
from .._finding import Finding, finding
from .._verification import Verification


def check_optimality(verification: Verification) -> Iterator[Finding]:
    if verification.suboptimal and (conditions := verification.conditions) is not None:
        moved, error = verification.moved_by(conditions.errors), conditions.error
        text = (
            f"the point is feasible, but a small change in {listing(moved)} improves it. The "
            f"optimality error is {error:.1e}. Solve the model, or tighten the solver's tolerance."
        )
        names = [verification.dynamic.objective.name]
        yield finding("suboptimal", "gradient", names, text, variables=moved, error=error)
