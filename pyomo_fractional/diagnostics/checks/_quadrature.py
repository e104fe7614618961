"""Does a finite Gegenbauer rule give each harmonic's symbol?"""

from collections.abc import Iterator

from .._finding import Finding, finding
from .._verification import Verification


def check_quadrature(verification: Verification) -> Iterator[Finding]:
    for system in verification.dynamic.systems:
        for definition in system.definitions:
            if problem := definition.operator.quadrature_problem(system.nodes):
                yield finding("quadrature", "rule", [definition.name], problem)
