"""A loop with dead time, and a long log, with a tolerance alone. Name parts to run only those."""

import itertools
import sys
from functools import partial

import numpy as np
import pyomo.environ as pyo

import harness

# isort: split
import loops

from pyomo_fractional import diagnose, interpolate, simulate

TIMES, ANSWERS = np.array(list(loops.LOOP)), np.array(list(loops.LOOP.values()))
# The rows with which to measure each model's memory.
MODELS = {"order 1": 4000, "order 0.7": 2000, "a delay": 1000, "a Param order": 400}


def by_differences(late):
    """Return y by Grunwald and Letnikov's scheme, with so many steps in the dead time."""
    step = 0.5 / late
    plant, law = (loops.differences(order, step, 10 + step) for order in (0.8, -0.9))
    count, first = plant.size, 2 * plant[0] + 1
    plant, law = plant[::-1].copy(), law[::-1].copy()
    y, e, u = np.zeros(count), np.zeros(count), np.zeros(count + late)
    for n in range(1, count):
        y[n] = (u[n] - 2 * (plant[-n - 1 : -1] @ y[:n])) / first
        e[n] = 1 - y[n]
        u[n + late] = 1.2 * e[n] + 0.6 * (law[-n - 1 :] @ e[: n + 1])
    return y


def fewest_steps(places):
    """Return how many a dead time needs for 1e-4, at the steps that ``places(late)`` gives."""
    for late in (round(100 * 1.05**power) for power in itertools.count()):
        steps = places(late)
        exact = [loops.echoes(k / 2 / late, lambda s: 1.2 + 0.6 * s**-0.9) for k in steps]
        if np.abs(by_differences(late)[steps] - exact).max() <= 1e-4:
            return late


def loop():
    print("\nThe loop with dead time, to 1e-6 at every time; by differences to 1e-4")
    throughout = fewest_steps(lambda late: np.r_[late + np.arange(9), late * np.arange(21)])
    at_three, last = fewest_steps(lambda late: 2 * late * TIMES), {}

    def chosen():
        last["m"], last["error"] = loops.loop()
        simulate(last["m"])
        assert np.abs(interpolate(last["m"].y)(TIMES) - ANSWERS).max() <= 1e-6

    sizes = {"at every time": throughout, "at 1, 3 and 10 alone": at_three}
    peers = {name: partial(by_differences, late) for name, late in sizes.items()}
    times = harness.race(15, chosen=chosen, **peers)
    assert last["error"]() <= 1e-6
    print(f"  chosen: {times['chosen']:.3f} s on {len(last['m'].t)} points")
    for name, late in sizes.items():
        print(f"  differences, {name}: {times[name]:.3f} s on {20 * late} steps")
        harness.verdict("  share of that time", times["chosen"] / times[name], most=1)


def log():
    print("\nA lag under a log that changes at each row, to 1e-4")
    runs = {rows: harness.isolated(__file__, rows) for rows in (1000, 10_000)}
    for rows, run in runs.items():
        print(f"  {rows}: {run['seconds']:.1f} s, {run['gigabytes']:.2f} GB")
        harness.verdict("  points a row", run["cost"] / rows, most=8)
    for key in ("seconds", "gigabytes"):
        harness.verdict(f"  growth in {key}", runs[10_000][key] / runs[1000][key], most=12)


def memory():
    print("\nThe growth of the peak memory with each point, under a log")
    for model, rows in MODELS.items():
        small, large = (harness.isolated(__file__, count, model) for count in (rows // 2, rows))
        growth = (large["gigabytes"] - small["gigabytes"]) / (large["cost"] - small["cost"])
        print(f"  {model}: {growth * 2**30 / 1e3:.0f} kB")


def child(rows, model="order 0.7"):
    options = {"order 1": {"order": 1}, "a delay": {"delay": 0.05}}.get(model, {})
    if model == "a Param order":
        options["order"] = pyo.Param(initialize=0.7, mutable=True)
        options["order"].construct()
    m, error = loops.noisy(rows, **options)

    def run(m, _):
        simulate(m, rtol=1e-4)
        m.objective = pyo.Expression(expr=len(m.t))

    harness.measure(lambda: m, "pounce", run)
    assert diagnose(m).ok and (model == "a Param order" or error() <= 1e-4)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(int(sys.argv[2]), *sys.argv[3:])
    else:
        for name in sys.argv[1:] or ("loop", "log", "memory"):
            globals()[name]()
