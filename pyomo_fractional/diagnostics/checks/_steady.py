"""Is an optimum the steady state of a time-invariant model, which a cycle may beat?"""

from collections.abc import Iterator

from .._finding import Finding, finding
from .._verification import Verification


def check_steady(verification: Verification) -> Iterator[Finding]:
    point, dynamic = verification.point, verification.dynamic
    # A linear program's cycle is no better than its mean.
    nonlinear = point.grouping.nonlinear.any() or dynamic.integers or dynamic.special_sets
    for system, names in verification.constant_cycles() if nonlinear else ():
        if point.scales.objective and not verification.symmetry(system).varying:
            text = (
                "the solution is constant. On a time-invariant model a solver can stop at the "
                "steady state although a cycle is better. Check with pi_test or multistart."
            )
            yield finding("steady", "constant", names, text)
