"""A new operator is one class and one component, and every tool then takes it."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_fractional as pf
from pyomo_fractional.components._declared import DeclaredBlock
from pyomo_fractional.components._periodic import PeriodicArguments
from pyomo_fractional.numerics.floquet._variational import TransferFunction
from pyomo_fractional.operators._operator import Operator
from pyomo_fractional.operators._quantity import Quantity


@dataclass(frozen=True, eq=False)
class DelayedRate(Operator):
    """G(s) = s exp(-s delay)."""

    dc_gain, differentiates = 0.0, True
    cheaper, mesh_limit = "no delay", "takes no delay"

    delay: Quantity

    @property
    def arguments(self):
        return self.length, self.delay

    def symbol(self, omega):
        return 1j * omega * np.exp(-1j * omega * self.value(self.delay))

    def transfer_function(self):
        length, delay = self.values()
        return TransferFunction(1.0, delay=math.tau * delay / length)

    def symbol_algebra(self, block, top):
        length, delay = (self.algebra(argument, block) for argument in self.arguments)
        omegas = [math.tau * k / length for k in range(1, top + 1)]
        return [(w * pyo.sin(w * delay), w * pyo.cos(w * delay)) for w in omegas]

    def ramp(self):
        return 1 / self.value(self.length)

    def ramp_algebra(self, block):
        return 1 / self.algebra(self.length, block)


@dataclass(eq=False, kw_only=True)
class Arguments(PeriodicArguments):
    delay: object

    def resolve(self, block):
        delay = Quantity.of("delay", self.delay)
        time, period, units = self._cycle(block, delay)
        return self._define(time, DelayedRate(block, period, Quantity("order", 1.0), delay), units)


class DelayedRateVar(DeclaredBlock):
    def __init__(self, state, delay):
        super().__init__(Arguments(state=state, delay=delay, wrt=None, period=None), None, None)


@pytest.mark.parametrize("kind", ["number", "param", "var"])
def test_it_is_solved_checked_and_tabulated(kind):
    m = pyo.ConcreteModel()
    m.t = pf.PeriodicSet(math.tau, 9)
    m.x = pyo.Var(m.t)
    m.param, m.var = pyo.Param(initialize=0.7, mutable=True), pyo.Var(initialize=0.7)
    m.var.fix()
    m.rate = DelayedRateVar(m.x, 0.7 if kind == "number" else m.component(kind))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] + 2 * m.x[t] == math.cos(t))
    pf.solve(m)
    response = 1 / (2 + 1j * cmath.exp(-0.7j))
    assert pf.interpolate(m.x)(0.4) == pytest.approx((response * cmath.exp(0.4j)).real)
    assert list(pf.to_dataframe(m)) == ["x", "rate"] and pf.diagnose(m).ok
    m.x[0].value += 0.01
    assert "the definition of rate" in pf.diagnose(m).findings[0].data["components"]
