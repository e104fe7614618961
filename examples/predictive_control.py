"""Predictive control of a half-order plant, beside a controller that forgets its past.

The input is limited, the output must stay below 1.05, and a disturbance is forecast.
The second controller starts afresh from each measurement, and is warned about that.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

from pyomo_fractional import CaputoDerivativeVar, TabulatedParam, advance, simulate, solve

STEP, MOVES, STEPS, LIMIT = 0.25, 6, 32, 1.05
DISTURBANCE = pd.Series({0: 0, 4: -0.6, 6: 0.3})


def process(moves, limits=None):
    m, samples = pyo.ConcreteModel(), (STEP * np.arange(moves + 1)).tolist()
    m.t = ContinuousSet(initialize=samples)
    m.disturbance = TabulatedParam(m.t, DISTURBANCE)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=limits)
    m.Dx = CaputoDerivativeVar(m.x, 0.5)
    m.dynamics = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == m.u[t] + m.disturbance[t] - m.x[t]
    )
    m.x[0].fix(0)
    pyo.TransformationFactory("fractional.radau").apply_to(
        m, nfe=moves, ncp=8, stretch=2, breaks=samples
    )
    return m


def controller():
    m = process(MOVES, (0, 1.8))
    pyo.TransformationFactory("fractional.radau").reduce_collocation_points(m, m.u, 1, m.t)
    m.limit = pyo.Constraint(m.t.get_finite_elements()[1:], rule=lambda m, t: m.x[t] <= LIMIT)
    m.cost = Integral(m.t, rule=lambda m, t: (m.x[t] - 1) ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m


def run(remembers):
    """Return the moves, and the plant's output at the end of each."""
    plant, m, log = process(1), controller(), {}
    for now in STEP * np.arange(1, STEPS + 1):
        solve(m)
        plant.u.fix(m.u[STEP].value)
        simulate(plant)
        log[now] = {"u": plant.u[STEP].value, "x": plant.x[STEP].value}
        advance(plant, STEP)
        if remembers:
            advance(m, STEP)
        else:
            m.disturbance.store_values(DISTURBANCE.set_axis(DISTURBANCE.index - now))
        m.x[0].fix(log[now]["x"])
    return pd.DataFrame(log).T


def main():
    logs = {"with advance": run(True), "starting afresh": run(False)}
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 4.5), layout="constrained")
    for name, log in logs.items():
        error = (log.x[log.index > 1] - 1).abs().mean()
        print(f"{name}: the output misses its set point by {error:.3f} on average")
        top.plot([0, *log.index], [0, *log.x], ".-", label=name)
        bottom.stairs(log.u, [0, *log.index], baseline=None, linewidth=1.5)
    top.axhline(LIMIT, color="grey", linestyle=":", label="limit")
    top.set(ylabel="output")
    top.legend()
    bottom.set(xlabel="time", ylabel="input")
    figure.savefig("predictive_control.png", dpi=110)
    print("wrote predictive_control.png")
    return logs


if __name__ == "__main__":
    main()
