"""Saturated tracking on many Fourier nodes, and the cost of checking. About half an hour.

python tests/benchmarks/large.py [dense] [growth] [checking] [crossover] [profile]
"""

import gc
import math
import sys
import time

from pyomo_fractional import get_solver, solve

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
            gc.collect()  # or the last model would be freed while this one is timed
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
        for part in (dense, growth, checking, crossover, profile):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()
