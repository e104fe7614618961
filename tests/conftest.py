import os

import matplotlib
import pytest
from hypothesis import settings

from pyomo_fractional import SolveError, get_solver

matplotlib.use("Agg")
# Parallel test workers inherit this; a BLAS thread pool in each would fight for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True)
settings.load_profile("quick")


@pytest.fixture(params=["pounce", "cyipopt"], scope="session")
def solver(request):
    """The embedded solver, then real Ipopt, which CI insists on."""
    try:
        get_solver(request.param)
    except SolveError as error:
        if request.param == "pounce" or os.environ.get("PYOMO_FRACTIONAL_REQUIRE_IPOPT"):
            raise
        pytest.skip(str(error))
    return request.param


@pytest.fixture
def warnings_logged(caplog):
    """A function that returns the warnings this package has logged."""
    return lambda: [
        record.getMessage()
        for record in caplog.records
        if record.name.startswith("pyomo_fractional") and record.levelname == "WARNING"
    ]
