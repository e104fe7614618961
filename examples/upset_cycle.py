"""A store that is heated in a daily cycle loses its heater for three hours, and recovers slowly."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_fractional import (
    CaputoDerivativeVar,
    PeriodicFractionalDerivativeVar,
    PeriodicSet,
    TabulatedParam,
    interpolate,
    simulate,
    solve,
)

ORDER, LOSS, DAYS, OUTAGE = 0.6, 0.3, 4, (10, 13)


def heating(hour):
    return 1 - 0.8 * math.cos(2 * math.pi * hour / 24)


def usual_cycle():
    m = pyo.ConcreteModel()
    m.t = PeriodicSet(period=24, nodes=9)
    m.x = pyo.Var(m.t)
    m.Dx = PeriodicFractionalDerivativeVar(m.x, ORDER)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.Dx[t] == heating(t) - LOSS * m.x[t])
    solve(m)
    return interpolate(m.x)


def upset(start, history):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 24 * DAYS))
    m.on = TabulatedParam(m.t, {0: 1, OUTAGE[0]: 0, OUTAGE[1]: 1})
    m.x = pyo.Var(m.t)
    m.Dx = CaputoDerivativeVar(m.x, ORDER, history=history)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.Dx[t] == m.on[t] * heating(t) - LOSS * m.x[t]
    )
    m.x[0].fix(start)
    simulate(m)
    return interpolate(m.x)


def main():
    cycle = usual_cycle()
    run, from_rest = upset(cycle(0), cycle), upset(cycle(0), None)
    for hour in (OUTAGE[0], OUTAGE[1], 24, 24 * DAYS):
        print(
            f"hour {hour}: {run(hour) - cycle(hour):+.4f} from the cycle "
            f"({from_rest(hour) - cycle(hour):+.4f} if the past is taken for rest)"
        )
    hours = np.linspace(0, 24 * DAYS, 1000)
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    axes.plot(hours, cycle(hours), ":", color="grey", label="the usual cycle")
    axes.plot(hours, run(hours), label="after the outage")
    axes.axvspan(*OUTAGE, color="C3", alpha=0.15)
    axes.set(xlabel="time [h]", ylabel="temperature above ambient")
    axes.legend(loc="lower right")
    figure.savefig("upset_cycle.png", dpi=110)
    print("wrote upset_cycle.png")
    return cycle, run


if __name__ == "__main__":
    main()
