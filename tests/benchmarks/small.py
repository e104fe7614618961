"""Importing, building, and small problems beside the usual alternatives."""

import math
import os
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import PeriodicFractionalDerivativeVar, PeriodicSet, get_solver, solve
from pyomo_fractional.spectral import derivative_matrix

import harness

import problems  # isort: skip

SOLVER = get_solver(sys.argv[1] if len(sys.argv) > 1 else "pounce")


def importing():
    # An installed package has its bytecode, so the first lap must be allowed to write it.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}

    def python(code):
        return lambda: subprocess.run([sys.executable, "-c", code], check=True, env=environment)

    times = harness.race(
        15, ours=python("import pyomo_fractional"), base=python("import pyomo.environ, numpy")
    )
    print(f"\nimport: {times['ours']:.2f} s, pyomo.environ and numpy {times['base']:.2f} s")
    harness.verdict("ratio", times["ours"] / times["base"], most=1.3)


def rows_with_sum(m, state, matrix):
    """The equalities as a modeller would write them."""
    labels = list(m.t)
    derivative = pyo.Var(m.t, initialize=0)
    m.add_component(f"D{state.name}", derivative)
    rows = dict(zip(labels, matrix, strict=True))

    def rule(m, t):
        return derivative[t] == sum(c * state[s] for c, s in zip(rows[t], labels, strict=True))

    m.add_component(f"D{state.name}_eq", pyo.Constraint(m.t, rule=rule))


def building():
    matrix, built = derivative_matrix(256, 4.4, 0.8, 30), {}
    floats = matrix.tolist()

    def build(name, add):
        def run():
            m = built[name] = pyo.ConcreteModel()
            m.t = PeriodicSet(4.4, 256)
            m.x = pyo.Var(m.t, initialize=lambda m, t: math.sin(2 * math.pi * t / 4.4))
            add(m)

        return run

    def block(m):
        m.D = PeriodicFractionalDerivativeVar(m.x, 0.8, 30, formulation="dense")

    times = harness.race(
        15,
        ours=build("ours", block),
        array=build("array", lambda m: rows_with_sum(m, m.x, matrix)),
        floats=build("floats", lambda m: rows_with_sum(m, m.x, floats)),
    )
    print("\n256 nodes: " + ", ".join(f"{name} {1e3 * t:.0f} ms" for name, t in times.items()))
    for name in ("array", "floats"):
        harness.check(built["ours"].D[0].value, -built[name].Dx_eq[0](), 1e-12)
        harness.verdict(f"speed-up over sum() with {name}", times[name] / times["ours"], least=10)


def by_hand(nodes, matrix):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, nodes - 1)
    problems.add_tracking_variables(m)
    for state in (m.x1, m.x2):
        rows_with_sum(m, state, matrix)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.Dx1[t] == m.x2[t])
    return m


def l1_tracking(nodes):
    """The L1 scheme for order 0.8 and memory 30, with its history wrapped around the period."""
    step = problems.TRACKING_PERIOD / nodes
    lags = np.arange(math.ceil(30 / step))
    edges = np.minimum(np.r_[lags, lags.size] * step, 30)
    weights = np.bincount(lags % nodes, np.diff(edges**0.2), nodes) / (step * math.gamma(1.2))
    column = weights - np.roll(weights, 1)
    matrix = column[np.subtract.outer(np.arange(nodes), np.arange(nodes))].tolist()
    m = by_hand(nodes, matrix)
    m.velocity = pyo.Constraint(m.t, rule=problems.duffing)
    cost = sum(problems.tracking_cost(m, t, 2 * math.pi * t / nodes) for t in m.t)
    m.objective = pyo.Objective(expr=cost / nodes)
    SOLVER.solve(m)
    return m.objective()


def spectral_tracking(nodes, order, memory):
    m = problems.tracking(nodes, order, memory)
    solve(m, SOLVER)
    return m.objective()


def smallest(run, sizes, exact, accuracy):
    return next(size for size in sizes if abs(run(size) / exact - 1) <= accuracy)


def against_l1():
    exact = problems.TRACKING_COSTS[0.8, 30]
    ours = smallest(lambda n: spectral_tracking(n, 0.8, 30), range(5, 40, 2), exact, 1e-10)
    theirs = smallest(l1_tracking, range(160, 400, 8), exact, 1e-2)
    times = harness.race(
        5,
        ours=lambda: harness.check(spectral_tracking(ours, 0.8, 30), exact, 1e-10),
        l1=lambda: harness.check(l1_tracking(theirs), exact, 1e-2),
    )
    print(f"\norder 0.8: 1e-10 on {ours} nodes in {1e3 * times['ours']:.0f} ms; ", end="")
    print(f"L1 reaches 1e-2 on {theirs} in {times['l1']:.2f} s")
    harness.verdict("speed-up", times["l1"] / times["ours"], least=20)


