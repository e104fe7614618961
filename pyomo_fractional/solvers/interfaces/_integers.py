"""Choose a solver that will not relax the model's discrete variables."""

from contextlib import suppress

from pyomo.core.expr import polynomial_degree

from ...model._dynamic_model import DynamicModel
from ...pyomo_support._messages import listing
from ._discovery import SolveError, Solver, as_solver, get_solver, is_like_ipopt, solver_name


def solver_for(dynamic: DynamicModel, solver: Solver | str | None) -> Solver:
    """Return the solver object for the user's argument, or refuse one that ignores integers."""
    discrete = [*dynamic.integers, *dynamic.special_sets]
    if not discrete:
        return as_solver(solver)
    names = listing(member.parent_component().name for member in discrete)
    suits_highs = not dynamic.special_sets and _is_linear(dynamic)
    if suits_highs:
        advice = (
            "Use HiGHS: run `pip install 'highspy[extras]'`, and pass solver='highs' or no solver."
        )
    else:
        others = "" if dynamic.special_sets else ", 'bonmin' (`idaes get-extensions`) or 'knitro'"
        advice = f"Pass a solver that branches: 'scip_direct' (`pip install pyscipopt`){others}."
    if solver is None and suits_highs:
        with suppress(SolveError):
            return get_solver("highs")
    if solver is not None and not _relaxes(solver := as_solver(solver), dynamic):
        return solver
    culprit = "the default solver" if solver is None else solver_name(solver)
    raise SolveError(
        f"The model has integer variables or special ordered sets ({names}), which {culprit} "
        f"would relax. {advice} Or fix them, or make their domain Reals."
    )


def _relaxes(solver: Solver, dynamic: DynamicModel) -> bool:
    """Neither of Pyomo's interfaces to Knitro passes on a special ordered set."""
    return is_like_ipopt(solver) or ("knitro" in solver_name(solver) and bool(dynamic.special_sets))


def _is_linear(dynamic: DynamicModel) -> bool:
    if any(q.free for definition in dynamic.definitions for q in definition.operator.arguments):
        return False
    expressions = [c.body for c in dynamic.constraints] + [o.expr for o in dynamic.objectives]
    return all(polynomial_degree(expression) in (0, 1) for expression in expressions)
