"""Does a cycle with a free period have a phase condition?"""

from collections.abc import Iterator

from .._finding import Finding, finding
from .._verification import Verification


def check_phase(verification: Verification) -> Iterator[Finding]:
    for system in verification.dynamic.cycles:
        if system.free_period and verification.shift(verification.point, system) is not None:
            text = (
                "the period is free and nothing fixes the phase, so every shift in time is a "
                "solution too. Add a phase condition, such as fixing a state's first derivative to "
                "0 at the first node."
            )
            yield finding("phase", "shift", [system.unknowns[0].name], text)
