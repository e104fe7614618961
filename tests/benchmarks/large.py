"""Saturated tracking on many Fourier nodes, and the cost of checking. About half an hour.

python tests/benchmarks/large.py [dense] [growth] [checking] [crossover] [ipopt] [profile]
"""

import math
import re
import sys
import tempfile
import time
from pathlib import Path

from pyomo_fractional import SolveError, get_solver, solve

import harness

import problems  # isort: skip

# With memory 30, from the dense form on 257 nodes.
SATURATED = {math.inf: problems.SATURATED_COST, 30: 1.48668e-02}


def tracking(nodes, memory=math.inf, formulation="compressed", solver="pounce"):
    run = harness.isolated(__file__, solver, nodes, memory, formulation)
    harness.show(f"{solver} {formulation} {nodes}, L={memory}", run)
    harness.check(run["cost"], SATURATED[memory], 1e-5)
    return run


def dense():
    ratio = tracking(1024, formulation="dense")["seconds"] / tracking(1024)["seconds"]
    harness.verdict("speed-up over dense", ratio, least=10)


def growth():
    for memory in SATURATED:
        small, large = tracking(1024, memory), tracking(8192, memory)
        for key in ("seconds", "gigabytes"):
            harness.verdict(f"growth in {key}", large[key] / small[key], most=10)


def forced_spring(nodes):
    model = problems.tracking(nodes, 0.8, math.inf)
    model.objective.deactivate()
    for t in model.t:
        model.u[t].fix(math.cos(2 * math.pi * t / problems.TRACKING_PERIOD))
    return model


def answer(model):
    return model.cost() if hasattr(model, "cost") else model.x[0].value


def checking():
    """What the check adds. The solver's own time varies more than that, so it is taken out."""
    import annual_storage

    for label, build in (
        ("saturated tracking, 1,024 nodes", lambda: problems.tracking(1024, 0.8, math.inf, 1)),
        ("annual storage, 8,760 elements", annual_storage.build),
        ("forced spring, 1,024 nodes", lambda: forced_spring(1024)),
        ("forced lag, 8,760 nodes", lambda: problems.driven(math.cos, 8760)),
    ):
        runs = {}
        for check in (False, True):
            model, solver = build(), harness.Stopwatch(get_solver("pounce"))
            start = time.perf_counter()
            solve(model, solver, check=check)
            runs[check] = time.perf_counter() - start, solver.laps, answer(model)
        (plain, [first], expected), (checked, laps, found) = runs[False], runs[True]
        harness.check(found, expected, 1e-6)
        added = (checked - laps[0]) - (plain - first)
        print(f"{label}: {plain:.1f} s, checked {checked:.1f} s in {len(laps)} solve(s)")
        harness.verdict(f"share added by the check ({added:.1f} s)", added / plain, most=0.2)


def crossover():
    for memory, sizes in ((math.inf, (129, 193, 257, 321, 385)), (30, (257, 385, 513, 641))):
        for nodes in sizes:
            plain, small = (tracking(nodes, memory, form) for form in ("dense", "compressed"))
            print(f"  dense / compressed: {plain['seconds'] / small['seconds']:.2f}")


def ipopt():
    """MUMPS's automatic ordering (7) beside the one that `solve` picks (6)."""
    for nodes in (1024, 2048):
        for ordering in (7, 6):
            with tempfile.TemporaryDirectory() as folder:
                log = Path(folder, "ipopt.log")
                options = {"mumps_pivot_order": ordering, "max_cpu_time": 200.0}
                options |= {"output_file": str(log), "file_print_level": 6}
                model, start = problems.tracking(nodes, 0.8, math.inf, 1), time.perf_counter()
                try:
                    solve(model, "cyipopt", options=options)
                    harness.check(model.cost(), SATURATED[math.inf], 1e-5)
                    outcome = f"{time.perf_counter() - start:.0f} s"
                except SolveError:
                    outcome = "stopped at 200 s"
                sizes = [int(n) / 1e6 for n in re.findall(r"INFO\(9\)\) = (\d+)", log.read_text())]
            print(f"{nodes} nodes, ordering {ordering}: {outcome}; ", end="")
            print(f"factors of {min(sizes):.1f} to {max(sizes):.1f} million entries", flush=True)


def profile():
    """Where the time goes, from POUNCE's own statistics."""
    for nodes, memory in ((1024, math.inf), (8192, math.inf), (1024, 30), (2048, 30)):
        start, model = time.perf_counter(), problems.tracking(nodes, 0.8, memory, 1)
        iterations, factorising = harness.statistics_of(model)
        print(
            f"{nodes} nodes, L={memory}: {time.perf_counter() - start:.1f} s, "
            f"iterations {iterations}, factorising {factorising:.1f} s",
            flush=True,
        )
        harness.check(model.cost(), SATURATED[memory], 1e-5)


def child(solver, nodes, memory, formulation):
    def saturated():
        return problems.tracking(int(nodes), 0.8, float(memory), 1, formulation=formulation)

    harness.measure(saturated, solver)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        for part in (dense, growth, checking, crossover, ipopt, profile):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()
