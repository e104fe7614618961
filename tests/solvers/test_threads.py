"""Separate models in separate threads."""

import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import horizons
import pyomo.environ as pyo
import pytest

from pyomo_fractional import diagnose, get_solver, simulate, solve
from pyomo_fractional.solvers.interfaces._discovery import stored_options

ORDERS = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]


def in_threads(work):
    """Build, solve and check a model for each order. The process's streams must survive."""

    def answer(order):
        m = horizons.mesh(horizons.relaxation(order), nfe=2, ncp=8, layers=12)
        work(m, order)
        assert diagnose(m).ok
        return m.x[1].value

    def streams():
        logger = logging.getLogger("pyomo")
        return sys.stdout, sys.stderr, os.fstat(1).st_ino, logger.level, list(logger.handlers)

    before, interval = streams(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # so that a race shows
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(answer, ORDERS))
    finally:
        sys.setswitchinterval(interval)
    assert found == pytest.approx([horizons.relaxed(order, 1) for order in ORDERS], rel=1e-4)
    assert streams() == before


def test_each_with_its_own_solver(solver):
    in_threads(lambda m, order: solve(m, solver))


@pytest.mark.slow
def test_one_solver_object_with_different_options(solver):
    shared = get_solver(solver)
    before = dict(stored_options(shared))
    in_threads(lambda m, order: solve(m, shared, options={"mu_init": order}))
    assert dict(stored_options(shared)) == before


@pytest.mark.slow
def test_solvers_of_several_kinds_and_simulate(solver):
    names = [solver, "highs", "scip_direct", "appsi_highs", solver, None, "highs", solver]
    chosen = dict(zip(ORDERS, names, strict=True))
    in_threads(lambda m, order: solve(m, chosen[order]) if chosen[order] else simulate(m))


def test_a_run_leaves_the_log_handlers_alone(solver, monkeypatch):
    chosen, problem = get_solver(solver), horizons.decay()
    monkeypatch.delattr("pyomo.opt.solver.shellcmd.LoggingIntercept")
    solve(problem.m, chosen)
    assert problem.answer() == pytest.approx(problem.expected)


def in_a_new_process(code):
    environment = os.environ | {"PYTHONPATH": os.path.dirname(horizons.__file__)}
    code = f"import sys; sys.setswitchinterval(1e-5)\n{code}"
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)


@pytest.mark.slow
def test_the_first_solves_of_a_process():
    """That is when SciPy and the solver are imported."""
    code = (
        "import horizons, pyomo_fractional as pf\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "models = [horizons.script(order) for order in (0.6, 0.7, 0.8, 0.9)]\n"
        "work = lambda m: pf.solve(horizons.mesh(m, nfe=2))\n"
        "print(len(list(ThreadPoolExecutor(4).map(work, models))))"
    )
    run = in_a_new_process(code)
    assert (run.stdout.split(), run.stderr) == ([b"4"], b"")


@pytest.mark.slow
def test_executables_run_side_by_side(script, tmp_path):
    """Each run goes on only when the other has begun."""

    def work(names):
        wait = f"touch {tmp_path / names[0]}; until [ -e {tmp_path / names[1]} ]; do sleep 1; done"
        real = get_solver("pounce").executable()
        path = script(f"ipopt_{names}", f'case "$*" in *-AMPL*) {wait};; esac; exec "{real}" "$@"')
        problem, solver = horizons.decay(), pyo.SolverFactory("asl:another", executable=str(path))
        solve(problem.m, solver, options={"max_cpu_time": 60})
        return problem.answer() / problem.expected

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, ["ab", "ba"])) == pytest.approx([1, 1])


@pytest.mark.slow
def test_a_warning_is_not_lost_in_another_threads_solver_log():
    code = (
        "import horizons, pyomo_fractional as pf\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "work = lambda k: pf.solve(horizons.decay(nfe=1, ncp=2, layers=0).m, 'highs')\n"
        "list(ThreadPoolExecutor(6).map(work, range(60)))"
    )
    assert in_a_new_process(code).stderr.count(b"Use more elements") == 60
