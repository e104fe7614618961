"""What the benchmarks share. Each script checks the answers that it times."""

import contextlib
import gc
import io
import json
import re
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

from pyomo_fractional import get_solver, solve
from pyomo_fractional.operators._derivative import shared_symbol

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "examples")]


def race(repeats, **contestants):
    """Return each function's median time, taking turns so that all meet the same machine."""
    times = {name: [] for name in contestants}
    for lap in range(repeats + 1):
        for name, contestant in contestants.items():
            gc.collect()
            shared_symbol.cache_clear()
            start = time.perf_counter()
            contestant()
            if lap:  # the first lap pays for the imports
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(laps) for name, laps in times.items()}


class Stopwatch:
    """A solver that notes how long each of its solves takes."""

    def __init__(self, solver):
        self.solver, self.name, self.options, self.laps = solver, solver.name, solver.options, []

    def solve(self, model, **keywords):
        start = time.perf_counter()
        results = self.solver.solve(model, **keywords)
        self.laps.append(time.perf_counter() - start)
        return results


def statistics_of(model):
    """Solve on POUNCE. Return the iterations of each solve, and the seconds of all factorising."""
    with contextlib.redirect_stdout(io.StringIO()) as log:
        solve(model, "pounce", options={"print_timing_statistics": "yes"}, tee=True)
    iterations = re.findall(r"Number of Iterations\.+: +(\d+)", log.getvalue())
    factorising = re.findall(r"LinearSystemFactorization\.+: +([\d.]+)s", log.getvalue())
    return "+".join(iterations), sum(map(float, factorising))


def check(found, expected, relative):
    if not abs(found - expected) <= relative * abs(expected):
        raise AssertionError(f"got {found!r}, not {expected!r} to {relative:g}")


def verdict(what, figure, *, least=None, most=None):
    met = figure >= least if most is None else figure <= most
    target = f"at least {least}" if most is None else f"at most {most}"
    print(f"{what}: {figure:.3g} (target {target}): {'met' if met else 'MISSED'}", flush=True)


def isolated(script, *arguments):
    """Run `script` again in a new process, and return what it passed to `measure`."""
    command = [sys.executable, script, "--child", *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def measure(build, solver, run=solve):
    """In the child: time one build and solve, and add up the peak memory of both processes."""
    solver = get_solver(solver)
    import scipy.linalg  # noqa: F401

    start = time.perf_counter()
    model = build()
    built = time.perf_counter()
    run(model, solver)
    who = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    report = {
        "build": built - start,
        "seconds": time.perf_counter() - start,
        "gigabytes": sum(resource.getrusage(w).ru_maxrss for w in who) / 2**20,
        "cost": model.objective(),
    }
    print(json.dumps(report))


def show(label, run):
    print(
        f"{label:32} {run['seconds']:7.1f} s (build {run['build']:.1f} s) "
        f"{run['gigabytes']:5.2f} GB  cost {run['cost']:.9f}",
        flush=True,
    )
