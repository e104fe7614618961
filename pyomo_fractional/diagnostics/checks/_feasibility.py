"""Do the constraints, the bounds and the domains hold at the nodes?"""

from collections.abc import Iterator

from .._finding import Finding, finding
from .._verification import Verification
from .._violations import how_violated


def check_feasibility(verification: Verification) -> Iterator[Finding]:
    if broken := verification.broken:
        text = f"{how_violated(broken)} Solve the model, and check that the solver converged."
        names = (violation.name for violation in broken)
        yield finding("infeasible", "nodes", names, text, error=broken[0].relative)
