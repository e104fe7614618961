"""Fit C D^order p + p / R = flow to one noisy period of pressure, and plot the fit."""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import PeriodicFractionalDerivativeVar, PeriodicMean, plot, solve
from pyomo_fractional.spectral import derivative_matrix, fourier_nodes


def build(flow, measured, period):
    m = pyo.ConcreteModel("fit")
    m.sample = pyo.RangeSet(0, len(flow) - 1)
    m.order = pyo.Var(initialize=0.9, bounds=(0.1, 1))
    m.R = pyo.Var(initialize=1, bounds=(0.01, 100))
    m.C = pyo.Var(initialize=1, bounds=(0.01, 100))
    m.pressure = pyo.Var(m.sample, initialize=lambda m, j: measured[j])
    m.Dp = PeriodicFractionalDerivativeVar(m.pressure, m.order, period=period)
    m.law = pyo.Constraint(
        m.sample, rule=lambda m, j: m.C * m.Dp[j] + m.pressure[j] / m.R == flow[j]
    )
    m.misfit = PeriodicMean(m.sample, rule=lambda m, j: (m.pressure[j] - measured[j]) ** 2)
    m.objective = pyo.Objective(expr=m.misfit)
    return m


def main(solver=None):
    period, nodes = 0.8, 61
    times = fourier_nodes(period, nodes)
    flow = 400 * np.exp(5 * (np.cos(2 * np.pi * (times - 0.2) / period) - 1))
    true = np.linalg.solve(2.5 * derivative_matrix(nodes, period, 0.7) + np.eye(nodes) / 0.9, flow)
    measured = true + np.random.default_rng(1).normal(0, 0.7, nodes)

    m = build(flow, measured, period)
    solve(m, solver)
    print(f"order {m.order.value:.3f} (0.7), R {m.R.value:.3f} (0.9), C {m.C.value:.3f} (2.5)")

    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    plot(m, m.pressure, axes=axes)
    axes.lines[0].set_label(f"fit, order {m.order.value:.3f}")
    axes.plot(times, measured, "x", color="C1", label="measured")
    axes.legend()
    figure.savefig("fit_order.png", dpi=110)
    print("wrote fit_order.png")
    return m


if __name__ == "__main__":
    main()
