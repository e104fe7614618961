"""Initial-value problems and finite horizons, beside the usual alternatives and at size."""

import itertools
import logging
import math
import sys
import time
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

from pyomo_fractional import CaputoDerivativeVar, get_solver, simulate, solve

import harness

import horizons  # isort: skip

SOLVER = get_solver("pounce")
PATIENCE = 5  # seconds; a peer's method that takes longer than this is not its best


def meshes():
    return [
        {"nfe": nfe, "ncp": ncp, "layers": layers}
        for nfe, ncp, layers in itertools.product(
            (1, 2, 3, 4), (3, 4, 6, 8, 10, 12, 16), range(1, 6)
        )
    ]


def smallest_mesh(error, target):
    """Return the options with the fewest points whose error, and that of the next, meet it."""
    sized = sorted(meshes(), key=lambda o: (o["nfe"] + o["layers"]) * o["ncp"])
    return next(o for o in sized if max(error(**o), error(**o | {"nfe": o["nfe"] + 1})) <= target)


def fewest_steps(error, target, patience=PATIENCE):
    """Return the first count, in steps of a fifth, whose error meets it, and its time."""
    for count in (round(16 * 1.2**power) for power in itertools.count()):
        start = time.perf_counter()
        met = error(count) <= target
        if (seconds := time.perf_counter() - start) > patience or met:
            return (seconds, count) if met else (math.inf, count)


def within(error, target):
    def run():
        if not error() <= target:
            raise AssertionError(f"missed {target:g}")

    return run


def diethelm_here(**options):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t)
    m.D = CaputoDerivativeVar(m.y, 0.5)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] == horizons.diethelm_rate(t, m.y[t], 0.5))
    m.y[0].fix(0)
    simulate(horizons.mesh(m, **options))
    return abs(m.y[1].value - 0.25)


def diethelm_by_pycaputo(name, graded, steps):
    from pycaputo.controller import make_fixed_controller, make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    more = {"corrector_iterations": 2} if "PEC" in name else {}
    if name in ("Trapezoidal", "L1"):
        more = {"source_jac": lambda t, y: -1.5 * np.sqrt(np.abs(y))}
    control = make_fixed_controller(1 / steps, 0.0, 1.0)
    method = getattr(caputo, name)(
        ds=(CaputoDerivative(0.5),),
        control=make_graded_controller(0.0, 1.0, nsteps=steps, r=2.0) if graded else control,
        source=lambda t, y: horizons.diethelm_rate(t, np.abs(y), 0.5),
        y0=(np.zeros(1),),
        **more,
    )
    first = (1 / steps) ** (2 if graded else 1)
    *_, last = (e for e in evolve(method, dtinit=first) if isinstance(e, StepCompleted))
    return abs(last.y.item() - (1.5 * last.t**0.25 - last.t**4) ** 2)


def best_of_pycaputo():
    """Return a function that runs the quickest of its methods to an error of 1e-7."""
    found = {}
    for name in ("Trapezoidal", "ExplicitTrapezoidal", "PECE", "ModifiedPECE", "L1"):
        for graded in (False, True):
            error = partial(diethelm_by_pycaputo, name, graded)
            seconds, steps = found[name, graded] = fewest_steps(error, 1e-7)
            print(f"  pycaputo {name}{', graded' * graded}: {seconds:.2f} s on {steps} steps")
    best = min(found, key=found.get)
    return within(partial(diethelm_by_pycaputo, *best, found[best][1]), 1e-7)


def diethelm():
    print("\nDiethelm's problem at order 0.5, error at t = 1")
    options = smallest_mesh(diethelm_here, 1e-9)
    times = harness.race(
        9,
        peer=best_of_pycaputo(),
        tuned=within(partial(diethelm_here, **options), 1e-9),
        default=within(diethelm_here, 1e-9),
    )
    report(times, options, least=5)


def agrawal_here(**options):
    m = horizons.mesh(horizons.script(0.8), **options)
    solve(m, SOLVER)
    return abs(m.cost() / horizons.AGRAWAL_COSTS[0.8] - 1)


