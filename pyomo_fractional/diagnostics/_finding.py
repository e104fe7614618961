"""One thing to know about a solution."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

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
        remark: ``"saturated"``, ``"unstable"`` or ``"unchecked"``. A fit has kinds of its own.
    message
        The component, what was found, and what to do. Its wording may change.
    data
        What the message says, for a program. It has the names of the ``"components"``, and the
        ``"cause"``, which tells findings of one kind apart. Where they apply, it also has the
        ``"error"``, the ``"variables"`` that could change, the ``"times"``, and the ``"breaks"`` or
        the number of ``"nodes"`` to use instead.
    """

    kind: str
    message: str
    data: dict[str, Any] = field(default_factory=dict, compare=False)


def finding(kind: str, cause: str, names: Iterable[str], text: str, **data: Any) -> Finding:
    """Return a finding whose message starts with the components that it is about."""
    components = list(dict.fromkeys(names))
    data = {"cause": cause, "components": components, **data}
    return Finding(kind, f"{listing(components)}: {text}", data)


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """Join one check's findings that have the same remedy, as for many Blocks."""
    alike: dict[Any, list[Finding]] = {}
    for found in dict.fromkeys(findings):
        alike.setdefault((found.kind, found.data["cause"], found.data.get("unit")), []).append(
            found
        )
    joined = []
    for first, *rest in alike.values():
        others = [name for found in rest for name in found.data["components"]]
        components = list(dict.fromkeys(first.data["components"] + others))
        message = first.message + f" Likewise {listing(others)}." * bool(rest)
        joined.append(Finding(first.kind, message, first.data | {"components": components}))
    return joined


def faults(findings: Iterable[Finding]) -> list[Finding]:
    return [found for found in findings if found.kind not in _REMARKS]
