"""The two options that `solve` gives MUMPS, on the `ipopt` that `get_solver` finds. Five minutes.

python tests/benchmarks/mumps.py [scaling] [ordering]
"""

import math
import re
import sys
import tempfile
import time
from pathlib import Path

from pyomo_fractional import SolveError, get_solver, solve

import harness

import horizons  # isort: skip
import problems  # isort: skip
import step_response  # isort: skip


def run(model, answer, limit, **options):
    """Return a description of the solve, and its answer."""
    with tempfile.TemporaryDirectory() as folder:
        log, start = Path(folder, "ipopt.log"), time.perf_counter()
        options |= {"max_cpu_time": limit, "output_file": str(log), "file_print_level": 6}
        try:
            solve(model, "ipopt", options=options)
        except SolveError:
            return f"failed after {time.perf_counter() - start:.0f} s", None
        seconds, text = time.perf_counter() - start, log.read_text()
    size = max(map(int, re.findall(r"INFO\(9\)\) = (\d+)", text))) / 1e6
    return f"{seconds:.1f} s, factors of {size:.1f} million entries", answer(model)


def compare(label, build, answer, option, settings, limit):
    outcomes = [run(build(), answer, limit, **{option: setting}) for setting in settings]
    for setting, (outcome, found) in zip(settings, outcomes, strict=True):
        print(f"{label}, {option}={setting}: {outcome}", flush=True)
        if found is not None:
            harness.check(found, outcomes[-1][1], 1e-6)


def saturated(nodes):
    return lambda: problems.tracking(nodes, 0.8, math.inf, 1)


def decay(order):
    return lambda: horizons.mesh(horizons.relaxation(order), nfe=400, ncp=6)


def cost(model):
    return model.cost()


def scaling():
    """MUMPS's automatic scaling (77) beside none (0)."""
    for label, build, answer in (
        ("decay at order 1, 400 elements", decay(1), lambda m: m.x[1].value),
        ("decay at order 0.5, 400 elements", decay(0.5), lambda m: m.x[1].value),
        ("Agrawal's problem, default mesh", lambda: horizons.agrawal().m, cost),
        ("step response", lambda: step_response.build(step_response.readings()), order_of),
        ("tracking, 512 Fourier nodes", saturated(512), cost),
    ):
        compare(label, build, answer, "mumps_scaling", (77, 0), 30)


def order_of(model):
    return model.order.value


def ordering():
    """MUMPS's automatic ordering (7) beside QAMD (6)."""
    for nodes in (1024, 2048):
        compare(f"{nodes} nodes", saturated(nodes), cost, "mumps_pivot_order", (7, 6), 200)


if __name__ == "__main__":
    print("Ipopt", *get_solver("ipopt").version()[:3])
    solve(problems.tracking(), "ipopt")  # for the imports
    for part in (scaling, ordering):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