def agrawal_by_l1(steps):
    """The L1 scheme and the trapezoid rule, with the coefficients as plain floats."""
    h = 1 / steps
    b = (np.diff(np.arange(steps + 1.0) ** 0.2) * h**-0.8 / math.gamma(1.2)).tolist()
    c = np.diff([0, *b]).tolist()
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(range(steps + 1), initialize=1), pyo.Var(range(1, steps + 1), initialize=0)
    m.x[0].fix(1)
    m.ode = pyo.Constraint(
        range(1, steps + 1),
        rule=lambda m, n: (
            sum(c[k] * m.x[n - k] for k in range(n)) - b[n - 1] * m.x[0] == m.u[n] - m.x[n]
        ),
    )
    squares = sum((m.x[n - 1] ** 2 + m.x[n] ** 2) / 2 + m.u[n] ** 2 for n in m.u)
    m.objective = pyo.Objective(expr=h * squares / 2)
    SOLVER.solve(m)
    return abs(m.objective() / horizons.AGRAWAL_COSTS[0.8] - 1)


def agrawal():
    seconds, steps = fewest_steps(agrawal_by_l1, 1e-3, math.inf)
    print(f"\nAgrawal's problem at order 0.8, relative error in the cost\n  L1: {steps} steps")
    options = smallest_mesh(agrawal_here, 1e-8)
    times = harness.race(
        9 if seconds < 2 else 1,
        peer=within(partial(agrawal_by_l1, steps), 1e-3),
        tuned=within(partial(agrawal_here, **options), 1e-8),
        default=within(agrawal_here, 1e-8),
    )
    report(times, options, least=10)


def report(times, options, least):
    print("  " + ", ".join(f"{name} {1e3 * t:.0f} ms" for name, t in times.items()), options)
    harness.verdict("  times sooner", times["peer"] / times["tuned"], least=least)
    print(f"  with no options: {times['peer'] / times['default']:.3g}")


def long_horizon(elements, optimised):
    """A cubic lag on a horizon that grows with the elements. It is forced to x = t / (1 + t)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, elements / 10))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    m.D = CaputoDerivativeVar(m.x, 0.5)

    def forcing(t):
        root = math.sqrt(t)
        half = (root / (1 + t) + math.asinh(root) / (1 + t) ** 1.5) / math.sqrt(math.pi)
        return half + (t / (1 + t)) ** 3

    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.D[t] + m.x[t] ** 3 == forcing(t) + m.u[t])
    m.x[0].fix(0)
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] - t / (1 + t)) ** 2 + m.u[t] ** 2)
    horizons.mesh(m, nfe=elements, ncp=3)
    m.objective = pyo.Objective(expr=m.cost)
    if not optimised:
        m.u.fix()
    return m


def growth():
    print("\nA cubic lag on elements of 3 points")
    for tool in ("simulate", "solve"):
        runs = [harness.isolated(__file__, tool, elements) for elements in (500, 5000)]
        for elements, run in zip((500, 5000), runs, strict=True):
            harness.show(f"{tool}, {elements} elements", run)
            if not run["cost"] < 1e-8:  # The mesh leaves an error of 2e-5 in x.
                raise AssertionError(f"the squared error is {run['cost']:g}")
        for figure in ("seconds", "gigabytes"):
            harness.verdict(f"  growth in {figure}", runs[1][figure] / runs[0][figure], most=12)


def crossover():
    print("\nDense time over compressed time, for Agrawal's problem")
    for nfe in (4, 8, 16, 24, 40):

        def run(formulation, nfe=nfe):
            m = horizons.script()
            m.D = CaputoDerivativeVar(m.x, 0.8, replaces=m.dxdt, formulation=formulation)
            solve(horizons.mesh(m, nfe=nfe, ncp=8, layers=4), SOLVER)
            harness.check(m.cost(), horizons.AGRAWAL_COSTS[0.8], 1e-8)

        times = harness.race(5, **{name: partial(run, name) for name in ("dense", "compressed")})
        print(f"  {1 + 8 * (nfe + 8)} points: {times['dense'] / times['compressed']:.2f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # The search for a mesh tries coarse ones.
    if sys.argv[1:2] == ["--child"]:
        tool, elements = sys.argv[2], int(sys.argv[3])
        build = partial(long_horizon, elements, tool == "solve")
        harness.measure(build, "pounce", solve if tool == "solve" else lambda m, _: simulate(m))
    else:
        for name in sys.argv[1:] or ("diethelm", "agrawal", "growth", "crossover"):
            globals()[name]()
