"""The options that `solve` adds, by solver and model. docs/reference/solvers.md has the reasons."""

import re
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from ...model._dynamic_model import DynamicModel
from ...pyomo_support._threads import Logger
from ._discovery import IPOPT_TOLERANCES, Solver, is_like_ipopt, solver_name
from ._interface import SMALLEST

logger = Logger(__name__)

# Those that by themselves let a solver stop early, in Ipopt, Knitro, HiGHS, SCIP and Gurobi.
_TOLERANCES = re.compile(
    r"^(tol|acceptable_tol|bound_relax_factor)$|(feas(ibility)?|opt(imality)?|conv)_?tol",
    re.IGNORECASE,
)
_IPOPT_WARM = {
    "mu_init": 1e-9,
    "bound_push": 1e-9,
    "bound_frac": 1e-9,
    "slack_bound_push": 1e-9,
    "slack_bound_frac": 1e-9,
    "bound_mult_init_val": 1e-3,
}


def default_options(
    solver: Solver, dynamic: DynamicModel, given: Mapping[str, Any], scaled: bool
) -> dict[str, Any]:
    """Return the options that suit the model, where the user has `given` those."""
    name = solver_name(solver)
    options: dict[str, Any] = {}
    if is_like_ipopt(solver):
        options.update(IPOPT_TOLERANCES)
        averaged = [system.nodes for system in dynamic.systems if system.nodes > 64 and system.sums]
        if averaged and dynamic.objective is not None and not scaled:
            # A mean's gradient shrinks with the nodes, and would sink below the barrier terms.
            options["obj_scaling_factor"] = float(max(averaged))
    if "ipopt" in name:
        # Where rounding keeps it from `tol`, it would give no answer, not an acceptable one.
        options["tiny_step_y_tol"] = 0.0
    # A build of Ipopt without MUMPS refuses its options.
    mumps = "ipopt" in name and str(given.get("linear_solver", "mumps")).lower() == "mumps"
    if mumps and not all(system.grid.uniform for system in dynamic.systems):
        options["mumps_scaling"] = 0
    if any(data.form.compressed for data in dynamic.defined):
        if "pounce" in name:
            # Its method for linear programs takes two to three times as long on this structure.
            options["solver_selection"] = "nlp"
            # The default of 1e-8 picks pivots so poor that factorisations have to be redone.
            options["feral_pivtol"] = 1e-5
        elif mumps:
            options["mumps_pivot_order"] = 6
        elif "highs" in name:
            # By default it drops coefficients below 1e-9, which multiply large sums of the state.
            options[SMALLEST] = 1e-12
            if "solver" not in given and not dynamic.integers:
                options.update(_highs_interior_point())
    return options


def warm_options(solver: Solver) -> dict[str, Any]:
    """Return the options that keep an interior-point solver near a solution it starts from."""
    # POUNCE's method for linear programs ignores the start.
    method = {"solver_selection": "nlp"} if "pounce" in solver_name(solver) else {}
    return _IPOPT_WARM | method if is_like_ipopt(solver) else {}


def feasibility_options(solver: Solver, rtol: float) -> dict[str, Any]:
    """Return those that meet each row to `rtol`. Ipopt scales down one with large coefficients."""
    return {"constr_viol_tol": rtol / 5} if "ipopt" in solver_name(solver) and rtol < 1e-6 else {}


def complementarity_options(solver: Solver, rtol: float) -> dict[str, Any]:
    """Return those for a solution right to `rtol`. A barrier moves it by up to its square root."""
    least = max(1e-4 * rtol**2, 1e-19)
    if not is_like_ipopt(solver) or least > 1e-11:
        return {}
    # POUNCE's methods for convex programs do not heed it.
    method = {"solver_selection": "nlp"} if "pounce" in solver_name(solver) else {}
    return {"compl_inf_tol": least, "bound_relax_factor": min(1e-4 * rtol, 1e-10)} | method


def loosest_tolerance(given: Mapping[str, Any]) -> float:
    """Return the loosest tolerance that the user has set, or 0."""
    loosest = 0.0
    for key, setting in given.items():
        if _TOLERANCES.search(str(key)) and setting != IPOPT_TOLERANCES.get(key):
            with suppress(TypeError, ValueError):
                loosest = max(loosest, float(setting))
    return loosest


def _highs_interior_point() -> dict[str, Any]:
    if find_spec("highspy_extras") is not None:
        # After presolve it can stall, and go on with a method that takes many times as long.
        return {"solver": "hipo", "run_crossover": "off", "presolve": "off"}
    logger.warning(
        "HiGHS's simplex method is slow on a compressed derivative. For its interior-point "
        "method, run `pip install 'highspy[extras]'`."
    )
    return {}
