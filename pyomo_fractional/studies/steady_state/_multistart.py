"""Solve from several starts, and keep the best solution that can be trusted."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from pyomo.core.base import BlockData, ObjectiveData
from pyomo.environ import value

from ...diagnostics._checks import run_checks
from ...diagnostics._finding import Finding
from ...diagnostics._verification import Verification
from ...model._dynamic_model import DynamicModel
from ...model._linearisation import Linearisation
from ...numerics._arguments import positive
from ...pyomo_support._messages import listing
from ...pyomo_support._threads import Logger, progress_bar
from ...pyomo_support._values import Snapshot, restored_on_failure
from ...solvers._call import Call, as_solve_error
from ...solvers._posedness import prepare
from ...solvers._run import run, warn_of
from ...solvers.interfaces._discovery import OutOfTime, SolveError, Solver
from ...solvers.interfaces._integers import solver_for
from ._pi_test import harmonic_list
from ._seeds import Seeds, sawtooth_penalty

if TYPE_CHECKING:
    import pandas

logger = Logger(__name__)


@dataclass(eq=False)
class _Candidate:
    start: str
    status: str
    message: str
    objective: float = math.nan
    scale: float = 0.0
    findings: list[Finding] = field(default_factory=list)
    snapshot: Snapshot | None = None
    late: bool = False

    @property
    def kinds(self) -> list[str]:
        return list(dict.fromkeys(finding.kind for finding in self.findings))


def multistart(
    model: BlockData,
    solver: Solver | str | None = None,
    *,
    harmonics: int | Iterable[int] | None = None,
    amplitude: float = 1.0,
    options: Mapping[str, Any] | None = None,
) -> pandas.DataFrame:
    """Solve from several starts, load the best trustworthy solution, and return the candidates.

    The starts are the steady state, the values in the model, and an oscillation in each harmonic.
    None is random. A sawtooth is rejected, and its start is tried again with that mode damped.
    An under-resolved cycle is kept, with a warning.

    Parameters
    ----------
    model
        A periodic model. Without an objective, a cycle is preferred to a collapse.
    solver, options
        As for `solve`.
    harmonics
        Seed harmonics 1 to this number, or those listed. The default is every harmonic that the
        grid holds up to 16, and the three higher ones that do best in the pi test.
    amplitude
        The size of the seeds, as a multiple of each state's scale in the model.

    Returns
    -------
    pandas.DataFrame
        A row for each start, with the columns ``start``, ``objective``, ``status`` (``"best"``,
        ``"solved"``, ``"rejected"`` or ``"failed"``), ``findings`` and ``message``.

    Raises
    ------
    SolveError
        If no start gives a trustworthy solution. Every value is then as it was.
    """
    import pandas

    amplitude = positive("multistart: amplitude", amplitude)
    dynamic = prepare(model, "multistart")
    systems = dynamic.systems
    top = max(system.top_harmonic for system in systems)
    wanted = None if harmonics is None else harmonic_list("multistart", harmonics)
    if wanted and max(wanted) > top:
        raise ValueError(
            f"multistart: harmonic {max(wanted)} needs at least {2 * max(wanted) + 1} nodes, and "
            f"this grid holds harmonics up to {top}. Use more nodes, or fewer harmonics."
        )
    call = Call(dynamic, solver_for(dynamic, solver), options, always_scaled=True)
    with as_solve_error("multistart"):
        point = Linearisation.of(dynamic)
        seeds = [Seeds(system, call) for system in systems]
    if wanted is None:
        wanted = sorted({k for seed in seeds for k in seed.harmonics()})
    starts = {"steady": 0, "given": None} | {f"harmonic {k}": k for k in wanted}

    candidates = []
    with restored_on_failure(model) as given:
        for start, harmonic in progress_bar(starts.items(), "multistart"):
            given.restore()
            for seed in seeds if harmonic is not None else ():
                seed.load(harmonic or 0, amplitude)
            seeded = Snapshot(model)
            candidates.append(_attempt(start, call, point))
            if candidates[-1].status == "rejected" and dynamic.objective is not None:
                seeded.restore()
                candidates.append(_attempt(f"{start}, damped", call, point, damp=True))
        best = _best(candidates, dynamic.objective)
    assert best.snapshot is not None
    best.snapshot.restore()
    best.status = "best"
    # A steady optimum is what multistart has just tried to beat.
    doubts = [f for f in best.findings if f.kind != "steady" or dynamic.objective is None]
    warn_of(dynamic, doubts, "multistart: ")
    if late := [candidate.start for candidate in candidates if candidate.late]:
        logger.warning("multistart: the time limit left no time for the starts %s.", listing(late))
    for seed in seeds:
        seed.warn_of_harmonics_beyond()
    return pandas.DataFrame(
        [(c.start, c.objective, c.status, ", ".join(c.kinds), c.message) for c in candidates],
        columns=["start", "objective", "status", "findings", "message"],
    )


def _attempt(start: str, call: Call, point: Linearisation, damp: bool = False) -> _Candidate:
    model, objective, verification = call.dynamic.block, call.dynamic.objective, None
    try:
        if damp:
            with sawtooth_penalty(point.again()):
                run(replace(call, dynamic=DynamicModel(model)))
        else:
            verification = run(call, earlier=point).verification
    except SolveError as error:
        return _Candidate(start, "failed", str(error), late=isinstance(error, OutOfTime))
    verification = verification or Verification(point.again())
    findings = run_checks(verification)
    return _Candidate(
        start,
        "rejected" if any(finding.kind == "nyquist" for finding in findings) else "solved",
        " ".join(finding.message for finding in findings),
        math.nan if objective is None else value(objective),
        verification.point.scales.objective,
        findings,
        Snapshot(model),
    )


def _best(candidates: list[_Candidate], objective: ObjectiveData) -> _Candidate:
    solved = [candidate for candidate in candidates if candidate.status == "solved"]
    if not solved:
        raise SolveError(
            f"multistart: none of the {len(candidates)} starts gave a trustworthy solution. "
            f"From the steady start: {candidates[0].message}"
        )
    if objective is not None:
        # Among costs that only the solver's noise separates, the soundest and simplest wins.
        costs = [int(objective.sense) * candidate.objective for candidate in solved]
        least = min(costs)
        noise = 1e-9 * solved[costs.index(least)].scale + 1e-14 * abs(least)
        solved = [c for c, cost in zip(solved, costs, strict=True) if cost <= least + noise]

    def doubts(candidate: _Candidate) -> tuple[bool, ...]:
        collapsed = "steady" in candidate.kinds and objective is None
        return (
            *(kind in candidate.kinds for kind in ("suboptimal", "saddle", "unresolved")),
            collapsed,
        )

    return min(solved, key=doubts)
