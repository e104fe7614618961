"""Periodic problems on a mesh, beside Oustaloup's filter and Fourier nodes. About half an hour.

python tests/benchmarks/cycles.py [annual] [decade] [profile] [saturated]
"""

import json
import logging
import math
import statistics
import sys
import time
from functools import partial

from pyomo_fractional import get_solver, solve
from pyomo_fractional.model._dynamic_model import DynamicModel
from pyomo_fractional.solvers.interfaces._options import default_options

import harness

import annual_storage  # isort: skip
import oustaloup  # isort: skip
import problems  # isort: skip

ANNUAL_COST = 0.85431  # from meshes of two and four times the points, to 2e-5
SATURATED_COST = 1.473468001e-02  # 2,047 Fourier nodes and 600 elements of 4 points agree on it


def on_mesh(years=1):
    hours = years * annual_storage.YEAR
    return problems.discretise(
        annual_storage.store(hours), {"nfe": hours // 2, "ncp": 2, "tol": 1e-5}
    )


def medians(repeats, **contestants):
    """Run each in a new process, taking turns, and return the median of every figure."""
    runs = {name: [] for name in contestants}
    for _ in range(repeats):
        for name, arguments in contestants.items():
            runs[name].append(harness.isolated(__file__, *arguments))
            harness.show(f"  {name}", runs[name][-1])
            harness.check(runs[name][-1]["cost"], ANNUAL_COST, 1e-4)
    found = [
        {key: statistics.median(run[key] for run in own) for key in own[0]} for own in runs.values()
    ]
    for name, run in zip(runs, found, strict=True):
        harness.show(f"{name}, median", run)
    return found


def annual():
    """The peer gets the options that `solve` picks for the mesh, and is spared the check."""
    for solver, repeats in (("pounce", 5), ("highs", 3)):
        options = harness.isolated(__file__, "options", solver)
        print(f"\n{solver}, with {options}")
        ours, peer, _ = medians(
            repeats,
            mesh=("mesh", solver, 1),
            oustaloup=("peer", solver, json.dumps(options)),
            example=("example", solver),
        )
        for key, most in (("seconds", 0.5), ("gigabytes", 1)):
            if solver == "pounce":
                harness.verdict(f"mesh / Oustaloup, {key}", ours[key] / peer[key], most=most)
            else:
                print(f"mesh / Oustaloup, {key}: {ours[key] / peer[key]:.3g}")


def decade():
    one, ten = medians(3, year=("mesh", "pounce", 1), decade=("mesh", "pounce", 10))
    for key in ("seconds", "gigabytes"):
        harness.verdict(f"growth in {key}", ten[key] / one[key], most=12)


def profile():
    """Where the time goes, from POUNCE's own statistics."""
    for years in (1, 10):
        start, model = time.perf_counter(), on_mesh(years)
        iterations, factorising = harness.statistics_of(model)
        rank = max(len(stage.carry) for stage in model.uptake._definition.form._stages)
        print(
            f"{years} years: {time.perf_counter() - start:.1f} s, rank {rank}, "
            f"iterations {iterations}, factorising {factorising:.1f} s",
            flush=True,
        )
        harness.check(model.cost(), ANNUAL_COST, 1e-4)


def tracking_error(nodes):
    model = problems.tracking(nodes, 0.8, math.inf, 1, "continuous")
    solve(model)
    return abs(model.cost() / SATURATED_COST - 1)


def coarsest(grids):
    """The error changes sign erratically, so it must be met on three grids in a row."""
    met = []
    for grid in grids:
        met = [*met, grid] if tracking_error(grid) <= 1e-6 else []
        if len(met) == 3:
            return met[0]
    raise AssertionError("no grid reached 1e-6")


def saturated():
    sizes = [round(32 * 1.15**power) for power in range(25)]
    grids = {"Fourier": coarsest(size | 1 for size in sizes)}
    for points in (2, 3, 4, 6, 8, 12):
        elements = sorted({size // points for size in sizes})
        grids[f"{points} points"] = coarsest({"nfe": n, "ncp": points} for n in elements)
    times = harness.race(7, **{name: partial(tracking_error, own) for name, own in grids.items()})
    for name, seconds in times.items():
        print(f"{name}: {seconds:.2f} s on {grids[name]}")
    fourier = times.pop("Fourier")
    print(f"best mesh / best Fourier grid: {min(times.values()) / fourier:.2f}")


def child(what, solver, argument=None):
    if what == "options":
        print(json.dumps(default_options(get_solver(solver), DynamicModel(on_mesh()), {}, False)))
    elif what == "peer":
        run = partial(solve, options=json.loads(argument), check=False)
        harness.measure(oustaloup.build, solver, run)
    else:
        build = annual_storage.build if what == "example" else partial(on_mesh, int(argument))
        harness.measure(build, solver)


if __name__ == "__main__":
    logging.getLogger("pyomo_fractional").setLevel(logging.ERROR)
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        for part in (annual, decade, profile, saturated):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()
