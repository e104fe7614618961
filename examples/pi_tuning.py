"""Tune a fractional PI controller for a plant with dead time, beside the best ordinary PI."""

import matplotlib.pyplot as plt
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

from pyomo_fractional import (
    CaputoDerivativeVar,
    DelayVar,
    FractionalIntegralVar,
    solve,
    to_dataframe,
)


def build(fractional=True):
    """The set point steps to 1, and everything was 0 before."""
    m = pyo.ConcreteModel("loop")
    m.t = ContinuousSet(bounds=(0, 10))
    m.y, m.u, m.error = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.kp = pyo.Var(bounds=(0, 5), initialize=1.2)
    m.ki = pyo.Var(bounds=(0, 5), initialize=0.3)
    m.order = pyo.Var(bounds=(0.5, 1.9), initialize=1) if fractional else 1

    m.Dy = CaputoDerivativeVar(m.y, 1.3)
    m.arriving = DelayVar(m.u, 0.5, history=0)
    m.plant = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.Dy[t] + m.y[t] == m.arriving[t])
    m.y[0].fix(0)
    m.Dy.rate[0].fix(0)

    m.integral = FractionalIntegralVar(m.error, m.order)
    m.comparison = pyo.Constraint(m.t, rule=lambda m, t: m.error[t] == 1 - m.y[t])
    m.controller = pyo.Constraint(
        m.t, rule=lambda m, t: m.u[t] == m.kp * m.error[t] + m.ki * m.integral[t]
    )
    m.squared_error = Integral(m.t, rule=lambda m, t: m.error[t] ** 2)
    m.objective = pyo.Objective(expr=m.squared_error)
    return m


def main(solver=None):
    models = {"ordinary PI": build(fractional=False), "fractional PI": build()}
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 5), layout="constrained")
    for name, m in models.items():
        solve(m, solver, rtol=1e-4)
        print(
            f"{name}: kp {m.kp():.3f}, ki {m.ki():.3f}, order {pyo.value(m.order):.3f}, "
            f"squared error {m.squared_error():.5f}"
        )
        table = to_dataframe(m, 500)
        top.plot(table.y, label=name)
        bottom.plot(table.u)
    top.set(ylabel="output")
    top.legend()
    bottom.set(xlabel="time", ylabel="control")
    figure.savefig("pi_tuning.png", dpi=110)
    print("wrote pi_tuning.png")
    return models


if __name__ == "__main__":
    main()
