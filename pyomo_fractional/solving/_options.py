"""The options that `solve` adds, for each solver and model. docs/solvers.md lists them."""

from __future__ import annotations

import logging
from importlib.util import find_spec
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.environ import Var

from ..analysis._system import System
from ..components._mean import summed_set
from ..formulations._compressed import Compressed
from ._solvers import IPOPT_TOLERANCES, Solver, is_like_ipopt, own_options, solver_name

logger = logging.getLogger(__name__)

_IPOPT_WARM = {
    "mu_init": 1e-9,
    "bound_push": 1e-9,
    "bound_frac": 1e-9,
    "slack_bound_push": 1e-9,
    "slack_bound_frac": 1e-9,
    "bound_mult_init_val": 1e-3,
}


def default_options(solver: Solver, model: BlockData, systems: list[System]) -> dict[str, Any]:
    """Return the defaults that the solver object does not set itself."""
    name, own = solver_name(solver), own_options(solver)
    options: dict[str, Any] = {}
    if is_like_ipopt(solver):
        options.update(IPOPT_TOLERANCES)
        averaged = [system.nodes for system in systems if system.nodes > 64 and _averages(system)]
        if averaged:
            # A mean's gradient shrinks with the nodes, and would sink below the barrier terms.
            options["obj_scaling_factor"] = float(max(averaged))
    if any(
        isinstance(derivative.form, Compressed) for c in systems for derivative in c.derivatives
    ):
        if "pounce" in name:
            # Its method for linear programs gives up on this structure, after a long try.
            options["solver_selection"] = "nlp"
            # The default of 1e-8 picks pivots so poor that factorisations have to be redone.
            options["feral_pivtol"] = 1e-5
        elif "ipopt" in name:
            options["mumps_pivot_order"] = 6  # docs/performance.md says why
        elif "highs" in name and "solver" not in own and is_continuous(model):
            options.update(_highs_interior_point())
    return {key: setting for key, setting in options.items() if key not in own}


def warm_options(solver: Solver) -> dict[str, Any]:
    """Return the options that keep an interior-point solver near a solution it starts from."""
    return dict(_IPOPT_WARM) if is_like_ipopt(solver) else {}


def is_continuous(model: BlockData) -> bool:
    return all(v.fixed or v.is_continuous() for v in model.component_data_objects(Var))


def _averages(system: System) -> bool:
    sums = system.view.quadratures
    return system.objective is not None and any(summed_set(c) is system.time for c in sums)


def _highs_interior_point() -> dict[str, Any]:
    if find_spec("highspy_extras") is not None:
        return {"solver": "hipo", "run_crossover": "off"}
    logger.warning(
        "HiGHS's simplex method is slow on a compressed derivative. For its interior-point "
        "method, run `pip install 'highspy[extras]'`."
    )
    return {}
