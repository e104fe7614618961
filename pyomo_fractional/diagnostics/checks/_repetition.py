"""Where a state drifts, do the equations and the integrands still repeat after a period?"""

from collections.abc import Iterator

from .._finding import Finding, finding
from .._verification import Verification
from ..resolution._parts import Cause

_EXPLANATIONS = {
    Cause.DRIFTING_EQUATION: (
        "the equation does not hold once the states have drifted for a period, so the next "
        "period is not like this one. It must repeat, as sin(angle) does after a turn. If "
        "another variable in it drifts too, name that in drifting=."
    ),
    Cause.DRIFTING_INTEGRAND: (
        "the integrand drifts, so its sum over the nodes is only a rough one. Use "
        "something periodic, such as the state less its ramp."
    ),
}


def check_repetition(verification: Verification) -> Iterator[Finding]:
    for system in verification.dynamic.cycles:
        parts = [p for p in verification.estimate(system).drifting if p.error > verification.limit]
        for cause, text in _EXPLANATIONS.items():
            names = [part.name for part in parts if part.cause is cause]
            if names:
                yield finding("unresolved", cause.value, names, text)
