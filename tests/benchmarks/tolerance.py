"""A tolerance alone, beside meshes that are set by hand. Name parts to run only those."""

import itertools
import logging
import sys
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import harness

# isort: split
import adaptive
import horizon
import horizons

from pyomo_fractional import get_solver, interpolate, simulate, solve

SOLVER = get_solver("pounce")


def timed(make, run, target, mesh=None, rtol=None):
    """Return a function that builds and solves a problem, and checks its error."""

    def once():
        m, error = make()
        run(m if mesh is None else horizons.mesh(m, **mesh), rtol=rtol)
        once.points = max(map(len, m.component_objects(ContinuousSet)))
        once.error = horizon.within(error, target)

    return once


def race(repeats, **contestants):
    times = harness.race(repeats, **contestants)
    for name, contestant in contestants.items():
        getattr(contestant, "error", bool)()
        points = f" on {contestant.points} points" if hasattr(contestant, "points") else ""
        print(f"  {name}: {times[name]:.3f} s{points}")
    return times


def agrawal():
    print("\nAgrawal's problem at order 0.8, to 1e-6")
    run = partial(solve, solver=SOLVER)
    chosen = timed(adaptive.agrawal, run, 1e-6, rtol=1e-6)
    times = race(9, chosen=chosen, default=timed(adaptive.agrawal, run, 1e-6, {}))
    harness.verdict("  points", chosen.points, most=60)
    harness.verdict("  share of the default's time", times["chosen"] / times["default"], most=0.5)


def diethelm():
    print("\nDiethelm's problem, to 1e-9 at every time; pycaputo to 1e-7 at the end")
    peer = horizon.best_of_pycaputo()
    times = race(9, chosen=timed(adaptive.diethelm, simulate, 1e-9, rtol=1e-9), pycaputo=peer)
    harness.verdict("  times sooner", times["pycaputo"] / times["chosen"], least=2)


def brusselator():
    print("\nThe Brusselator to time 100, to 1e-6")
    reference, _ = adaptive.brusselator(100, 0.8)
    simulate(horizons.mesh(reference, nfe=200, ncp=14, stretch=4, layers=3))
    harness.check(reference.x[100].value, 1.706502, 5e-7)
    times = 100 * np.r_[adaptive.TIMES, np.linspace(0.001, 1, 20_000)]

    def states(m):
        return np.array([interpolate(x)(times) for x in (m.x, m.y)])

    right = states(reference)

    def make():
        m, _ = adaptive.brusselator(100, 0.8)
        return m, lambda: (np.abs(states(m) - right).max(axis=1) / right.max(axis=1)).max()

    def error(**mesh):
        m, found = make()
        simulate(horizons.mesh(m, **mesh))
        return found()

    meshes = []
    for ncp in (8, 12, 16, 20):
        sizes = (round(700 / ncp * 1.1**power) for power in itertools.count())
        options = ({"nfe": nfe, "ncp": ncp, "stretch": 4, "layers": 1} for nfe in sizes)
        meshes.append(next(mesh for mesh in options if error(**mesh) <= 1e-6))
    best = min(meshes, key=lambda mesh: mesh["nfe"] * mesh["ncp"])
    chosen = timed(make, simulate, 1e-6, rtol=1e-6)
    found = race(3, chosen=chosen, by_hand=timed(make, simulate, 1e-6, best))
    harness.verdict(f"  over {best}", found["chosen"] / found["by_hand"], most=2)
    growth("brusselator", (100, 1000), 12)


def reactor():
    from reactor_start_up import build

    print("\nThe reactor's start-up at order 0.8, to 1e-5")
    simulate(reference := horizons.mesh(build(0.8)))

    def ethanol(m):
        return interpolate(m.fs.tank.outlet.conc_mol_comp[:, "Ethanol"])(10 * adaptive.TIMES)

    def make():
        m = build(0.8)
        return m, lambda: np.abs(ethanol(m) - ethanol(reference)).max() / ethanol(reference).max()

    chosen = timed(make, simulate, 1e-5, rtol=1e-5)
    times = race(3, chosen=chosen, default=timed(make, simulate, 1e-5, {}))
    harness.verdict("  share of the default's time", times["chosen"] / times["default"], most=0.25)


def chain():
    print("\nA chain of lags, to 1e-6")
    harness.verdict("  gigabytes", growth("chain", (100, 1000))["gigabytes"], most=2)


def growth(name, sizes, most_memory=None):
    runs = [harness.isolated(__file__, name, size) for size in sizes]
    for size, run in zip(sizes, runs, strict=True):
        print(
            f"  {size}: {run['seconds']:.1f} s, {run['gigabytes']:.2f} GB, {run['cost']:.0f} points"
        )
    harness.verdict("  growth in time", runs[1]["seconds"] / runs[0]["seconds"], most=12)
    if most_memory:
        harness.verdict(
            "  in memory", runs[1]["gigabytes"] / runs[0]["gigabytes"], most=most_memory
        )
    return runs[1]


def child(name, size):
    m, error = adaptive.chain(size) if name == "chain" else adaptive.brusselator(size, 0.8)

    def run(m, _):
        logging.getLogger("pyomo_fractional").addHandler(Strict(logging.WARNING))
        simulate(m)
        m.objective = pyo.Expression(expr=len(m.t))

    harness.measure(lambda: m, "pounce", run)
    found = error() if name == "chain" else abs(interpolate(m.x)(100) / 1.706502 - 1)
    horizon.within(lambda: found, 1e-6)()


class Strict(logging.Handler):
    def emit(self, record):
        raise AssertionError(record.getMessage())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(sys.argv[2], int(sys.argv[3]))
    else:
        logging.disable(logging.WARNING)  # The search for a mesh tries coarse ones.
        for name in sys.argv[1:] or ("agrawal", "diethelm", "brusselator", "reactor", "chain"):
            globals()[name]()
