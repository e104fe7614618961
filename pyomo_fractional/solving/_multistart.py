"""Solve from several starts, and keep the best solution that can be trusted."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.environ import value

from ..analysis._diagnosis import Finding, diagnose
from ..analysis._system import System
from ..analysis._view import ModelView
from ..spectral._checks import positive
from ._pi_test import harmonic_list
from ._seeds import Seeds, sawtooth_penalty
from ._snapshot import Snapshot, restored_on_failure
from ._solve import prepare, run
from ._solvers import SolveError, Solver, as_solver

if TYPE_CHECKING:
    import pandas

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class _Candidate:
    start: str
    status: str
    message: str
    objective: float = math.nan
    findings: list[Finding] = field(default_factory=list)
    snapshot: Snapshot | None = None

    @property
    def kinds(self) -> list[str]:
        return list(dict.fromkeys(finding.kind for finding in self.findings))


def multistart(
    model: BlockData,
    solver: Any = None,
    *,
    harmonics: int | Iterable[int] | None = None,
    amplitude: float = 1.0,
    options: Mapping[str, Any] | None = None,
) -> pandas.DataFrame:
    """Solve from several starts, load the best trustworthy solution, and return the candidates.

    The starts are the steady state, the model's own values, and an oscillation in each harmonic.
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
        The size of the seeds, as a multiple of 1 or of a tenth of a state's mean, whichever is
        larger.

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
    from tqdm import tqdm

    amplitude = positive("multistart: amplitude", amplitude)
    systems = prepare(model).required_systems()
    top = max((system.nodes - 1) // 2 for system in systems)
    wanted = None if harmonics is None else harmonic_list("multistart", harmonics)
    if wanted and max(wanted) > top:
        raise ValueError(
            f"multistart: harmonic {max(wanted)} needs at least {2 * max(wanted) + 1} nodes, and "
            f"this grid holds harmonics up to {top}. Use more nodes, or fewer harmonics."
        )
    solver = as_solver(solver)
    seeds = [Seeds(system, solver, options) for system in systems]
    if wanted is None:
        wanted = sorted({k for seed in seeds for k in seed.harmonics()})
    starts = {"steady": 0, "given": None} | {f"harmonic {k}": k for k in wanted}

    candidates = []
    with restored_on_failure(model) as given:
        for start, harmonic in tqdm(starts.items(), "multistart", leave=False, disable=None):
            given.restore()
            for seed in seeds if harmonic is not None else ():
                seed.load(harmonic or 0, amplitude)
            seeded = Snapshot(model)
            candidates.append(_attempt(start, systems, solver, options))
            if candidates[-1].status == "rejected" and systems[0].objective is not None:
                seeded.restore()
                candidates.append(_attempt(f"{start}, damped", systems, solver, options, damp=True))
        best = _best(candidates, systems[0].objective)
    assert best.snapshot is not None
    best.snapshot.restore()
    best.status = "best"
    for finding in best.findings:
        if finding.kind in ("unresolved", "infeasible"):
            logger.warning("multistart: %s", finding.message)
    for seed in seeds:
        seed.warn_of_harmonics_beyond()
    return pandas.DataFrame(
        [(c.start, c.objective, c.status, ", ".join(c.kinds), c.message) for c in candidates],
        columns=["start", "objective", "status", "findings", "message"],
    )


def _attempt(
    start: str, systems: list[System], solver: Solver, options: Any, damp: bool = False
) -> _Candidate:
    model = systems[0].block
    try:
        with sawtooth_penalty(systems) if damp else nullcontext():
            run(ModelView(model) if damp else systems[0].view, solver, options)
    except SolveError as error:
        return _Candidate(start, "failed", str(error))
    findings = diagnose(model).findings
    objective = systems[0].objective
    return _Candidate(
        start,
        "rejected" if any(finding.kind == "nyquist" for finding in findings) else "solved",
        " ".join(finding.message for finding in findings),
        math.nan if objective is None else value(objective),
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
        solved = [
            c
            for c, cost in zip(solved, costs, strict=True)
            if cost <= least + 1e-8 * abs(least) + 1e-13
        ]
    return min(
        solved, key=lambda c: ("unresolved" in c.kinds, "steady" in c.kinds and objective is None)
    )
