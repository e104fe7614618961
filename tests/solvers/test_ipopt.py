"""A real Ipopt, through each of Pyomo's interfaces: its options, its endings and its time limit."""

import math
import re

import horizons
import pyomo.environ as pyo
import pytest

from pyomo_fractional import SolveError, get_solver, multistart, refine, solve
from pyomo_fractional.solvers.interfaces._discovery import stored_options

from problems import SATURATED_COST, all_values, tracking


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def wrapped(ipopt, script, folder, monkeypatch):
    """A function that returns the solver, with a shell command to run before each solve."""
    real = get_solver("ipopt").executable()

    def wrap(command):
        script("ipopt", f'case "$*" in *-AMPL*) {command};; esac\nexec "{real}" "$@"')
        monkeypatch.setattr(
            "pyomo_fractional.solvers.interfaces._discovery._ipopt_executable",
            lambda: str(folder / "ipopt"),
        )
        return get_solver(ipopt)

    return wrap


def received(model, solver, folder, **options):
    """Return the options that Ipopt says it was given."""
    log = folder / "ipopt.log"
    solve(model, solver, options={"output_file": str(log), "print_user_options": "yes", **options})
    return dict(re.findall(r"^ *(\w+) = (\S+) +(?:yes|no)$", log.read_text(), re.MULTILINE))


@pytest.mark.parametrize(("order", "nfe", "ncp"), [(1, 400, 6), (1, 1000, 3), (2, 400, 6)])
def test_a_long_mesh_of_whole_order_does_not_stall(ipopt, order, nfe, ncp):
    m = horizons.mesh(horizons.relaxation(order), nfe=nfe, ncp=ncp)
    solve(m, ipopt, options={"max_cpu_time": 60})
    assert m.x[1].value == pytest.approx(horizons.relaxed(order, 1), rel=1e-8)


def test_a_scaled_copy_has_no_params_of_the_original(solver):
    m = horizons.relaxation(0.5)
    m.k = pyo.Param(initialize=1e6, mutable=True)
    m.y = pyo.Var(m.t, bounds=(-m.k, 2 * m.k))
    m.output = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.k * m.x[t] ** 2)
    solve(horizons.mesh(m), solver)
    assert m.y[1].value == pytest.approx(1e6 * horizons.relaxed(0.5, 1) ** 2, rel=1e-7)


def test_the_options_for_mumps_arrive(ipopt, folder):
    given = received(tracking(formulation="compressed"), ipopt, folder)
    assert (given["mumps_pivot_order"], given.get("mumps_scaling")) == ("6", None)
    assert received(horizons.decay().m, ipopt, folder)["mumps_scaling"] == "0"


def test_another_linear_solver_gets_no_options_for_mumps():
    class Recorder:
        name = "ipopt"

        def solve(self, model, options, **keywords):
            with open(options["option_file_name"]) as file:
                self.text = file.read() + str(options)
            return get_solver("pounce").solve(model, **keywords)

    solver = Recorder()
    solve(horizons.decay().m, solver)
    assert "mumps_" in solver.text
    solve(horizons.decay().m, solver, options={"linear_solver": "ma57"})
    assert "mumps_" not in solver.text


@pytest.mark.parametrize(
    ("key", "settings"),
    [
        ("tol", ["1e-09", "2e-09", "3e-09"]),  # which the command line takes
        ("mumps_pivot_order", ["0", "2", "7"]),  # which Ipopt 3.13 takes only from a file
    ],
)
def test_the_order_of_precedence(ipopt, key, settings, folder):
    solver, kind = get_solver(ipopt), float if key == "tol" else int
    in_file, on_object, in_call = map(kind, settings)

    def arrives(**options):
        return kind(received(tracking(formulation="compressed"), solver, folder, **options)[key])

    (folder / "ipopt.opt").write_text(text := f"# mine\n{key} {settings[0]}\nmax_iter 77 # ample\n")
    assert arrives() == in_file
    stored_options(solver)[key] = on_object
    assert arrives(**{key: in_call}) == in_call
    assert arrives() == on_object
    assert (folder / "ipopt.opt").read_text() == text


def test_a_file_holds_for_every_interface_and_the_call_overrules_it(solver, folder):
    (folder / "ipopt.opt").write_text("max_iter 1\nmu_init 1d-1\nmu_strategy monotone\n")
    with pytest.raises(SolveError, match="maxIterations"):
        solve(tracking(9, limit=1), solver)
    assert pyo.check_optimal_termination(
        solve(tracking(9, limit=1), solver, options={"max_iter": 99})
    )


@pytest.mark.parametrize("options", [{"option_file_name": "mine.opt"}, {"OF_max_iter": 77}])
def test_the_other_routes_to_a_file(ipopt, options, folder):
    (folder / "mine.opt").write_text("max_iter 77")
    given = received(tracking(formulation="compressed"), ipopt, folder, **options)
    assert (given["max_iter"], given["mumps_pivot_order"]) == ("77", "6")


LASTING = 129  # nodes; a smaller model can be solved before Ipopt's clock first ticks
NEVER_OPTIMAL = {"tol": 1e-30, "acceptable_tol": 1e-9, "acceptable_iter": 1}


def test_an_acceptable_answer_is_loaded(solver, capfd):
    m = tracking(65, memory=math.inf, limit=1)
    solve(m, solver, options=NEVER_OPTIMAL, tee=True)
    assert "Acceptable Level" in capfd.readouterr().out
    assert m.cost() == pytest.approx(SATURATED_COST, rel=1e-3)


def test_an_answer_that_rounding_keeps_from_the_tolerance_is_loaded(ipopt):
    """The state ends a million times as large as the start from which it is scaled."""
    m = horizons.relaxation(1)
    m.t.update([0.25, 0.5, 0.75])
    m.rate, times = pyo.Var(), list(m.t)
    m.del_component(m.ode)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == m.rate * m.x[t])
    m.misfit = pyo.Objective(expr=sum((m.x[t] / math.exp(14 * t) - 1) ** 2 for t in times))
    solve(horizons.mesh(m), ipopt)
    assert m.rate.value == pytest.approx(14, rel=1e-9)


@pytest.mark.parametrize("call", [solve, multistart, lambda m, **k: refine(tracking, **k)])
def test_the_solver_does_not_run_again_after_its_time_limit(wrapped, call, folder):
    m, solver = tracking(LASTING, limit=1), wrapped(f"echo run >> {folder}/runs")
    before = all_values(m)
    with pytest.raises(SolveError, match="Raise the time limit"):
        call(m, solver=solver, options={"max_cpu_time": 1e-9})
    assert (folder / "runs").read_text().split() == ["run"]
    assert all_values(m) == before


def test_a_solver_in_this_process_has_a_time_limit_too(solver):
    with pytest.raises(SolveError, match="Raise the time limit"):
        solve(tracking(LASTING, limit=1), solver, options={"max_cpu_time": 1e-9})


def test_a_solver_that_hangs_is_killed_and_left_as_it_was(wrapped, folder):
    solver = wrapped(f"mkdir {folder}/hung 2> /dev/null && exec sleep 900")
    before = dict(stored_options(solver))
    with pytest.raises(SolveError, match="reached its time limit"):
        solve(tracking(), solver, options={"max_cpu_time": 0.01})
    assert dict(stored_options(solver)) == before
    assert getattr(getattr(solver, "config", None), "time_limit", None) is None
    assert pyo.check_optimal_termination(solver.solve(tracking()))
