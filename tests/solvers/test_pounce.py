"""The interface to POUNCE, as a plain ``SolverFactory("pounce")`` gives it."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version

import pyomo.environ as pyo
import pytest

from pyomo_fractional import SolveError, get_solver, solve

from problems import tracking

PLAIN_SOLVE = """
import pyomo.environ as pyo
import pyomo_fractional

m = pyo.ConcreteModel()
m.x = pyo.Var()
m.objective = pyo.Objective(expr=(m.x - 3) ** 2)
pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
print(m.x.value)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def limited_exponential(sense=pyo.minimize):
    """Minimise exp(x) with x >= 1, or maximise its negative. The optimum is x = 1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5)
    m.limit = pyo.Constraint(expr=m.x >= 1)
    m.objective = pyo.Objective(expr=int(sense) * pyo.exp(m.x), sense=sense)
    return m


@pytest.mark.slow
def test_a_new_process_needs_only_the_import_and_ignores_the_path(script, folder):
    script("pounce", "exit 1")
    run = subprocess.run(
        [sys.executable, "-c", PLAIN_SOLVE],
        env=os.environ | {"PATH": str(folder)},
        capture_output=True,
        text=True,
    )
    assert run.stderr == ""
    assert float(run.stdout) == pytest.approx(3)


@pytest.mark.slow
def test_a_solver_object_can_be_sent_to_a_worker_process():
    solver = pyo.SolverFactory("pounce", options={"max_iter": 1})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = pool.submit(solver.solve, limited_exponential(), load_solutions=False).result()
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations


def test_it_runs_the_installed_release():
    reported = ".".join(map(str, pyo.SolverFactory("pounce").version()[:3]))
    assert version("pounce-solver").startswith(reported)


def test_another_executable_can_be_named(script, folder):
    real = get_solver("pounce").executable()
    wrapper = script("mine", f'touch "{folder}/ran"; exec "{real}" "$@"')
    m = limited_exponential()
    solve(m, pyo.SolverFactory("pounce", executable=str(wrapper)))
    assert m.x.value == pytest.approx(1)
    assert (folder / "ran").exists()


def test_a_missing_package_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pounce", None)
    with pytest.raises(SolveError, match=r"'pounce' is not installed.*pounce-solver"):
        get_solver("pounce")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_dual_is_the_objectives_slope_in_the_limit(sense):
    m = limited_exponential(sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("pounce").solve(m)
    assert m.dual[m.limit] == pytest.approx(int(sense) * pyo.exp(1), rel=1e-6)


def test_an_options_file_may_have_a_space_in_its_path(folder):
    path = folder / "my options.opt"
    path.write_text("max_iter 1\n")
    solver, options = pyo.SolverFactory("pounce"), {"option_file_name": str(path)}
    results = solver.solve(limited_exponential(), options=options, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    solve(limited_exponential(), solver, options=options | {"max_iter": 99})


def test_a_setting_in_an_options_file_may_have_a_space(folder):
    (folder / "pounce.opt").write_text('output_file "my run.log"\n')
    solve(limited_exponential(), "pounce")
    assert (folder / "my run.log").exists()


def test_its_own_options_file_comes_before_ipopts(folder):
    (folder / "ipopt.opt").write_text("max_iter 1\n")
    with pytest.raises(SolveError, match="maxIterations"):
        solve(tracking(9, limit=1), "pounce")
    (folder / "pounce.opt").write_text("max_iter 99\n")
    assert pyo.check_optimal_termination(solve(tracking(9, limit=1), "pounce"))


def test_a_plain_solve_refuses_only_the_integers_that_it_would_relax():
    m, solver = limited_exponential(), pyo.SolverFactory("pounce")
    m.unused, m.count = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Integers)
    m.enough = pyo.Constraint(expr=m.x >= m.count)
    with pytest.raises(ValueError, match=r"integer variables \(count\)"):
        solver.solve(m)
    m.count.fix(2)
    solver.solve(m)
    assert m.x.value == pytest.approx(2)
