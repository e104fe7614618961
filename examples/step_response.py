"""Fit tau^order D^order y + y = gain to a noisy step response, sampled at uneven times."""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy.special import erfcx

from pyomo_fractional import CaputoDerivativeVar, plot, simulate, solve


def build(measured):
    """`measured` maps each time after the step to its reading."""
    m = pyo.ConcreteModel("step")
    m.t = ContinuousSet(initialize=[0, *measured])
    m.order = pyo.Var(initialize=0.9, bounds=(0.1, 1))
    m.tau = pyo.Var(initialize=1, bounds=(0.01, 100))
    m.gain = pyo.Var(initialize=1)
    m.y = pyo.Var(m.t)
    m.Dy = CaputoDerivativeVar(m.y, m.order)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.tau**m.order * m.Dy[t] + m.y[t] == m.gain)
    m.y[0].fix(0)
    m.misfit = pyo.Objective(expr=sum((m.y[t] - reading) ** 2 for t, reading in measured.items()))
    return m


def readings(noise=0.01):
    """The response of order 1/2, with tau = 2 and gain = 3, has a closed form."""
    chance = np.random.default_rng(1)
    times = np.sort(np.round(30 * chance.uniform(0.05, 1, 25) ** 2, 2))
    exact = 3 * (1 - erfcx(np.sqrt(times / 2)))
    return dict(zip(times.tolist(), (exact + chance.normal(0, noise, 25)).tolist(), strict=True))


def main(solver=None):
    measured = readings()
    m = build(measured)
    simulate(m, inputs=[m.order, m.tau, m.gain])
    solve(m, solver)
    print(
        f"order {m.order.value:.3f} (0.5), tau {m.tau.value:.3f} (2), gain {m.gain.value:.3f} (3)"
    )

    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    plot(m, m.y, axes=axes)
    axes.lines[0].set_label(f"fit, order {m.order.value:.3f}")
    axes.lines[1].remove()
    axes.plot(list(measured), list(measured.values()), "x", color="C1", label="measured")
    axes.legend()
    figure.savefig("step_response.png", dpi=110)
    print("wrote step_response.png")
    return m


if __name__ == "__main__":
    main()
