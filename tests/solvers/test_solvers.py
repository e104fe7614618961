import json
import os
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.common import Executable
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

from pyomo_fractional import SolveError, get_solver, solve
from pyomo_fractional.solvers.interfaces._discovery import stored_options

from problems import TRACKING_COSTS, tracking


def default_solver(tmp_path, path):
    """Solve in a new process, whose PATH lacks the virtual environment."""
    code = (
        "import json, problems, pyomo_fractional as pf\n"
        "m = problems.tracking(); pf.solve(m)\n"
        "print(json.dumps([pf.get_solver().executable(), m.cost()]))"
    )
    environment = os.environ | {
        "IDAES_DATA": str(tmp_path / "idaes"),
        "PATH": str(path),
        "PYTHONPATH": os.path.dirname(os.path.dirname(__file__)),
    }
    output = subprocess.run(
        [sys.executable, "-c", code],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert output.stderr == ""
    executable, cost = json.loads(output.stdout)
    assert cost == pytest.approx(TRACKING_COSTS[0.8, 30], rel=1e-9)
    return executable


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it makes symbolic links")
@pytest.mark.ipopt
def test_idaes_comes_before_the_path_which_comes_before_pounce(tmp_path):
    real, path = get_solver("ipopt").executable(), tmp_path / "path"
    assert "pounce" in default_solver(tmp_path, path)
    for folder in (path, tmp_path / "idaes" / "bin"):
        folder.mkdir(parents=True)
        (folder / "ipopt").symlink_to(real)
        assert default_solver(tmp_path, path) == str(folder / "ipopt")


@pytest.fixture
def no_executables(tmp_path):
    """Pyomo remembers where it found Ipopt, or that it did not."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        patch.setenv("IDAES_DATA", str(tmp_path))
        Executable("ipopt").rehash()
        yield
    Executable("ipopt").rehash()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ipopt", "idaes get-extensions"),
        ("knitro", "Artelys"),
        ("no_such_solver", "Check the name"),
    ],
)
def test_a_missing_solver_says_how_to_get_it(
    name, words, no_executables, monkeypatch, capsys, caplog
):
    monkeypatch.setitem(sys.modules, "idaes", None)
    knitro = type(NewSolverFactory("knitro_direct"))
    monkeypatch.setattr(knitro, "available", lambda self: Availability.NotFound)
    with pytest.raises(SolveError, match=f"'{name}' is not installed.*{words}"):
        solve(tracking(5), name)
    assert (capsys.readouterr().out, caplog.text) == ("", "")


def test_an_unlicensed_solver_says_so(monkeypatch):
    knitro = type(NewSolverFactory("knitro_direct"))
    monkeypatch.setattr(knitro, "available", lambda self: Availability.BadLicense)
    with pytest.raises(
        SolveError, match=r"'knitro' is installed, but has no valid licence.*Artelys"
    ):
        get_solver("knitro")


class Recorder:
    """A solver of another make, which hands the work to POUNCE."""

    name = "another"

    def solve(self, model, options, **keywords):
        self.received = options
        return get_solver("pounce").solve(model, **keywords)


def test_ipopts_options_go_to_no_other_solver():
    recorder = Recorder()
    solve(tracking(70, formulation="compressed"), recorder, options={"mine": 1})
    assert recorder.received == {"mine": 1}
    assert dict(get_solver("highs").options) == {}


def test_a_solver_objects_own_options_hold_and_are_not_changed(solver):
    solver = get_solver(solver)
    stored_options(solver)["max_iter"] = 1
    before = dict(stored_options(solver))
    with pytest.raises(SolveError, match="maxIterations"):
        solve(tracking(9, limit=1), solver, options={"mu_init": 0.2})
    solve(tracking(9, limit=1), solver, options={"max_iter": 50})
    assert dict(stored_options(solver)) == before


def test_bad_arguments():
    m = tracking(5)
    m.second = pyo.Objective(expr=m.x1[0])
    with pytest.raises(SolveError, match="objective, second are all active"):
        solve(m)
    with pytest.raises(TypeError, match="Pass a name"):
        solve(tracking(5), 3)
    with pytest.raises(TypeError, match="Pass a dict"):
        solve(tracking(5), options="tol=1")
    with pytest.raises(ValueError, match="create_instance"):
        solve(pyo.AbstractModel())


def test_a_solver_that_cannot_be_imported_is_not_called_missing(monkeypatch):
    def broken(self):
        raise ImportError("cannot import name 'no_such_name'")

    monkeypatch.setattr(type(NewSolverFactory("knitro_direct")), "available", broken)
    with pytest.raises(SolveError, match=r"cannot be imported.*no_such_name"):
        get_solver("knitro_direct")
