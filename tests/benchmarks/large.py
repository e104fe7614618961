"""Saturated tracking on many nodes, and the annual storage schedule. About half an hour.

python tests/benchmarks/large.py [dense] [growth] [annual] [crossover] [ipopt]
"""

import math
import sys

import harness

import problems  # isort: skip

# With memory 30, from the dense form on 257 nodes.
SATURATED = {math.inf: problems.SATURATED_COST, 30: 1.48668e-02}


def tracking(nodes, memory=math.inf, formulation="compressed", solver="pounce"):
    run = harness.isolated(__file__, "tracking", solver, nodes, memory, formulation)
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


def annual():
    runs = [harness.isolated(__file__, "annual", solver) for solver in ("pounce", "highs")]
    for solver, run in zip(("pounce", "highs"), runs, strict=True):
        harness.show(f"annual storage, {solver}", run)
        harness.verdict("gigabytes", run["gigabytes"], most=4)
    harness.check(runs[0]["cost"], runs[1]["cost"], 1e-6)


def crossover():
    for memory, sizes in ((math.inf, (129, 193, 257, 321, 385)), (30, (257, 385, 513, 641))):
        for nodes in sizes:
            plain, small = (tracking(nodes, memory, form) for form in ("dense", "compressed"))
            print(f"  dense / compressed: {plain['seconds'] / small['seconds']:.2f}")


def ipopt():
    for nodes in (1024, 2048, 4096):
        tracking(nodes, solver="cyipopt")


def child(problem, solver, nodes=None, memory=None, formulation=None):
    import annual_storage

    def saturated():
        return problems.tracking(int(nodes), 0.8, float(memory), 1, formulation=formulation)

    harness.measure(annual_storage.build if problem == "annual" else saturated, solver)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        for part in (dense, growth, annual, crossover, ipopt):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()
