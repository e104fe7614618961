"""One thing to know about a solution."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

_REMARKS = ("saturated", "unchecked", "unstable")


@dataclass(frozen=True)
class Finding:
    """One thing to know about a solution.

    Attributes
    ----------
    kind
        A fault: ``"infeasible"``, ``"suboptimal"``, ``"saddle"``, ``"underdetermined"``,
        ``"nyquist"``, ``"unresolved"``, ``"steady"``, ``"phase"`` or ``"quadrature"``. Or a
        remark: ``"saturated"``, ``"unstable"`` or ``"unchecked"``.
    message
        The component, what was found, and what to do.
    """

    kind: str
    message: str


def faults(findings: Iterable[Finding]) -> list[Finding]:
    return [finding for finding in findings if finding.kind not in _REMARKS]
