"""Read the model, scale it, call the solver, verify the answer, and load it."""

from dataclasses import replace
from functools import partial

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import BlockData

from ..components._equalities import warn_of_quadrature
from ..components._restarts import note_solutions
from ..components._starting import start_from_states
from ..diagnostics._finding import Finding
from ..diagnostics.checks._data import undefined_start
from ..model._dynamic_model import DynamicModel
from ..model._linearisation import Linearisation
from ..pyomo_support._folding import Unreadable
from ..pyomo_support._threads import Logger
from ..pyomo_support._values import give_values, restored_on_failure
from ..transformations.old_points._extensions import warn_of_extensions
from ._answers import Answer, Answers, verified
from ._attempts import attempts
from ._call import Call, as_solve_error
from .interfaces._discovery import SolveError, solver_name

logger = Logger(__name__)


def run(call: Call, check: bool = True, earlier: Linearisation | None = None) -> Answer:
    """Solve a prepared model. An `earlier` linearisation of it saves reading it again."""
    dynamic, name = call.dynamic, solver_name(call.solver)
    if problem := undefined_start(dynamic):
        raise SolveError(problem)
    with restored_on_failure(dynamic.block) as given, as_solve_error(name), PauseGC():
        give_values(dynamic.too_late())
        start_from_states(dynamic.definitions)
        if not check or (start := earlier.again() if earlier else readable(dynamic)) is None:
            return Answer(call())
        answers = Answers(call)
        for point, scales in attempts(call, start, given, partial(solve_step, call)):
            try:
                results = call(point, scales)
                answers.add(*verified(call, point, results, scales))
            except SolveError as failure:
                answers.add_failure(failure)
            if answers.settled:
                break
        return answers.load_best()


def solve_step(call: Call, block: BlockData) -> None:
    """Solve the equalities of one element of the model, which `block` holds."""
    run(replace(call, dynamic=DynamicModel(block)), check=not call.dynamic.contents.opaque)


def readable(dynamic: DynamicModel) -> Linearisation | None:
    """Return the linearisation, or warn that nothing can be checked."""
    try:
        return Linearisation.of(dynamic)
    except Unreadable as reason:
        logger.warning("%s", reason.message(dynamic.block))
        return None


def warn_of(dynamic: DynamicModel, findings: list[Finding], prefix: str = "") -> None:
    """Log what a user should know of the solution that is now in the model."""
    for found in findings:
        if found.kind not in ("saturated", "quadrature"):
            logger.warning("%s%s", prefix, found.message, extra={"finding": found})
    for definition in dynamic.definitions:  # Its declaration may have said so already.
        warn_of_quadrature(definition)
    warn_of_extensions(dynamic.block, solved=True)
    note_solutions(dynamic.definitions)
