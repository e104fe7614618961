"""Pyomo's two interfaces to Knitro, with a stand-in for Knitro itself, which needs a licence.

The return codes are those of Artelys's manual.
"""

import gc
import math
from unittest.mock import MagicMock

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.solvers.knitro.engine import Engine

from pyomo_fractional import SolveError, get_solver, solve

from problems import TRACKING_COSTS, tracking

CODES = {
    "OPTIMAL": 0,
    "OPTIMAL_OR_SATISFACTORY": 0,
    "NEAR_OPT": -100,
    "FEAS_XTOL": -101,
    "FEAS_NO_IMPROVE": -102,
    "FEAS_FTOL": -103,
    "INFEASIBLE": -200,
    "ITER_LIMIT_FEAS": -400,
}


@pytest.fixture
def library(monkeypatch):
    """In place of the module `knitro`. It finds the root of x**2 == 4 on the side of its start."""
    knitro = MagicMock(**{f"KN_RC_{name}": code for name, code in CODES.items()})
    knitro.KN_solve.return_value = 0
    knitro.KN_add_vars.side_effect = knitro.KN_add_cons.side_effect = lambda _, n: list(range(n))
    knitro.KN_get_param_type.return_value = knitro.KN_PARAMTYPE_FLOAT
    knitro.KN_get_obj_value.return_value = knitro.KN_get_solve_time_real.return_value = 0.0
    knitro.KN_get_solution.return_value = 0, 0.0, [2.0], [0.0]

    def root(*_):
        start = knitro.KN_set_var_primal_init_values.call_args
        return [math.copysign(knitro.root, 1 if start is None else start.args[2][0])]

    knitro.root, knitro.KN_get_var_primal_values.side_effect = 2.0, root
    for module in ("engine", "package"):
        monkeypatch.setattr(f"pyomo.contrib.solver.solvers.knitro.{module}.knitro", knitro)
    monkeypatch.setattr("pyomo.contrib.solver.solvers.knitro.package.KNITRO_AVAILABLE", True)
    monkeypatch.setattr("pyomo.contrib.solver.solvers.knitro.package.get_version", lambda: "15.0.0")
    monkeypatch.setattr("pyomo.contrib.solver.solvers.knitro.package.Package._license_context", 1)
    yield knitro
    for engine in [found for found in gc.get_objects() if type(found) is Engine]:
        engine.close()  # while there is a library to free it


def two_roots():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-3)
    m.square = pyo.Constraint(expr=m.x**2 == 4)
    return m


@pytest.mark.parametrize("code", [0, -100, -101, -102, -103])
def test_the_start_arrives_and_a_nearly_optimal_answer_is_loaded(library, code):
    m, solver = two_roots(), get_solver("knitro_direct")
    library.KN_solve.return_value = code
    solve(m, solver)
    assert m.x.value == -2
    assert not solver.config.knitro_warm_start


@pytest.mark.parametrize(
    ("code", "root", "words"),
    [(-101, 2.1, "answer is infeasible"), (-200, 2, "stopped with"), (-400, 2, "maxIterations")],
)
def test_any_other_answer_is_refused(library, code, root, words):
    m, library.KN_solve.return_value, library.root = two_roots(), code, root
    with pytest.raises(SolveError, match=words):
        solve(m, "knitro_direct")
    assert m.x.value == -3


def executable(script, code):
    """POUNCE under the name of Knitro's executable, with another code at the end of its answer."""
    path = script(
        "knitroampl",
        f'"{get_solver("pounce").executable()}" "$@" || exit\n'
        'for word in "$@"; do case "$word" in *.nl) sol="${word%.nl}.sol";; esac; done\n'
        f'text=$(sed "s/^objno 0 .*/objno 0 {code}/" "$sol") && echo "$text" > "$sol"',
    )
    return pyo.SolverFactory("asl:knitroampl", executable=str(path))


@pytest.mark.parametrize("code", [0, 100, 103])
def test_the_executables_nearly_optimal_answer_is_loaded(script, code, caplog):
    m, root = tracking(), two_roots()
    for model in (m, root):
        solve(model, executable(script, code))
    assert (m.cost(), root.x.value) == pytest.approx((TRACKING_COSTS[0.8, 30], -2))
    assert caplog.text == ""


def test_the_executables_failure_is_one(script):
    with pytest.raises(SolveError, match="knitroampl stopped with 'infeasible'"):
        solve(tracking(), executable(script, 200))


def test_special_ordered_sets_are_not_for_knitro(library, script):
    m = two_roots()
    m.share = pyo.Var([0, 1], bounds=(0, 1))
    m.pick = pyo.SOSConstraint(var=m.share, sos=1)
    for solver in ("knitro_direct", executable(script, 0)):
        with pytest.raises(SolveError, match="would relax"):
            solve(m, solver)
    with pytest.raises(SolveError, match="scip_direct") as caught:
        solve(m)
    assert "knitro" not in str(caught.value)