def collocation_tracking(scheme, elements, points):
    """Periodic collocation, with the cost as a state so that it has the scheme's full order."""
    from pyomo.dae import DerivativeVar

    m = problems.dae_tracking()
    m.del_component(m.objective)
    m.del_component(m.total)
    first, last = m.t.first(), m.t.last()
    m.spent = pyo.Var(m.t, initialize=0)
    m.spending = DerivativeVar(m.spent)
    m.rate = pyo.Constraint(
        m.t, rule=lambda m, t: m.spending[t] == problems.tracking_cost(m, t, 2 * math.pi * t / last)
    )
    m.spent[first].fix(0)
    m.periodic = pyo.Constraint(
        [1, 2], rule=lambda m, k: m.component(f"x{k}")[first] == m.component(f"x{k}")[last]
    )
    m.objective = pyo.Objective(expr=m.spent[last] / last)
    pyo.TransformationFactory("dae.collocation").apply_to(
        m, nfe=elements, ncp=points, scheme=scheme
    )
    for t in m.t.get_finite_elements() if "LEGENDRE" in scheme else [first]:
        for constraint in (m.position, m.velocity, m.rate):
            constraint[t].deactivate()
    SOLVER.solve(m)
    return m.objective()


def against_collocation():
    exact = problems.TRACKING_COSTS[1, math.inf]
    ours = smallest(lambda n: spectral_tracking(n, 1, math.inf), range(5, 40, 2), exact, 1e-10)
    print("\norder 1: collocation settings (scheme, elements, points)")
    errors = {
        (scheme, elements, points): abs(collocation_tracking(scheme, elements, points) / exact - 1)
        for scheme in ("LAGRANGE-RADAU", "LAGRANGE-LEGENDRE")
        for points in (3, 4, 5, 6, 8, 10, 12, 16)
        for elements in (1, 2, 3, 4, 5, 8, 11, 20, 22, 40, 44)
        if 12 <= elements * points <= 132
    }
    # pyomo.dae rounds its points to six decimals, so 1e-10 may be out of its reach.
    accuracy = max(1e-10, 2 * min(errors.values()))
    good = sorted((s for s in errors if errors[s] <= accuracy), key=lambda s: s[1] * s[2])[:4]
    times = harness.race(
        21,
        ours=lambda: harness.check(spectral_tracking(ours, 1, math.inf), exact, 1e-10),
        **{
            str(s): lambda s=s: harness.check(collocation_tracking(*s), exact, accuracy)
            for s in good
        },
    )
    best = min(map(str, good), key=times.get)
    print(f"1e-10 on {ours} nodes in {1e3 * times['ours']:.1f} ms; ", end="")
    print(f"best of {len(errors)}, {best}, reaches {accuracy:.0e} in {1e3 * times[best]:.1f} ms")
    harness.verdict("time ratio", times["ours"] / times[best], most=1)


def against_hand_written():
    import casadi

    exact, period = -4.14269849e-06, problems.BENCHMARK_PERIOD
    matrix = derivative_matrix(12, period, 0.99, 30)
    start = 0.1 * np.cos(2 * np.pi * np.arange(12) / 12)

    def ours(check=True):
        m = problems.benchmark()
        solve(m, SOLVER, check=check)
        harness.check(m.objective(), exact, 1e-8)

    def hand():
        m = by_hand(12, matrix.tolist())
        for variable, numbers in [(v, start) for v in (m.x1, m.x2, m.u)] + [
            (v, matrix @ start) for v in (m.Dx1, m.Dx2)
        ]:
            variable.set_values(dict(enumerate(numbers.tolist())))
        m.velocity = pyo.Constraint(m.t, rule=lambda m, t: m.Dx2[t] == m.u[t])
        m.objective = pyo.Objective(expr=sum(problems.benchmark_cost(m, t) for t in m.t) / 12)
        SOLVER.solve(m)
        harness.check(m.objective(), exact, 1e-8)

    def with_casadi():
        x1, x2, u = (casadi.SX.sym(name, 12) for name in ("x1", "x2", "u"))
        cost = casadi.sum1(0.5 * x1**2 + 0.25 * x2**4 - 0.5 * x2**2 + 0.12375 * u**2) / 12
        dynamics = casadi.vertcat(casadi.DM(matrix) @ x1 - x2, casadi.DM(matrix) @ x2 - u)
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
        problem = {"x": casadi.vertcat(x1, x2, u), "f": cost, "g": dynamics}
        result = casadi.nlpsol("benchmark", "ipopt", problem, quiet)(
            x0=np.tile(start, 3), lbg=0, ubg=0
        )
        harness.check(float(result["f"]), exact, 1e-8)

    times = harness.race(
        101, ours=ours, unchecked=lambda: ours(False), hand=hand, casadi=with_casadi
    )
    print(
        "\nthe paper's benchmark: " + ", ".join(f"{k} {1e3 * t:.1f} ms" for k, t in times.items())
    )
    harness.verdict("time ratio to hand-written Pyomo", times["ours"] / times["hand"], most=1.5)
    harness.verdict("the same with check=False", times["unchecked"] / times["hand"], most=1.2)


if __name__ == "__main__":
    for benchmark in (importing, building, against_l1, against_collocation, against_hand_written):
        benchmark()
