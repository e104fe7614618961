"""One model, three jobs: identify a plant from a step test, check a loop's margins, and close it.

The margins need python-control: pip install control
"""

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy.special import erfcx

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    FractionalIntegralVar,
    TabulatedParam,
    fit,
    frequency_response,
    plot,
    simulate,
)


def step_test(noise=0.01):
    """Made-up readings, for the order 1/2, a time constant of 2, a gain of 3 and a delay of 0.9."""
    times = np.linspace(0, 15, 76)
    exact = 3 * (1 - erfcx(np.sqrt(np.maximum(times - 0.9, 0) / 2)))
    return pd.DataFrame({"y": exact + np.random.default_rng(0).normal(0, noise, 76)}, index=times)


def build():
    m = pyo.ConcreteModel("plant")
    m.t = ContinuousSet(bounds=(0, 15))
    m.order, m.tau, m.gain, m.delay = (
        pyo.Param(initialize=v, mutable=True) for v in (0.9, 5, 1, 0.5)
    )
    m.step = TabulatedParam(m.t, {0: 1})
    m.y, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.Dy = CaputoDerivativeVar(m.y, m.order)
    m.late = DelayVar(m.u, m.delay, history=0)
    m.plant = pyo.Constraint(
        m.t, rule=lambda m, t: m.tau**m.order * m.Dy[t] + m.y[t] == m.gain * m.late[t]
    )
    m.y[0].fix(0)
    m.test = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == m.step[t])
    return m


def add_controller(m):
    """A PI controller takes the place of the test signal. The loop is still open at its error."""
    m.test.deactivate()
    m.e = pyo.Var(m.t)
    m.Ie = FractionalIntegralVar(m.e, 1)
    m.controller = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 0.3 * m.e[t] + 0.25 * m.Ie[t])


def least_margins(m):
    """Return the gain margin, the phase margin, and the frequency at which each is found.

    A delay gives many phase crossovers. control.margin would take the one whose gain is nearest to
    1 and wrap the phase, so an unstable loop could look stable.
    """
    loop = frequency_response(m, m.e, m.y).to_control()
    gain_margins, _, _, phase_crossovers, gain_crossovers, _ = control.stability_margins(
        loop, returnall=True
    )
    phases = frequency_response(m, m.e, m.y, gain_crossovers).table.phase
    least = gain_margins.argmin()
    return gain_margins[least], 180 + phases.min(), phase_crossovers[least], phases.idxmin()


def main():
    figure, axes = plt.subplots(2, 3, figsize=(12, 5.5), layout="constrained")
    m = build()
    report = fit(m, [m.order, m.tau, m.gain, m.delay], step_test())
    print(report)
    report.plot(axes=axes[:, 0])

    add_controller(m)
    margins = least_margins(m)
    print(f"gain margin {margins[0]:.2f}, phase margin {margins[1]:.1f} degrees")
    frequency_response(m, m.e, m.y, np.geomspace(0.01, 10, 200)).plot(axes=axes[:, 1])

    m.feedback = pyo.Constraint(m.t, rule=lambda m, t: m.e[t] == m.step[t] - m.y[t])
    simulate(m)
    print(f"with the loop closed, y reaches {m.y[15].value:.3f} of its set point")
    for ax, trajectory in zip(axes[:, 2], (m.y, m.u), strict=True):
        plot(m, trajectory, axes=ax)
    figure.savefig("identify_and_control.png", dpi=110)
    print("wrote identify_and_control.png")
    return report, margins, m


if __name__ == "__main__":
    main()
