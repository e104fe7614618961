"""Predictive control with 10 held moves. Name a solver to use that one."""

import gc
import logging
import statistics
import sys
import tracemalloc

import numpy as np
from pyomo.contrib.mpc import DynamicModelInterface

import harness

# isort: split
import loops
import receding
from receding import STEP

from pyomo_fractional import advance, get_solver, solve

STEPS, AROUND = 1000, 14  # The set point repeats after so many steps.


class Loop:
    """Each call takes a step."""

    def __init__(self, solver, order=0.6):
        self.m, self.solver, self.order = receding.controller(order), solver, order
        self.interface = DynamicModelInterface(self.m, self.m.t)
        self.moves, self.reached = [], []

    def __call__(self):
        m = self.m
        m.target = receding.target(len(self.moves))
        if self.order is None:
            results = self.solver.solve(m)
            assert results.solver.termination_condition == "optimal"
        else:
            solve(m, self.solver, check=False)
        self.moves.append(m.u[STEP].value)
        if self.order is None:
            self.interface.shift_values_by_time(STEP)
        else:
            advance(m, STEP)
        self.reached.append(m.x[0].value)

    def run(self, steps):
        for _ in range(steps):
            self()
        return self

    def error(self):
        times = STEP * np.arange(len(self.moves) + 1)
        order = self.order or 1
        exact = [
            loops.lag_response(np.array([t]), times[:-1], self.moves, order) for t in times[1:]
        ]
        return np.abs(np.ravel(exact) - self.reached).max()


def held(loop):
    """Return the bytes that a step leaves allocated, the loop's own log included."""
    tracemalloc.start()
    sizes = []
    for _ in range(4):
        loop.run(AROUND)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return statistics.median(np.diff(sizes)) / AROUND


def main(name=None):
    solver = get_solver(name)
    logging.getLogger("pyomo.core").setLevel(logging.ERROR)  # Its shift complains of the bounds.
    late = Loop(solver).run(STEPS - 1)
    early, ordinary = (Loop(solver, order).run((STEPS - 1) % AROUND) for order in (0.6, None))
    times = harness.race(2 * AROUND, early=early, late=late, ordinary=ordinary)
    print(f"On {solver.name}, with {len(late.m.t)} points")
    print("  " + ", ".join(f"{key}: {1e3 * seconds:.1f} ms" for key, seconds in times.items()))
    harness.verdict(
        "  around step 1,000, over around step 10", times["late"] / times["early"], most=1.2
    )
    harness.verdict("  over order 1 with contrib.mpc", times["early"] / times["ordinary"], most=3)
    harness.verdict(
        "  error beside the exact plant", max(late.error(), ordinary.error()), most=1e-5
    )
    print(f"  a step leaves {held(late):.0f} bytes, and one at order 1 leaves {held(ordinary):.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
