"""One thing to know about a solution."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..pyomo_support._messages import listing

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


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """Join one check's findings of each kind, as for many Blocks. The first speaks for the rest."""
    by_kind: dict[str, list[str]] = {}
    for finding in dict.fromkeys(findings):
        by_kind.setdefault(finding.kind, []).append(finding.message)
    return [
        Finding(
            kind, first + f" Likewise {listing(m.partition(': ')[0] for m in rest)}." * bool(rest)
        )
        for kind, (first, *rest) in by_kind.items()
    ]


def faults(findings: Iterable[Finding]) -> list[Finding]:
    return [finding for finding in findings if finding.kind not in _REMARKS]
