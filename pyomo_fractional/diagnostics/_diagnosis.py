"""Can this solution be trusted?"""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base import BlockData

from ..model._dynamic_model import DynamicModel
from ..model._linearisation import Linearisation
from ..numerics._arguments import positive
from ..pyomo_support._folding import Unreadable
from ..transformations.old_points._extensions import warn_of_extensions
from ._checks import model_finding, run_checks
from ._finding import Finding, faults, merged
from ._verification import Verification
from .checks._sums import check_sums
from .resolution._residuals import ResidualReport
from .stability._stability import remark_on_stability


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Print it for a report.

    Attributes
    ----------
    feasibility_error
        The largest absolute violation at the nodes, with each derivative recomputed from its
        state: the paper's absolute discrete feasibility error.
    residual_between_nodes
        The largest absolute residual of a time-indexed equality between the nodes.
    violation_between_nodes
        The largest violation of a bound or a path inequality between the nodes.
    tails
        For each unknown trajectory, its highest harmonics relative to its largest. On a mesh, the
        last Legendre coefficient on any element, relative to its amplitude.
    findings
        A list of `Finding`.
    optimality_error
        The error in the first-order conditions, in the model's scales. It is 0 with no
        objective, and NaN where it could not be checked.
    error
        An estimate of the whole answer's relative error, as `solve`'s `rtol` bounds it. On points
        that you gave, with no `rtol`, a trajectory's error is relative to its variation. It is NaN
        where there is none, as for values that break the equations.
    mesh
        A pandas table with a row for each element: its ``start`` and ``end``, its ``points``, and
        the ``stretch`` with which they crowd towards the start, or if negative the end. Pass it to
        ``"fractional.radau"`` as ``mesh=``. It is None on Fourier nodes.
    """

    feasibility_error: float
    residual_between_nodes: float
    violation_between_nodes: float
    tails: dict[str, float]
    findings: list[Finding]
    optimality_error: float = 0.0
    _stability: str = field(default="", repr=False, compare=False)
    error: float = math.nan
    _mesh: Callable[[], Any] = field(default=type(None), repr=False, compare=False)

    @property
    def mesh(self) -> Any:
        return self._mesh()  # pandas is slow to import.

    @property
    def ok(self) -> bool:
        """Whether no finding is a fault."""
        return not faults(self.findings)

    def __str__(self) -> str:
        worst = max(self.tails, key=self.tails.__getitem__, default=None)
        partly = any(finding.kind == "unchecked" for finding in self.findings)
        passed = "No fault found in what could be checked." if partly else "No fault found."
        unstable = any(finding.kind == "unstable" for finding in self.findings)
        report = [
            (passed if self.ok else "Check this solution.") + " The cycle is unstable." * unstable,
            f"  estimated error                 {self.error:.1e}",
            f"  feasibility error at the nodes  {self.feasibility_error:.1e}",
            f"  optimality error                {self.optimality_error:.1e}",
            f"  residual between the nodes      {self.residual_between_nodes:.1e}",
            f"  violation between the nodes     {self.violation_between_nodes:.1e}",
        ]
        if worst is not None:
            report.append(f"  largest spectral tail           {self.tails[worst]:.1e} ({worst})")
        if self._stability:
            report.append(f"  stability                       {self._stability}")
        report += [
            textwrap.fill(
                f"[{f.kind}] {f.message}", 96, initial_indent="  ", subsequent_indent="    "
            )
            for f in self.findings
        ]
        return "\n".join(report)


def diagnose(model: BlockData, *, tol: float | None = None) -> Diagnosis:
    """Check the values now in a model, whichever solver put them there.

    It checks feasibility, optimality or uniqueness, and whether the nodes resolve the solution,
    all in the model's scales. With no objective, it also remarks on a cycle that is unstable.

    Parameters
    ----------
    model
        A solved model. It is not changed.
    tol
        The estimated error above which the solution is ``unresolved``, and the relative size above
        which a limit counts as broken between the nodes. By default it is 1e-3, unless the last
        solve had an `rtol` or chose the mesh. The estimated error is then compared with that.
    """
    given = None if tol is None else positive("diagnose: tol", tol)
    dynamic = DynamicModel(model)
    if refusal := model_finding(dynamic):
        return Diagnosis(math.nan, math.nan, math.nan, {}, [refusal], math.nan)
    measured = [ResidualReport(dynamic.equations(system)) for system in dynamic.required_systems()]
    feasibility = max(residuals.feasibility_error for residuals in measured)
    # Beside a cycle, a horizon is space.
    mesh = (dynamic.cycles or [dynamic.horizon() or dynamic.systems[0]])[0].discretization.table()
    try:
        verification = Verification(Linearisation.of(dynamic), given)
    except Unreadable as error:
        data = {"cause": "unreadable", "components": []}
        unchecked = Finding("unchecked", error.message(model), data)
        return Diagnosis(feasibility, math.nan, math.nan, {}, [unchecked], math.nan, _mesh=mesh)
    errors = (
        feasibility,
        max(float(residuals.equalities_at_samples.max()) for residuals in measured),
        max((limit.overshoot for each in measured for limit in each.limits), default=0.0),
    )
    tails = {t.name: s.tail for found in verification.spectra.values() for t, s in found.items()}
    findings = merged(check_sums(dynamic)) or run_checks(verification)
    warn_of_extensions(model, solved=not verification.broken)
    summary, remarks = remark_on_stability(verification.point, findings)
    optimality, estimated = verification.optimality_error, verification.error
    return Diagnosis(*errors, tails, findings + remarks, optimality, summary, estimated, mesh)
