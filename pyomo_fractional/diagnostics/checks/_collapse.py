"""Has a cycle with a free period collapsed to a constant, which fits any period?"""

from collections.abc import Iterator

from .._finding import Finding, finding
from .._verification import Verification


def check_collapse(verification: Verification) -> Iterator[Finding]:
    for system, names in verification.constant_cycles():
        if system.free_period:
            text = (
                "the cycle has collapsed to a constant, so the free period means nothing. Start "
                "from an oscillation, bound its amplitude away from zero, or use multistart."
            )
            yield finding("steady", "collapse", names, text)
