import os

# Its first import makes a folder, and fails if a parallel worker does so at the same moment.
import idaes  # noqa: F401
import matplotlib
import pytest
from hypothesis import settings

from pyomo_fractional import SolveError, get_solver

matplotlib.use("Agg")
# Parallel test workers inherit this; a BLAS thread pool in each would fight for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True)
settings.load_profile("quick")

SOLVERS = ["pounce", "cyipopt", "ipopt", "ipopt_v2", "appsi_ipopt"]
MAIN = ["pounce", "ipopt"]


def pytest_addoption(parser):
    parser.addoption(
        "--solvers",
        type=lambda names: names.split(","),
        help=f"which of {','.join(SOLVERS)} to test, and insist on (default: those installed)",
    )


def pytest_generate_tests(metafunc):
    chosen = metafunc.config.getoption("solvers") or SOLVERS
    for fixture, names in (("solver", SOLVERS), ("ipopt", SOLVERS[2:]), ("main_solver", MAIN)):
        if fixture in metafunc.fixturenames:
            marks = {name: [pytest.mark.slow] * (name != "pounce") for name in names}
            cases = [pytest.param(name, marks=marks[name]) for name in names if name in chosen]
            metafunc.parametrize(fixture, cases, indirect=True)


def pytest_runtest_setup(item):
    if item.get_closest_marker("ipopt"):
        installed("ipopt", item.config)


def installed(name, config):
    try:
        get_solver(name)
    except SolveError as error:
        if name in (config.getoption("solvers") or ["pounce"]):
            raise
        pytest.skip(str(error))
    return name


@pytest.fixture(scope="session")
def solver(request):
    """The name of the embedded solver, then of each interface to real Ipopt."""
    return installed(request.param, request.config)


@pytest.fixture(scope="session")
def main_solver(request):
    """The name of the embedded solver, then of one interface to the Ipopt executable."""
    return installed(request.param, request.config)


@pytest.fixture(scope="session")
def ipopt(request):
    """The name of each interface to the Ipopt executable."""
    return installed(request.param, request.config)


@pytest.fixture
def script(tmp_path):
    """A function that writes a shell script with a given name, and returns its path."""
    if os.name == "nt":
        pytest.skip("It needs a POSIX shell.")

    def write(name, text):
        (path := tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)
        return path

    return write


@pytest.fixture
def warnings_logged(caplog):
    """A function that returns the warnings this package has logged."""
    return lambda: [
        record.getMessage()
        for record in caplog.records
        if record.name.startswith("pyomo_fractional") and record.levelname == "WARNING"
    ]


@pytest.fixture
def findings_logged(caplog):
    """A function that returns the findings among the warnings."""
    return lambda: [record.finding for record in caplog.records if hasattr(record, "finding")]
