"""A drug that is given by short infusions over a week, and leaves the tissues slowly.

The numbers are made up, and are no guide to any drug.
"""

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pyomo_fractional import (
    CaputoDerivativeVar,
    FractionalIntegralVar,
    TabulatedParam,
    plot,
    simulate,
    to_dataframe,
)

ORDER, CLEARANCE = 0.7, 0.12


def pump_log(missed=()):
    """The rate in mg/h: 100 mg in a quarter of an hour each morning. The clocks change midweek."""
    starts = pd.date_range("2026-03-26 08:00", periods=7, freq="D", tz="Europe/Paris")
    starts = starts.delete(list(missed))
    return pd.concat([pd.Series(400, starts), pd.Series(0, starts + pd.Timedelta(minutes=15))])


def build():
    """The amount falls by a fractional law, but each dose adds exactly its mass."""
    m = pyo.ConcreteModel("patient")
    m.t = ContinuousSet(bounds=(0, 168))
    m.rate = TabulatedParam(m.t, pump_log(), unit="h")
    m.given = FractionalIntegralVar(m.rate, 1)
    m.amount, m.eliminated = pyo.Var(m.t), pyo.Var(m.t)
    m.elimination = CaputoDerivativeVar(m.eliminated, ORDER)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.elimination[t] == CLEARANCE * m.amount[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.amount[t] == m.given[t] - m.eliminated[t])
    m.eliminated[0].fix(0)
    return m


def main():
    m = build()
    simulate(m)
    before_each_dose = to_dataframe(m, pump_log().index[:7]).amount
    print("mg in the body before each dose", before_each_dose.round(2).to_string(), sep="\n")
    plot(m, [m.rate, m.amount], panels="trajectories").savefig("infusions.png", dpi=110)
    print("wrote infusions.png")

    at_the_end = m.amount[168].value
    m.rate.store_values(pump_log(missed=[4]))
    simulate(m)
    print(f"after a week {at_the_end:.2f} mg, or {m.amount[168].value:.2f} with a dose missed")
    return before_each_dose, m


if __name__ == "__main__":
    main()
