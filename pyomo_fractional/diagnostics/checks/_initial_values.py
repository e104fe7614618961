"""Does something say how each state of a horizon starts?"""

from collections.abc import Iterator

from .._finding import Finding
from .._verification import Verification


def check_initial_values(verification: Verification) -> Iterator[Finding]:
    for horizon in verification.dynamic.horizons:
        if horizon.lacking:
            lacking, message = horizon.missing(bool(verification.point.roles(horizon).controls))
            if names := [state.members[0].name for state in lacking]:
                data = {"cause": "initial value", "components": names}
                yield Finding("underdetermined", message, data)
