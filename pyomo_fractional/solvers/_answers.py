"""Verify what the solver returns, solve again in its scales where it falls short, keep the best."""

from typing import NamedTuple

import numpy as np
from pyomo.opt import SolverResults, TerminationCondition

from ..diagnostics._verification import Verification
from ..diagnostics._violations import describe_violations
from ..model._linearisation import FEASIBLE, NEAR, Linearisation
from ..model.scaling._scales import Scales
from ..pyomo_support._threads import Logger
from ..pyomo_support._values import Snapshot
from ._attempts import SIMILAR, can_be_scaled
from ._call import Call
from ._scaled import with_users_factors
from ._surplus import growing_totals, surplus_conditions
from .interfaces._discovery import OutOfTime, SolveError, is_like_ipopt, solver_name
from .interfaces._options import loosest_tolerance

logger = Logger(__name__)
_ACCURATE = 1e-8
_MOST_SOLVES = 4
# Ipopt divides its error by up to this before it compares it with `tol`.
_LEEWAY = 100


class Answer(NamedTuple):
    """Pyomo's results, and what is known of the point. Nothing is, if it was not checked."""

    results: SolverResults
    verification: Verification | None = None


class Answers:
    """The outcomes of one call's attempts. They are `settled` once another would be in vain."""

    def __init__(self, call: Call) -> None:
        self._call, self.settled = call, False
        self._best: tuple[SolverResults, Verification] | None = None
        self._values: Snapshot | None = None
        self._failures: list[SolveError] = []

    def add(self, results: SolverResults, verification: Verification) -> None:
        if verification.broken:
            self._failures.append(_infeasible(self._call, verification, results))
        elif self._best is None or not _is_worse(verification, self._best[1]):
            self._best, self.settled = (results, verification), not verification.suboptimal
            self._values = None if self.settled else Snapshot(self._call.dynamic.block)

    def add_failure(self, failure: SolveError) -> None:
        late = isinstance(failure, OutOfTime)
        self._failures.insert(0 if late else len(self._failures), failure)
        ending = failure.results and failure.results.solver.termination_condition
        self.settled = late or ending in (None, TerminationCondition.userInterrupt)

    def load_best(self) -> Answer:
        """Load the first sound one, or else the feasible one of least cost, or else raise."""
        if self._best is None:
            raise self._failures[0]
        if self._values is not None:
            self._values.restore()
        return Answer(*self._best)


def verified(
    call: Call, start: Linearisation, results: SolverResults, used: Scales | None
) -> tuple[SolverResults, Verification]:
    """Verify a solution. Solve again from it, in its scales, while that is needed and helps."""
    leeway = _LEEWAY * loosest_tolerance(call.given)
    # Other solvers stop near 1e-7 in any scales, so asking them for more is in vain.
    enough = max(_ACCURATE if is_like_ipopt(call.solver) else FEASIBLE, leeway)
    # Nor is it worth being more exact than a compressed history is.
    enough = max([enough, *(min(data.form.accuracy, FEASIBLE) for data in call.dynamic.defined)])
    verification = Verification(start.again(), leeway=leeway)
    for _ in range(_MOST_SOLVES - 1):
        point, faulty = verification.point, bool(verification.broken) or verification.suboptimal
        if not faulty and (
            _error(verification) <= enough or point.scales.distance(used) <= SIMILAR
        ):
            break
        if not can_be_scaled(call):
            break
        logger.info(
            "The error is %.1e in the model's scales, so it is solved again in them.",
            _error(verification),
        )
        kept = Snapshot(call.dynamic.block)
        scales = point.scales if used is not None else with_users_factors(point)
        try:
            again = call(point, scales)
        except SolveError as failure:
            logger.info("That failed: %s", failure)
            kept.restore()
            break
        new = Verification(point.again(), leeway=leeway)
        stuck = (
            _error(new) >= _error(verification) / 2 and new.point.scales.distance(scales) <= SIMILAR
        )
        if _is_worse(new, verification):
            kept.restore()
            break
        results, verification, used = again, new, scales
        if stuck:
            break
    return results, verification


def _infeasible(call: Call, verification: Verification, results: SolverResults) -> SolveError:
    slack = {f"the definition of {d.definition.name}" for d in call.dynamic.defined if d.slacks}
    if all(violation.name in slack for violation in verification.broken) and (
        problem := growing_totals(call.dynamic.cycles, certain=True)
    ):
        return SolveError(problem, results)
    advice = (
        surplus_conditions(call.dynamic.systems)
        or "Check that equation, or try other starting values."
    )
    return SolveError(
        f"{solver_name(call.solver)} reported success, but its answer is infeasible. "
        f"{describe_violations(verification.broken)} {advice}",
        results,
    )


def _is_worse(new: Verification, old: Verification) -> bool:
    """Judge by feasibility, then by a cost that is plainly higher, then by stationarity."""
    if new.broken or old.broken:
        return not old.broken
    rise = new.point.program.cost(new.point.x) - old.point.program.cost(old.point.x)
    if abs(rise) > NEAR * min(new.point.scales.objective, old.point.scales.objective) > 0:
        return rise > 0
    return new.suboptimal > old.suboptimal


def _error(verification: Verification) -> float:
    infeasibility = verification.violations[0].relative if verification.violations else 0.0
    optimality = 0.0 if verification.broken else verification.optimality_error / 10
    return float(np.fmax(infeasibility, optimality))
